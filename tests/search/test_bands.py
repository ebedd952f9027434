"""The bands of a pixel are searched together."""

import numpy as np
import pandas as pd
import pytest

import pymc_cgssm as cg
from tests.banded import CLEARING, HAZE, banded, with_steps
from tests.fits import unshared
from tests.search.made import SLOW_SEEDS

P, NEVER = 120, 999


def stepped(seed, sizes, p=P, **given):
    """A fifth of p sites step by these sizes. Also returns their dates."""
    rng = np.random.default_rng([seed, 1])
    dates = np.where(np.arange(p) % 5 == 0, rng.integers(25, 160, p), NEVER)
    return with_steps(banded(seed, (p,), **given), dates, sizes * np.ones((p, 1))), dates


def rows_of(scene, threshold=0.5):
    band = {"band": scene["band"].values[-1]} if "band" in scene.dims else {}
    rows = cg.find_breaks(unshared(scene), threshold, by="series", **band)
    return rows.assign(date=scene.indexes["time"].get_indexer(rows["time"]))


def score(scene, dates):
    """The share of the steps that are dated, and the number of other rows."""
    rows = rows_of(scene)
    is_hit = abs(rows["date"] - dates[rows["series"]]) <= 3
    return rows["series"][is_hit].nunique() / (dates < NEVER).sum(), (~is_hit).sum()


@pytest.mark.parametrize("seed", SLOW_SEEDS)
def test_under_one_in_a_hundred_calm_pixels_changes(seed):
    assert rows_of(banded(seed, (18, 18)))["series"].nunique() <= 3


@pytest.mark.parametrize("seed", SLOW_SEEDS)
def test_the_other_bands_cancel_the_haze_that_hides_a_step_in_one(seed, request):
    reason = "the rate of faint changes is learned too low, so only two thirds are dated"
    request.applymarker(pytest.mark.xfail(seed == 12, reason=reason, strict=True))
    scene, dates = stepped(seed, [2.5, 0, 0, 0, 0], varies=0)
    together, alone = score(scene, dates), score(scene.sel(band="green", drop=True), dates)
    assert together[0] >= max(0.8, alone[0] + 0.15) and together[1] <= 5


@pytest.mark.parametrize("seed", SLOW_SEEDS)
def test_each_pixel_may_change_in_a_direction_of_its_own(seed):
    sizes = np.random.default_rng(seed).normal(size=(P, 5))
    sizes -= np.outer(sizes @ HAZE, HAZE) / (HAZE @ HAZE)
    scene, dates = stepped(seed, sizes := 6 * sizes / np.linalg.norm(sizes, axis=1, keepdims=True))
    rows = cg.find_breaks(unshared(scene), by="series", kinds="level")
    assert rows["site"].nunique() >= 23 and rows["change"].nunique() <= 27
    assert (rows.groupby("change")["time"].nunique() == 1).all()
    rows = rows[dates[rows["site"]] < NEVER]
    errors = (
        rows["size"] - sizes[rows["site"], pd.Index(scene["band"].values).get_indexer(rows["band"])]
    )
    assert errors.abs().median() < 0.5


@pytest.mark.parametrize("other", ["noise", "a copy"])
def test_a_useless_band_does_no_harm(other):
    scene, dates = stepped(11, 3 * CLEARING)
    two, noise = scene.sel(band=["swir2", "swir1"]), np.random.default_rng(0).normal(size=(184, P))
    two[:, 0] = noise if other == "noise" else 2 * two[:, 1].values
    together, alone = score(two, dates), score(scene.sel(band="swir1", drop=True), dates)
    assert together[0] >= alone[0] - 0.05 and together[1] <= alone[1] + 1


@pytest.mark.parametrize("gaps", ["here and there", "for years", "in some pixels"])
def test_a_band_may_be_missing(gaps):
    scene, dates = stepped(12, 5 * CLEARING)
    if gaps == "here and there":
        scene = scene.where(np.random.default_rng(0).random(scene.shape) > 0.3)
    elif gaps == "for years":
        scene[100:, 3], scene[:60, 2] = np.nan, np.nan
    else:
        scene[:, 0, ::3], scene[:, 1:4, ::7] = np.nan, np.nan
    dated, others = score(scene, dates)
    assert dated >= 0.9 and others <= 4


@pytest.mark.study
def test_the_probabilities_are_calibrated():
    """Steps of all sizes, in seasons that vary. With `-s` it prints the table of accuracy.md."""
    tables = []
    for seed in range(40, 46):
        sizes = np.random.default_rng(seed).uniform(0.3, 2.5, (1000, 1)) * CLEARING
        scene, dates = stepped(seed, sizes, 1000)
        rows = rows_of(scene, 0.05).sort_values("probability", ascending=False)
        is_near = abs(rows["date"] - dates[rows["series"]]) <= 24
        tables.append(rows.assign(real=is_near & ~rows["series"].where(is_near).duplicated()))
    rows = pd.concat(tables)
    groups = rows.groupby(
        pd.cut(rows["probability"], [0.05, 0.2, 0.5, 0.8, 0.95, 1]), observed=True
    )
    print(table := groups[["probability", "real"]].mean().assign(changes=groups.size()))
    assert (abs(table["real"] - table["probability"]) < 0.1).all()
