"""Leave-one-date-out densities, for `az.loo` and `az.compare`."""

import numpy as np
import xarray as xr

from pymc_cgssm._backend.compat import set_group
from pymc_cgssm.kernels.statespace.deletion import leave_one_out
from pymc_cgssm.kernels.statespace.future import look_back
from pymc_cgssm.kernels.statespace.joint import MOST_MERGED, Joint
from pymc_cgssm.kernels.statespace.reduction import reduce_all
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.saved.record import InferenceData


def log_likelihood(idata: InferenceData, *, name: str | None = None) -> InferenceData:
    """`cg.log_likelihood` for a `StateSpace`.

    It adds log p(y_t | y_-t, parameters, the regimes of other dates) for each draw and each date
    with data. Summing out the date's own regime keeps an outlier from explaining itself.
    """
    fit = StateSpaceFit(idata, name)
    joint, n = Joint.within(fit.counts, fit.sampled, MOST_MERGED), len(fit.y)
    values = np.empty((fit.chains * fit.draws, n))
    for draw, (system, paths) in enumerate(fit.systems(np.arange(len(values)))):
        dynamics, measurement, *prior = joint.arrays(system, paths)
        data, regime = reduce_all(fit.y, measurement), joint.merge(paths, n)
        future = look_back(dynamics, data.rows, regime)[0]
        values[draw] = leave_one_out(dynamics, data, future, *prior, regime)

    time, has_data = fit.record["dims"]["time"], ~np.isnan(fit.y).all(axis=1)
    coords = {key: fit.posterior[key].values for key in ("chain", "draw")}
    coords[time] = fit.observed[time].values[has_data]
    kept = values[:, has_data].reshape(fit.chains, fit.draws, -1)
    others = fit.group("log_likelihood").drop_vars(fit.name, errors="ignore")
    group = xr.Dataset({fit.name: (tuple(coords), kept)}, coords)
    set_group(idata, "log_likelihood", others.merge(group, join="outer") if others else group)
    return idata
