"""Outliers and level shifts in the yearly flow of the Nile at Aswan, 1871-1970.

python examples/nile_outliers.py [figure.png] [--csv file]

The data come from statsmodels, or from a CSV file with the year and the flow as its two columns.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_cgssm as cg

SHIFT, OUTLIER = 1, 2


def read_flow(path: str | None) -> pd.Series:
    if path is None:
        from statsmodels.datasets import nile

        table = nile.load_pandas().data
    else:
        table = pd.read_csv(path)
    return pd.Series(table.iloc[:, 1].to_numpy(float), table.iloc[:, 0].to_numpy(int))


def build(flow: pd.Series) -> pm.Model:
    """A level that stays put between shifts, seen through noise that is now and then wild."""
    sd = flow.std()
    with pm.Model() as model:
        noise = pm.HalfNormal("noise", sd)
        rates = pm.Dirichlet("rates", [96, 2, 2])
        cg.StateSpace(
            "flow",
            regimes=cg.Regimes("K", len(flow), p=rates),
            observed=flow,
            design=1,
            obs_cov=cg.by_regime(noise**2, noise**2, (3 * noise) ** 2),
            transition=1,
            state_cov=cg.by_regime(0, (2 * sd) ** 2, 0),
            init_mean=flow.mean(),
            init_cov=(3 * sd) ** 2,
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", nargs="?", help="where to save the figure")
    parser.add_argument("--csv", help="read the data from this file")
    arguments = parser.parse_args()

    flow = read_flow(arguments.csv)
    idata = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=0, model=build(flow))
    probability = cg.regime_probability(idata).to_pandas()
    level = idata.posterior["flow_state"].isel(state=0)
    mean = level.mean(("chain", "draw")).to_pandas()

    print(f"Level: {mean.iloc[0]:.0f} at the start, {mean.iloc[-1]:.0f} at the end")
    print(f"Noise: {idata.posterior['noise'].mean().item():.0f}")
    for label, regime in ("level shifts", SHIFT), ("outliers", OUTLIER):
        top = probability[regime].nlargest(3)
        print(f"Likeliest {label}:", ", ".join(f"{year} ({p:.2f})" for year, p in top.items()))

    if arguments.figure:
        figure, (above, below) = plt.subplots(
            2, sharex=True, figsize=(9, 5.5), height_ratios=(2, 1), layout="constrained"
        )
        above.plot(flow, ".", color="0.3", label="flow")
        above.plot(mean, drawstyle="steps-mid", label="level, with 90% band")
        band = level.quantile([0.05, 0.95], ("chain", "draw"))
        above.fill_between(flow.index, *band, step="mid", alpha=0.25)
        above.set(title="The Nile at Aswan", ylabel="10⁸ m³ a year")
        below.bar(flow.index, probability[SHIFT], label="level shift")
        below.bar(flow.index, probability[OUTLIER], bottom=probability[SHIFT], label="outlier")
        below.set(xlabel="year", ylabel="probability", ylim=(0, 1))
        above.legend(), below.legend()
        figure.savefig(arguments.figure, dpi=120)


if __name__ == "__main__":
    main()
