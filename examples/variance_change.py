"""A lasting change in the noise around a wandering level, on simulated data.

python examples/variance_change.py [figure.png]
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_cgssm as cg

DATES, CHANGE, NOISE, DRIFT = 200, 120, (0.5, 1.5), 0.15


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    level = rng.normal(0, DRIFT, DATES).cumsum()
    return level, rng.normal(level, np.where(np.arange(DATES) < CHANGE, *NOISE))


def build(y: np.ndarray) -> pm.Model:
    """The chain starts in regime 0 and never leaves regime 1, so there is at most one change."""
    hazard = 1 / len(y)
    with pm.Model() as model:
        noise = pm.LogNormal("noise", 0, 1, shape=2)
        drift = pm.HalfNormal("drift", 0.5)
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", len(y), p=[1, 0], markov=[[1 - hazard, hazard], [0, 1]]),
            observed=y,
            design=1,
            obs_cov=cg.by_regime(noise[0] ** 2, noise[1] ** 2),
            transition=1,
            state_cov=drift**2,
            init_mean=0,
            init_cov=25,
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", nargs="?", help="where to save the figure")
    arguments = parser.parse_args()

    truth, y = simulate(np.random.default_rng(0))
    idata = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=0, model=build(y))
    changed = cg.regime_probability(idata).sel(regime=1).values
    early, median, late = np.searchsorted(changed, [0.05, 0.5, 0.95])
    noise = idata.posterior["noise"].mean(("chain", "draw")).values

    print(f"Change at date {median}, 90% within {early} to {late} (true: {CHANGE})")
    print(f"Noise before and after: {noise[0]:.2f}, {noise[1]:.2f} (true: {NOISE[0]}, {NOISE[1]})")
    print(f"Drift: {idata.posterior['drift'].mean().item():.2f} (true: {DRIFT})")

    if arguments.figure:
        figure, (above, below) = plt.subplots(
            2, sharex=True, figsize=(9, 5.5), height_ratios=(2, 1), layout="constrained"
        )
        level = idata.posterior["y_state"].isel(state=0)
        above.plot(y, ".", color="0.5", label="data")
        above.plot(truth, "k", linewidth=0.8, label="true level")
        above.plot(level.mean(("chain", "draw")), label="level, with 90% band")
        above.fill_between(
            range(DATES), *level.quantile([0.05, 0.95], ("chain", "draw")), alpha=0.25
        )
        above.set(title="A change in variance (simulated)")
        below.plot(changed, drawstyle="steps-mid", label="has changed")
        below.axvline(CHANGE, color="k", linestyle=":", label="true date")
        below.set(xlabel="date", ylabel="probability")
        above.legend(), below.legend()
        figure.savefig(arguments.figure, dpi=120)


if __name__ == "__main__":
    main()
