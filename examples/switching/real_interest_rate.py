"""Giordani and Kohn's (2008) autoregression with breaks, for the US real interest rate.

python examples/switching/real_interest_rate.py [figure.png]

    y_t = intercept_t + slope_t y_{t-1} + N(0, variance[spread_t])

The two coefficients stay put until `jump` is 1, and then both jump. The variance has a regime
variable of its own, and moves between two levels. Garcia and Perron (1996) and Bai and Perron
(2003) date breaks in this rate to 1972-73, when it fell, and to 1980-81, when it rose.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import run, spells, us_macrodata

import pymc_cgssm as cg

rate = us_macrodata()["realint"].iloc[1:]
y, before = rate.iloc[1:], rate.values[:-1]

with pm.Model() as model:
    chance, leave = pm.Beta("chance", 2, 100), pm.Beta("leave", 2, 100, shape=2)
    size, calm, excess = (pm.LogNormal(name, 0.5, 0.5) for name in ("size", "calm", "excess"))
    jump = cg.Regimes("jump", len(y), p=[1 - chance, chance])
    markov = pt.stack([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]])
    spread = cg.Regimes("spread", len(y), markov=markov)
    cg.StateSpace(
        "y",
        regimes=[jump, spread],
        observed=y,
        design=cg.by_time(np.column_stack([np.ones(len(y)), before])),
        obs_cov=cg.by_regime(calm**2, (calm + excess) ** 2, on=spread),
        transition=np.eye(2),
        state_cov=cg.by_regime(0, [size**2, 0.2**2], on=jump),
        init_mean=0,
        init_cov=[25, 0.5**2],
        states=["intercept", "slope"],
    )

if __name__ == "__main__":
    idata = run(model, draws=4000, states=["intercept", "slope"])
    jumps = cg.regime_probability(idata, on="jump").sel(regime=1).groupby("time.year").sum()
    print("Expected jumps:", jumps.to_series()[lambda x: x > 0.3].round(2).to_dict())
    print("High variance:", spells(cg.regime_probability(idata, on="spread").sel(regime=1)))
