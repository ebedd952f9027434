"""Eight awkward situations, each in several shapes: is the list of events the right one?

    python examples/benchmarks/accuracy_situations.py

Each function makes the data, fits them with the defaults, and says whether the answer is right.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from harness import run_all, show
from numpy.random import default_rng
from scipy import signal

import pymc_cgssm as cg
from pymc_cgssm.data import DataWarning

SIDE, DATES, PERIOD, FLOOD = 24, 184, 23, 110
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]
RIVER = np.exp(-(((COLUMNS / SIDE - 0.4 - 0.2 * np.cos(5 * ROWS / SIDE)) / 0.12) ** 2))
SHORT = {"draws": 200, "tune": 100, "cores": 1, "random_seed": 1, "progressbar": False}


def events(data: Any, **options: Any) -> tuple[pd.DataFrame, str]:
    """The lasting events, and what the fit said about the data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = cg.find_breaks(cg.fit(data, quiet=True, **SHORT, **options))
    return found, " ".join(str(x.message) for x in caught if x.category is DataWarning)


def scene(rng: np.random.Generator) -> np.ndarray:
    """A season, weather, and a river that drops by as much as the noise."""
    t, weather = np.arange(DATES), signal.lfilter([0.02], [1, -0.5], rng.normal(size=DATES))
    common = 0.15 * np.cos(2 * np.pi * t / PERIOD) + weather
    y = 0.5 + np.multiply.outer(common, 0.7 + 0.6 * ROWS / SIDE)
    return y - 0.05 * np.multiply.outer(t >= FLOOD, RIVER) + 0.05 * rng.normal(size=y.shape)


def clouds(seed: int, share: float, depth: float) -> bool:
    """The map's 95% intervals hold 90% of the truth."""
    y = scene(rng := default_rng(seed))
    for t in rng.choice(DATES, int(DATES * share), replace=False):
        distance = np.hypot(ROWS - rng.integers(SIDE), COLUMNS - rng.integers(SIDE))
        y[t] -= depth * (distance < rng.uniform(2, 7))
    with warnings.catch_warnings(action="ignore"):
        change = cg.change_map(cg.fit(y, period=PERIOD, quiet=True, **SHORT), FLOOD)
    return float((abs(change["size"] + 0.05 * RIVER) < 1.96 * change["sd"]).mean()) >= 0.9


def noisier_scene(seed: int, first: int, stop: int, sd: float) -> bool:
    """The flood and the change of variance, and nothing else."""
    y = scene(rng := default_rng(seed))
    y[first:stop] += sd * rng.normal(size=y[first:stop].shape)
    found = events(y, period=PERIOD)[0].sort_values("kind")
    is_listed = list(found["kind"]) == ["level", "variance"]
    return is_listed and bool((abs(found["time"] - [FLOOD, first or stop]) <= 4).all())


def variance_only(seed: int, n: int, date: int, ratio: float) -> bool:
    """One change of variance, within ten dates."""
    y = 5 + default_rng(seed).normal(size=n) * np.where(np.arange(n) < date, 1, ratio)
    found = events(y)[0]
    return list(found["kind"]) == ["variance"] and abs(found["time"][0] - date) <= 10


def stuck_sensor(seed: int, n: int, first: int, stop: int, memory: float = 0.0) -> bool:
    """A warning names the frozen dates. They count as missing, so there is no event at all."""
    y = 20 + signal.lfilter([0.5], [1, -memory], default_rng(seed).normal(size=n))
    y[first:stop] = y[first - 1]
    found, said = events(y)
    return found.empty and "stuck" in said and f"from {first} to {stop - 1}" in said


def prices(seed: int, n: int, sd: float, freedom: int = 0) -> bool:
    """No event in a random walk, whose moves may have heavy tails."""
    rng = default_rng(seed)
    moves = sd * (rng.standard_t(freedom, n) if freedom else rng.normal(size=n))
    days = pd.bdate_range("2020", periods=n)
    return events(pd.Series(100 * np.exp(moves.cumsum()), days))[0].empty


