"""Kim and Nelson's (1998) factor model with switching: the business cycle in four US series.

python examples/switching/coincident_index.py [figure.png]

    y_t = offset + loadings factor_t + own_t,    factor_t = -drop K_t + phi factor_{t-1} + N(0, 1)

Each series' own part is an AR(1). The NBER's recessions, from peak to trough: 1960Q2-1961Q1,
1969Q4-1970Q4, 1973Q4-1975Q1, 1980Q1-Q3, 1981Q3-1982Q4, 1990Q3-1991Q1, 2001Q1-Q4, 2007Q4-2009Q2.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import run, spells, us_macrodata

import pymc_cgssm as cg

table = us_macrodata()
levels = np.log(table[["realgdp", "realcons", "realdpi"]]).assign(employment=-table["unemp"])
growth = levels.diff().dropna()
growth = (growth - growth.mean()) / growth.std()

with pm.Model(coords={"series": growth.columns}) as model:
    offset, loadings = pm.Normal("offset", dims="series"), pm.HalfNormal("loadings", dims="series")
    scale, phi = pm.LogNormal("scale", -0.5, 0.5, dims="series"), pm.Uniform("phi", -1, 1, shape=5)
    drop, stay = pm.Gamma("drop", mu=2, sigma=0.7), pm.Beta("stay", [18, 6], 2)
    markov = pt.stack([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
    cg.StateSpace(
        "growth",
        regimes=cg.Regimes("K", len(growth), markov=markov),
        observed=growth,
        obs_intercept=offset,
        design=pt.concatenate([loadings[:, None], np.eye(4)], axis=1),
        obs_cov=0,
        state_intercept=cg.by_regime(0, -drop * np.eye(5)[0]),
        transition=phi * np.eye(5),
        state_cov=pt.concatenate([[1], scale**2]),
        init="stationary",
        states=["factor", *growth.columns],
    )

if __name__ == "__main__":
    idata = run(model, draws=2500, states=["factor"])
    print("Recessions:", spells(cg.regime_probability(idata).sel(regime=1)))
