"""What was known at each date, from the data up to then: the regimes, and the next values.

The regimes and the states are summed out by `mixture_filter`. The hyperparameters keep their
posterior given all the data, as estimates do in a classical filter.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.kernels.statespace.joint import Joint
from pymc_cgssm.kernels.statespace.mixture import mixture_filter
from pymc_cgssm.kernels.statespace.reduction import reduce_all
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.saved.record import InferenceData

MOST_DRAWS = 400
HISTORIES = 16
"""By default the filter remembers as many regimes as keep its mixture at most this large."""
MOST_BRANCHES = 2**16
"""Of the mixture at one date."""


class Filtered(NamedTuple):
    """Averages over the draws."""

    joint: Joint
    probability: Floats  # (n, merged regime), given the data up to the date
    mean: Floats  # (n, p), given the data before the date
    variance: Floats
    attrs: dict[str, str]


def filter_fit(fit: StateSpaceFit, memory: int | None) -> Filtered:
    """Run the filter at a few hundred of the draws."""
    joint, draws = Joint(fit.counts, tuple(fit.sampled)), fit.thinned(MOST_DRAWS)
    if memory is not None and (not isinstance(memory, int | np.integer) or memory < 1):
        raise ValueError(f"`memory` is a number of dates, at least 1, not {memory!r}")
    is_exact = joint.size == 1 or not fit.record.get("carries_over")
    memory = 1 if is_exact else memory or max(int(math.log(HISTORIES + 0.5, joint.size)), 1)
    if joint.size ** (int(memory) + 1) > MOST_BRANCHES:
        raise ValueError(
            f"filtering {joint.size} combinations of regimes with memory={memory} takes more than "
            f"{MOST_BRANCHES} branches a date. Lower `memory`, or use the smoothed results"
        )
    probability, moments = np.zeros((len(fit.y), joint.size)), np.zeros((2, *fit.y.shape))
    between = np.zeros(fit.y.shape)
    for count, (system, paths) in enumerate(fit.systems(draws), 1):
        dynamics, measurement, *prior = joint.arrays(system, paths)
        data = reduce_all(fit.y, measurement)
        shares, forecasts = mixture_filter(dynamics, measurement, data, *prior, int(memory))
        probability += shares
        gap = forecasts.swapaxes(0, 1) - moments
        moments += gap / count
        between += gap[0] ** 2 * (1 - 1 / count)
    method = "exact" if is_exact else f"Kim's approximation, with a memory of {memory} dates"
    variance = (moments[1] + between / len(draws)).clip(min=0)
    return Filtered(joint, probability / len(draws), moments[0], variance, {"method": method})


def prediction_errors(
    idata: InferenceData,
    series: Selection = None,
    *,
    memory: int | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """How far each value fell from its forecast, made one date before.

    If the model is right, the standardized errors are uncorrelated, with mean 0 and variance 1.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `pm.sample`, also after it was saved and reopened.
    series : str, int or list, optional
        Column names or positions. By default all series.
    memory : int, optional
        As in `regime_probability`.
    name : str, optional
        Which `StateSpace`, if the model has several.

    Returns
    -------
    xarray.Dataset
        As (time, series): the forecast's `mean` and `sd`, the `error`, which is the value less that
        mean, and `standardized`, which is error / sd. The last two are NaN where a value is
        missing. The attribute `method` says whether the filter was exact.
    """
    fit = StateSpaceFit(idata, name)
    chosen, found = fit.layout.select(series), filter_fit(fit, memory)
    mean, sd = found.mean[:, chosen], np.sqrt(found.variance[:, chosen])
    error = fit.y[:, chosen] - mean
    values = {"mean": mean, "sd": sd, "error": error, "standardized": error / sd}
    return fit.series_dataset(values, fit.time, series).assign_attrs(found.attrs)