def office_hours(seed: int, weeks: int, step: str, hours: range, day: int, rise: float) -> bool:
    """One step under a sharp weekly profile, within a day."""
    start = pd.Timestamp("2023-05-01")
    at = pd.date_range(start, start + pd.Timedelta(weeks=weeks), freq=step, inclusive="left")
    date, is_open = start + pd.Timedelta(days=day), at.hour.isin(hours) & (at.day_of_week < 5)
    y = 10 + 8 * is_open + rise * (at >= date) + default_rng(seed).normal(0, 0.5, len(at))
    found = events(pd.Series(y, at))[0]
    return len(found) == 1 and abs(found["time"][0] - date) < pd.Timedelta(days=1)


def growing_season(seed: int, n: int, growth: float, swing: float, period: int = 12) -> bool:
    """No event, or the advice to take logarithms."""
    angle = 2 * np.pi * np.arange(n) / period
    y = 100 * np.exp(growth * np.arange(n) + default_rng(seed).normal(0, 0.02, n))
    y *= 1 + swing * (np.sin(angle) + 0.4 * np.cos(2 * angle))
    found, said = events(pd.Series(y, pd.date_range("2005", periods=n, freq=f"{12 // period}MS")))
    return found.empty or "log" in said


def zeros_and_ones(seed: int, n: int, before: float, after: float) -> bool:
    """One step within 20 dates, whose interval holds the change of the observed share."""
    y = default_rng(seed).random(2 * n) < np.repeat([before, after], n)
    found, change = events(y)[0].query("kind != 'variance'"), y[n:].mean() - y[:n].mean()
    is_right = (found["size_lower"] < change) & (change < found["size_upper"])
    return list(is_right & (abs(found["time"] - n) <= 20)) == [True]


SHAPES: dict[Callable[..., bool], list[tuple]] = {
    clouds: [(0.3, 0.4), (0.5, 0.3), (0.2, -0.5)],
    noisier_scene: [(60, DATES, 0.1), (150, DATES, 0.07), (0, 50, 0.12), (90, DATES, 0.2)],
    variance_only: [(400, 200, 5)] * 2
    + [(200, 60, 3), (600, 450, 0.25), (120, 60, 4), (1000, 300, 2)],
    stuck_sensor: [(400, 150, 400)] * 2
    + [(300, 220, 300), (500, 200, 300), (400, 1, 120), (400, 150, 400, 0.7)],
    prices: [(750, 0.01)] * 6
    + [(250, 0.02), (250, 0.02), (1500, 0.01), (500, 0.03), (100, 0.01), (100, 0.01)]
    + [(500, 0.01, 5)] * 2,
    office_hours: [
        (5, "h", range(8, 18), 17, 2),
        (4, "h", range(9, 17), 12, 2),
        (8, "h", range(7, 19), 30, -1.5),
        (4, "30min", range(8, 18), 15, 2),
        (3, "h", range(8, 18), 10, 2),
        (6, "2h", range(8, 18), 26, 1.5),
    ],
    growing_season: [(144, 0.012, 0.2)] * 2
    + [(240, 0.005, 0.3), (96, 0.02, 0.1), (80, 0.03, 0.2, 4), (144, -0.01, 0.2)],
    zeros_and_ones: [(150, 0.1, 0.8)] * 2
    + [(150, 0.7, 0.2), (250, 0.05, 0.4), (100, 0.5, 0.95), (400, 0.3, 0.6)],
}
"""The arguments after the seed."""


def score(situation: Callable[..., bool], *arguments: Any) -> list[dict]:
    if not (is_right := situation(*arguments)):
        print("wrong:", situation.__name__, arguments, flush=True)
    return [{"situation": situation.__name__, "right": is_right}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    cases = [
        (situation, seed, *shape)
        for situation, shapes in SHAPES.items()
        for seed, shape in enumerate(shapes, given.first_seed)
    ]
    rows = run_all(score, cases, given.jobs)
    show(rows.groupby("situation", sort=False)["right"].agg(right="sum", of="size"))
