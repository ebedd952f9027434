"""The reduced model of `workload`, without breaks, in pymc-extras. `speed_start.py` runs this."""

import json
import time
import timeit

import numpy as np
import pandas as pd
import pymc as pm
from pymc_extras.statespace import structural

start, names = time.perf_counter(), list("abcd")
states = (
    structural.LevelTrend(order=2, innovations_order=0, observed_state_names=names)
    + structural.Cycle(
        name="cycle", estimate_cycle_length=True, dampen=True, observed_state_names=names
    )
    + structural.MeasurementError(name="noise", observed_state_names=names)
).build(verbose=False)
assert states.k_states == 16
with pm.Model(coords=states.coords) as model:
    for name, info in states.param_info.items():
        if name == "P0":
            pm.Data(name, np.eye(16))
        elif "dampening" in name:
            pm.Beta(name, 15, 1.5)
        elif "length" in name:
            pm.Gamma(name, mu=23, sigma=5)
        elif "sigma" in name:
            pm.HalfNormal(name, 1.0, shape=info["shape"])
        else:
            pm.Data(name, np.zeros(info["shape"]))
    y = np.random.default_rng(0).normal(size=(268, 4))
    states.build_statespace_graph(pd.DataFrame(y, columns=names))
    step = pm.NUTS(max_treedepth=2, early_max_treedepth=2)
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    pm.sample(1, tune=0, chains=1, step=step, var_names=["sigma_noise"], **quiet)
seconds = time.perf_counter() - start
q = pm.blocking.DictToArrayBijection.map(model.initial_point()).data
function = step._logp_dlogp_func._pytensor_function
gradient = min(timeit.repeat(lambda: function(q), number=1, repeat=100))
print(json.dumps({"first draw, s": seconds, "logp and gradient, ms": 1e3 * gradient}))
