"""The quick looks at stuck values and discrete series."""

import numpy as np
import pytest

from pymc_cgssm.patterns.ties import calm_weights, least_noise, stuck_values

T = np.arange(400.0)
Z = np.random.default_rng(0).normal(size=len(T))


@pytest.mark.parametrize(("first", "stop"), [(150, 400), (100, 130), (1, 60)])
def test_the_repeats_of_a_stuck_sensor_are_found(first, stop):
    y = Z.copy()
    y[first:stop] = y[first - 1]
    assert np.flatnonzero(stuck_values(y)).tolist() == list(range(first, stop))


@pytest.mark.parametrize(
    "y",
    [Z, (20 + Z) * (T < 200), 1.0 * (Z > 1.5), np.round(0.4 * Z), Z[(T // 12).astype(int)]],
    ids=["noise", "switched off", "rare ones", "quantised", "staircase"],
)
def test_other_repeats_are_not_stuck(y):
    assert not stuck_values(y).any()


@pytest.mark.parametrize(
    "y",
    [1.0 * (Z > 1), np.round(0.5 * Z), 1.0 * np.random.default_rng(0).poisson(1, 400), Z.clip(0.5)],
    ids=["zeros and ones", "quantised", "counts", "rain"],
)
def test_a_discrete_series_keeps_its_scatter_as_noise_whatever_its_steps(y):
    stepped = y + 50 * (T > 200)
    assert 0.7 < least_noise(stepped, stepped) / y.std() < 1.3


@pytest.mark.parametrize("y", [Z, Z.round(2), 1.0 * (T > 100)])
def test_other_series_have_no_least_noise(y):
    assert least_noise(y, y) == 0


def test_the_calm_side_of_a_discrete_series_counts_for_more():
    u = np.random.default_rng(0).random(2000)
    assert (calm_weights(1.0 * (u < 0.2)) == 1).all()
    weights = calm_weights(1.0 * (u < np.repeat([0.1, 0.5], 1000)))
    assert weights[:950] == pytest.approx(0.25 / 0.09, rel=0.25) and (weights[1050:] == 1).all()


def test_a_run_among_coarse_readings_is_not_stuck():
    y = np.random.default_rng(0).normal(size=600)
    y[100:110] = y[99]
    assert stuck_values(y).sum() == 10
    y[65:93:2], y[117:145:2] = y[64:92:2], y[116:144:2]
    assert not stuck_values(y).any()
