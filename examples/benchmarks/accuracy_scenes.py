"""How often a faint change in a simulated scene is dated, and how often one is made up.

    python examples/benchmarks/accuracy_scenes.py

Each scene is 32 x 32 pixels on 268 dates, with a season and common weather. A fifth of the pixels
drop by half their noise. An event dates the change if it lies within two steps of it (of the ramp,
for a ramp). Any other event is false, except during a recovery.
"""

import argparse

import numpy as np
import peers
from harness import quiet_fit, run_all, show

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_scene

PERIOD, MARGIN, PIXELS = 23, 2, 5
KINDS = {
    "step": {},
    "step, clouds": {"spikes": True},
    "step, 30% missing": {"missing": 0.3},
    "no change, clouds": {"change": "none", "spikes": True},
    "recovering": {"change": "recovering"},
    "ramp": {"change": "ramp"},
}


def judge(dates: list[int], profile: np.ndarray, start: int) -> dict:
    """Whether the change is dated, and how many events are false."""
    if start < 0:
        return {"dated": np.nan, "with a false event": len(dates) > 0, "false events": len(dates)}
    moving = np.flatnonzero(np.diff(profile, prepend=0))
    first, full, last = start - MARGIN, profile.argmax() + MARGIN, moving[-1] + MARGIN
    false = sum(not first <= date <= last for date in dates)
    dated = any(first <= date <= full for date in dates)
    return {"dated": dated, "with a false event": false > 0, "false events": false}


def merged(dates: list[int]) -> list[int]:
    """One date for those that several factors give within the margin."""
    dates = sorted(dates)
    return [date for i, date in enumerate(dates) if i == 0 or date - dates[i - 1] > MARGIN]


def score(kind: str, seed: int, draws: int) -> list[dict]:
    scene = simulate_scene(seed=seed, **KINDS[kind])
    Y, changed = scene["ndvi"].values.reshape(268, -1), np.flatnonzero(scene["change"])
    events = cg.find_breaks(quiet_fit(scene["ndvi"], seed, draws=draws, tune=draws))
    scores = peers.eof_scores(Y)
    pixels = np.random.default_rng(seed).choice(changed if len(changed) else Y.shape[1], PIXELS)
    found = [
        ("pymc_cgssm", list(scene.indexes["time"].get_indexer(events["time"]))),
        ("Rbeast, EOFs", merged([date for y in scores.T for date in peers.beast(y, PERIOD)])),
        ("ruptures, EOFs", peers.binseg(peers.without_season(scores, PERIOD))),
        *[("Rbeast, a pixel", peers.beast(Y[:, j], PERIOD)) for j in pixels],
    ]
    truth = scene["profile"].values, scene.attrs["change_index"]
    print(f"{kind}, seed {seed}: change at {truth[1]}, events at", *found[0][1], flush=True)
    return [{"scene": kind, "method": method} | judge(dates, *truth) for method, dates in found]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=40, help="of the first two kinds")
    parser.add_argument("--others", type=int, default=5, help="of each other kind")
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--draws", type=int, default=150, help="and as many to tune, per chain")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    kinds = [k for i, k in enumerate(KINDS) for _ in range(given.others if i > 1 else given.scenes)]
    cases = [(kind, seed, given.draws) for seed, kind in enumerate(kinds, given.first_seed)]
    rows = run_all(score, cases, given.jobs).set_index(["scene", "method"]).astype(float)
    show(rows.groupby(["scene", "method"], sort=False).mean(), 2)
