"""PyMC models that match `oracle.Dense`, and ways to drive their steps."""

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED
from tests.oracle import CYCLE, IRREGULAR, LEVEL, SLOPE


def dynamics_of(dense):
    """Its events must be listed in the order level, slope, cycle, irregular."""

    def sizes(state):
        found = [sd for where, sd in dense.events if where == state]
        return pm.math.stack(found, axis=1) if found else None

    return (
        cg.Trend(sizes(LEVEL), sizes(SLOPE), dense.level_sd, dense.slope_sd)
        + cg.Cycle(dense.damping, dense.frequency, dense.scale, sizes(CYCLE))
        + cg.Irregular(dense.irregular, sizes(IRREGULAR))
    )


def add_factor_model(dense, y, **changes):
    settings = {
        "loadings": dense.loadings,
        "noise": dense.noise,
        "break_rate": 0.2,
        "time": dense.times,
        "weights": None if np.isscalar(dense.weights) else dense.weights,
    }
    return cg.DynamicFactor("y", dynamics_of(dense), observed=y, **(settings | changes))


def model_of(dense, y, **changes):
    with pm.Model() as model:
        add_factor_model(dense, y, **changes)
    return model


def log_likelihood(model, regime, mode=INTERPRETED, **values):
    point = model.initial_point() | {"y_regime": regime} | values
    return model.compile_logp([model["y"]], mode=mode)(point)


def some_regime(rng, n, k, R):
    regime = rng.integers(1, R, (n, k)) * (rng.random((n, k)) < 0.3)
    regime[0] = 0
    return regime


def run_chain(model, steps, draws, start=None, seed=0):
    """Every point of an untuned chain, as name -> array."""
    step, rng = CompoundStep(steps), np.random.default_rng(seed)
    step.setup_chain(rng, 0, draws) if hasattr(step, "setup_chain") else step.set_rng(rng)
    step.stop_tuning()
    point, points = model.initial_point() | (start or {}), []
    for _ in range(draws):
        point, _ = step.step(point)
        points.append(point)
    return {name: np.array([point[name] for point in points]) for name in point}
