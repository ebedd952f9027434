"""When things changed: the probability of each event, and the table of events."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._format import PASSING
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.data.saving import savable
from pymc_cgssm.events.by_series import SeriesChanges
from pymc_cgssm.events.factors import CHANGES, FAMILIES, Event, find_events
from pymc_cgssm.events.one_band import BandFit
from pymc_cgssm.events.rows import KINDS, Rows, Z
from pymc_cgssm.events.shared_change import series_of_factors
from pymc_cgssm.events.timeline import Entry, Timeline
from pymc_cgssm.results.series_probability import series_probability
from pymc_cgssm.results.statespace import breaks as state_space
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import is_state_space

__all__ = ["Event", "break_probability", "find_breaks", "find_events"]
MEASURES = "magnitude", "relative", "duration"


@savable
def break_probability(
    idata: xr.DataTree, by: str = "factor", *, band: Hashable = None, name: str | None = None
) -> xr.DataArray:
    """The posterior probability of each kind of event.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    by : {"factor", "series"}, default "factor"
        The events of the factors, or those that each series has for itself.
    band : label, optional
        With `by="series"`, give only this band: one entry for each pixel.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    DataArray
        (time, factor, kind), or (time, series, kind) with `series` as in `find_breaks`. An image's
        dimensions become coordinates along `series`. Series without data are NaN. The result for
        a large or lazy scene is lazy.
    """
    if by not in ("factor", "series"):
        raise ValueError(f'`by` must be "factor" or "series", not {by!r}')
    fit = Fitted(idata, name)
    grid = fit.series.grid
    if (one := OneBand.of(grid, band)) and by == "factor":
        raise ValueError('the factors belong to all bands, so `band` needs by="series"')
    if by == "series":
        values, kinds = series_probability(fit)
        if one:
            values, grid = values[:, one.holds(np.arange(grid.size))], grid.without_bands()
        places = series_columns(grid, np.arange(grid.size), "time", "kind", "probability")
        labels = {key: ("series", x) for key, x in places.items()}
        dims, others = ("time", "series", "kind"), {"time": fit.time, "kind": kinds}
        return xr.DataArray(values, dims=dims, name="probability").assign_coords(labels | others)
    fit.require_draws()
    kinds = list(dict.fromkeys(fit.kinds))
    values = np.zeros((*fit.regime.shape[1:], len(kinds)))
    for index, kind in enumerate(kinds):
        values[..., index] = fit.happened(kind).mean(axis=0)
    coords = {
        "time": fit.calendar.time,
        "factor": fit.factor_labels,
        "kind": kinds,
    }
    return xr.DataArray(values, coords, tuple(coords), name="probability")


def find_breaks(
    idata: xr.DataTree,
    threshold: float = 0.5,
    by: str = "event",
    *,
    kinds: str | Sequence[str] | None = None,
    min_size: float = 0.0,
    min_relative: float = 0.0,
    band: Hashable = None,
    name: str | None = None,
) -> pd.DataFrame:
    """The events, one row each, in order of time. By default, the lasting changes.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    threshold : float, default 0.5
        The least probability to report.
    by : {"event", "factor", "series"}, default "event"
        What a row stands for. An event is a change in any number of series at about one date:
        one that the factors show, or a group of the series' own changes (in an image, with at
        least four pixels at a probability of 0.99). "factor" lists each factor's breaks. "series"
        lists every change of every series, shared or its own.
    kinds : str or list of str, optional
        Which of "level", "slope", "seasonal", "coefficient", "variance", "shock" and "outlier" to
        list. By default the first five, which last.
    min_size, min_relative : float, default 0
        Leave out the changes whose `magnitude`, or whose `relative` one, is smaller, up or down.
    band : label, optional
        For a fit with bands: measure the changes in this one. With `by="series"` there is then one
        row for each change of a pixel, and `series` is its label or position without the band.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    DataFrame
        time
            The first observation that shows the change.
        earliest, latest
            The interval over which its date is uncertain, or over which it unfolds.
        kind, probability
            One of `kinds`, and the probability of a break inside the interval. For a group of
            series it is the highest among them.
        size, size_lower, size_upper
            The root mean square change over the series, in the data's units (per step for a
            slope) and signed as those that changed most: its median and 95% interval. For
            "variance" it is the change in the sd of the noise.
        half_life
            The steps in which a shock fades to half. Only if shocks or outliers are asked for.
        series_moved
            How many series the event changed, if they have dynamics of their own. The bands of a
            pixel count once.
        magnitude
            The whole change, in the data's units. For a slope it is what has built up by its end.
        relative
            The same over the sd of each series.
        duration
            The steps over which the change unfolds; 0 for a jump.

        With `by="series"`, `size` is the change in that series, and `half_life` is always there
        (inf for a step that stays). `series` is the column's label in a table, and the flat
        position in an array. An image also gets a column for each dimension. A fit with bands has a
        row for each band, and those of one change have the same number in the column `change`.

        For a `StateSpace` a row is a switch to a `regime`, or among independent regimes a date in
        any but the commonest. `kind` names the regime variable, and `size` is the signal's step.
    """
    if by not in ("event", "factor", "series"):
        raise ValueError(f'`by` must be "event", "factor" or "series", not {by!r}')
    check_threshold(threshold)
    check_least(min_size=min_size, min_relative=min_relative)
    if is_state_space(idata, name):
        if (by, kinds, min_size, min_relative, band) != ("event", None, 0, 0, None):
            raise ValueError("for a StateSpace, find_breaks takes `threshold` and `name` alone")
        return state_space.find_breaks(idata, threshold, name)
    fit = Fitted(idata, name)
    table = _table(fit, threshold, by, check_kinds(kinds), OneBand.of(fit.series.grid, band))
    is_small = (table["magnitude"].abs() < min_size) | (table["relative"].abs() < min_relative)
    return table[~is_small].reset_index(drop=True)


def _table(
    fit: Fitted, threshold: float, by: str, kinds: Sequence[str], band: OneBand | None
) -> pd.DataFrame:
    if by == "series":
        return _series_table(fit, SeriesChanges.find(fit, threshold, kinds).everywhere(fit), band)
    timeline = Timeline(fit) if by == "event" else None
    measured = fit if band is None else BandFit(fit, band, timeline)
    if timeline is None:
        fit.require_draws()
        factors = range(len(fit.factor_labels))
        found = [(event, i) for i in factors for event in find_events(fit, threshold, i, kinds)]
        found.sort(key=lambda pair: pair[0].date)
        table = event_table(measured, entries := [Entry.of(event) for event, _ in found], kinds)
        table.insert(3, "factor", fit.factor_labels[np.array([i for _, i in found], dtype=int)])
    else:
        entries = timeline.listed(threshold, kinds)
        entries = [x for x in entries if x.event is not None or timeline.series_moved(x, band)]
        table = event_table(measured, entries, kinds)
        is_told = timeline.table is not None or series_of_factors(fit) is not None
        if is_told and (fit.series_count > 1 or "own" in fit.record):
            table["series_moved"] = np.array([timeline.series_moved(x, band) for x in entries], int)
    measures = [(*_part(measured, x).magnitudes(measured), x.duration) for x in entries]
    table[list(MEASURES)] = np.reshape(measures, (-1, 3))
    return table


def _part(fit: Fitted, entry: Entry) -> Entry:
    return fit.part_of(entry) if isinstance(fit, BandFit) else entry


def event_table(fit: Fitted, entries: Sequence[Entry], kinds: Sequence[str]) -> pd.DataFrame:
    """The columns that every table of events has."""
    labels = fit.calendar.labels
    table = pd.DataFrame(
        {
            "time": labels[[entry.date for entry in entries]],
            "earliest": labels[[entry.interval[0] for entry in entries]],
            "latest": labels[[entry.interval[1] for entry in entries]],
            "kind": pd.Series([entry.kind for entry in entries], dtype=str),
            "probability": np.array([entry.probability for entry in entries]),
        }
    )
    sizes = np.reshape([_part(fit, entry).sizes(fit) for entry in entries], (-1, 3))
    table[["size", "size_lower", "size_upper"]] = sizes
    if set(kinds) & set(PASSING):
        table["half_life"] = np.array([entry.half_life for entry in entries])
    return table


def _series_table(fit: Fitted, rows: Rows, band: OneBand | None) -> pd.DataFrame:
    grid, labels = fit.series.grid, fit.calendar.labels
    if band is not None:
        rows = rows[band.holds(rows["series"])]
        rows["series"], grid = grid.pixels_of(rows["series"]), grid.without_bands()
    order = rows["date"].astype(np.int64)
    if grid.band is not None:
        pixel = grid.pixels_of(rows["series"])
        order = (order * grid.size + pixel) * len(KINDS) + rows["kind"]
    rows = rows[np.argsort(order, kind="stable")]
    table = pd.DataFrame(
        {
            "time": labels[rows["date"]],
            "earliest": labels[rows["earliest"]],
            "latest": labels[rows["latest"]],
            "kind": pd.Series(np.array(KINDS, object)[rows["kind"]], dtype=str),
            "probability": rows["probability"],
            "size": rows["size"],
            "size_lower": rows["size"] - Z * rows["sd"],
            "size_upper": rows["size"] + Z * rows["sd"],
            "half_life": rows["half_life"],
        }
        | {key: rows[key] for key in MEASURES}
    )
    if grid.band is not None:
        table["change"] = np.unique(np.sort(order), return_inverse=True)[1]
    for number, column in enumerate(series_columns(grid, rows["series"], *table, "factor").items()):
        table.insert(3 + number, *column)
    return table


def series_columns(grid: Layout, flat: np.ndarray, *taken: str) -> dict[str, np.ndarray]:
    """The labels `series` of these flat indices, and in an image their place on each dimension."""
    layout = replace(grid, kept=flat)
    if len(layout.dims) == 1:
        return {"series": layout.labels}
    layout = layout.beside("series", *taken)
    places = zip(layout.dims, np.unravel_index(flat, layout.shape), strict=True)
    return {"series": flat} | {
        dim: layout.coords[dim].values[index] if dim in layout.coords else index
        for dim, index in places
    }


def check_threshold(threshold: float) -> None:
    """Raise unless it is a probability."""
    if not 0 <= threshold <= 1:
        raise ValueError(f"`threshold` is a probability, from 0 to 1, not {threshold}")


def check_least(**limits: float) -> None:
    """Raise unless each is 0 or more."""
    for name, value in limits.items():
        if not value >= 0:
            raise ValueError(
                f"`{name}` must be 0 or more, not {value}; it holds for rises and drops"
            )


def check_kinds(kinds: str | Sequence[str] | None) -> Sequence[str]:
    """A user's choice of kinds as a list; by default the lasting ones."""
    known = [kind for family in FAMILIES for kind in family]
    wanted = CHANGES if kinds is None else [kinds] if isinstance(kinds, str) else list(kinds)
    if not wanted or not set(wanted) <= set(known):
        raise ValueError(f"`kinds` must be among {known}, not {kinds!r}")
    return wanted
