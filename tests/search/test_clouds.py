"""Gaps neither multiply a change nor sharpen its date."""

import numpy as np
import pytest

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_scene
from tests.fits import unshared
from tests.scenes import weathered
from tests.search.made import SEEDS, rows_of, sampled


@pytest.mark.parametrize(
    ("fit", "seed", "missing"),
    [*zip([unshared] * 3, SEEDS, [0.6, 0.75, 0.85], strict=True), (sampled, SEEDS[0], 0.75)],
)
def test_one_clearing_under_heavy_cloud_is_one_event(fit, seed, missing):
    y = weathered(260, 10, 13, seed=seed)
    y[110:, 4:9, 6:11] -= 7
    y[np.random.default_rng([seed, 1]).random(y.shape) < missing] = np.nan
    (event,) = cg.find_breaks(fit(y)).itertuples()
    assert event.earliest <= 110 <= event.latest
    assert 22 <= event.series_moved <= 25 + 24 / 4  # a few of the 24 that touch it may be marked


@pytest.mark.parametrize("seed", SEEDS[:2])
@pytest.mark.parametrize(
    ("p", "hidden"), [(1, 1), (15, 1), (15, 15)], ids=["alone", "among others", "all in the gap"]
)
def test_a_date_after_a_gap_is_uncertain_over_the_gap(p, hidden, seed):
    y = weathered(150, p, seed=seed)
    y[70:, 0] += 10
    y[60:80, :hidden] = np.nan
    (row,) = rows_of(y).query("series == 0").itertuples()
    assert row.earliest <= 62 and 79 <= row.latest <= 82


def test_a_cloud_on_the_first_date_is_no_step():
    y = np.random.default_rng(0).normal(size=(120, 12, 12))
    y[0, 2:9, 2:9] -= 12
    assert cg.find_breaks(unshared(y), by="series").empty


def test_a_faint_step_that_the_search_dates_early_is_one_event():
    scene = simulate_scene(seed=2075, spikes=True)
    (event,) = cg.find_breaks(sampled(scene["ndvi"])).itertuples()
    assert event.earliest <= scene.indexes["time"][scene.attrs["change_index"]] <= event.latest
    assert event.series_moved > 150
