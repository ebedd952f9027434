"""One dated change for each series, as a map."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.labels import Label
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events.by_series import SeriesChanges
from pymc_cgssm.events.rows import KINDS, Rows, is_kind
from pymc_cgssm.events.shared_change import FIELDS
from pymc_cgssm.patterns.weather import RECURRENT
from pymc_cgssm.results.breaks import check_kinds, check_least, check_threshold
from pymc_cgssm.results.change import split_bands
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData

SELECTIONS = ("largest", "first", "last")
DISTURBANCES, SLOW = ("level", "slope", "shock"), 0.05
"""The kinds mapped by default; and in formats 1 and 2, the share of the record that the half-life
of a shock must reach for that."""
SINCE_FORMAT_4 = ("seasonal", "coefficient")
"""The further kinds that are mapped by default."""
SLOW_SHOCK = 12.0
"""Where shocks recur, a series' rare ones are mapped if their half-life is so many steps."""
SIGNS = {None: 0, "drop": -1, "rise": 1}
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

    The changes are those of `find_breaks(idata, by="series")`. Every variable is a float, so
    `.rio.to_raster` writes the result as one GeoTIFF.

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
    if direction not in SIGNS:
        raise ValueError(f'`direction` must be "drop", "rise" or None, not {direction!r}')
    if not min_size >= 0:
        raise ValueError(
            f'`min_size` must be 0 or more, not {min_size}; for drops add direction="drop"'
        )
    check_threshold(threshold)
    check_least(min_relative=min_relative)
    fit, is_default = Fitted(idata, name), kinds is None
    one = OneBand.of(fit.series.grid, band)
    default = DISTURBANCES + SINCE_FORMAT_4 * (fit.record["version"] > 3)
    kinds = default if is_default else check_kinds(kinds)
    changes, window = SeriesChanges.find(fit, threshold, kinds), _window(fit.calendar, start, end)
    is_old = fit.record["version"] < 3  # such a fit keeps the map that it had
    briefest = _briefest_shocks(fit) if is_default else np.zeros((2, len(window)))
    least = min_size, min_relative
    summarise = _Selection(changes, select, SIGNS[direction], *least, window, briefest, is_old)
    dates, attrs = _date_numbers(fit.calendar)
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


def _window(calendar: Calendar, start: Label | None, end: Label | None) -> np.ndarray:
    """Which dates lie from start to end. Text such as "2020" stands for its whole period."""
    is_inside, clock = np.zeros(len(calendar), bool), calendar.clock
    labels = calendar.labels if calendar.labels.is_monotonic_increasing else None
    is_text = calendar.labels.inferred_type == "string"
    if calendar.is_ordinal:  # the clock counts the labels
        start, end = (None if x is None else calendar.locate(x) for x in (start, end))
    try:
        is_inside[(clock if is_text or labels is None else labels).slice_indexer(start, end)] = True
    except (TypeError, ValueError, KeyError):
        first, last = (None if x is None else calendar.locate(x) for x in (start, end))
        is_inside[first : None if last is None else last + 1] = True
    if not is_inside.any():
        raise ValueError(
            f"no date lies between start={start!r} and end={end!r}; the record runs "
            f"{calendar.describe()}"
        )
    return is_inside


def _briefest_shocks(fit: Fitted) -> Floats:
    """The least half-life of a shock on the default map, for a drop and a rise on each date."""
    briefest = np.full((2, len(fit.calendar)), SLOW_SHOCK)
    if fit.record["version"] < 3:
        briefest[:] = SLOW * (fit.calendar.position[-1] + 1)
    elif fit.search is None:
        briefest[:] = 1.0
    else:
        for sign, first, last in fit.search.record["disturbances"]:
            briefest[int(sign > 0), first : last + 1] = 1.0
    return briefest


@dataclass(frozen=True, eq=False)
class _Selection:
    """The variables of `break_map` for some series."""

    changes: SeriesChanges
    select: str
    sign: int
    min_size: float
    min_relative: float
    is_inside: np.ndarray
    briefest: Floats
    is_old: bool

    def __call__(self, equation: Equation) -> Summary:
        rows, measure = self.changes.of(equation), "size" if self.is_old else "magnitude"
        is_rise = 1 * (rows["size"] > 0)
        briefest = self.briefest[is_rise, rows["date"]]
        way = np.unique(2 * rows["series"] + is_rise, return_inverse=True)[1]
        recurs = np.bincount(way, is_kind(rows, "shock"))[way] >= RECURRENT
        is_ordinary = (rows["half_life"] < briefest) | (recurs & (briefest > 1) & (not self.is_old))
        rows = rows[~(is_kind(rows, "shock") & is_ordinary)]
        rows = rows[self.is_inside[rows["date"]] & (self.sign * rows["magnitude"] >= 0)]
        rows = rows[np.abs(rows[measure]) >= self.min_size]
        rows = rows[~(np.abs(rows["relative"]) < self.min_relative)]
        if self.select == "largest":
            is_slope = is_kind(rows, "slope") & self.is_old
            order = [-np.abs(rows[measure]), is_slope, is_kind(rows, "variance")]
        else:
            order = [rows["date"] if self.select == "first" else -rows["date"]]
        return _first_of_each(rows[np.lexsort([*order, rows["series"]])], equation.fields[INDEX])


def _first_of_each(rows: Rows, index: Ints) -> Summary:
    series, first, counts = np.unique(rows["series"], return_index=True, return_counts=True)
    summary = {key: np.full(len(index), fill) for key, fill in UNCHANGED.items()}
    for key, values in summary.items():
        values[np.searchsorted(index, series)] = counts if key == "changes" else rows[key][first]
    return summary | {"year": summary["date"]}


def _date_numbers(calendar: Calendar) -> tuple[dict[str, Floats], dict[str, str]]:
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
