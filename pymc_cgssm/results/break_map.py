"""One dated change for each series, as a map."""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.labels import Label
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events.rows import KINDS, Rows, is_kind
from pymc_cgssm.events.shared_change import FIELDS
from pymc_cgssm.results.change import split_bands
from pymc_cgssm.results.wanted import Wanted
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData

SELECTIONS = ("largest", "first", "last")
UNCHANGED = {
    "date": np.nan,
    "probability": 0.0,
    "size": 0.0,
    "sd": np.nan,
    "kind": 0.0,
    "half_life": np.nan,
    "changes": 0.0,
    "magnitude": 0.0,
    "relative": 0.0,
    "duration": np.nan,
}
"""The variables, and what a series without a change gets in each."""
EPOCH = np.datetime64("1970-01-01")


def break_map(
    idata: InferenceData,
    select: str = "largest",
    *,
    threshold: float = 0.5,
    start: Label | None = None,
    end: Label | None = None,
    direction: str | None = None,
    min_size: float = 0.0,
    min_relative: float = 0.0,
    kinds: str | Sequence[str] | None = None,
    band: Hashable = None,
    split: str | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """One change for each series, in the input's shape, coordinates and CRS.

    The changes are those of `find_breaks(idata, by="series")`. Every variable is a float, and
    `to_geotiff` writes the result as one GeoTIFF.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    select : {"largest", "first", "last"}, default "largest"
        Which change to take where a series has several. The largest is that by `magnitude`. A
        change of variance is the largest only where the series has no other change.
    threshold : float, default 0.5
        The least probability of a change.
    start, end : date, optional
        Take only the changes from the one date to the other, both included.
    direction : {"drop", "rise"}, optional
        Take only the changes with that sign.
    min_size : float, default 0
        Take only the changes of at least this `magnitude`, up or down, in the data's units.
    min_relative : float, default 0
        The same for `relative`, which is in sd of the series.
    kinds : str or list of str, optional
        As in `find_breaks`. By default changes of level, slope, season and coefficients, and shocks
        that stand out from those that are ordinary in the data (docs/results.md).
    band : label, optional
        For a fit with bands: one map, in which the sizes, and the choices by size and sign, are
        those of this band.
    split : str, optional
        A dimension such as "band". Each of its labels gets variables of its own, as `size_red`.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    Dataset
        A series without data is NaN in every variable. One without a change has 0 in `changes`,
        `kind`, `probability` and the sizes, and NaN in the others. The map of a lazy scene is lazy.

        - `date`: the first observation that shows the change. For dated data it counts days (or
          seconds) since 1970, and `xr.decode_cf` turns it into dates. Else it is the time label.
        - `year`: the same as a decimal year, for dated data.
        - `probability`, `size`, `sd`: the size is in the data's units, and per step for a slope.
        - `kind`: 1 level, 2 slope, 3 seasonal, 4 outlier, 5 shock, 6 variance, 7 coefficient.
        - `half_life`: the steps in which half of the change is recovered; inf if it stays.
        - `changes`: how many changes the series has that meet the conditions.
        - `magnitude`, `relative`, `duration`: as in `find_breaks`.
    """
    if select not in SELECTIONS:
        raise ValueError(f"`select` must be one of {SELECTIONS}, not {select!r}")
    fit = Fitted(idata, name)
    wanted = Wanted.of(fit, threshold, kinds, start, end, direction, min_size, min_relative)
    one = OneBand.of(fit.series.grid, band)
    changes, kinds, summarise = (
        wanted.changes,
        wanted.changes.kinds,
        partial(_choose, wanted, select),
    )
    dates, attrs = date_numbers(fit.calendar)
    blank = dict.fromkeys(dates, np.nan) | UNCHANGED
    result = fit.series.map(summarise, blank, fields=FIELDS if changes.shared else [INDEX])
    result = result if one is None else one.cut(result)
    for key in blank:
        variable = result[key].variable
        if key in dates:  # so far an index, which single precision holds exactly
            variable.data = xr.apply_ufunc(
                partial(_take, dates[key]), variable, dask="parallelized", output_dtypes=[float]
            ).data
        if key not in ("size", "sd", "magnitude"):
            variable.attrs.pop("units", None)
    result["date"].attrs.update(attrs)
    result["half_life"].attrs["units"] = result["duration"].attrs["units"] = "steps"
    result["kind"].attrs.update(flag_values=list(range(len(KINDS))), flag_meanings=" ".join(KINDS))
    # A GeoTIFF keeps only the attributes of the whole.
    result.attrs = {"select": select, "threshold": threshold, "kinds": " ".join(kinds)}
    result.attrs["kind_codes"] = ", ".join(f"{code} {kind}" for code, kind in enumerate(KINDS))
    result.attrs |= {"date_units": attrs["units"]} if attrs else {}
    return result if split is None else split_bands(result, split)


def _choose(wanted: Wanted, select: str, equation: Equation) -> Summary:
    """The variables of `break_map` for some series."""
    rows = wanted.among(wanted.changes.of(equation))
    if select == "largest":
        is_slope = is_kind(rows, "slope") & wanted.is_old
        order = [-np.abs(rows[wanted.measure]), is_slope, is_kind(rows, "variance")]
    else:
        order = [rows["date"] if select == "first" else -rows["date"]]
    return _first_of_each(rows[np.lexsort([*order, rows["series"]])], equation.fields[INDEX])


def _first_of_each(rows: Rows, index: Ints) -> Summary:
    series, first, counts = np.unique(rows["series"], return_index=True, return_counts=True)
    summary = {key: np.full(len(index), fill) for key, fill in UNCHANGED.items()}
    for key, values in summary.items():
        values[np.searchsorted(index, series)] = counts if key == "changes" else rows[key][first]
    return summary | {"year": summary["date"]}


def date_numbers(calendar: Calendar) -> tuple[dict[str, Floats], dict[str, str]]:
    """Each date as the numbers `date` and maybe `year`, and the attributes that decode `date`."""
    time = calendar.coordinate
    if time.dtype.kind != "M":
        return {"date": time.astype(float)}, {}
    unit, word = ("D", "days") if pd.DatetimeIndex(time).is_normalized else ("s", "seconds")
    first, following = (
        (time.astype("M8[Y]") + np.timedelta64(i, "Y")).astype("M8[D]") for i in (0, 1)
    )
    year = 1970 + time.astype("M8[Y]").astype(int) + (time - first) / (following - first)
    # Readers of a GeoTIFF apply its first band's units to all bands, so `date` must not be first.
    numbers = {"year": year, "date": (time - EPOCH) / pd.Timedelta(1, unit).to_timedelta64()}
    return numbers, {"units": f"{word} since {EPOCH}", "calendar": "proleptic_gregorian"}


def _take(values: Floats, index: np.ndarray) -> Floats:
    return np.append(values, np.nan)[np.nan_to_num(index, nan=-1).astype(int)]
