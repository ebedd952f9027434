"""The loadings step leaves the joint distribution of parameters, states and data unchanged."""

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.sampling.engines.mixing import Moments
from tests.geweke import LIMIT, assert_passes, geweke

X = np.array([[1.0], [-1.0], [0.5], [0.0], [-0.5], [1.5]])
UNITS = np.array([1.0, 2.0, 0.5, 1.0, 1.5])
ANCHORS = [3, 1]
WEIGHTS = np.ones((6, 5))
WEIGHTS[2], WEIGHTS[1, :2], WEIGHTS[3, 3], WEIGHTS[4, 4] = 0, 0, 2, 3


def build(precision=None, cycle=True, selection=True, simultaneous=False):
    with pm.Model() as model:
        scale = pm.LogNormal("scale", -0.5, 0.4, shape=2)
        dynamics = cg.Trend(2 * scale[:, None], None, 0.5, 0.1)
        if cycle:
            dynamics += cg.Cycle(0.5, 0.7, scale)
        if selection:
            beta = cg.SpikeSlab("beta", 0.6, 0.6, shape=(2, 1))
        else:
            beta = pm.Laplace("beta_slab", 0.2, 0.4, shape=(2, 1))
        precision = pm.Gamma.dist(6, 6) if precision is None else precision
        cg.DynamicFactor(
            "y",
            dynamics + cg.Regression(X, beta),
            loadings=cg.Loadings(
                "L", 5, 2, anchors=ANCHORS, precision=precision, units=UNITS, diagonal=[1.0, 0.7]
            ),
            noise=1.5 * UNITS,
            offset=0.3,
            break_rate=0.2,
            observed=pm.Data("data", np.zeros((6, 5))),
            weights=WEIGHTS,
            simultaneous=simultaneous,
        )
    return model


def statistics(v):
    L, y, state = v["L"] / UNITS[:, None], (v["y"] - 0.3) / UNITS, v["y_state"]
    beta = (v["beta_slab"] * v.get("beta_included", 1))[:, 0]
    f = state[..., ::2].sum(axis=2) + X * beta
    log_scale, log_kappa = np.log(v["scale"]) + 0.5, np.log(v["L_precision"])
    size, length = np.log((f**2).mean(axis=0)), np.log((L**2).sum(axis=0))
    return {
        "scale": [*log_scale, *log_scale**2],
        "precision": [*log_kappa, *log_kappa**2],
        "loadings": [L[1, 0], L[1, 0] ** 2, *length, np.tanh(L[:, 0] @ L[:, 1]) ** 2],
        "factors": [*size, np.tanh(f.prod(axis=1).mean()), np.tanh(f.prod(axis=1).mean()) ** 2],
        "coefficients": [*beta, *beta**2, beta.prod()],
        "precision x loadings": log_kappa * length,
        "scale x factors": log_scale * size,
        "loadings x factors": [*length * size, L[1, 0] * np.tanh(f.prod(axis=1).mean())],
        "misfit": (WEIGHTS * (y - f @ L.T) ** 2).mean(axis=0),
        "regimes": (v["y_regime"] > 0).sum(axis=0),
    }


def gibbs_steps(model):
    """No NUTS, so that the scale is moved by the group move alone."""
    return [step(model=model) for step in (cg.Coefficients, cg.GCK, cg.LoadingsStep)]


def test_loadings_step():
    model = build()
    assert_passes(geweke(model, gibbs_steps(model), statistics, draws=2400))


@pytest.mark.study
@pytest.mark.parametrize(
    "changes",
    [
        {"precision": pm.LogNormal.dist(0, 0.4), "selection": False},
        {"cycle": False},
        {"simultaneous": True},
    ],
    ids=["other priors", "no cycle", "simultaneous"],
)
def test_all_steps(changes):
    model = build(**changes)
    assert_passes(geweke(model, cg.steps(model), statistics, draws=4000))


@pytest.mark.study
def test_a_wrong_jacobian_is_caught(monkeypatch):
    assess = Moments.assess

    def wrong(self, kappa):
        value, *rest = assess(self, kappa)
        return value + np.linalg.slogdet(self.S)[1] / 2, *rest

    monkeypatch.setattr(Moments, "assess", wrong)
    model = build()
    assert max(geweke(model, gibbs_steps(model), statistics, draws=2400).values()) > LIMIT
