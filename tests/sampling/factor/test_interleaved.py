"""The interleaved step is exact, and knows which models it suits."""

import itertools

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor.proposals import SWITCH
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.sampling.engines import interleaved
from pymc_cgssm.sampling.engines.interleaved import Interleaved
from tests.geweke import assert_passes, geweke

K = 5
LOADINGS = np.vstack([np.eye(K) + 0.15, [0.5, -0.5, 0.3, 0.0, 0.2]])
WEIGHTS = np.ones((6, K + 1))
WEIGHTS[2], WEIGHTS[4, :2] = 0, 0


def build(**changes):
    """Two groups of lanes, tied factors, uneven and empty dates, and every kind of parameter."""
    with pm.Model() as model:
        typical = pm.Normal("typical", -0.7, 0.3)
        scale = pm.LogNormal("scale", typical, 0.5, shape=K)
        rough = pm.LogNormal("rough", -0.7, 0.5, shape=K)
        dynamics = (
            cg.Trend(pm.LogNormal("jump", 0, 0.3), None, 0.4, 0.05)
            + cg.Cycle(pm.Beta("damping", 4, 3, shape=K), 0.0, scale, 1.5)
            + cg.Irregular(rough, [1.0, 2.5])
            + cg.Seasonal(4, 1, 0.3, 0.7)
            + cg.Seasonal(3, 1, 0.6)
            + cg.VarianceBreak(pm.Uniform("date", 0, 8), pm.LogNormal("ratio", 0, 0.4))
        )
        rates = {"level": pm.Beta("rate", 4, 26), "shock": 0.1, "seasonal": 0.05}
        rates["outlier"] = pm.Beta("outlier_rate", 4, 20)
        settings = {"noise": 0.8, "time": [0, 1, 2, 4, 5, 6], "weights": WEIGHTS} | changes
        data = pm.Data("data", np.zeros(WEIGHTS.shape))
        cg.DynamicFactor(
            "y", dynamics, loadings=LOADINGS, break_rate=rates, observed=data, **settings
        )
    return model


def statistics(v):
    state, regime, y = v["y_state"], v["y_regime"], v["y"] * (WEIGHTS > 0)
    scale, rough = np.log(v["scale"]) + 0.7, np.log(v["rough"]) + 0.7
    moves = np.abs(np.diff(y[:, :K], axis=0))
    return {
        "own": [*scale, *rough, *v["damping"]],
        "spread": [np.mean(x) for x in (scale**2, rough**2, scale * rough, scale * v["damping"])],
        "shared": [v["typical"], np.log(v["jump"]), v["rate"], v["outlier_rate"]],
        "hierarchy": (v["typical"] + 0.7) * scale.mean(),
        "regimes": [(regime == r).sum() for r in range(1, 6)],
        "neighbours": np.sum((regime[1:] > 0) & (regime[:-1] > 0)),
        "rate x regimes": (v["rate"] - 4 / 30) * (regime == 1).sum(),
        "regimes x data": [np.sum((regime[1:] == r) * moves) for r in range(1, 6)],
        "scale x state": np.mean(scale * np.log(np.mean(state[..., 2] ** 2, axis=0))),
        "harmonics": [*v["y_seasonal"].mean(axis=0), *np.mean(v["y_seasonal"] ** 2, axis=1)],
        "harmonics x data": np.mean(v["y_seasonal"][:, 0] * y[0, :K]),
        "harmonics x state": np.mean(v["y_seasonal"][:, 0] * state[0].sum(axis=-1)),
        "turn": [v["date"], np.log(v["ratio"]), np.log(v["ratio"]) ** 2],
        "turn x data": np.log(v["ratio"]) * (v["date"] < 5) * moves[-1].mean(),
        "rough x data": np.mean(rough * moves),
        "jump x state": np.log(v["jump"]) * np.abs(np.diff(state[..., 0], axis=0)).sum(),
    }


