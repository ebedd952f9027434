"""The data pass beside a matrix-vector product; the filter and the GCK step beside statsmodels.

python examples/benchmarks/speed_kernels.py
"""

import os
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
import workload
from harness import best_times, show
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor import factors
from pymc_cgssm.kernels.factor.gck import ONE_DATE, UNIFORMS, cut_windows
from pymc_cgssm.sampling.engines.factor import WINDOW


def noise_step(p: int, dtype: type, missing: float) -> tuple[Callable, Callable]:
    """The step that is all of an iteration that touches the series, and `Y @ v` on its data."""
    y, loadings = workload.simulate(p)
    Y, v = y.T.astype(dtype), np.ones(len(y), dtype)
    y = np.where(np.random.default_rng(1).random(Y.shape) < missing, dtype(np.nan), Y).T
    with workload.build(y, loadings) as model:
        step, point = workload.warmed([cg.Noise(), cg.GCK()], model)
    return lambda: point.update(step.methods[0].step(point)[0]), lambda: Y @ v


def data_pass(dtype: type, missing: float) -> dict[str, list[float]]:
    """The whole step, and the part that grows: the step less its time on 16 series."""
    whole, peer, fixed = best_times(
        *noise_step(workload.SERIES, dtype, missing), noise_step(16, dtype, missing)[0]
    )
    data = f"{dtype.__name__}, {missing:.0%} missing / Y @ v"
    return {f"noise step, {data}": [whole, peer], f"  what grows, {data}": [whole - fixed, peer]}


def in_statsmodels(y: np.ndarray, loadings: np.ndarray) -> SimulationSmoother:
    """The reduced model, with no events: 4 series and 16 states."""
    k, (cos, sin) = workload.FACTORS, (f(workload.FREQUENCY) for f in (np.cos, np.sin))
    block = np.zeros((4, 4))
    block[:2, :2], block[2:, 2:] = [[1, 1], [0, 1]], [[cos, sin], [-sin, cos]]
    block[2:] *= workload.DAMPING
    model = SimulationSmoother(k, 4 * k, tolerance=0)  # breaks leave the filter no steady state
    model.bind(np.ascontiguousarray(np.linalg.lstsq(loadings, y.T)[0].T))
    model["design"] = np.kron(np.eye(k), [1.0, 0, 1, 0])
    model["obs_cov"] = np.linalg.inv(loadings.T @ loadings)
    model["transition"], model["selection"] = np.kron(np.eye(k), block), np.eye(4 * k)
    model["state_cov"] = np.diag(np.tile([0, 0, 1, 1], k) * workload.SCALE**2)
    model.initialize_known(np.zeros(4 * k), np.eye(4 * k))
    return model


def on_the_reduced_model() -> dict[str, list[float]]:
    y, loadings = workload.simulate()
    peer, rows = in_statsmodels(y, loadings), {}
    smoother = peer.simulation_smoother()
    for label, simultaneous in (("simultaneous", True), ("17 regimes", False)):
        with workload.build(y, loadings, simultaneous=simultaneous) as model:
            _, point = workload.warmed(cg.steps(), model)
            for moves, name in ((False, "one date"), (True, "block moves")):
                gck = cg.GCK(block_moves=moves)
                rows[f"GCK step, {label}, {name} / simulation smoother"] = best_times(
                    lambda gck=gck, point=point: point.update(gck.step(point)[0]), smoother.simulate
                )
    (engine,) = gck.engines
    arguments = engine.table(point), engine.structure, engine.regime(point), engine.evidence(point)
    odds = np.full((len(y), workload.FACTORS, 5), np.log(workload.RATE / 16))
    odds[..., 0], rng = 0, np.random.default_rng(0)
    edges = cut_windows(np.ones(len(y), bool), WINDOW, 0.5)
    uniforms = rng.random((workload.FACTORS, len(y), UNIFORMS))
    rows["the one-date sweep alone, 17 regimes / simulation smoother"] = best_times(
        lambda: factors.draw_regimes(*arguments, odds, False, edges, uniforms, ONE_DATE),
        smoother.simulate,
    )
    rows["log-likelihood, all 16 states jointly / loglike"] = best_times(
        lambda: factors.log_likelihood(*arguments, factors.VALUE), peer.loglike
    )
    return rows


if __name__ == "__main__":
    os.environ["NUMBA_NUM_THREADS"] = "1"
    times = {}
    for dtype, missing in product((np.float64, np.float32), (0.0, 0.3)):
        times |= data_pass(dtype, missing)
    table = pd.DataFrame(times | on_the_reduced_model(), index=["ours, ms", "peer, ms"]).T
    show(table.assign(ratio=table["ours, ms"] / table["peer, ms"]), 2)
