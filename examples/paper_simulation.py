"""Section 4 of the paper: 400 simulated series, two factors, three regressors, sampled loadings.

python examples/paper_simulation.py                  # with NUTS
python examples/paper_simulation.py --scheme both    # and with the paper's random walk
python examples/paper_simulation.py --figure fit.png
"""

import argparse
import time
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_paper

HYPERPARAMETERS = ["damping", "frequency", "scale"]
HYPERPARAMETERS += ["small_level", "large_level", "small_slope", "large_slope"]


def build(data: xr.Dataset) -> pm.Model:
    """The paper's model with the priors of its Table 3, written out."""
    coords = {dim: data[dim].values for dim in ("factor", "series", "regressor")}
    with pm.Model(coords=coords) as model:
        damping = pm.Beta("damping", 15, 1.5, dims="factor")
        share = pm.Beta("frequency_share", 2, 2, dims="factor")
        frequency = pm.Deterministic("frequency", 4 * np.pi / 23 * share, dims="factor")
        scale = cg.RootInverseGamma("scale", 10, 0.1, dims="factor")

        def sizes(kind: str, small: float, large: float) -> Any:
            etas = [
                cg.RootInverseGamma(f"small_{kind}", 3, small, dims="factor"),
                cg.RootInverseGamma(f"large_{kind}", 3, large, dims="factor"),
            ]
            return scale[:, None] * pm.math.stack(etas, axis=1)

        beta = cg.SpikeSlab("beta", 0.5, 3.0, dims=("factor", "regressor"))
        trend = cg.Trend(sizes("level", 30, 300), sizes("slope", 0.1, 0.4), 3.0, 0.01)
        regression = cg.Regression(data["regressors"].to_pandas(), beta)
        cg.DynamicFactor(
            "y",
            trend + cg.Cycle(damping, frequency, scale) + regression,
            loadings=cg.Loadings("loadings", "series", "factor"),
            noise=cg.RootInverseGamma("noise", 10, 0.1, dims="series"),
            break_rate=0.01,
            observed=data["y"],
            simultaneous=False,
        )
    return model


def sample(model: pm.Model, steps: list[Any], **sampling: Any) -> tuple[Any, float]:
    """One chain, and the CPU seconds that its draws took after tuning."""
    clock: list[float] = []
    idata = pm.sample(
        model=model,
        step=steps,
        chains=1,
        cores=1,
        progressbar=False,
        compute_convergence_checks=False,
        callback=lambda **_: clock.append(time.process_time()),
        **sampling,
    )
    return idata, clock[-1] - clock[-1 - idata.posterior.sizes["draw"]]


def efficiency(idata: Any, seconds: float, names: list[str]) -> pd.DataFrame:
    """Inefficiency factors, draws / effective draws, and the speed of each slowest entry."""
    rows = {}
    for name in names:
        draws = idata.posterior[name].values[0]
        draws = draws.reshape(len(draws), -1)
        draws = draws[:, np.ptp(draws, axis=0) > 0]
        ess = np.array([az.ess(entry[None], method="mean") for entry in draws.T], dtype=float)
        rows[name] = len(draws) / np.median(ess), len(draws) / ess.min(), ess.min() / seconds
    columns = ["median inefficiency", "worst inefficiency", "effective draws per CPU second"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def report(model: pm.Model, others: list[str], arguments: argparse.Namespace) -> Any:
    """Sample by each chosen scheme, and print what it found and how fast. Returns the last fit."""
    for scheme in ("nuts", "metropolis") if arguments.scheme == "both" else (arguments.scheme,):
        steps = cg.steps(model, hyperparameters=scheme)
        idata, seconds = sample(
            model, steps, draws=arguments.draws, tune=arguments.tune, random_seed=arguments.seed
        )
        means = {name: idata.posterior[name].mean(("chain", "draw")) for name in HYPERPARAMETERS}
        tables = {
            "Events": cg.find_breaks(idata, by="factor"),
            "Inclusion probabilities": cg.inclusion_probability(idata).to_pandas().T,
            "Posterior means": pd.DataFrame(means).T,
            "Efficiency": efficiency(idata, seconds, HYPERPARAMETERS + others),
        }
        print(f"\n=== {scheme}: {1e3 * seconds / arguments.draws:.1f} ms of CPU per draw ===")
        for title, table in tables.items():
            print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}")
    return idata


def plot(idata: Any, data: xr.Dataset) -> Any:
    """Each factor's trend and cycle, against the truth."""
    parts = cg.components(idata)
    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(11, 6), layout="constrained")
    for factor, row in enumerate(axes):
        found, truth = parts.isel(factor=factor), data.isel(factor=factor)
        for ax, part, true in zip(row, ("trend", "cycle"), ("level", "cycle"), strict=True):
            ax.plot(found[part], label="posterior mean, with 95% band")
            ax.fill_between(
                found["time"], found[f"{part}_lower"], found[f"{part}_upper"], alpha=0.3
            )
            ax.plot(truth[true], "k--", linewidth=0.8, label="truth")
            ax.set(title=f"Factor {factor}: {part}", xlabel="date")
    axes[0, 0].legend()
    figure.suptitle("The simulation of section 4")
    return figure


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that the paper's two examples share."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--scheme", choices=["nuts", "metropolis", "both"], default="nuts")
    options.add_argument("--draws", type=int, default=2000)
    options.add_argument("--tune", type=int, default=500)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--figure", help="where to save the figure")
    return options


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    data = simulate_paper(arguments.seed)
    truth = data[["break_time", "break_factor", "break_kind"]].to_dataframe()
    print(f"Simulated data. The true events:\n{truth.to_string(index=False)}")
    idata = report(build(data), ["loadings_precision", "loadings", "noise", "beta"], arguments)
    if arguments.figure:
        plot(idata, data).savefig(arguments.figure, dpi=120)
