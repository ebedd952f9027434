"""Simulation-based calibration (Talts et al., 2018) of the paper's full model, at a small size.

Each replicate draws all unknowns from the prior and data from them, and samples the posterior from
the model's usual start. If the sampler is right, the truth's rank among the draws is uniform.

python examples/calibration_study.py
"""

import argparse
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.step_methods.compound import CompoundStep
from scipy import stats

import pymc_cgssm as cg

DATES, SERIES, FACTORS = 24, 8, 2
TUNE, KEPT, THIN = 60, 15, 5
BINS = 8
LEVEL = 0.01
"""The chance that a right sampler fails, shared out over the quantities."""


def build() -> tuple[pm.Model, dict[str, Any]]:
    """The model, with gaps, and the quantities whose ranks are counted."""
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(DATES, 2)), 1.0 * (rng.random((DATES, SERIES)) > 0.1)
    with pm.Model() as model:
        data = pm.Data("data", np.zeros((DATES, SERIES)))
        damping = pm.Beta("damping", 6, 3, shape=FACTORS)
        frequency = 4 * np.pi / 12 * pm.Beta("frequency_share", 2, 2, shape=FACTORS)
        scale = cg.RootInverseGamma("scale", 10, 10, shape=FACTORS)
        level = cg.RootInverseGamma("level", 6, [24, 96], shape=(FACTORS, 2))
        slope = cg.RootInverseGamma("slope", 6, [0.2, 0.8], shape=(FACTORS, 2))
        beta = cg.SpikeSlab("beta", 0.5, 0.7, shape=(FACTORS, 2))
        loadings = cg.Loadings("loadings", SERIES, FACTORS, precision=pm.Gamma.dist(5, 5))
        noise = cg.RootInverseGamma("noise", 10, 2.5, shape=SERIES)
        trend = cg.Trend(scale[:, None] * level, scale[:, None] * slope, 1.0, 0.05)
        cg.DynamicFactor(
            "y",
            trend + cg.Cycle(damping, frequency, scale) + cg.Regression(X, beta),
            loadings=loadings,
            noise=noise,
            break_rate=0.1,
            observed=data,
            weights=weights,
            simultaneous=False,
        )
    regime, state = model["y_regime"], model["y_state"]
    fitted = (state[..., 0] + state[..., 2] + X @ beta.T) @ loadings.T
    quantities = {
        "breaks": (regime > 0).sum(),
        "level breaks": ((regime > 0) & (regime <= 2)).sum(),
        "regressors included": model["beta_included"].sum(),
        "anchor's loading": loadings[1, 0],
        "noise of an anchor": noise[0],
        "noise of another series": noise[-1],
        "misfit": (weights * ((data - fitted) / noise) ** 2).sum(),
    }
    per_factor = {
        "damping": damping,
        "frequency": frequency,
        "scale": scale,
        "large level size": level[:, 1],
        "coefficient": beta[:, 0],
        "loading": loadings[-1],
        "precision": model["loadings_precision"],
        "last level": state[-1, :, 0],
    }
    quantities |= {f"{name} {i}": x[i] for name, x in per_factor.items() for i in range(FACTORS)}
    return model, quantities


def run(replicates: int, seed: int = 0) -> pd.DataFrame:
    """The truth's rank, from 0 to KEPT, for each replicate and quantity. Ties fall at random."""
    model, quantities = build()
    rng, start, rvs = np.random.default_rng(seed), model.initial_point(), model.free_RVs
    vector = pm.math.stack([x.astype("float64") for x in quantities.values()])
    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    of_truth = pytensor.function(rvs, vector, **options)
    of_point = pytensor.function(model.value_vars, model.replace_rvs_by_values([vector]), **options)
    *truths, data = pm.draw([*rvs, model["y"]], replicates, rng, mode="FAST_COMPILE")
    step, ranks = CompoundStep(cg.steps(model)), []
    for replicate in range(replicates):
        model["data"].set_value(data[replicate])
        if hasattr(step, "setup_chain"):
            step.setup_chain(rng.spawn(1)[0], TUNE, KEPT * THIN)
        else:
            step.set_rng(rng.spawn(1)[0])
        for method in step.methods:
            method.tune = True
        step.reset_tuning()
        point, draws = start, []
        for iteration in range(-TUNE, KEPT * THIN):
            if iteration == 0:
                step.stop_tuning()
            point, _ = step.step(point)
            if iteration >= 0 and (iteration + 1) % THIN == 0:
                draws += of_point(*(point[var.name] for var in model.value_vars))
        truth = of_truth(*(values[replicate] for values in truths))
        ties = rng.integers((draws == truth).sum(axis=0) + 1)
        ranks.append((draws < truth).sum(axis=0) + ties)
    return pd.DataFrame(ranks, columns=list(quantities))


def summarise(ranks: pd.DataFrame) -> pd.DataFrame:
    """Each quantity's histogram of ranks, and the chi-square p-value of its being flat."""
    bins = ranks * BINS // (KEPT + 1)
    table = pd.DataFrame({name: np.bincount(bins[name], minlength=BINS) for name in bins}).T
    return table.assign(p=stats.chisquare(table, axis=1).pvalue)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    table = summarise(run(arguments.replicates, arguments.seed))
    least, limit = table["p"].min(), LEVEL / len(table)
    print(table.round(3).to_string())
    print(f"Least p-value {least:.4f}; limit {limit:.4f}; {time.process_time():.0f} s of CPU")
    sys.exit(0 if least > limit else "The ranks are not uniform.")
