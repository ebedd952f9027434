"""The model of the speed benchmarks: the paper's, with 4 factors of 4 states on 268 dates."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import CompoundStep

import pymc_cgssm as cg

DATES, FACTORS, SERIES = 268, 4, 17_653
DAMPING, FREQUENCY, SCALE = 0.85, 2 * np.pi / 23, 0.3
LEVEL_BREAKS, SLOPE_BREAKS = np.array([4.4, 13.8]), np.array([0.25, 0.5])
RATE = 0.02


def simulate(p: int = SERIES, n: int = DATES, k: int = FACTORS) -> tuple[np.ndarray, np.ndarray]:
    """Data (n, p) with cycles and one level break in each factor, and their loadings."""
    rng, cycle = np.random.default_rng(0), np.zeros((n, k), complex)
    for t, (real, imaginary) in enumerate(SCALE * rng.normal(size=(n, 2, k))):
        cycle[t] = DAMPING * np.exp(1j * FREQUENCY) * cycle[t - 1] + real + 1j * imaginary
    factors = cycle.real + 3.0 * (np.arange(n)[:, None] >= rng.integers(1, n, k))
    loadings, y = rng.normal(size=(p, k)), rng.normal(size=(p, n))
    y += loadings @ factors.T
    return y.T, loadings


def build(y: np.ndarray, loadings: np.ndarray, **changes: Any) -> pm.Model:
    """Two sizes each of level and slope break, and priors on the cycles and the noise."""
    p, k = loadings.shape
    with pm.Model() as model:
        damping = pm.Beta("damping", 15, 1.5, shape=k)
        frequency = 2 * FREQUENCY * pm.Beta("frequency", 2, 2, shape=k)
        scale = pm.HalfNormal("scale", SCALE, shape=k)
        noise = cg.RootInverseGamma("noise", 10, 10.0, shape=p)
        trend = cg.Trend(SCALE * LEVEL_BREAKS, SCALE * SLOPE_BREAKS, 10.0, 0.1)
        settings = {"loadings": loadings, "noise": noise, "break_rate": RATE} | changes
        cg.DynamicFactor("y", trend + cg.Cycle(damping, frequency, scale), observed=y, **settings)
    return model


def warmed(steps: list[Any], model: pm.Model, iterations: int = 30) -> tuple[Any, dict]:
    """The steps as one, and the point that they reach after some iterations."""
    step, point = CompoundStep(steps), model.initial_point()
    for _ in range(iterations):
        point, _ = step.step(point)
    return step, point
