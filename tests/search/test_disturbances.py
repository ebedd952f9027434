"""Swings that recur are ordinary, and what stands out from them is mapped."""

import numpy as np
import pytest

import pymc_cgssm as cg
from tests.fits import unshared
from tests.search.made import SEEDS, fading, woodland


@pytest.mark.parametrize("seed", SEEDS)
def test_blooms_neither_last_nor_are_on_the_default_map(seed):
    rng, (like, t) = np.random.default_rng(seed), woodland(18, (7, 10), seed)
    y, lushness = rng.normal(0.09, 0.008, like.shape), rng.uniform(0.08, 0.35, (7, 10))
    for peak in rng.choice(18, 8, replace=False) + rng.uniform(0.5, 0.75, 8):
        since = t - peak - rng.normal(0, 0.02, (7, 10))
        y += rng.uniform(0.4, 1) * lushness * np.exp(-0.5 * (since / 0.11) ** 2)
    idata = unshared(like.copy(data=y))
    assert cg.find_breaks(idata, by="series")["series"].nunique() <= 3
    assert np.count_nonzero(cg.break_map(idata)["changes"]) <= 3


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drought_in_most_pixels_is_mapped_where_shocks_recur(seed):
    rng, (ndvi, t) = np.random.default_rng(seed), woodland(16, (8, 9), seed)
    for year in 1, 5, 12:  # each pixel is mown now and then
        ndvi.values -= 0.25 * fading(t, year + rng.uniform(0, 3, (8, 9)), 0.12)
    ndvi.values[:, :, :7] -= 0.3 * fading(t, 10, 0.25)
    idata = unshared(ndvi)
    assert cg.break_map(idata, kinds="shock")["changes"].median() >= 3
    found = cg.break_map(idata)
    is_drought = (abs(found["year"] - 1995) < 0.1) & (found["changes"] == 1)
    assert is_drought[:, :7].mean() >= 0.9
    assert np.count_nonzero(found["changes"][:, 7:]) <= 1
