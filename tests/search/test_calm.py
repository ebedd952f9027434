"""What is no change gets no row."""

import numpy as np
import pandas as pd
import pytest

import pymc_cgssm as cg
from tests.fits import unshared
from tests.scenes import weathered
from tests.search.made import SEEDS, SLOW_SEEDS, rows_of, woodland


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("n", "p", "freq"), [(96, 1, "h"), (150, 4, "D"), (72, 20, "MS")])
def test_white_noise_with_a_step_has_no_season(n, p, freq, seed):
    y = np.random.default_rng(seed).normal(size=(n, p)) + 5 * (np.arange(n)[:, None] >= 0.4 * n)
    idata = unshared(pd.DataFrame(y, pd.date_range("2015", periods=n, freq=freq)))
    assert "Season: none" in idata["constant_data"].attrs["cgssm_choices"]


@pytest.mark.parametrize("seed", SLOW_SEEDS)
@pytest.mark.parametrize("p", [300, 3000])
def test_calm_series_get_no_rows_however_many_they_are(p, seed):
    idata = unshared(weathered(90, p, seed=seed))
    assert len(cg.find_breaks(idata, by="series")) <= p / 100
    assert (cg.find_breaks(idata)["series_moved"] == 1).all()


@pytest.mark.parametrize("moves", [0.15, 0.5])
def test_a_single_series_that_wanders_under_noise_seldom_gets_a_row(moves):
    rng = np.random.default_rng(SEEDS[0])
    walks = moves * rng.normal(size=(20, 200)).cumsum(axis=1) + rng.normal(size=(20, 200))
    assert sum(len(rows_of(y)) > 0 for y in walks) <= 2


@pytest.mark.parametrize("seed", SEEDS)
def test_a_series_that_wanders_among_calm_ones_gets_no_row(seed):
    y = weathered(200, 30, seed=seed)
    y[:, 4] += 0.4 * np.random.default_rng([seed, 1]).normal(size=200).cumsum()
    assert rows_of(y).empty


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("others", ["cleared", "noisier"])
def test_stable_series_get_no_variance_rows_from_the_changes_of_others(others, seed):
    rng, (ndvi, t) = np.random.default_rng([seed, 1]), woodland(10, (1, 60), seed)
    y, is_after = ndvi.values[:, 0], t[:, 0] >= rng.uniform(5, 6, 25)
    y[:, :25] += is_after * rng.normal(-0.3 * (others == "cleared"), 0.08, (len(y), 25))
    rows = rows_of(pd.DataFrame(y, ndvi["time"].values))
    assert rows.query("series < 25")["series"].nunique() >= 23
    assert rows.query("series >= 25 and kind == 'variance'").empty
