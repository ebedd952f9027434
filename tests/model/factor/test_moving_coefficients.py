"""A `Regression` with breaks and drift, against the covariance of its factors written out."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.model.graphs import INTERPRETED
from tests.geweke import assert_passes, geweke
from tests.models import log_likelihood, run_chain
from tests.oracle import z_scores
from tests.results.made import exact_draws, fit_of

N = 6
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N + 3, 2)) * [1, 30] + [0.5, 0]
UNITS = np.sqrt(np.mean(X[:N] ** 2, axis=0))
BETA = np.array([[0.5, 0.01], [-1.0, 0.02]])
TIED, APART = RNG.normal(size=(2, 2)), np.diag([1.0, 2.0])
REGIME = np.array([[0, 0], [0, 1], [2, 0], [0, 0], [0, 2], [2, 0]])


def build(y, loadings, size=1.5, drift=0.2, noise=0.5, beta=BETA):
    dynamics = cg.Trend([1.0], None, 2.0, 0.0)
    dynamics += cg.Regression(X[:N], beta[: loadings.shape[1]], breaks=[size], drift=drift)
    cg.DynamicFactor("y", dynamics, loadings=loadings, noise=noise, break_rate=0.3, observed=y)
    return pm.modelcontext(None)


def state_covariance(regime, size=1.5, drift=0.2):
    """Of the states (n k 4): the level, the slope and two coefficients are random walks."""
    moves = np.zeros((*regime.shape, 4))
    moves[..., 0], moves[..., 2:] = regime == 1, (drift**2 + size**2 * (regime == 2))[..., None]
    moves[0] = [4, 0, 0, 0]
    root = np.kron(np.tri(len(regime)), np.eye(moves[0].size))
    return root * moves.ravel() @ root.T


def design(loadings):
    return linalg.block_diag(*(np.kron(loadings, [1, 0, *x]) for x in X[:N] / UNITS))


def law(regime, loadings, size=1.5, drift=0.2, noise=0.5):
    """The mean and covariance of all values."""
    H, mean = design(loadings), X[:N] @ BETA[: loadings.shape[1]].T @ loadings.T
    return mean.ravel(), H @ state_covariance(regime, size, drift) @ H.T + noise**2 * np.eye(len(H))


def dense_logp(y, *given):
    (mean, covariance), seen = law(*given), np.isfinite(y.ravel())
    return stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(y.ravel()[seen])


@pytest.mark.parametrize("loadings", [TIED, APART], ids=["tied", "apart"])
def test_likelihood_and_gradient(loadings, rng):
    y = rng.normal(size=(N, 2))
    y[3], y[1, 0] = np.nan, np.nan
    with pm.Model() as model:
        v = pm.Flat("v", shape=3)
        build(y, loadings, v[0], v[1], v[2])
    at = np.array([1.5, 0.2, 0.5])
    expected = dense_logp(y, REGIME, loadings, *at)
    assert log_likelihood(model, REGIME, v=at) == pytest.approx(expected, abs=1e-8)
    gradient = pytensor.grad(model.logp([model["y"]]), model.rvs_to_values[v])
    function = model.compile_fn(
        gradient, inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )
    ends = [
        [dense_logp(y, REGIME, loadings, *(at + h)) for h in s * np.eye(3)] for s in (1e-6, -1e-6)
    ]
    found = function(model.initial_point() | {"y_regime": REGIME, "v": at})
    assert_allclose(found, np.subtract(*ends) / 2e-6, atol=1e-5)


def test_regimes_and_states_match_enumeration():
    y, loadings = X[:N, :1] * np.repeat([0.5, -2.0], 3)[:, None], np.ones((1, 1))
    paths = np.array([(0, *x) for x in itertools.product(range(3), repeat=N - 1)])[..., None]
    prior = np.log([0.7, 0.15, 0.15])[paths[:, 1:]].sum(axis=(1, 2))
    weights = special.softmax(prior + [dense_logp(y, x, loadings) for x in paths])
    state = 0
    for weight, path in zip(weights, paths, strict=True):
        mean, covariance = law(path, loadings)
        score = design(loadings).T @ np.linalg.solve(covariance, y.ravel() - mean)
        state += weight * state_covariance(path) @ score
    with pm.Model() as model:
        chain = run_chain(build(y, loadings), cg.steps(model), 4000)
    exact = np.tensordot(weights, np.eye(3)[paths], 1)
    assert z_scores(chain["y_regime"][..., None] == np.arange(3), exact).max() < 4.5
    assert z_scores(chain["y_state"].reshape(4000, -1), state).max() < 4.5


def test_geweke():
    with pm.Model() as model:
        beta = cg.SpikeSlab("beta", 0.5, 0.5 / UNITS, shape=(2, 2))
        size, drift = pm.LogNormal("size", -0.5, 0.4), pm.LogNormal("drift", -1.5, 0.4)
        dynamics = cg.Regression(X[:N], beta, breaks=size, drift=drift)
        data, rate = pm.Data("data", np.zeros((N, 2))), pm.Beta("rate", 3, 7)
        cg.DynamicFactor("y", dynamics, loadings=TIED, noise=1.5, break_rate=rate, observed=data)

    def statistics(v):
        start, state, events = (
            v["beta_slab"] * v["beta_included"] * UNITS,
            v["y_state"],
            v["y_regime"],
        )
        pull = (v["y"] @ TIED)[..., None] * (X[:N] / UNITS)[:, None]
        logs = np.log([v["size"], v["drift"]]) + np.array([0.5, 1.5])
        return {
            "parameters": [*logs, *logs**2, v["rate"], *v["beta_included"].ravel()],
            "regimes": [*events.sum(axis=1), (v["rate"] - 0.3) * events.sum()],
            "scales x state": logs * np.log(np.sum(np.diff(state, axis=0) ** 2)),
            "state x data": np.tanh(state * pull).mean(axis=0),
            "start x data": np.tanh(start * pull).mean(axis=0),
            "start x state": np.tanh(start * state[-1]),
        }

    assert_passes(geweke(model, cg.steps(model, step_scale=0.7), statistics, draws=2000))


@pytest.mark.parametrize("date", [12, 60])
def test_tuning_leaves_no_break_at_the_start(date, rng):
    x = rng.normal(size=(120, 4))
    y = np.where(np.arange(120) < date, 1, -1) * x.sum(axis=1) + 0.2 * rng.normal(size=120)
    with pm.Model():
        dynamics = cg.Regression(x, cg.SpikeSlab("beta", 0.5, 2.0, shape=(1, 4)), breaks=2.0)
        cg.DynamicFactor("y", dynamics, loadings=[[1]], noise=0.2, break_rate=0.01, observed=y)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample(20, tune=100, chains=4, cores=1, random_seed=0, **quiet)
    chance = cg.break_probability(idata).squeeze()
    assert chance[:8].sum() < 0.1 and chance[date - 2 : date + 3].sum() > 0.9


def test_results_follow_the_coefficients(rng):
    regime, y = 2 * np.outer(np.arange(N) == 3, [1, 0]), rng.normal(size=(N, 2))
    with pm.Model() as model:
        build(y, TIED, drift=0.0)
    (mean, covariance), prior = law(regime, TIED, drift=0.0), state_covariance(regime, drift=0.0)
    gain = np.linalg.solve(covariance, design(TIED) @ prior).T
    draws = exact_draws(gain @ (y.ravel() - mean), prior - gain @ design(TIED) @ prior, 60, rng)
    state = draws.reshape(60, N, 2, 4)
    idata = fit_of(model, y_regime=np.tile(regime, (60, 1, 1)), y_state=state)

    beta, level = BETA + state[..., 2:] / UNITS, state[..., 0].mean(axis=0)
    parts = cg.components(idata)
    assert_allclose(parts["coefficient"], beta.mean(axis=0))
    assert_allclose(parts["regression"], np.einsum("tiq,tq->ti", beta.mean(axis=0), X[:N]))
    assert_allclose(cg.predict(idata)["mean"], (level + parts["regression"].values) @ TIED.T)
    ahead = (level[-1] + X[N:] @ beta[:, -1].mean(axis=0).T) @ TIED.T
    assert_allclose(cg.forecast(idata, 3, regressors=X[N:])["mean"], ahead)

    effect = (beta[:, 3, 0] - beta[:, 2, 0]) @ X[:N].T
    sizes = np.outer(np.sqrt(np.mean(effect**2, axis=1)), np.abs(TIED[:, 0]))
    (row,) = cg.find_breaks(idata).itertuples()
    assert (row.time, row.kind) == (3, "coefficient")
    assert row.size == pytest.approx(np.median(np.sqrt(np.mean(sizes**2, axis=1))))
    assert_allclose(cg.change_map(idata, 3)["size"], sizes.mean(axis=0))

    def first(dates):
        return np.where(np.isin(np.arange(N), dates)[:, None], y, np.nan)

    given = regime, TIED, 1.5, 0.0
    whole = dense_logp(y, *given)
    left_out = [whole - dense_logp(first(np.delete(range(N), t)), *given) for t in range(N)]
    assert_allclose(get_group(cg.log_likelihood(idata), "log_likelihood")["y"][0, 0], left_out)
    last = covariance[-2:, :-2] @ np.linalg.solve(covariance[:-2, :-2], (y.ravel() - mean)[:-2])
    assert_allclose(cg.prediction_errors(idata)["mean"][-1], mean[-2:] + last)


@pytest.mark.parametrize(
    ("regressors", "in_own", "message"),
    [
        (lambda: X[:N], True, "in `own` cannot have `breaks`"),
        (lambda: pm.Data("X", X[:N]), False, "needs constant `regressors`"),
        (lambda: pd.DataFrame({"a": X[:N, 0], "b": 0.1}), False, "'b' is 0 on all dates once"),
    ],
)
def test_refusals(regressors, in_own, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        moving = cg.Regression(regressors(), 0.0, breaks=1.0, centre=True)
        dynamics, own = (cg.Trend(), moving) if in_own else (moving, None)
        cg.DynamicFactor(
            "y", dynamics, loadings=[[1]], noise=1, break_rate=0.1, observed=X[:N, 0], own=own
        )
