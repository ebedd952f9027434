"""The steps on a `StateSpace`: enumeration, Geweke's test, and PyMC's own entry points."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_cgssm as cg
from pymc_cgssm.model.statespace.ops import Marginal, ReducedMarginal
from pymc_cgssm.sampling.engines import statespace as general_engine
from pymc_cgssm.sampling.engines.base import engines
from tests.geweke import LIMIT, assert_passes, geweke
from tests.oracle import z_scores
from tests.statespace_oracle import random_dense, state_space

QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1, "random_seed": 0}


def run_sweeps(model, count, block_moves, **start):
    (engine,), rng, points = engines(model), np.random.default_rng(0), [start]
    for _ in range(count):
        points.append(engine.update_regimes(points[-1], rng, block_moves))
    return (np.array([point[name] for point in points[1:]]) for name in ("K", "y_state"))


@pytest.mark.parametrize("block_moves", [False, True])
def test_chain_matches_full_enumeration(block_moves):
    """A Markov regime in every matrix, gaps, and singular covariances."""
    rng, n = np.random.default_rng(0), 5
    dense = random_dense(rng, 3, 2, (3, n), noise_rank=2, state_rank=1)
    # Regimes that overlap, so that the posterior is spread over many paths.
    near = {key: X[:1] + 0.2 * X for key, X in vars(dense).items() if key not in ("R", "Q", "P0")}
    scales = np.array([1.0, 1.5, 2.5])[:, None, None, None]
    dense = replace(dense, **near, R=dense.R[:1] * scales, Q=dense.Q[:1] * scales[::-1])
    first, markov = [0.5, 0.3, 0.2], np.array([[0.6, 0.4, 0.0], [0.2, 0.5, 0.3], [0.3, 0.3, 0.4]])
    data = dense.simulate([0, 1, 1, 2, 0], rng)
    exact = dense.enumerate(data, first, markov)
    with pm.Model() as model:
        state_space(dense, cg.Regimes("K", n, first, markov), data)
    regime, state = run_sweeps(model, 6000, block_moves, K=np.ones(n, int))

    paths = np.argwhere(exact > 0)
    weights = exact[tuple(paths.T)]
    assert weights.max() < 0.5

    def neighbours(K):
        return (3 * K[:, :-1] + K[:, 1:])[..., None] == np.arange(9)

    assert z_scores(neighbours(regime), np.tensordot(weights, neighbours(paths), 1)).max() < LIMIT
    mean = weights @ np.array([dense.posterior(data, path)[0] for path in paths])
    assert z_scores(state.reshape(len(state), -1), mean).max() < LIMIT


def level_shifts(data):
    return cg.StateSpace(
        "y",
        regimes=cg.Regimes("K", 20, [0.98, 0.01, 0.01]),
        observed=data,
        design=1,
        obs_cov=cg.by_regime(1, 1, 1e4),
        transition=1,
        state_cov=cg.by_regime(0, 1e4, 0),
        init_mean=0,
        init_cov=1e4,
    )


def test_block_moves_shift_a_strong_break_through_a_gap():
    data = np.r_[np.zeros(8), [np.nan] * 3, np.full(9, 100.0)]
    with pm.Model() as model:
        level_shifts(data)
    regime, _ = run_sweeps(model, 2000, True, K=np.eye(20, dtype=int)[8])
    lone = regime[:, 8:12][(regime[:, 8:12] == 1).sum(1) == 1] == 1
    assert z_scores(lone, np.full(4, 0.25)).max() < LIMIT


def test_block_moves_merge_two_breaks_into_an_outlier():
    start = np.eye(20, dtype=int)[[8, 9]].sum(0)
    with pm.Model() as model:
        level_shifts(100 * np.eye(20)[8])
    regime, _ = run_sweeps(model, 1, True, K=start)
    assert regime[0, 8:10].tolist() == [2, 0]


def test_block_moves_carry_a_switch_between_distant_dates():
    """A calm start and a wild end, and between them two wild values that are far apart."""
    data, hazard = np.r_[np.tile([0.9, -0.9], 30), np.tile([6.0, -6.0], 10)], 0.01
    data[[20, 40]] = 5.5
    with pm.Model() as model:
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", 80, [1, 0], [[1 - hazard, hazard], [0, 1]]),
            observed=data,
            design=0,
            obs_cov=cg.by_regime(1, 7),
            transition=0,
            state_cov=1,
            init_mean=0,
            init_cov=1,
        )
    gain = stats.norm.logpdf(data, scale=np.sqrt(7)) - stats.norm.logpdf(data)
    law = special.softmax(gain[::-1].cumsum()[::-1][1:] + np.arange(79) * np.log1p(-hazard))
    exact = np.append(0, law.cumsum())
    assert exact[20] > 0.1 and exact[40] < 0.9
    regime, _ = run_sweeps(model, 2200, True, K=np.zeros(80, int))
    assert z_scores(regime[200:] == 1, exact).max() < LIMIT


def switching(random_noise):
    with pm.Model() as model:
        phi, stay = pm.Uniform("phi", -0.9, 0.9), pm.Beta("stay", 4, 2)
        scale, shift = pm.LogNormal("scale", -0.5, 0.4), pm.Normal("shift", 0, 0.5)
        noise = pm.LogNormal("noise", 0.3, 0.3) if random_noise else 1.3
        loading = pm.Normal("loading", 0.5, 0.4) if random_noise else 0.5
        markov = pt.stack([pt.stack([stay, 1 - stay]), pt.as_tensor([0.4, 0.6])])
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", 4, [0.5, 0.5], markov),
            observed=pm.Data("data", np.zeros((4, 3))),
            design=np.array([[1.0, 0], [0, 1], [0.5, 0]]) + loading * np.eye(3, 2, -2)[:, ::-1],
            obs_cov=cg.by_regime(noise**2, noise**2 * np.array([2.0, 1.0, 3.0])),
            transition=cg.by_regime(phi * np.eye(2), [[0.3, 0.3], [0.0, 0.5]]),
            state_cov=cg.by_regime(scale**2 * np.ones((2, 2)), [0.0, 1.0]),
            state_intercept=cg.by_regime(0.0, shift),
            init_mean=0,
            init_cov=0.5,
        )
    return model


def statistics(v):
    x, K, y, log_scale = v["y_state"], v["K"], v["y"], np.log(v["scale"]) + 0.5
    log_noise, loading = np.log(v.get("noise", 1.3)) - 0.3, v.get("loading", 0.5) - 0.5
    parameters = np.array([v["phi"], v["stay"], log_scale, v["shift"], log_noise, loading])
    return {
        "parameters": [*parameters, *parameters**2],
        "regimes": [*K, np.abs(np.diff(K)).sum()],
        "stay x regimes": (v["stay"] - 2 / 3) * ((K[:-1] == 0) * (1 - 2 * K[1:])).sum(),
        "phi x state": v["phi"] * np.tanh(x[1:] * x[:-1]).mean(),
        "scale x state": log_scale * np.log(np.mean(x**2)),
        "shift x state": v["shift"] * (K @ x),
        "state x data": (x * y[:, :2]).mean(0),
        "regime x data": (K - 0.5) @ np.log((y[:, 2] - 0.5 * x.sum(1)) ** 2 + 1),
        "noise x data": log_noise * np.log(np.mean(y**2)),
        "loading x data": loading * (x[:, 1] @ y[:, 2]),
    }


@pytest.mark.parametrize("random_noise", [False, True])
def test_geweke(random_noise):
    model = switching(random_noise)
    steps = cg.steps(model, step_scale=0.8)
    nodes = steps[0]._target._function._program._fgraph.apply_nodes
    used = {type(node.op) for node in nodes} & {Marginal, ReducedMarginal}
    assert used == {Marginal if random_noise else ReducedMarginal}
    assert_passes(geweke(model, steps, statistics, draws=3000))


def test_geweke_catches_a_sweep_that_ignores_later_data(monkeypatch):
    def blind(dynamics, rows, regime):
        return np.full((len(regime), 4, 4), np.inf), True

    with pm.Model() as model:
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", 4, [0.5, 0.5]),
            observed=pm.Data("data", np.zeros((4, 1))),
            design=[1, 0],
            obs_cov=1,
            transition=[[0, 1], [0, 0]],
            state_cov=cg.by_regime([0, 0.1], [0, 9]),
            init_mean=0,
            init_cov=1,
        )
        steps = [cg.GCK(block_moves=False)]

    def size(v):
        return {"regime x data": (v["K"][:-1] - 0.5) * np.log(v["y"][1:, 0] ** 2 + 1)}

    assert_passes(geweke(model, steps, size, draws=1000))
    monkeypatch.setattr(general_engine, "look_back", blind)
    assert max(geweke(model, steps, size, draws=1000).values()) > LIMIT


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_pymc_workflow():
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-01", periods=20, freq="MS")
    flat = rng.normal(size=(20, 1))
    with pm.Model(coords={"date": dates, "gauge": ["a"]}):
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", 20, pm.Dirichlet("p", [50, 1])),
            observed=pm.Data(
                "data", flat + 20 * (dates >= "2020-07")[:, None], dims=("date", "gauge")
            ),
            design=1,
            obs_cov=pm.LogNormal("variance", 0, 0.5),
            transition=1,
            state_cov=cg.by_regime(0, 400),
            init_mean=0,
            init_cov=100,
        )
        prior = pm.sample_prior_predictive(5, random_seed=0)
        first = pm.sample(50, tune=50, chains=2, **QUIET)
        flat[3] = np.nan
        pm.set_data({"data": flat + 20 * (dates >= "2021-02")[:, None]})
        second = pm.sample(50, tune=50, chains=1, step=cg.steps(), **QUIET)
        # Last, because in PyMC 5.28 this call leaves any model unable to sample again.
        predicted = pm.sample_posterior_predictive(first, random_seed=0, progressbar=False)
    assert prior.prior_predictive["y"].dims == ("chain", "draw", "date", "gauge")
    assert first.posterior["y_state"].dims == ("chain", "draw", "date", "state")
    errors = predicted.posterior_predictive["y"].values - first.posterior["y_state"].values
    assert_allclose(
        errors.var(), first.posterior["variance"].mean(), rtol=LIMIT * np.sqrt(3 / 2000)
    )
    for idata, date in (first, "2020-07-01"), (second, "2021-02-01"):
        probability = cg.regime_probability(idata)
        assert probability.dims == ("date", "regime")
        assert probability.sel(date=date, regime=1) == 1
        assert_allclose(probability.sum("regime"), 1)


def test_linear_model_samples_without_regimes():
    data = pd.Series([1.0, np.nan, 3.0], index=[1990, 1991, 1992])
    walk = {"design": 1, "obs_cov": 0, "transition": 1, "state_cov": 2}
    with pm.Model():
        cg.StateSpace("y", observed=data, init_mean=0, init_cov=1, **walk)
        idata = pm.sample(800, tune=0, chains=1, **QUIET)
    state = idata.posterior["y_state"].sel(time=[1990, 1991, 1992]).values[0, :, :, 0]
    assert_allclose(state[:, ::2] - [1, 3], 0, atol=1e-12)
    assert z_scores((state[:, 1:2] - 2) ** [1, 2], np.array([0, 1])).max() < LIMIT
    with pytest.raises(ValueError, match="without regimes"):
        cg.regime_probability(idata)


def test_steps_say_what_is_wrong():
    walk = {"design": np.ones((2, 1)), "obs_cov": 0, "transition": 1, "state_cov": 1}
    with pm.Model() as model:
        data, K = pm.Data("data", np.ones((3, 2))), cg.Regimes("K", 3, [0.5, 0.5])
        cg.StateSpace("y", regimes=K, observed=data, init_mean=0, init_cov=1, **walk)
        steps, point = [cg.GCK(), cg.FFBS()], {"K": np.zeros(3, int)}
        for step in steps:
            with pytest.raises(ValueError, match="singular covariance"):
                step.step(point)
            with pytest.raises(ValueError, match="integers from 0 to 1"):
                step.step({"K": np.array([0, 2, 0])})
        for values, message in (np.ones((4, 2)), "pad the data"), (np.full((3, 2), np.inf), "NaN"):
            model["data"].set_value(values)
            with pytest.raises(ValueError, match=message):
                steps[1].step(point)
