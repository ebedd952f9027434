"""How often a faint change in a simulated scene is dated, and how often one is made up.

    python examples/benchmarks/accuracy_scenes.py

Each scene is 32 x 32 pixels on 268 dates, with a season and common weather. A fifth of the pixels
drop by half their noise. An event dates the change if it lies within two steps of it (of the ramp,
for a ramp). Any other event is false, except during a recovery.
"""

import argparse

import numpy as np
import peers
import xarray as xr
from harness import quiet_fit, run_all, show
from scipy import ndimage, signal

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
    "no change, clouds, local weather": {"change": "none", "spikes": True},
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


def local_weather(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Smooth in space and time, and 0.8 times as large as the pixels' noise."""
    weather = np.random.default_rng([seed, 1]).normal(size=shape)
    weather = ndimage.gaussian_filter(weather, (0, 3, 3), mode="wrap")
    weather = signal.lfilter([1], [1, -0.6], weather, axis=0)
    return 0.032 * weather / weather.std()


def theirs(scene: xr.Dataset, seed: int) -> list[tuple[str, list[int]]]:
    Y, changed = scene["ndvi"].values.reshape(268, -1), np.flatnonzero(scene["change"])
    scores = peers.eof_scores(Y)
    pixels = np.random.default_rng(seed).choice(changed if len(changed) else Y.shape[1], PIXELS)
    return [
        ("Rbeast, EOFs", merged([date for y in scores.T for date in peers.beast(y, PERIOD)])),
        ("ruptures, EOFs", peers.binseg(peers.without_season(scores, PERIOD))),
        *[("Rbeast, a pixel", peers.beast(Y[:, j], PERIOD)) for j in pixels],
    ]


def score(kind: str, seed: int, draws: int, alone: bool) -> list[dict]:
    scene = simulate_scene(seed=seed, **KINDS[kind])
    if "local weather" in kind:
        scene["ndvi"] += local_weather(scene["ndvi"].shape, seed)
    idata = quiet_fit(scene["ndvi"], seed, draws=draws, tune=draws)
    dates = list(scene.indexes["time"].get_indexer(cg.find_breaks(idata)["time"]))
    truth = scene["profile"].values, scene.attrs["change_index"]
    print(f"{kind}, seed {seed}: change at {truth[1]}, events at", *dates, flush=True)
    is_calm = scene["change"].values.ravel() == 0
    is_marked = np.isin(np.flatnonzero(is_calm), cg.find_breaks(idata, by="series")["series"])
    rows = [{"method": "pymc_cgssm", "calm pixels marked": is_marked.mean()} | judge(dates, *truth)]
    for method, found in () if alone else theirs(scene, seed):
        rows.append({"method": method} | judge(found, *truth))
    return [{"scene": kind} | row for row in rows]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=40, help="of the first two kinds")
    parser.add_argument("--others", type=int, default=5, help="of each other kind")
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--draws", type=int, default=150, help="and as many to tune, per chain")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--alone", action="store_true", help="without the peers")
    given = parser.parse_args()
    kinds = [k for i, k in enumerate(KINDS) for _ in range(given.others if i > 1 else given.scenes)]
    cases = [
        (kind, seed, given.draws, given.alone) for seed, kind in enumerate(kinds, given.first_seed)
    ]
    rows = run_all(score, cases, given.jobs).set_index(["scene", "method"]).astype(float)
    show(rows.groupby(["scene", "method"], sort=False).mean())
