"""The steps for counts against enumeration with quadrature, and in Geweke's test."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_cgssm as cg
from pymc_cgssm.data.families import FAMILIES
from pymc_cgssm.sampling.engines.counts import CountEngine
from tests.geweke import LIMIT, assert_passes, geweke

COUNTS = np.array([[0, 1], [0, 0], [4, np.nan], [1, 6]])
EXPOSURE = np.array([[2, 3], [1, 4], [5, 2], [2, 6]])
ALPHA, RATE, JUMP, LOADINGS = 2.0, 0.3, 2.0, np.array([1.0, 0.5])
SAMPLING = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}


def density(family, y, exposure, eta):
    if family == "binomial":
        return stats.binom.pmf(y, exposure, special.expit(eta))
    mean = exposure * np.exp(eta)
    if family == "poisson":
        return stats.poisson.pmf(y, mean)
    return stats.nbinom.pmf(y, ALPHA, ALPHA / (ALPHA + mean))


def exact(family):
    """Each later date's probability of a break, and the mean and mean square of the last level."""
    grid = np.linspace(-14, 10, 601)
    each = density(family, COUNTS[..., None], EXPOSURE[..., None], np.outer(LOADINGS, grid) - 0.5)
    likelihood = np.nanprod(each, axis=1)
    jump = stats.norm.pdf(grid, grid[:, None], JUMP) * (grid[1] - grid[0])
    total = np.zeros(6)
    for breaks in product([0, 1], repeat=3):
        mass = stats.norm.pdf(grid) * likelihood[0]
        for happens, values in zip(breaks, likelihood[1:], strict=True):
            mass = (RATE * mass @ jump if happens else (1 - RATE) * mass) * values
        total += [*(mass.sum() * np.array([1, *breaks])), mass @ grid, mass @ grid**2]
    return total[1:] / total[0]


def enumeration_scores(family, draws=2400):
    with pm.Model():
        cg.DynamicFactor(
            "y",
            cg.Trend(JUMP, init_level_sd=1.0, init_slope_sd=0.0),
            loadings=LOADINGS[:, None],
            offset=-0.5,
            break_rate=RATE,
            observed=COUNTS,
            family=family,
            exposure=EXPOSURE,
            alpha=ALPHA if family == "negative_binomial" else None,
        )
        posterior = pm.sample(draws, tune=100, random_seed=0, **SAMPLING).posterior
    level = posterior["y_state"].values[0, :, -1, 0, 0]
    draws = np.column_stack([posterior["y_regime"].values[0, :, 1:, 0], level, level**2])
    batches = draws.reshape(40, -1, 5).mean(axis=1)
    return np.abs(batches.mean(axis=0) - exact(family)) / stats.sem(batches)


@pytest.mark.parametrize("family", FAMILIES)
def test_against_enumeration_with_quadrature(family):
    assert enumeration_scores(family).max() < LIMIT


@pytest.mark.study
def test_the_pseudo_observations_alone_fail(monkeypatch):
    monkeypatch.setattr(CountEngine, "_accepts", lambda _, gain, rng: np.ones_like(gain, bool))
    assert enumeration_scores("poisson", 10_000).max() > LIMIT


X = np.array([[1.0, 0.2], [-1.0, 0.4], [0.5, -1.0], [0.0, 0.4]])


def build(family, is_tied):
    with pm.Model() as model:
        jump, scale = pm.LogNormal("jump", -0.5, 0.4), pm.LogNormal("scale", -1.2, 0.4, shape=2)
        beta = cg.SpikeSlab("beta", 0.4, 0.4, shape=(2, 2))
        dynamics = cg.Trend(jump, None, 0.4, 0.05) + cg.Irregular(scale, [0.8])
        cg.DynamicFactor(
            "y",
            dynamics + cg.Regression(X, beta),
            loadings=[[1, 0.4 * is_tied], [0, 1]],
            offset=pm.Normal("offset", -0.5, 0.4),
            break_rate=pm.Beta("rate", 3, 7),
            observed=pm.Data("data", np.zeros((4, 2))),
            family=family,
            exposure=EXPOSURE,
            alpha=pm.LogNormal("alpha", 1, 0.6) if family == "negative_binomial" else None,
        )
    return model


def statistics(v):
    state, events, y = v["y_state"], v["y_regime"] > 0, np.log1p(v["y"])
    log_scale, beta = np.log(v["scale"]) + 1.2, v["beta_slab"] * v["beta_included"]
    log_alpha = np.log(v.get("alpha", np.e)) - 1
    return {
        "parameters": [*log_scale, np.log(v["jump"]), v["rate"], v["offset"], log_alpha],
        "spread": [*log_scale**2, v["offset"] ** 2, log_alpha**2, (v["beta_slab"] ** 2).sum()],
        "regimes": [(v["y_regime"] == regime).sum() for regime in (1, 2)],
        "selection": v["beta_included"],
        "data": [*y.mean(axis=0), (y**2).mean()],
        "rate x regimes": (v["rate"] - 0.3) * events.sum(),
        "scale x state": log_scale * np.log(np.mean(state[..., 2] ** 2, axis=0)),
        "jump x state": (np.log(v["jump"]) + 0.5) * np.abs(np.diff(state[..., 0], axis=0)).sum(),
        "state x data": (state[..., [0, 2]] * y[..., None]).mean(axis=0),
        "offset x data": (v["offset"] + 0.5) * y.mean(),
        "beta x data": (beta * (y.T @ X)).sum(),
        "alpha x data": log_alpha * y.var(),
    }


@pytest.mark.study
@pytest.mark.parametrize(
    ("family", "is_tied", "scheme"),
    [("poisson", False, "nuts"), ("binomial", True, "nuts"), (FAMILIES[1], False, "metropolis")],
)
def test_geweke(family, is_tied, scheme):
    model = build(family, is_tied)
    options = {"step_scale": 0.7} if scheme == "nuts" else {}
    # A random walk mixes too slowly for the errors of short batches to hold.
    steps, draws = cg.steps(model, hyperparameters=scheme, **options), 4000 if options else 14_000
    assert_passes(geweke(model, steps, statistics, draws))


@pytest.mark.study
def test_a_rare_event_among_many_trials_mixes():
    hits = np.random.default_rng(0).binomial(100_000, np.repeat([2e-4, 1e-4], 50))
    with pm.Model():
        trend = cg.Trend(pm.HalfNormal("size", 2), init_level_sd=10, init_slope_sd=0)
        given = {"family": "binomial", "exposure": 100_000, "observed": hits}
        cg.DynamicFactor("y", trend, loadings=[[1]], break_rate=0.01, **given)
        idata = pm.sample(1000, tune=200, random_seed=0, **SAMPLING)
    level = idata.posterior["y_state"].values[0, :, [10, 90], 0, 0]
    assert max(np.corrcoef(x[1:], x[:-1])[0, 1] for x in level) < 0.5
    assert abs(cg.find_breaks(idata, 0.9)["time"].item() - 50) <= 2


def test_a_foreign_step_is_refused():
    with (model := build("poisson", False)), pytest.raises(ValueError, match="counts of y"):
        others = [step for step in cg.steps() if not isinstance(step, cg.NUTS)]
        moving = [model[name] for name in ("jump", "scale", "offset", "rate")]
        pm.sample(2, tune=2, step=[pm.Metropolis(moving), *others], **SAMPLING)
