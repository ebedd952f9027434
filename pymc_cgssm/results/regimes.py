"""The regimes of a fitted `StateSpace`."""

import numpy as np
import xarray as xr

from pymc_cgssm.results.statespace.filtered import filter_fit
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.saved.record import InferenceData


def regime_probability(
    idata: InferenceData,
    name: str | None = None,
    *,
    on: str | None = None,
    filtered: bool = False,
    memory: int | None = None,
) -> xr.DataArray:
    """The probability of each regime at each date.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `pm.sample`, also after it was saved and reopened.
    name : str, optional
        Which `StateSpace`, if the model has several.
    on : str, optional
        The name of the regime variable, if it has several.
    filtered : bool, default False
        Use only the data up to each date, and not all data. The hyperparameters keep their
        posterior given all data. This is exact where no state carries over from date to date.
        Elsewhere it is Kim's approximation, and the attribute `method` says so.
    memory : int, optional
        How many past regimes that approximation keeps apart. With R regimes its cost grows as
        R ** memory, which by default is at most 16.

    Returns
    -------
    xarray.DataArray
        (time, regime).
    """
    fit = StateSpaceFit(idata, name)
    names = [variable.name for variable in fit.regimes]
    if not names:
        raise ValueError(f"{fit.name} was built without regimes")
    on = names[0] if on is None and len(names) == 1 else getattr(on, "name", on)
    if on not in names:
        raise ValueError(f"{fit.name} has the regime variables {names}; choose one with `on`")
    if memory is not None and not filtered:
        raise ValueError("`memory` belongs to the filter; pass filtered=True or leave it out")
    index = names.index(on)
    labels, attrs = np.arange(fit.counts[index]), {}
    if filtered and index in fit.sampled:
        found = filter_fit(fit, memory)
        shares = found.probability @ (found.joint.digits[index][:, None] == labels)
        attrs = found.attrs
    else:
        paths = fit.paths(fit.regimes[index])
        shares = np.column_stack([(paths == k).mean(axis=0) for k in labels])
    time = fit.record["dims"]["time"]
    holder = next((x for x in (fit.posterior, fit.group("observed_data")) if time in x.dims), None)
    if on in fit.posterior:
        time, holder = fit.posterior[on].dims[-1], fit.posterior
    coords = {time: fit.calendar.coordinate if holder is None else holder[time], "regime": labels}
    return xr.DataArray(shares, coords, (time, "regime"), "probability", attrs)
