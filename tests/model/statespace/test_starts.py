"""Stationary, diffuse and ergodic starts, and models without data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.model.graphs import INTERPRETED
from tests.statespace_oracle import draw_posterior

FLOW = sm.datasets.nile.load_pandas().data["volume"].values[:40]
AR = {"design": 1, "obs_cov": 1, "transition": 0.5, "state_cov": 1}


def density(model, **values):
    """log p(y), and its gradient for the variables that are given."""
    logp, wrt = model.logp([model["y"]]), [model.rvs_to_values[model[name]] for name in values]
    outputs = [logp, *pt.grad(logp, wrt)]
    return model.compile_fn(outputs, inputs=wrt, mode=INTERPRETED)(values)


def test_stationary_start_and_its_gradient_match_statsmodels():
    y, at = FLOW / 100, np.array([4.0, 0.4, 0.2, 2.0])
    other = sm.tsa.SARIMAX(y, order=(2, 0, 0), trend="c")
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=4)
        cg.StateSpace(
            "y",
            observed=y,
            design=[1, 0],
            obs_cov=0,
            state_intercept=[theta[0], 0],
            transition=pt.stack([theta[1:3], np.array([1.0, 0.0])]),
            state_cov=[theta[3], 0],
            init="stationary",
        )
    value, gradient = density(model, theta=at)
    assert_allclose(value, other.loglike(at))
    slopes = [(other.loglike(at + h) - other.loglike(at - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert_allclose(gradient, slopes, rtol=1e-5)
    assert density(model, theta=np.array([4.0, 0.9, 0.2, 2.0]))[0] == -np.inf


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_diffuse_and_stationary_states_match_the_exact_diffuse_filter(unit):
    """A diffuse likelihood is defined up to a constant, so two parameters are compared."""
    other = sm.tsa.UnobservedComponents(FLOW, "lltrend", autoregressive=1, use_exact_diffuse=True)
    with pm.Model() as model:
        theta = pm.Flat("theta", shape=5)
        cg.StateSpace(
            "y",
            observed=unit * FLOW,
            design=[1, 0, 1],
            obs_cov=unit**2 * theta[0],
            transition=np.array([[1, 1, 0], [0, 1, 0], [0, 0, 0]]) + theta[4] * np.diag([0, 0, 1]),
            state_cov=unit**2 * theta[1:4],
            init=["diffuse", "diffuse", "stationary"],
        )
    points = np.array([[9000, 1400, 5, 3000, 0.3], [4000, 300, 50, 9000, -0.6]])
    found = [density(model, theta=theta)[0] for theta in points]
    assert_allclose(np.diff(found), np.diff([other.loglike(x) for x in points]), atol=1e-5)


def test_ergodic_start():
    P = np.random.default_rng(0).dirichlet([1] * 4, 4)
    P[0] = [1 - 1e-12, 1e-12, 0, 0]
    with pm.Model():
        law = inputs_of(cg.Regimes("K", 3, markov=P)).first.data
        assert_allclose([*law @ P, law.sum()], [*law, 1], rtol=1e-12)
        with pytest.raises(ValueError, match="cannot be reached"):
            cg.Regimes("once", 3, markov=[[0.9, 0.1], [0, 1]])
        with pytest.raises(TypeError, match="needs `p`, `markov` or both"):
            cg.Regimes("neither", 3)


def test_a_model_without_data_is_simulated_and_then_observed():
    with pm.Model(coords={"day": range(30), "site": ["a", "b"]}) as model:
        K = cg.Regimes("K", 30, markov=[[0.8, 0.2], [0.2, 0.8]])
        arguments = {"obs_intercept": cg.by_regime(0, [50, -50]), "obs_cov": 1}
        y = cg.StateSpace("y", regimes=K, observed=None, dims=("day", "site"), **arguments)
    regime, values = pm.draw([K, y], random_seed=0, mode=INTERPRETED)
    assert 0 < regime.sum() < 30
    assert_allclose(values, np.outer(regime, [50, -50]), atol=5)
    idata = draw_posterior(pm.observe(model, {"y": values}), 3)
    assert set(idata.posterior.data_vars) == {"K"}
    assert_allclose(cg.regime_probability(idata, filtered=True).sel(regime=1), regime, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "either by `init_mean` and `init_cov`"),
        ({"init": "diffuse", "init_mean": 0}, "either by"),
        ({"init": "ergodic"}, "`init` must be"),
        ({"init": ["diffuse"] * 2}, "each of the 1 states"),
        ({"init": "stationary", "transition": 1}, "eigenvalue of size 1"),
        ({"init": "stationary", "design": None}, r"lacks \['design'\]"),
        ({"init": "stationary", "states": ["a", "b"]}, "`states` must be 1 different"),
        ({"init": "stationary", "observed": None}, "number of dates as `shape`"),
        ({"init": "stationary", "shape": 5}, "`shape` is for observed=None"),
        ({"init": "diffuse", "observed": None, "shape": 5}, "cannot be simulated"),
        ({"init": "diffuse", "observed": FLOW + 1e9}, "Subtract their mean"),
        (
            {"init": ["diffuse", "stationary"], "design": [1, 1], "transition": [[1, 0], [1, 0.5]]},
            "ties to a diffuse one",
        ),
    ],
)
def test_malformed_starts(changes, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        cg.StateSpace("y", **{"observed": FLOW} | AR | changes)


def test_malformed_regime_variables():
    with pm.Model():
        A, B, C = (cg.Regimes(name, 40, [0.5, 0.5]) for name in "ABC")
        D = cg.Regimes("D", 40, cg.by_time(pt.stack([A, 1 - A], axis=1)))
        for regimes, variance, message in [
            ([A, B], cg.by_regime(1, 2), "must say with `on`"),
            ([A, B], cg.by_regime(1, 2, on=C), "must say with `on`"),
            ([A, A], 1, "lists A twice"),
            ([A, D], 1, "computed from A"),
        ]:
            with pytest.raises(ValueError, match=message):
                cg.StateSpace("y", regimes=regimes, observed=FLOW, obs_cov=variance)
        with pytest.raises(TypeError, match="another variable"):
            cg.by_regime(1, cg.by_regime(2, 3, on=A), on=A)
