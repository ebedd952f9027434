"""A switching regression for the weekly absolute returns of the S&P 500, statsmodels' `areturns`.

python examples/switching/absolute_returns.py [figure.png]

    y_t = intercept[K_t] + slope[K_t] y_{t-1} + N(0, scale[K_t]²)

It needs no state, so the regimes are summed out. Stata's estimates, which statsmodels reproduces:
intercepts of 0.76 and 1.97, slopes of 0.08 and 0.53, scales of 0.59 and 1.61, and probabilities of
0.75 and 0.32 that the calm or the turbulent regime goes on.
"""

import pymc as pm
from common import run, statsmodels_series

import pymc_cgssm as cg

returns = statsmodels_series("areturns")
y, before = returns[1:], returns[:-1]

with pm.Model(coords={"market": ["calm", "turbulent"]}) as model:
    intercept = pm.Normal("intercept", 0, 3, dims="market")
    slope = pm.Normal("slope", 0, 1, dims="market")
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-0.5, 0.5]}
    log_scale = pm.Normal("log_scale", 0, 1, dims="market", **ordered)
    scale = pm.Deterministic("scale", pm.math.exp(log_scale), dims="market")
    cg.StateSpace(
        "y",
        regimes=cg.Regimes("K", len(y), markov=pm.Dirichlet("markov", [[1, 1], [1, 1]])),
        observed=y,
        obs_intercept=cg.by_regime(*(cg.by_time(intercept[k] + slope[k] * before) for k in (0, 1))),
        obs_cov=cg.by_regime(scale[0] ** 2, scale[1] ** 2),
    )

if __name__ == "__main__":
    run(model, draws=1000)
