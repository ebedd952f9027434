"""Changes of a series' season, and of its regressors' effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_cgssm as cg
from pymc_cgssm.search import part_steps
from tests.fits import unshared
from tests.search.made import SEEDS, YEAR, woodland

DAYS = pd.date_range("2023-01-02", periods=350)


@pytest.mark.parametrize("p", [1, 20])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_day_of_closing_is_one_change_that_the_forecast_follows(seed, p):
    day, y = seed % 7, np.random.default_rng(seed).normal(50, 3, (350, p))
    y += 10 * (DAYS.day_of_week == 2)[:, None]
    y[(DAYS.day_of_week == day) & (np.arange(350) >= 210), 0] = 0
    rows = cg.find_breaks(idata := unshared(pd.DataFrame(y, DAYS)), by="series")
    assert rows[["series", "kind"]].values.tolist() == [[0, "seasonal"]]
    assert rows["earliest"].item() <= DAYS[210 + day] and rows["latest"].item() >= DAYS[204 + day]
    assert rows["magnitude"].item() == pytest.approx(-50 / np.sqrt(7), rel=0.1)
    expected = np.where(np.arange(7) == day, 0, 50 + 10 * (np.arange(7) == 2))
    np.testing.assert_allclose(
        cg.forecast(idata, 7, series=0)["mean"].values.ravel(), expected, atol=3
    )


@pytest.mark.parametrize("p", [1, 20])
@pytest.mark.parametrize("seed", SEEDS)
def test_an_effect_that_comes_and_goes_is_two_changes(seed, p):
    rng, t = np.random.default_rng(seed), np.arange(360)[:, None]
    x, y = rng.normal(3, 2, (360, 1)), rng.normal(size=(360, p))
    y[:, :1] += 1.5 * (x - 3) * ((t >= 100) & (t < 250))
    rows = cg.find_breaks(idata := unshared(y + x, regressors=x), by="series")
    assert rows[["series", "kind"]].values.tolist() == [[0, "coefficient"]] * 2
    np.testing.assert_allclose(rows["time"], [100, 250], atol=4)
    np.testing.assert_allclose(rows["magnitude"].abs(), 3, rtol=0.15)
    assert (cg.predict(idata, series=0)["mean"].values.ravel() - (y + x)[:, 0]).std() < 1.15


@pytest.mark.parametrize("season", ["varies", "fades", "shifts"])
def test_a_season_that_varies_or_drifts_is_no_change(season):
    (ndvi, t), rng = woodland(12, (10, 10), 1), np.random.default_rng(2)
    size, lag = {
        "varies": 1 + 0.3 * rng.normal(size=(2, 12, 10, 10)).repeat(YEAR, axis=1),
        "fades": (np.exp(-t / rng.uniform(5, 15, (10, 10))), 0),
        "shifts": (1, t * rng.uniform(0.05, 0.1, (10, 10))),
    }[season]
    assert (
        len(cg.find_breaks(unshared(ndvi + 0.15 * size * np.sin(2 * np.pi * t + lag)), by="series"))
        <= 3
    )


def test_level_season_and_noise_that_change_together_are_one_row():
    ndvi, t = woodland(10, (8, 8), 3)
    field = (
        -0.3 + 0.15 * np.sin(2 * np.pi * t) + np.random.default_rng(4).normal(0, 0.06, (230, 3, 4))
    )
    ndvi[:, 2:5, 2:6] += (t >= 5) * field
    rows = cg.find_breaks(idata := unshared(ndvi), by="series")
    assert (
        len(rows) <= 13
        and ((rows["kind"] == "level") & (rows["time"] == ndvi["time"].values[115])).sum() >= 11
    )
    ahead = cg.forecast(idata, YEAR, series={"y": 3, "x": 3})["mean"]
    assert ahead.std() == pytest.approx(np.hypot(0.15, 0.06) / np.sqrt(2), rel=0.2)


def test_a_rate_of_zero_rules_a_change_of_season_out():
    y = np.random.default_rng(0).normal(size=350) + 5 * np.sin(2 * np.pi * np.arange(350) / 7)
    y[200:] += 4 * np.cos(2 * np.pi * np.arange(200, 350) / 7)
    kinds = (
        cg.find_breaks(unshared(pd.Series(y, DAYS), priors=x))["kind"].tolist()
        for x in (None, {"seasonal_rate": 0})
    )
    assert ["seasonal" in x for x in kinds] == [True, False]


def test_the_odds_of_a_step_among_blocks_are_those_of_dense_student_laws(monkeypatch):
    """With a known number of coordinates and Jeffreys' prior on their scale."""
    rng, (M, D), prior = np.random.default_rng(0), (9, 4), part_steps.PartPrior()
    root, places, at = np.sqrt(rng.uniform(0.5, 1.5, M)), np.arange(1, 7.6, 0.25), np.arange(M)
    Y = rng.normal(size=(M, D)) + np.outer(root * (at >= 5), [2, -1, 0, 1])
    monkeypatch.setattr(part_steps, "effective_coordinates", lambda *_: np.full(1, 1.0 * D))
    search = part_steps._Search(
        (Y @ Y.T)[None], root[None], places, D, prior, np.zeros((1, len(places)))
    )
    contrasts = np.linalg.svd(root[:, None])[0][:, 1:].T
    scales = np.geomspace(0.01, 100, 400)

    def log_density(covariance):
        K = contrasts @ (np.eye(M) + np.outer(root, root) * covariance) @ contrasts.T
        z = (contrasts @ Y).T / scales[:, None, None]
        each = stats.multivariate_normal(cov=K).logpdf(z).sum(axis=1) - D * (M - 1) * np.log(scales)
        return special.logsumexp(each)

    forms = np.minimum.outer(at, at), np.exp(-2 * (np.subtract.outer(at, at) / M) ** 2)
    drifts = [walk * forms[0] + curve * forms[1] for walk, curve in part_steps.DRIFTS]
    steps = [np.outer(*[(at + 1 - place).clip(0, 1)] * 2) for place in places]
    given = [
        [[log_density(x + size * step) for step in steps] for size in part_steps.SIZES]
        for x in drifts
    ]
    expected = special.logsumexp(given, b=np.outer(prior.drifts, prior.sizes)[..., None])
    expected -= special.logsumexp(list(map(log_density, drifts)), b=prior.drifts)
    assert search._price(np.zeros(1, int)).log_odds.item() == pytest.approx(expected, abs=1e-3)
