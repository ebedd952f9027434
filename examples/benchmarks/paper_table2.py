"""Table 2 of Strickland et al. (2013): seconds for 1,000 sweeps, with and without the reduction.

    python examples/benchmarks/paper_table2.py

Two factors, each a level with breaks plus an AR(1) process, on 200 dates. With the reduction, each
sweep first redraws the noise and reduces the data anew. Without it, the sweep is the paper's
Algorithm 2 on all p series, in NumPy. A star marks a time scaled up from fewer sweeps, and two
stars one scaled up by p³ from the last that was run.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import workload
from harness import show
from scipy import linalg

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor import factors, gck

DATES, SWEEPS, BUDGET, LARGEST_UNREDUCED = 200, 1000, 5.0, 1000
DAMPING, SCALE, SIZES, RATE = 0.8, 0.3, np.array([1.0, 4.0]), 0.02
PUBLISHED = {
    5: ("30", 24),
    10: ("43", 24),
    50: ("515", 24),
    100: ("1407", 24),
    500: ("27978*", 25),
    1000: ("149831*", 25),
    5000: ("12788430*", 28),
    10_000: ("95654412*", 29),
    100_000: ("NA", 68),
    500_000: ("NA", 239),
}


def unreduced_sweep(
    y: np.ndarray, loadings: np.ndarray, regime: np.ndarray, rng: object
) -> np.ndarray:
    """Redraw the regimes (n,), or leave them if rng is None. Returns their log odds (n, 5)."""
    (n, p), eye = y.shape, np.eye(4)
    H, F = np.tile(loadings, 2), np.diag([1, 1, DAMPING, DAMPING])
    jumps = np.vstack([np.zeros(4), np.kron(eye[:2], SIZES[:, None] ** 2)])
    Q = [np.diag(jump + SCALE**2 * np.array([0, 0, 1, 1])) for jump in jumps]
    prior = np.log([1 - RATE] + [RATE / 4] * 4)

    def observe(t: int, a: np.ndarray, P: np.ndarray) -> tuple:
        root = linalg.cho_factor(H @ P @ H.T + np.eye(p), check_finite=False)
        v = y[t] - H @ a
        u, W = linalg.cho_solve(root, v), linalg.cho_solve(root, H)
        density = -np.log(np.diag(root[0])).sum() - v @ u / 2
        return density, a + P @ H.T @ u, P - P @ H.T @ W @ P, H.T @ u, H.T @ W

    Omega, mu = np.zeros((n, 4, 4)), np.zeros((n, 4))
    for t in range(n - 1, 0, -1):
        _, mean, C, score, information = observe(t, np.zeros(4), Q[regime[t]])
        A, kept = (eye - Q[regime[t]] @ information) @ F, np.linalg.inv(eye + Omega[t] @ C)
        Omega[t - 1] = A.T @ kept @ Omega[t] @ A + F.T @ information @ F
        mu[t - 1] = A.T @ kept @ (mu[t] - Omega[t] @ mean) + F.T @ score

    stationary, odds = SCALE**2 / (1 - DAMPING**2), np.zeros((n, 5))
    a, P = observe(0, np.zeros(4), np.diag([100, 100, stationary, stationary]))[1:3]
    for t in range(1, n):
        options = [observe(t, F @ a, F @ P @ F.T + q)[:3] for q in Q]
        for r, (density, a, P) in enumerate(options):
            gap, M = mu[t] - Omega[t] @ a, eye + P @ Omega[t]
            future = (mu[t] + gap) @ a + gap @ np.linalg.solve(M, P @ gap) - np.linalg.slogdet(M)[1]
            odds[t, r] = density + future / 2
        if rng is not None:
            regime[t] = np.argmax(prior + odds[t] + rng.gumbel(size=5))
        a, P = options[regime[t]][1:]
    return odds - odds[:, :1]


def reduced_sweep(y: np.ndarray, loadings: np.ndarray) -> tuple[Callable[[], None], np.ndarray]:
    """Our sweep, and its log odds (n, 5) with unit noise and no events."""
    with pm.Model() as model:
        noise = cg.RootInverseGamma("noise", 10, 10.0, shape=len(loadings))
        dynamics = cg.Trend(SIZES, None, 10.0, 0.0) + cg.Cycle(DAMPING, 0.0, SCALE)
        settings = {"noise": noise, "break_rate": RATE, "simultaneous": False}
        cg.DynamicFactor("y", dynamics, loadings=loadings, observed=y, **settings)
        step, point = workload.warmed([cg.Noise(), cg.GCK(block_moves=False)], model, 2)
    (engine,), quiet = step.methods[1].engines, np.zeros((DATES, 2), np.int64)
    evidence = engine.evidence(point | {"noise_log__": np.zeros(len(loadings))})
    inputs = (
        np.zeros((DATES, 2, 3)),
        False,
        np.arange(DATES + 1),
        np.zeros((2, DATES, gck.UNIFORMS)),
    )
    table, structure = engine.table(point), engine.structure
    odds = factors.draw_regimes(table, structure, quiet, evidence, *inputs, gck.PRICE_ONLY)[1]
    return lambda: point.update(step.step(point)[0]), odds[..., 1:].reshape(DATES, 4)


def seconds(sweep: Callable[[], object]) -> tuple[float, str]:
    """The time of SWEEPS calls, and a star if the budget cut them short."""
    start, count = time.perf_counter(), 0
    while count < SWEEPS and time.perf_counter() - start < BUDGET:
        sweep()
        count += 1
    return (time.perf_counter() - start) * SWEEPS / count, "*" * (count < SWEEPS)


if __name__ == "__main__":
    rows, rng = {}, np.random.default_rng(0)
    for p, published in PUBLISHED.items():
        y, loadings = workload.simulate(p, DATES, 2)
        sweep, odds = reduced_sweep(y, loadings)
        unreduced = partial(unreduced_sweep, y, loadings, np.zeros(DATES, int))
        if p <= 100:
            np.testing.assert_allclose(unreduced(None)[1:, 1:], odds[1:], rtol=1e-8, atol=1e-8)
        if p <= LARGEST_UNREDUCED:
            slow, mark = last = seconds(partial(unreduced, rng))
        else:
            slow, mark = last[0] * (p / LARGEST_UNREDUCED) ** 3, "**"
        fast, star = seconds(sweep)
        rows[p] = f"{slow:.3g}{mark}", f"{fast:.3g}{star}", *published
    show(pd.DataFrame(rows, index=["without", "with", "published without", "published with"]).T)
