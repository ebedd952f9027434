"""A break rate that varies by date rules out, or favours, a window."""

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from tests.fits import QUIET


@pytest.mark.parametrize("is_random", [False, True])
def test_a_break_in_a_gap_is_placed_as_the_rates_say(is_random):
    """The data cannot tell dates 10 to 13 apart, so the odds of each are its prior odds."""
    y = np.where(np.arange(24) < 10, 0.0, 20.0)
    y[10:13] = np.nan
    rate = np.full(24, 1e-4)
    rate[10:14] = [0, 3e-4, 0, 1e-4]
    with pm.Model():
        rate = rate * pm.LogNormal("rate", 0, 0.3) if is_random else rate
        trend = cg.Trend([20.0], init_slope_sd=0)
        cg.DynamicFactor("y", trend, loadings=[[1]], noise=1, break_rate=rate, observed=y)
        idata = pm.sample(800, tune=50, chains=1, random_seed=0, **QUIET)
    found = cg.break_probability(idata).sel(factor=0, kind="level")
    assert found[10] == found[12] == 0
    batches = idata["posterior"]["y_regime"].values[0, :, 11, 0].reshape(20, -1).mean(axis=1)
    error = batches.std(ddof=1) / np.sqrt(20)
    assert found[11] == pytest.approx(0.75, abs=4 * error) and error < 0.04
