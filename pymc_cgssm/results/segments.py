"""Each series as a table of the stretches between its changes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Selection
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events import shared_change
from pymc_cgssm.events.rows import KINDS, Rows
from pymc_cgssm.results import series_fit
from pymc_cgssm.results.break_map import date_numbers
from pymc_cgssm.results.breaks import series_columns
from pymc_cgssm.results.recovery import recovery_times
from pymc_cgssm.results.series_fit import SeriesFit
from pymc_cgssm.results.wanted import Wanted
from pymc_cgssm.saved.columns import look_up
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData
from pymc_cgssm.search.shapes import PASSING

BATCH_VALUES = 2**20
Table = dict[str, np.ndarray]


def segments(
    idata: InferenceData,
    series: Selection = None,
    *,
    threshold: float = 0.5,
    kinds: str | Sequence[str] | None = None,
    band: Hashable = None,
    name: str | None = None,
) -> pd.DataFrame:
    """One row for each stretch of a series between its changes.

    A gradual change of more than eight steps is a segment of its own, and so is a recovery, up to
    nine tenths. All values describe the series without short-lived weather and clouds, as
    `predict(weather=False)` gives it.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result of `fit`.
    series : label, int, mapping or list, optional
        As in `predict`. By default all that were fitted.
    threshold, kinds
        Which changes count, as in `break_map`.
    band : label, optional
        For a fit with bands: only this one. `series` then stands for pixels.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    DataFrame
        In order of series and date. Times are in years, or in steps if the data have no dates;
        `attrs["time_unit"]` says which.

        series
            As in `find_breaks(by="series")`, with a column for each dimension of an image.
        start, end
            The segment's first and last date.
        level, slope
            The mean of the trend, and its least-squares slope.
        start_value, end_value
            The ends of that straight line.
        amplitude, phase
            Those of the season's first harmonic. The phase is when it peaks, as a fraction of the
            calendar year; or of any other period, counted from the record's first date.
        kind, probability, magnitude
            Those of the change that begins the segment. They and the next columns are missing
            for a series' first segment, and for one that follows a gradual change or a recovery.
        before, after
            The trend on the last date before that change, and where the change is complete.
        recovery_50, recovery_90
            The time from then until half, and nine tenths, of a change of level is made up; inf
            if it never is. Each has a 95% interval, in columns that end in `_lower` and `_upper`.
    """
    fit = Fitted(idata, name)
    grid, calendar = fit.series.grid, fit.calendar
    one, wanted = OneBand.of(grid, band), Wanted.of(fit, threshold, kinds)
    segmenter = _Segmenter(fit, SeriesFit.required(fit, "`segments`"), wanted)
    choice = series if one is None or series is None else grid.as_choice(one.find(series))
    if choice is None or wanted.changes.shared:
        equation = fit.series.read([*series_fit.FIELDS, *shared_change.FIELDS])
        equation = equation.of_series(fit.layout.select(choice))
    else:  # so that only these series are read
        equation = fit.series.choose(choice, series_fit.FIELDS)[0]
    index, order = np.unique(equation.fields[INDEX], return_index=True)
    order = order if one is None else order[one.holds(index)]
    if not len(order):
        raise ValueError(f"the band {band!r} is empty or constant, so it was not fitted")
    batches = np.array_split(order, 1 + len(order) * len(calendar) // BATCH_VALUES)
    parts = [segmenter(equation.of_series(batch)) for batch in batches]
    columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    flat = columns.pop("series")
    if one is not None:
        flat, grid = grid.pixels_of(flat), grid.without_bands()
    columns |= {key: calendar.labels[columns[key]] for key in ("start", "end")}
    columns["kind"] = np.array([*KINDS, None], object)[columns["kind"]]
    table = pd.DataFrame(series_columns(grid, flat, *columns) | columns)
    table.attrs["time_unit"] = "year" if calendar.spacing.per_year else "step"
    return table


@dataclass(frozen=True, eq=False)
class _Segmenter:
    fit: Fitted
    searched: SeriesFit
    wanted: Wanted

    def __call__(self, equation: Equation) -> Table:
        """The columns for some series, whose index increases. Dates and kinds are numbers."""
        fit, index = self.fit, equation.fields[INDEX]
        position, per_year = fit.calendar.position, fit.calendar.spacing.per_year or 1.0
        rows = self.wanted.among(self.wanted.changes.of(equation))
        rows = rows[np.lexsort([-rows["probability"], rows["date"], rows["series"]])]
        rows = rows[np.unique(rows[["series", "date"]], return_index=True)[1]]
        peak, recovery = recovery_times(self.searched.search, rows, position, fit.observed_place)
        own, complete = np.searchsorted(index, rows["series"]), np.searchsorted(position, peak)
        complete = complete.clip(max=len(position) - 1)

        ends = [np.where(rows["duration"] > PASSING, peak, np.nan), peak + recovery["recovery_90"]]
        is_first = _first_dates(rows, own, ends, position, len(index))
        (series, start), number = (
            np.nonzero(is_first),
            is_first.cumsum().reshape(is_first.shape) - 1,
        )
        end = np.bincount(number.ravel()) + start - 1
        trend, coefficients = self.searched.clear_trend(equation)
        level, centre, slope = _lines(trend, position, number)
        table = {"series": index[series], "start": start, "end": end, "level": level}
        table["slope"] = slope * per_year
        for key, date in ("start_value", start), ("end_value", end):
            table[key] = level + np.nan_to_num(slope) * (position[date] - centre)
        table |= self._seasons(index[series], (start + end) // 2, coefficients[series])

        changes = {key: rows[key] for key in ("kind", "probability", "magnitude")}
        changes["before"] = trend[own, (rows["date"] - 1).clip(min=0)]
        changes["after"] = trend[own, complete]
        for key, values in (changes | {key: x / per_year for key, x in recovery.items()}).items():
            table[key] = np.full(len(start), -1 if key == "kind" else np.nan)
            table[key][number[own, rows["date"]]] = values
        return table

    def _seasons(self, series: Ints, date: Ints, coefficients: Floats) -> Table:
        """Those that hold on these dates, given each one's coefficients before any regime."""
        search = self.searched.search
        if not (frequencies := search.record["frequencies"]):
            return {"amplitude": np.zeros(len(date)), "phase": np.full(len(date), np.nan)}
        if search.regimes is not None:
            regimes = search.regimes.read(np.unique(series))
            j, i = look_up(regimes["series"], series)
            has_begun = regimes["date"][j] <= date[i]
            np.add.at(coefficients, i[has_begun], regimes["coefficients"][j[has_begun]])
        lowest = int(np.argmin(frequencies))
        period, wave = 2 * np.pi / frequencies[lowest], coefficients[:, 2 + 2 * lowest :].T
        turn = np.arctan2(wave[1], wave[0]) / (2 * np.pi) + _year_part(self.fit.calendar, period)
        return {"amplitude": np.hypot(wave[0], wave[1]), "phase": turn % 1}


