"""Whether a series' change that is given probability p is real that often.

    python examples/benchmarks/accuracy_calibration.py

Each data set has 200 dates, with common weather as large as the noise. Its changes are drawn from
the search's default priors, as are the noise models of the kinds that wander. The fit is
the search alone, which learns its priors from the data.

A reported change is real if its series has a true one within the dates that its probability
covers, counted from any date of a gradual one. Each true change serves once. It is dated if that
lies from `earliest` to `latest`.
"""

import argparse

import numpy as np
import pandas as pd
from harness import run_all, show
from scipy import signal

import pymc_cgssm as cg
from pymc_cgssm.search import priors, shapes

DATES = 200
STEPS = shapes.Dates(np.arange(DATES * 1.0))
DEFAULT = priors.SearchPriors.default(STEPS, 2)
BINS = [0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.99, 1.001]
KINDS = {
    "30 series, wandering": ((30,), True),
    "400 series, wandering": ((400,), True),
    "400 series, white": ((400,), False),
    "20 x 20 pixels, wandering": ((20, 20), True),
}
"""Each one's shape, and whether the noise may wander. Pixels change independently."""


def simulate(p: int, wanders: bool, rng: np.random.Generator) -> tuple[np.ndarray, pd.DataFrame]:
    """Values (date, series), and their changes."""
    Y = rng.standard_t(DEFAULT.freedom, (p, DATES))
    for y, g in zip(
        Y, rng.choice(len(DEFAULT.noise), p, p=DEFAULT.noise) if wanders else (), strict=False
    ):
        shocks = np.sqrt(priors.STATIONARY[g]) * rng.normal(size=DATES)
        shocks[1:] *= np.sqrt(1 - priors.MEMORY[g] ** 2)
        y[:] = np.sqrt(1 - priors.GAIN[g]) * y + signal.lfilter([1], [1, -priors.MEMORY[g]], shocks)
    counts = rng.poisson(DEFAULT.changes, (p, *DEFAULT.changes.shape))
    series, size_class, shape = (x.repeat(counts[counts > 0]) for x in np.nonzero(counts))
    size = rng.normal(*(x[size_class, 0] for x in DEFAULT.sizes[:2]))
    date = rng.integers(1, DATES, len(series))
    forms = STEPS.forms(date, shape, size)
    Y += shapes.paths(p, STEPS.position, series, date, forms)
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=DATES))
    truth = pd.DataFrame({"series": series, "date": date, "duration": forms[:, 2]})
    return Y.T + np.outer(weather, rng.uniform(0.5, 1.5, p)), truth


def score(kind: str, seed: int) -> list[dict]:
    shape, wanders = KINDS[kind]
    Y, truth = simulate(int(np.prod(shape)), wanders, np.random.default_rng(seed))
    idata = cg.fit(Y.reshape(DATES, *shape), shared=False, cores=1, quiet=True)
    found = cg.find_breaks(idata, BINS[0], "series", kinds=shapes.KINDS).rename(
        columns={"time": "date"}
    )
    left, rows = {key: list(x.itertuples()) for key, x in truth.groupby("series")}, []
    for x in found.sort_values("probability", ascending=False).itertuples():
        true = min(left.get(x.series, []), key=lambda y: abs(y.date - x.date), default=None)
        is_dated = np.nan
        if true and -priors.REACH <= x.date - true.date <= priors.REACH + true.duration:
            left[x.series].remove(true)
            is_dated = float(x.earliest <= true.date <= x.latest)
        is_real = not np.isnan(is_dated)
        rows.append({"data": kind, "reported": x.probability, "real": is_real, "dated": is_dated})
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=8000, help="in all, of each kind")
    parser.add_argument("--first-seed", type=int, default=6000)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    kinds = [
        k for k, (shape, _) in KINDS.items() for _ in range(-(-given.series // np.prod(shape)))
    ]
    rows = run_all(score, [(k, seed) for seed, k in enumerate(kinds, given.first_seed)], given.jobs)
    bins = pd.cut(rows["reported"], BINS, right=False).rename("probability")
    groups = rows.groupby(["data", bins], observed=True)
    show(groups.mean().assign(changes=groups.size()))
