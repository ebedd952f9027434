"""Counts and effects: false events, the coal model, the cost of many series, and California's tax.

    OMP_NUM_THREADS=1 python examples/benchmarks/accuracy_counts.py FOLDER --parts calm coal

FOLDER holds coal.csv (year, disasters) and prop99.csv (packs per head, by year and state).
"""

import argparse
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from harness import quiet_fit, run_all, show

import pymc_cgssm as cg

DATES = 200
CALM = {"sparse": (0.2, np.inf), "Poisson": (5, np.inf), "overdispersed": (5, 1.0)}
"""The mean and the negative binomial's alpha."""
TAX = 1989


def calm_counts(kind: str, series: int, seed: int) -> tuple[np.ndarray, str]:
    (mean, alpha), rng = CALM[kind], np.random.default_rng(seed)
    if np.isinf(alpha):
        return rng.poisson(mean, (DATES, series)), "poisson"
    return rng.poisson(rng.gamma(alpha, mean / alpha, (DATES, series))), "negative_binomial"


def false_events(kind: str, series: int, seed: int) -> list[dict]:
    counts, family = calm_counts(kind, series, seed)
    idata = quiet_fit(counts, seed, family=family, draws=300, tune=200, chains=1)
    lasting, shocks = (cg.find_breaks(idata, by="series", kinds=x) for x in (None, "shock"))
    shares = {"lasting": lasting["series"].nunique(), "shock": shocks["series"].nunique()}
    return [{"kind": kind, "series": series} | {key: x / series for key, x in shares.items()}]


def calm(_: Path) -> pd.DataFrame:
    """The share of the series with a false event: 20 single series, and two tables of 400."""
    cases = [(x, p, seed) for x in CALM for p, n in ((1, 20), (400, 2)) for seed in range(n)]
    return run_all(false_events, cases, 2).groupby(["kind", "series"], sort=False).mean()


def coal(folder: Path) -> pd.DataFrame:
    """The model of docs/counts.md under plain `pm.sample`, once its kernels are loaded."""
    disasters = pd.read_csv(folder / "coal.csv", index_col=0)
    for draws in 5, 2000:
        start = time.perf_counter()
        with pm.Model():
            size, rate = pm.LogNormal("size", 0, 0.5), pm.Beta("rate", 1, 100)
            trend = cg.Trend(level_breaks=size, init_level_sd=10, init_slope_sd=0)
            given = {"break_rate": rate, "family": "poisson", "observed": disasters}
            cg.DynamicFactor("y", trend, loadings=[[1]], **given)
            idata = pm.sample(draws, tune=min(draws, 300), random_seed=0, progressbar=False)
        seconds = time.perf_counter() - start
    draws = idata.posterior
    levels = draws["y_state"].values[..., 0, 0].transpose(2, 0, 1)
    least = min(float(az.ess(x)) for x in (draws["size"].values, draws["rate"].values, *levels))
    return cg.find_breaks(idata).iloc[:, :8].assign(seconds=seconds, least_ess=least)


def cost(_: Path) -> pd.DataFrame:
    """Seconds for 1,000 series, a tenth of which double."""
    rng, rate = np.random.default_rng(0), np.full((DATES, 1000), 5.0)
    rate[DATES // 2 :, :100] *= 2
    fits = {"Gaussian": (rng.normal(rate, 5**0.5), None), "Poisson": (rng.poisson(rate), "poisson")}
    seconds = {}
    for name, (data, family) in [*fits.items()] * 2:
        start = time.perf_counter()
        quiet_fit(data, 0, family=family)
        seconds[name] = time.perf_counter() - start
    return pd.DataFrame([seconds | {"ratio": seconds["Poisson"] / seconds["Gaussian"]}])


def hidden_states(packs: pd.DataFrame, states: list[str]) -> list[dict]:
    hidden = packs.copy()
    hidden.loc[TAX:, states] = np.nan
    filled = cg.predict(quiet_fit(hidden, 0), states, draws=2000).sel(time=slice(TAX, None))
    truth = packs.loc[TAX:, states].to_numpy()
    low, middle, high = np.quantile((truth - filled["paths"]).mean("time"), [0.025, 0.5, 0.975], 0)
    held = ((filled["lower"] <= truth) & (truth <= filled["upper"])).mean("time")
    columns = {"effect": middle, "lower": low, "upper": high, "held": held}
    columns["width"] = (filled["upper"] - filled["lower"]).mean("time")
    return pd.DataFrame(columns | {"state": states}).to_dict("records")


def tax(folder: Path) -> pd.DataFrame:
    """States are hidden from the tax on: California alone, and the others a seventh at a time."""
    packs = pd.read_csv(folder / "prop99.csv", index_col=0)
    others = packs.drop(columns="California")
    cases = [(packs, ["California"]), *((others, list(others.columns[i::7])) for i in range(7))]
    rows = run_all(hidden_states, cases, 2).set_index("state")
    return rows.groupby(lambda x: x if x == "California" else "the others' mean").mean()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calm, coal, cost, tax)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    for name in given.parts:
        show(parts[name](given.folder))
