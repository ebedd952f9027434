"""In the default model the whole season may break, and so may the regressors' coefficients."""

import numpy as np
import pandas as pd
import pytest

import pymc_cgssm as cg
from pymc_cgssm.patterns.season import lowest_harmonics
from tests.presets.test_default import MONTHS, T, choices, noise, quick_fit

DAYS = pd.date_range("2022-01-03", periods=420)
WAVE = np.sin(2 * np.pi * T / 12) + 0.4 * np.cos(4 * np.pi * T / 12)


def shop(seed, day=6, left=0.0, p=1):
    """The first series sells less on one day of the week, in the last twenty weeks."""
    y = np.random.default_rng(seed).normal(100, 6, (420, p)) + 15 * (DAYS.day_of_week == 5)[:, None]
    y[280 + day :: 7, 0] *= left
    return pd.DataFrame(y, DAYS)


@pytest.mark.parametrize("seed", range(4))
def test_a_season_that_changes_is_kept_whole(seed):
    scales = choices(shop(seed))[1]
    assert (scales.season, scales.changing) == ({7: 3}, {"seasonal"})
    assert scales.noise_changes == [None]


def test_each_period_moves_with_its_lowest_harmonics():
    assert lowest_harmonics({7: 3, 365.25: 2}, 6) == {7: 3, 365.25: 2}
    assert lowest_harmonics({7: 2, 365.25: 20}, 6) == {7: 2, 365.25: 4}


@pytest.mark.study
@pytest.mark.parametrize(("seed", "day", "left", "p"), [(0, 6, 0, 1), (1, 2, 0.5, 1), (2, 6, 0, 3)])
def test_a_closing_day_is_one_event_that_the_forecast_follows(seed, day, left, p):
    idata = quick_fit(shop(seed, day, left, p))
    (row,) = cg.find_breaks(idata, by="series").itertuples()
    assert (row.series, row.kind) == (0, "seasonal")
    assert row.magnitude == pytest.approx(-100 * (1 - left) / 7**0.5, rel=0.1)
    expected = np.where(np.arange(7) == day, 100 * left, 100 + 15 * (np.arange(7) == 5))
    np.testing.assert_allclose(cg.forecast(idata, 7, 0)["mean"].squeeze(), expected, atol=6)


@pytest.mark.study
@pytest.mark.parametrize(("seed", "p"), [(0, 1), (1, 1), (2, 3)])
def test_a_coefficient_that_flips_is_one_event(seed, p):
    rng = np.random.default_rng(seed)
    x, beta = rng.normal(size=(240, 1)), np.full((240, p), 2.0)
    beta[120:, 0] = -2
    idata = quick_fit(beta * x + rng.normal(0, 0.5, (240, p)), regressors=x)
    (row,) = cg.find_breaks(idata, by="series").itertuples()
    assert (row.series, row.kind) == (0, "coefficient") and abs(row.time - 120) <= 3
    assert row.size == pytest.approx(4 * x.std(), rel=0.1)
    ahead = cg.forecast(idata, 1, 0, regressors=[[1.0]])["mean"].item()
    assert ahead == pytest.approx(-2, abs=0.3)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(4))
def test_a_season_that_varies_or_fades_is_no_string_of_breaks(seed):
    years = np.random.default_rng(seed + 10).normal(5, 1.25, 20).repeat(12)
    for amplitude, most in ((years, 1), (8 * (1 - T / 260), 0)):
        y = pd.Series(amplitude * WAVE + noise(seed), MONTHS)
        assert len(cg.find_breaks(quick_fit(y, priors={"seasonal_rate": 1 / 240}))) <= most