def test_geweke(monkeypatch):
    begin = Interleaved._begin

    def as_if_tuned(update):
        p = begin(update)
        p.mean[:K], p.covariance[:K] = [-0.7, -0.7, 0.3], 0.2 * np.eye(3) + 0.15
        p.root[:] = np.linalg.cholesky(p.covariance)
        p.modes[:, :, :-1] = p.root[:, None] * np.array([0.6, 1.2])[:, None, None]
        p.modes[:, :, -1] = p.mean[:, None] + np.array([[-0.3], [0.4]])
        return p

    monkeypatch.setattr(Interleaved, "_begin", as_if_tuned)
    model = build()
    steps = cg.steps(model, hyperparameters="interleaved")
    steps[1].only_given_states()  # as in `fit`, since the first step draws them without
    steps[0]._update.kinds, steps[1].every, steps[2].every = steps[0]._update.kinds[:6], 2, 2
    assert [len(block) for block in steps[0]._update._blocks] == [3] * K + [1] * 6
    steps[0]._update.kinds = np.c_[steps[0]._update.kinds, [SWITCH] * 6]
    assert_passes(geweke(model, steps, statistics, draws=3000))
    assert 4 in steps[0]._update._sparse


def test_entries_that_a_prior_ties_together_are_not_taken_for_a_factors_own():
    model = build()
    with model:
        pm.Potential("tie", -((model["rough"][0] - model["rough"][1]) ** 2))
    blocks = cg.steps(model, hyperparameters="interleaved")[0]._update._blocks
    assert [len(block) for block in blocks] == [2, 2, 3, 3, 3] + [1] * 8


def test_other_models_are_refused():
    with pytest.raises(ValueError, match="simultaneous=True"):
        cg.steps(build(simultaneous=False), hyperparameters="interleaved")
    with build() as model:
        pm.Potential("odd", pm.math.erf(model["jump"]))
    with pytest.raises(ValueError, match="elementary functions"):
        cg.steps(model, hyperparameters="interleaved")


@pytest.mark.parametrize("k", [1, 2])
def test_trying_proposals_ahead_changes_no_draw(k, monkeypatch):
    y = np.random.default_rng(0).standard_t(2, size=(40, k))
    model, interleave, found = cg.build_model(y, period=None), interleaved.interleave, []

    def one_at_a_time(priors, f, *rest):
        return interleave(priors, f._replace(values=np.zeros(k)), *rest)

    for kernel in (interleave, one_at_a_time):
        monkeypatch.setattr(interleaved, "interleave", kernel)
        step, point = cg.steps(model, hyperparameters="interleaved")[0], model.initial_point()
        step.rng, step.tune = np.random.default_rng(0), False
        step.begin_chain()
        for _ in range(10):
            point, _ = step.step(point)
        found.append(np.concatenate(list(point.values()), axis=None))
    assert point["y_regime"].any()
    np.testing.assert_allclose(*found, atol=1e-9)


def sparse_model():
    """Date 3 sees only the sum of the factors, and date 4 only two mixtures of the three."""
    loadings = np.vstack([np.eye(3), np.ones(3), [1, -0.5, 0]])
    y = np.random.default_rng(0).normal(size=(7, 5)) * 0.3
    y[3], y[4, :3] = [np.nan, np.nan, np.nan, 6, np.nan], np.nan
    y[4, 3] += 2
    with pm.Model() as model:
        dynamics = (
            cg.Trend(None, None, 0.1, 0.01) + cg.Cycle(0.6, 0.0, 0.3, 3.0) + cg.Irregular(0.2, 5.0)
        )
        rate = 0.04 + 0 * pm.Normal("idle")
        cg.DynamicFactor("y", dynamics, loadings=loadings, noise=0.05, break_rate=rate, observed=y)
    return model


def test_an_event_passes_between_factors_that_a_date_cannot_tell_apart():
    model = sparse_model()
    logp = model.compile_logp(mode=INTERPRETED)
    point, exact = model.initial_point(), np.zeros((2, 3, 3))
    for choice in itertools.product(range(3), repeat=6):
        point["y_regime"][3:5] = regime = np.reshape(choice, (2, 3))
        exact += np.exp(logp(point)) * np.eye(3)[regime]
    exact /= exact.sum(axis=2, keepdims=True)

    step, point = cg.steps(model, hyperparameters="interleaved")[0], model.initial_point()
    step.rng, step.tune, draws = np.random.default_rng(0), False, []
    step.begin_chain()
    for _ in range(4000):
        point, _ = step.step(point)
        draws.append(point["y_regime"])
    draws = np.array(draws)
    others_quiet = ~np.delete(draws, [3, 4], axis=1).any(axis=(1, 2))
    batches = np.array(
        [x.mean(axis=0) for x in np.array_split(np.eye(3)[draws[others_quiet, 3:5]], 40)]
    )
    error = batches.std(axis=0, ddof=1) / np.sqrt(40)
    assert (abs(batches.mean(axis=0) - exact) < 4.5 * error + 1 / others_quiet.sum()).all()
    assert error.max() < 0.03
