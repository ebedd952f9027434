"""The whole CompoundStep leaves the joint distribution of parameters, states and data unchanged."""

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.sampling.engines.factor import FactorEngine
from tests.geweke import LIMIT, assert_passes, geweke

LOADINGS = np.array([[1.0, 0.3], [0.2, 1.0], [0.6, -0.3], [0.1, 0.5], [0.5, 0.4], [0.3, 0.3]])
X = np.array([[1.0], [-1.0], [0.5], [0.0], [-0.5]])
WEIGHTS = np.ones((5, 6))
WEIGHTS[2], WEIGHTS[1, :2], WEIGHTS[3, 4] = 0, 0, 2


def build(conjugate=True, simultaneous=True, extras=False):
    with pm.Model() as model:
        damping = pm.Beta("damping", 4, 3, shape=2)
        scale = pm.LogNormal("scale", -1.0, 0.5, shape=2)
        jump = pm.LogNormal("jump", -0.5, 0.4)
        if conjugate:
            noise = cg.RootInverseGamma("noise", 10, 20, shape=6)
        else:
            noise = pm.Gamma("noise", 9, 6, shape=6)
        dynamics = cg.Trend(jump, None, 0.4, 0.05) + cg.Cycle(damping, 0.7, scale)
        dynamics += cg.Irregular(0.1, [1.0])
        if extras:
            beta = cg.SpikeSlab("beta", 0.4, 0.5, shape=(2, 1))
            dynamics += cg.Regression(X, beta) + cg.Seasonal(4, 1, 0.4)
        cg.DynamicFactor(
            "y",
            dynamics,
            loadings=LOADINGS,
            noise=noise,
            break_rate=pm.Beta("rate", 3, 7),
            observed=pm.Data("data", np.zeros((5, 6))),
            weights=WEIGHTS,
            simultaneous=simultaneous,
        )
    return model


def statistics(v):
    v["y"] = v["y"] * (WEIGHTS > 0)  # the sampler never saw the other values
    state, events = v["y_state"], v["y_regime"] > 0
    cycle, log_scale = state[..., 2], np.log(v["scale"]) + 1
    level_moves = np.abs(np.diff(state[..., 0], axis=0)).sum()
    factors = state[..., 0] + cycle + state[..., 4]
    found = {
        "parameters": [*v["damping"], *log_scale, np.log(v["jump"]), v["rate"]],
        "spread": [*log_scale**2, np.log(v["noise"]).var()],
        "noise": np.log(v["noise"]),
        "regimes": [(v["y_regime"] == regime).sum() for regime in (1, 2)],
        "rate x regimes": (v["rate"] - 0.3) * events.sum(),
        "scale x state": log_scale * np.log(np.mean(cycle**2, axis=0)),
        "damping x state": (v["damping"] - 4 / 7) * np.tanh(cycle[1:] * cycle[:-1]).mean(axis=0),
        "jump x state": (np.log(v["jump"]) + 0.5) * level_moves,
        "state x data": (factors * (v["y"] @ LOADINGS))[[0, 3, 4]].mean(axis=0),
        "state x state": factors.prod(axis=1).mean(),
        "noise x data": (np.log(v["noise"]) - 0.4) @ np.log(np.mean(v["y"] ** 2, axis=0)),
    }
    if "beta_slab" in v:
        beta = v["beta_slab"] * v["beta_included"]
        found["selection"] = [*v["beta_included"], *v["beta_slab"] ** 2]
        found["beta x data"] = beta[:, 0] * (X[:, 0] @ v["y"] @ LOADINGS)
        found["season"] = [*(v["y_seasonal"] ** 2).sum(1), *v["y_seasonal"][:, 0] * factors[0]]
    return found


def test_default_steps():
    model = build(extras=True)
    assert_passes(geweke(model, cg.steps(model, step_scale=0.7), statistics))


def test_the_papers_scheme_in_reverse_order():
    model = build(conjugate=False, simultaneous=False)
    assert_passes(geweke(model, cg.steps(model, hyperparameters="metropolis")[::-1], statistics))


def test_a_state_that_is_not_redrawn_fails(monkeypatch):
    """Every marginal of this sampler is right; its pairs of parameters and states are not."""
    model = build()
    nuts, *others = cg.steps(model, step_scale=0.7)

    def keep_state(point, rng):
        return point

    monkeypatch.setattr(nuts._target, "close", keep_state)
    scores = geweke(model, [*others, nuts], statistics, draws=2000)
    assert scores["parameters"] < LIMIT < scores["scale x state"]


def test_ignoring_the_tie_between_factors_fails(monkeypatch):
    def diagonal_only(engine, point, *_):
        evidence = engine.evidence(point)
        engine._statistics = evidence._replace(A=4 * evidence.A * np.eye(2))
        return list(engine._statistics)

    monkeypatch.setattr(FactorEngine, "draw_statistics", diagonal_only)
    model = build()
    with pytest.raises(AssertionError):
        assert_passes(geweke(model, cg.steps(model, step_scale=0.7), statistics, draws=2000))
