"""Hamilton's (1989) model of the US business cycle, on his own data.

python examples/switching/hamilton_gnp.py [figure.png]

    growth_t = mean[K_t] + x_t,    x_t an AR(4)

Hamilton's estimates: means of -0.36 and 1.16, a scale of 0.77, autoregressive coefficients of 0.01,
-0.06, -0.25 and -0.21, and probabilities of 0.75 and 0.90 that a recession or an expansion goes on.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from common import run, spells, statsmodels_series

import pymc_cgssm as cg

growth = pd.Series(statsmodels_series("rgnp"), pd.date_range("1951-04", "1984-10", freq="QS"))

with pm.Model(coords={"phase": ["recession", "expansion"]}) as model:
    mean = pm.Normal("mean", [-0.5, 1.0], 0.5, dims="phase")
    ar, scale = pm.Normal("ar", 0, 0.25, shape=4), pm.HalfNormal("scale", 1)
    stay = pm.Beta("stay", [6, 18], 2, dims="phase")
    markov = pt.stack([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    cg.StateSpace(
        "growth",
        regimes=cg.Regimes("K", len(growth), markov=markov),
        observed=growth,
        obs_intercept=cg.by_regime(mean[0], mean[1]),
        design=[1, 0, 0, 0],
        obs_cov=0,
        transition=pt.concatenate([ar[None], np.eye(3, 4)]),
        state_cov=scale**2 * np.eye(4)[0],
        init="stationary",
    )

if __name__ == "__main__":
    idata = run(model, draws=4000)
    print("Recessions:", spells(cg.regime_probability(idata).sel(regime=0)))
