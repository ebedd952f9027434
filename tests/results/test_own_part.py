"""Fitted values, forecasts and densities follow each series' own dynamics."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import signal

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from tests.fits import QUIET

SHORT = {"draws": 100, "tune": 60, "chains": 2, "random_seed": 0} | QUIET
N, FUTURE = 150, 20


@cache
def network():
    """The signal and the data of 24 sensors. The first steps, and the second has a trend."""
    rng, t = np.random.default_rng(0), np.arange(N + FUTURE)
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=len(t)))
    truth = np.outer(weather, rng.uniform(0.5, 1.5, 24))
    truth[90:, 0] += 8
    truth[:, 1] += 0.1 * t
    return truth, truth + 0.5 * rng.normal(size=truth.shape)


@cache
def network_fit(own=True):
    y = network()[1][:N].copy()
    y[100:110, 0] = y[40] = np.nan
    return cg.fit(y, own=own, factors=1, **SHORT)


def test_a_lone_step_is_followed_through_a_gap():
    truth, found = network()[0][:N], cg.predict(network_fit(), noise=False)
    errors = (found["mean"] - truth).values
    assert np.abs(errors[100:110, 0]).max() < 0.6
    assert np.sqrt(np.mean(np.delete(errors, 40, axis=0) ** 2)) < 0.2
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9
    assert (found["sd"][40] > 2 * found["sd"][41]).all()


def test_intervals_of_new_values_hold_their_share():
    rng, found = np.random.default_rng(1), cg.predict(network_fit(), interval=0.8)
    new = network()[0][:N] + 0.5 * rng.normal(size=(N, 24))
    assert ((found["lower"] < new) & (new < found["upper"])).mean() == pytest.approx(0.8, abs=0.05)


def test_a_forecast_keeps_the_step_and_the_trend():
    found, future = cg.forecast(network_fit(), FUTURE), network()[1][N:]
    assert found["mean"][-1, 0] == pytest.approx(8, abs=1)
    assert found["mean"][-1, 1] == pytest.approx(0.1 * (N + FUTURE), abs=1)
    assert ((found["lower"] < future) & (future < found["upper"])).mean() > 0.9
    assert np.median((found["upper"] - found["lower"])[:3]) < 1.3 * 2 * 1.96 * np.hypot(1.0, 0.5)


def test_own_changes_raise_the_density():
    def total(own):
        idata = cg.log_likelihood(network_fit(own).copy())
        return float(get_group(idata, "log_likelihood")["y"].mean(("chain", "draw")).sum())

    # The step alone raises the sd of one series from 0.5 to about 4.
    assert total(True) - total(False) > 0.8 * 139 * np.log(8)


def test_the_figure_marks_each_series_own_changes():
    moved, calm = cg.plot_series(network_fit(), [0, 5]).axes[:2]

    def marks(ax):
        return [x.get_xdata()[0] for x in ax.lines if x.get_ls() == "--" and len(x.get_xdata())]

    assert marks(moved) == [90] and marks(calm) == []


def test_results_of_the_joint_model():
    rng = np.random.default_rng(2)
    truth = np.tile(rng.normal(size=(60, 1)), 6)
    truth[30:, 2] += 6
    y, own = truth + 0.3 * rng.normal(size=truth.shape), cg.Trend([5.0], None, 1.0, 1e-3)
    with pm.Model():
        arguments = {"loadings": np.ones((6, 1)), "noise": 0.3, "break_rate": 0.0, "observed": y}
        cg.DynamicFactor("y", cg.Irregular(1.0), own=own, own_break_rate=0.002, **arguments)
        idata = pm.sample(**SHORT)
    assert np.abs(cg.predict(idata, noise=False)["mean"] - truth).max() < 0.5
    ahead = cg.forecast(idata, 3)["mean"].values[0]
    np.testing.assert_allclose(ahead, [0, 0, 6, 0, 0, 0], atol=0.5)
    density = get_group(cg.log_likelihood(idata), "log_likelihood")["y"].mean()
    # Five contrasts of sd 0.3, and the mean with the factor in it.
    entropy = 3 * np.log(2 * np.pi * np.e) + 5 * np.log(0.3) + np.log(6.09) / 2
    assert density == pytest.approx(-entropy, abs=0.6)