def _first_dates(rows: Rows, own: Ints, ends: list[Floats], position: Floats, p: int) -> np.ndarray:
    """(p, n): where segments begin. That is at changes, and after their `ends` if calm follows."""
    is_first = np.zeros((p, len(position)), bool)
    is_first[:, 0] = is_first[own, rows["date"]] = True
    following = np.where(np.diff(own, append=-1) == 0, np.roll(rows["date"], -1), -1)
    for end in ends:
        is_calm = position[following] - end > PASSING
        is_first[own[is_calm], np.searchsorted(position, end[is_calm], "right")] = True
    return is_first


def _lines(trend: Floats, position: Floats, number: Ints) -> tuple[Floats, Floats, Floats]:
    """For each segment: the means of the trend (p, n) and of the position, and the slope."""

    def mean(values: Floats) -> Floats:
        return np.bincount(number.ravel(), np.broadcast_to(values, number.shape).ravel()) / count

    count = np.bincount(number.ravel())
    offset = position - (centre := mean(position))[number]
    return mean(trend), centre, mean(trend * offset) / np.where(count > 1, mean(offset**2), np.nan)


def _year_part(calendar: Calendar, period: float) -> float:
    """The first date as a fraction of its year, if the period is a year; otherwise 0."""
    if not np.isclose(period, calendar.spacing.per_year or 0, rtol=0.01):
        return 0.0
    numbers = date_numbers(calendar)[0]
    return numbers.get("year", numbers["date"])[0] % 1
