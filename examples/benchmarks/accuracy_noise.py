"""False events on ordinary series without a change, and the power for a clear step in each.

    python examples/benchmarks/accuracy_noise.py

Any lasting event in a series without a change is false. A step is found if an event that is not of
the kind "variance" lies within five dates of it. The peers are told the period, and we are not.
"""

import argparse

import numpy as np
import peers
from harness import quiet_fit, run_all, show
from scipy import signal

import pymc_cgssm as cg

DATES, PERIOD, MARGIN = 300, 24, 5
KINDS = [
    "white",
    "AR(1)",
    "random walk",
    "heavy tails",
    "clustered volatility",
    "seasonal noise",
    "sharp season",
    "quantised",
    "counts",
    "zeros and ones",
]


def garch(z: np.ndarray) -> np.ndarray:
    """GARCH(1, 1) values of sd 1, with a persistence of 0.95."""
    y, variance = np.empty(len(z)), 1.0
    for t, shock in enumerate(z):
        y[t] = np.sqrt(variance) * shock
        variance = 0.05 + 0.15 * y[t] ** 2 + 0.8 * variance
    return y


def simulate(kind: str, after: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A series of that kind, which has stepped on the dates where `after` is 1."""
    z, t = rng.normal(size=DATES), np.arange(DATES)
    return {
        "white": z + 3 * after,
        "AR(1)": signal.lfilter([1], [1, -0.7], z) + 6 * after,
        "random walk": z.cumsum() + 8 * after,
        "heavy tails": rng.standard_t(3, DATES) + 4 * after,
        "clustered volatility": garch(z) + 3 * after,
        "seasonal noise": z * np.exp(0.7 * np.sin(2 * np.pi * t / PERIOD)) + 3 * after,
        "sharp season": z + 10 * (t % PERIOD < 9) + 3 * after,
        "quantised": np.round(0.2 + 0.3 * z + after),
        "counts": rng.poisson(1 + 4 * after),
        "zeros and ones": rng.random(DATES) < 0.15 + 0.7 * after,
    }[kind].astype(float)


def score(kind: str, seed: int, has_step: bool, draws: int, with_peers: bool) -> list[dict]:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    date = rng.integers(DATES // 4, 3 * DATES // 4)
    y = simulate(kind, has_step * (np.arange(DATES) >= date), rng)
    events = cg.find_breaks(quiet_fit(y, seed, draws=draws, tune=100))
    found = {"pymc_cgssm": events["time"][(events["kind"] != "variance") | (not has_step)].tolist()}
    if with_peers:
        period = PERIOD if kind == "sharp season" else None
        plain = peers.without_season(y[:, None], PERIOD, PERIOD // 2) if period else y
        found |= {"Rbeast": peers.beast(y, period), "ruptures": peers.binseg(plain)}
    print(kind, seed, "step" * has_step, events[["time", "kind"]].to_numpy().tolist(), flush=True)
    return [
        {
            "kind": kind,
            "measure": "% of steps found" if has_step else "% with a false event",
            "method": method,
            "value": 100 * any(not has_step or abs(t - date) <= MARGIN for t in dates),
        }
        for method, dates in found.items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--series", type=int, default=20, help="of each kind, without a change")
    parser.add_argument("--steps", type=int, default=10, help="series of each kind with a step")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    cases = [
        (kind, seed, has_step, given.draws, not given.no_peers)
        for has_step, count in ((False, given.series), (True, given.steps))
        for seed in range(given.first_seed, given.first_seed + count)
        for kind in given.kinds
    ]
    rows = run_all(score, cases, given.jobs)
    show(rows.pivot_table("value", "kind", ["measure", "method"], sort=False), 0)
