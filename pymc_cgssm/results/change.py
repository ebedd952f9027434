"""Where, and by how much, an event changed the series, and how far they have recovered."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.labels import Label
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events.factors import Event
from pymc_cgssm.events.groups import ByDate
from pymc_cgssm.events.rows import Rows, new_rows
from pymc_cgssm.events.shared_change import FIELDS, Loaded, SharedChange, load_events
from pymc_cgssm.events.table import ChangeTable
from pymc_cgssm.events.timeline import Entry, Timeline
from pymc_cgssm.results.lookup import When, choose_event
from pymc_cgssm.results.members import Members, rows_after
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData

LEAST_SDS = 2.0
"""A share recovered is given where the change is at least this many sd."""
STEP_SD = "search_step_sd"
"""The field with the standard error with which a step in a series would be seen."""
SEEN_SDS = 4.0
"""A series' own search finds about half of the steps of so many standard errors."""


def change_map(
    idata: InferenceData,
    time: When,
    *,
    recovered_by: Label | None = None,
    loading_error: bool = True,
    band: Hashable = None,
    split: str | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """The size of one event in every series, in the input's shape, coordinates and CRS.

    Where the series have changes of their own, as `cg.fit` gives them, each series' size is that of
    its own change near the event's date, times its probability. So a series that did not change
    maps to no change. Otherwise the event reaches the series through the loadings, as does a shared
    event that is too faint to be seen in most single series.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    time : Series or date
        A row of `find_breaks` with any `by`, or a date within five observed dates of an event.
    recovered_by : date, optional
        A later date, by which to measure the recovery from a level break.
    loading_error : bool
        Fixed loadings such as EOFs are estimates from the same noisy data, and `sd` allows for
        that. Pass False if yours are known. It has no effect on sampled loadings, on the series'
        own changes, or with no more series than factors.
    band : label, optional
        For a fit with bands: the map of this one alone.
    split : str, optional
        A dimension such as "band". Each of its labels gets variables of its own, as `size_red`, so
        that rioxarray's `.rio.to_raster` can write the result. `to_geotiff` does not need this.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    Dataset
        Series without data are NaN. Constant series have a size, sd and probability of 0. The map
        of a lazy scene is lazy too.

        - `size`, `sd`: the change in the data's units, given that the event happened. It is per
          step for a slope, the root mean square over the season for a seasonal break, and the
          change in the noise's sd for a change of variance.
        - `probability`: that the event happened and moved the series in the direction of `size`.
        - `remaining`, `remaining_sd`: with `recovered_by`, the trend then less that before.
        - `recovered`: 1 - remaining / size. NaN where there is no clear change to recover from.
    """
    timeline = Timeline(Fitted(idata, name))
    one = OneBand.of(timeline.fit.series.grid, band)
    result = map_event(timeline, *choose_event(timeline, time), recovered_by, loading_error, one)
    return result if split is None else split_bands(result, split)


def map_event(
    timeline: Timeline,
    entry: Entry,
    factor: int | None = None,
    recovered_by: Label | None = None,
    loading_error: bool = True,
    band: OneBand | None = None,
) -> xr.Dataset:
    """`change_map` for an event that is chosen already."""
    fit, event = timeline.fit, entry.event
    attrs: dict[str, str | float] = {
        "time": fit.calendar.describe(entry.date),
        "kind": entry.kind,
        "event_probability": entry.probability,
    }
    is_loaded = factor is not None or timeline.needs_loadings(entry)
    table = timeline.table if factor is None else None
    own = _Members(table, entry.anchor, timeline.rivals(entry.anchor), timeline.place)
    members, shared, drift = timeline.members(entry.anchor), None, None
    recovers = recovered_by is not None
    faint = 0.0 if is_loaded or event is None else _faintness(fit, entry, members)
    if event is not None and (is_loaded or faint or (recovers and entry.kind == "level")):
        if not (found := load_events(fit, [event], loading_error)):
            raise ValueError("none of the draws that have loadings has this event; sample longer")
        shared = found[0]
    constant = dict.fromkeys(("size", "sd", "probability"), 0.0)
    if recovers:
        later = _later_date(fit, entry, recovered_by, is_loaded)
        attrs["recovered_by"] = fit.calendar.describe(later)
        constant |= {"remaining": 0.0, "remaining_sd": 0.0, "recovered": np.nan}
        if event is not None and shared is not None:
            drift = _trend_since(fit, event, factor, later, less_jump=not is_loaded)
        if factor is None and (is_loaded or shared is None):
            own = own._replace(position=fit.calendar.position, later=later)

    # The standard error of a change of slope in mid-record, beside that of a step.
    per_step = np.sqrt(12) / (fit.calendar.position[-1] + 1) if entry.kind == "slope" else 1.0
    has_floor = not is_loaded and fit.search is not None
    fields = [*(FIELDS if shared else [INDEX]), *[STEP_SD] * has_floor]
    summarise = _Summary(own, per_step, shared, is_loaded, faint, drift, recovers)
    result = fit.series.map(summarise, constant, fields=fields)
    result = result if band is None else band.cut(result)
    result.attrs = attrs
    for key in constant:
        if key in ("probability", "recovered"):
            result[key].attrs.pop("units", None)
        elif entry.kind == "slope" and "units" in result[key].attrs:
            result[key].attrs["units"] += " per step"
    return result


def _faintness(fit: Fitted, entry: Entry, members: Rows) -> float:
    """1 if the own changes hold under a quarter of an event's sum of squares, and 0 from 3/4 on."""
    whole = fit.series_count * entry.sizes(fit)[0] ** 2
    return float(np.clip(1.5 - 2 * members["probability"] @ members["size"] ** 2 / whole, 0, 1))


class _Members(NamedTuple):
    """Reads an event's rows from the table, for some series at a time."""

    table: ChangeTable | None
    anchor: Rows
    rivals: Rows
    place: Ints
    position: Floats | None = None
    later: int = 0

    def of(self, index: Ints) -> Members:
        rows = self.table.of_kinds(self.table.kinds, index=index) if self.table else new_rows(0)
        members = ByDate(rows, self.place).members(self.anchor, self.rivals)
        if self.position is None:
            return Members.of(members)
        after = rows_after(rows, members, self.anchor["date"].item(), self.later)
        return Members.of(members, after, self.position, self.later)


@dataclass(frozen=True, eq=False)
class _Summary:
    """The variables of `change_map` for some series."""

    own: _Members
    per_step: float
    shared: Loaded | None
    is_loaded: bool
    """Whether the factors' event adds to the own changes. If not, they hold it already."""
    faint: float
    """How far the factors then stand in for the own changes that may have been missed."""
    drift: Floats | None
    """The factors' part in what remains, at the event's draws."""
    recovers: bool

    def __call__(self, equation: Equation) -> Summary:
        index = equation.fields[INDEX]
        unseen_sd = self.per_step * equation.fields.get(STEP_SD, np.zeros(1))
        size, variance, P, remaining, spread = self.own.of(index).at(index, unseen_sd)
        if self.shared is not None and self.faint:
            loaded = self.shared.summary(equation)
            guess = loaded["size"]
            weight = self.faint * (1 - P) * special.ndtr(SEEN_SDS - np.abs(guess) / unseen_sd)
            more = weight * (loaded["sd"] ** 2 - unseen_sd**2 + (1 - weight) * guess**2)
            size, remaining = size + weight * guess, remaining + weight * guess
            variance, spread, P = variance + more, spread + more, P + weight * loaded["probability"]
        if isinstance(self.shared, SharedChange) and self.drift is not None:
            drift, sd = self.shared.load(equation, self.drift)
            share = 1.0 if self.is_loaded else P
            remaining = remaining + share * drift
            spread = spread + share * (sd**2 + (1 - share) * drift**2)
        if self.shared is not None and self.is_loaded:
            loaded = self.shared.summary(equation)
            size, variance = size + loaded["size"], variance + loaded["sd"] ** 2
            P = np.maximum(P, loaded["probability"])
        summary = {"size": size, "sd": np.sqrt(variance), "probability": P}
        if self.recovers:
            is_clear = (size != 0) & (np.abs(size) >= LEAST_SDS * summary["sd"])
            summary |= {"remaining": remaining, "remaining_sd": np.sqrt(spread)}
            summary["recovered"] = 1 - remaining / np.where(is_clear, size, np.nan)
        return summary


def _trend_since(
    fit: Fitted, event: Event, factor: int | None, later: int, less_jump: bool
) -> Floats:
    """The factors' trend at a later date less that before the event, (draws, k, 1)."""
    is_usable = np.isin(event.draws, fit.series.draws)
    trend = fit.path("trend")[event.draws[is_usable]]
    change = trend[:, later] - trend[:, event.before, np.arange(len(event.before))]
    if factor is not None:
        change *= np.arange(change.shape[1]) == factor
    return change[..., None] - less_jump * event.jump[is_usable]


def split_bands(result: xr.Dataset, dim: str) -> xr.Dataset:
    """The same with a variable for each label along a dimension."""
    if dim not in result.dims:
        raise ValueError(f"`split` must be one of the dimensions {list(result.dims)}, not {dim!r}")
    if len(set(labels := result[dim].values.astype(str))) < len(labels):
        raise ValueError(f"`split` needs distinct labels along {dim!r}, and these repeat")
    parts = [(key, i, label) for key in result for i, label in enumerate(labels)]
    variables = {f"{key}_{label}": result[key].variable[{dim: i}] for key, i, label in parts}
    return result.drop_dims(dim).assign(variables)


def _later_date(fit: Fitted, entry: Entry, label: Label | None, is_loaded: bool) -> int:
    if entry.kind != "level" and (is_loaded or entry.kind != "shock"):
        raise ValueError(f"`recovered_by` applies to a level break, and this is a {entry.kind} one")
    later = fit.calendar.locate(label)
    if later < entry.date:
        raise ValueError(
            f"`recovered_by` must not be before the event at {fit.calendar.describe(entry.date)}, "
            f"but is {fit.calendar.describe(later)}"
        )
    return later
