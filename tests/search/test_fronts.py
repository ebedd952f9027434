"""A change that reaches the pixels on different dates is found in each, and is one event."""

import dask
import numpy as np
import pytest

import pymc_cgssm as cg
from tests.fits import unshared
from tests.scenes import SMALL_BLOCKS, weathered
from tests.search.made import SEEDS, SLOW_SEEDS, are_listed, as_cube, rows_of, sampled

START = 55


def flood(seed, days, share=0.75, shape=(16, 21)):
    """Water spreads from a corner over a share of the scene. Also gives each wet pixel's date."""
    distance = np.hypot(*np.indices(shape))
    reach = np.quantile(distance, share) + 1e-9
    at = np.where(distance < reach, START + (days * distance / reach).astype(int), 999)
    y = weathered(130, *shape, seed=seed) - 6 * (np.arange(130)[:, None, None] >= at)
    return as_cube(y), {j: date for j, date in enumerate(at.ravel()) if date < 999}


def assert_one_event(idata, dates):
    (event,) = cg.find_breaks(idata).itertuples()
    assert event.kind == "level" and event.magnitude < 0
    assert START <= event.time <= max(dates.values())
    assert event.series_moved == pytest.approx(len(dates), rel=0.05)


@pytest.mark.parametrize("seed", SLOW_SEEDS)
@pytest.mark.parametrize(("days", "share"), [(3, 0.9), (6, 0.75), (40, 1.0)])
def test_the_wet_pixels_are_listed_and_not_the_dry_ones(days, share, seed):
    cube, dates = flood(seed, days, share)
    rows = rows_of(cube)
    count = are_listed(rows, dates).sum()
    assert count >= 0.95 * len(dates)
    assert len(rows) - count <= 0.03 * cube[0].size


@pytest.mark.parametrize("is_lazy", [False, True], ids=["in memory", "on Dask"])
@pytest.mark.parametrize(
    ("fit", "seed"), [*((unshared, seed) for seed in SEEDS), (sampled, SEEDS[0])]
)
def test_a_front_over_a_few_dates_is_one_event(fit, seed, is_lazy):
    cube, dates = flood(seed, 4)
    with dask.config.set(SMALL_BLOCKS, scheduler="synchronous"):
        idata = fit(cube.chunk(y=8, x=11) if is_lazy else cube)
        assert are_listed(cg.find_breaks(idata, by="series"), dates).mean() >= 0.95
        assert_one_event(idata, dates)
