"""A Markov-switching autoregression with gaps, on simulated data.

python examples/markov_switching.py [figure.png]

    y_t = intercept[K_t] + persistence[K_t] y_{t-1} + N(0, scale[K_t]²)

The series is its own state, seen without noise, so missing values are integrated out exactly.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_cgssm as cg

DATES = 400
TRUTH = {"intercept": (0.3, -0.8), "persistence": (0.7, 0.3), "scale": (0.4, 1.2)}
STAY = (0.97, 0.92)


def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    regime, y = np.zeros(DATES, int), np.ones(DATES)
    for t in range(1, DATES):
        k = regime[t] = regime[t - 1] ^ (rng.random() > STAY[regime[t - 1]])
        intercept, persistence, scale = (values[k] for values in TRUTH.values())
        y[t] = rng.normal(intercept + persistence * y[t - 1], scale)
    y[rng.random(DATES) < 0.05] = np.nan
    return regime, y


def build(y: np.ndarray) -> pm.Model:
    """Ordered scales name the regimes: 0 is the calm one."""
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 1, shape=2)
        persistence = pm.Uniform("persistence", -1, 1, shape=2)
        calm, excess = pm.HalfNormal("calm", 1), pm.HalfNormal("excess", 1)
        scale = pm.Deterministic("scale", pm.math.stack([calm, calm + excess]))
        markov = pm.Dirichlet("markov", [[9, 1], [1, 9]])
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", len(y), p=[0.5, 0.5], markov=markov),
            observed=y,
            design=1,
            obs_cov=0,
            state_intercept=cg.by_regime(*intercept),
            transition=cg.by_regime(*persistence),
            state_cov=cg.by_regime(*scale**2),
            init_mean=0,
            init_cov=4,
        )
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("figure", nargs="?", help="where to save the figure")
    arguments = parser.parse_args()

    regime, y = simulate(np.random.default_rng(0))
    idata = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=0, model=build(y))
    turbulent = cg.regime_probability(idata).sel(regime=1).values

    draws = {name: idata.posterior[name].values for name in TRUTH}
    draws["stay"] = np.diagonal(idata.posterior["markov"].values, axis1=2, axis2=3)
    for name, truth in (TRUTH | {"stay": STAY}).items():
        for k in range(2):
            low, median, high = np.quantile(draws[name][..., k], [0.05, 0.5, 0.95])
            print(f"{name}[{k}]: {median:.2f}, 90% in {low:.2f} to {high:.2f} (true: {truth[k]})")
    print(f"Dates given their true regime: {np.mean((turbulent > 0.5) == regime):.1%}")

    if arguments.figure:
        figure, (above, below) = plt.subplots(
            2, sharex=True, figsize=(9, 5.5), height_ratios=(2, 1), layout="constrained"
        )
        above.plot(y, ".-", color="0.3", linewidth=0.6, markersize=3)
        above.set(title="A Markov-switching autoregression (simulated)")
        below.fill_between(range(DATES), regime, step="mid", color="0.85", label="truly turbulent")
        below.plot(turbulent, drawstyle="steps-mid", label="probability")
        below.set(xlabel="date", ylabel="turbulent regime")
        figure.legend(loc="outside lower center", ncols=2)
        figure.savefig(arguments.figure, dpi=120)


if __name__ == "__main__":
    main()
