"""Data with known changes, and ways to compare what is listed with them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import pymc_cgssm as cg
from tests.fits import QUIET, unshared
from tests.scenes import weathered

SEEDS = (11, 12, 13)
SLOW_SEEDS = (SEEDS[0], *(pytest.param(seed, marks=pytest.mark.study) for seed in SEEDS[1:]))
"""For slow tests: all but the first run with `pytest -m study`."""
YEAR = 23
"""The dates in a year of `woodland`."""
ALL_KINDS = ["level", "slope", "shock", "variance"]


def sampled(data, **given):
    return cg.fit(data, draws=150, tune=100, chains=1, random_seed=0, **QUIET, **given)


def rows_of(data, kinds=None, **given):
    """Each series' changes, by the search alone."""
    return cg.find_breaks(unshared(data, **given), by="series", kinds=kinds)


def are_listed(rows, dates, within=2):
    """For each series in the mapping `dates`, whether it has a row near its date."""
    is_near = abs(rows["time"] - rows["series"].map(dates)) <= within
    return np.isin(list(dates), rows["series"][is_near])


def stations(seed, p=24, n=140):
    """A table under common weather. Every third series steps by 5 to 7 sd, on the dates given."""
    rng, y = np.random.default_rng([seed, 1]), weathered(n, p, seed=seed)
    dates = {j: int(rng.integers(20, n - 20)) for j in range(0, p, 3)}
    for j, date in dates.items():
        y[date:, j] += rng.choice([-1, 1]) * rng.uniform(5, 7)
    return y, dates


def as_cube(y):
    return xr.DataArray(y, dims=("time", "y", "x"))


def woodland(years, shape, seed):
    """A calm 16-day NDVI cube with noise of sd 0.025, and its dates in years (date, 1, 1)."""
    rng, t = np.random.default_rng(seed), np.arange(YEAR * years) / YEAR
    weather = signal.lfilter([0.015], [1, -0.5], rng.normal(size=len(t)))
    common = np.multiply.outer(0.06 * np.cos(2 * np.pi * t) + weather, rng.uniform(0.7, 1.3, shape))
    dates = pd.Timestamp("1985") + pd.to_timedelta(np.round(365.25 * t), "D")
    ndvi = as_cube(0.75 + common + rng.normal(0, 0.025, common.shape))
    return ndvi.assign_coords(time=dates), t[:, None, None]


def fading(t, start, half_life):
    """1 at the start, and halved with each half-life."""
    return (t >= start) * 0.5 ** ((t - start).clip(min=0) / half_life)
