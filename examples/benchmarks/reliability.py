"""Are the probabilities of `find_breaks` right? A reliability plot on simulated series.

    python examples/benchmarks/reliability.py reliability.png

The series do not come from the model's prior. Each has a season, autocorrelated weather of random
memory, heavy-tailed noise, and a Poisson number of steps, from invisible to plain. An event is true
if a step lies between its `earliest` and `latest` dates.

A probability can be right only if the prior allows for how common breaks are. Each fit holds about
32, which the default has to learn. So all are fitted twice: by default, and with a flat prior.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from harness import quiet_fit, run_all, show
from scipy import signal, stats

import pymc_cgssm as cg

DATES, SERIES, PERIOD = 200, 16, 12
BINS = [0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
FLAT, DEFAULT = "flat prior on the rate", "default prior"


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A series, and the dates of its steps."""
    weather = signal.lfilter([0.7], [1, -rng.uniform(0, 0.7)], rng.normal(size=DATES))
    season = rng.uniform(0, 3) * np.sin(2 * np.pi * (np.arange(DATES) / PERIOD + rng.random()))
    dates = rng.choice(np.arange(1, DATES), rng.poisson(2), replace=False)
    steps = np.zeros(DATES)
    steps[dates] = rng.choice([-1, 1], len(dates)) * rng.uniform(0.5, 5, len(dates))
    return steps.cumsum() + season + weather + 0.5 * rng.standard_t(4, DATES), dates


def events(prior: str, seed: int, draws: int) -> list[dict]:
    """The events of SERIES series, fitted together with a factor each."""
    rng = np.random.default_rng(seed)
    series, truth = zip(*(simulate(rng) for _ in range(SERIES)), strict=True)
    priors = {"level_rate": pm.Beta.dist(1, 1)} if prior == FLAT else {}
    options = {"factors": SERIES, "period": PERIOD, "priors": priors}
    idata = quiet_fit(np.column_stack(series), seed, draws=draws, tune=200, **options)
    return [
        {
            "prior": prior,
            "probability": row.probability,
            "true": ((row.earliest <= truth[row.factor]) & (truth[row.factor] <= row.latest)).any(),
        }
        for row in cg.find_breaks(idata, threshold=BINS[0], by="factor").itertuples()
    ]


def plot(tables: pd.DataFrame, path: str) -> None:
    figure, ax = plt.subplots(figsize=(4, 4), layout="constrained")
    ax.plot([0, 1], [0, 1], color="0.7")
    for prior, table in tables.groupby("prior"):
        (points,) = ax.plot(table["reported"], table["true"], "o", label=prior)
        share = stats.beta(table["hits"] + 0.5, table["events"] - table["hits"] + 0.5)
        ax.vlines(table["reported"], *share.interval(0.95), color=points.get_color())
    ax.set(xlabel="reported probability", ylabel="share that is true, with 95% interval")
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure")
    parser.add_argument("--fits", type=int, default=12)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    cases = [(prior, seed, given.draws) for prior in (FLAT, DEFAULT) for seed in range(given.fits)]
    rows = run_all(events, cases, given.jobs)
    bins = pd.cut(rows["probability"], BINS, include_lowest=True)
    table = rows.groupby(["prior", bins], observed=True).agg(
        events=("true", "size"),
        hits=("true", "sum"),
        reported=("probability", "mean"),
        true=("true", "mean"),
    )
    show(table)
    plot(table, given.figure)
