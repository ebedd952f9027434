"""How often a step in one sensor of a network is dated, and how often one is made up.

    python examples/benchmarks/accuracy_networks.py

Each network has 30 sensors on 200 dates, with autocorrelated common weather as large as their
noise. Some step, each on its own date. A step is dated if an event in that sensor lies within two
dates of it. Any other event is false.
"""

import argparse

import numpy as np
import peers
from harness import quiet_fit, run_all, show
from scipy import signal

import pymc_cgssm as cg

DATES, SENSORS, MARGIN = 200, 30, 2
KINDS = [(10, 6, 0), (10, 3, 0), (5, 2, 0), (0, 0, 0), (0, 0, 0.8)]
"""How many sensors step, and in sd of their noise: the steps, and each sensor's slow wander."""


def simulate(count: int, size: float, wander: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the dates on which the first `count` sensors step."""
    rng = np.random.default_rng(seed)
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=DATES))
    Y = np.outer(weather, rng.uniform(0.5, 1.5, SENSORS)) + rng.normal(size=(DATES, SENSORS))
    Y += wander * signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.normal(size=Y.shape), 0)
    dates = rng.choice(np.arange(20, DATES - 20), count, replace=False)
    Y[:, :count] += size * rng.choice([-1, 1], count) * (np.arange(DATES)[:, None] >= dates)
    return Y, dates


def ours(Y: np.ndarray, seed: int, draws: int) -> list[tuple[int, int]]:
    """The sensor and date of each lasting change."""
    found = cg.find_breaks(quiet_fit(Y, seed, draws=draws, tune=draws), by="series")
    return list(zip(found["series"], found["time"], strict=True))


def score(count: int, size: float, wander: float, seed: int, draws: int, alone: bool) -> list[dict]:
    Y, dates = simulate(count, size, wander, seed)
    found, rows = {"pymc_cgssm": ours(Y, seed, draws)}, []
    for label, table in ("", Y), (", less the median", Y - np.median(Y, axis=1, keepdims=True)):
        for name, peer in () if alone else (("Rbeast", peers.beast), ("ruptures", peers.binseg)):
            found[name + label] = [(j, date) for j, y in enumerate(table.T) for date in peer(y)]
    for method, events in found.items():
        right = [j for j, date in events if j < count and abs(date - dates[j]) <= MARGIN]
        dated = len(set(right)) / count if count else np.nan
        row = {"steps": count, "size": size, "wander": wander, "method": method, "dated": dated}
        rows.append(row | {"false events": len(events) - len(right)})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=20, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--draws", type=int, default=150, help="and as many to tune, per chain")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--alone", action="store_true", help="without the peers")
    given = parser.parse_args()
    kinds = enumerate(KINDS * given.networks, given.first_seed)
    rows = run_all(
        score, [(*kind, seed, given.draws, given.alone) for seed, kind in kinds], given.jobs
    )
    show(rows.groupby(["steps", "size", "wander", "method"], sort=False).mean(), 2)
