"""The own steps, together with the others, leave the joint distribution unchanged."""

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from tests.geweke import assert_passes, geweke

X = np.array([1.0, -1.0, 0.5, 0.0, -0.5])
WEIGHTS = np.ones((5, 3))
WEIGHTS[2], WEIGHTS[1, 0], WEIGHTS[3, 2] = 0, 0, 2


def build(tied, wanders):
    """With `tied`, the damping serves the factor too, the loadings are drawn, and β selected."""
    with pm.Model() as model:
        damping, scale = pm.Beta("damping", 4, 4), pm.LogNormal("scale", -0.7, 0.4, shape=3)
        beta = (
            cg.SpikeSlab("beta", 0.5, 0.7, shape=(3, 1))
            if tied
            else pm.Normal("beta", 0.5, 0.7, shape=(3, 1))
        )
        own = cg.Trend([1.0], [0.3], 0.7, 0.2) + cg.Cycle(
            damping, 0, scale if wanders else None, [1.0]
        )
        own += cg.Irregular(0.0, [1.0]) + cg.Regression(X, beta)
        shared = cg.Trend([1.0], [0.3], 0.7, 0.2) + cg.Cycle(damping if tied else 0.5, 0, 0.4)
        loadings = [[1.0], [0.7], [-0.5]]
        if tied:
            loadings = cg.Loadings("L", 3, 1, precision=2.0, check_anchors=False)
        cg.DynamicFactor(
            "y",
            shared + cg.Irregular(0.2, [1.0]),
            loadings=loadings,
            noise=cg.RootInverseGamma("noise", 12, 24, shape=3),
            offset=pm.Normal("tide", 0, 0.5) * np.arange(5.0)[:, None] / 4,
            break_rate=0.3,
            own=own,
            own_break_rate=pm.Beta("rate", 4, 8),
            weights=WEIGHTS,
            observed=pm.Data("data", np.zeros((5, 3))),
            time=[0, 1, 2, 4, 5],
        )
    return model


def statistics(v):
    u, f = v["y_own_state"], v["y_state"][:, 0]
    beta = v["beta"] if "beta" in v else v["beta_slab"] * v["beta_included"]
    own, shared = v["y_own_regime"], v["y_regime"]
    return {
        **{name: v[name] for name in ("damping", "rate", "tide")},
        "log scales": np.log([v["scale"], v["noise"]]),
        "beta": [beta, beta**2, beta * v["y"][0, :, None]],
        "own events": [(own == r).sum() for r in range(1, 5)],
        "shared events": [(shared == r).sum() for r in range(1, 4)],
        "both at once": ((own == 1) & (shared == 1)).sum(),
        "rate and events": v["rate"] * (own > 0).sum(),
        "own states": np.abs(u[[0, -1]]).mean(1),
        "shared states": np.abs(f[[0, -1]]),
        "own and shared": u[-1, 0] * f[-1],
        "own and data": u[-1].T @ v["y"][-1],
        "shared and data": f[-1] * v["y"][-1, 0],
        "cycle and scale": np.abs(u[..., 2]).mean(0) * np.log(v["scale"]),
        "noise and misfit": np.log(v["noise"]) * np.abs(u[0, :, 2] - v["y"][0]),
        "cycle and damping": v["damping"] * np.tanh(u[1, :, 2] * u[0, :, 2]).sum(),
        "jump and regime": (np.abs(u[1, :, 0] - u[0, :, 0] - u[0, :, 1]) * (own[1] == 1)).sum(),
    }


@pytest.mark.parametrize(
    ("tied", "wanders"),
    [
        (False, False),
        pytest.param(False, True, marks=pytest.mark.study),
        pytest.param(True, True, marks=pytest.mark.study),
    ],
)
def test_all_steps_together(tied, wanders):
    model = build(tied, wanders)
    steps = cg.steps(model, step_scale=0.5)
    found = {var.name: type(step).__name__ for step in steps for var in step.vars}
    assert found["damping_logodds__"] == ("NUTS" if tied else "OwnNUTS")
    assert found["beta_slab" if tied else "beta"] == "OwnDynamics"
    assert found["noise_log__"] == ("OwnNUTS" if wanders else "Noise")
    assert_passes(geweke(model, steps, statistics, draws=2400 if wanders else 1200))
