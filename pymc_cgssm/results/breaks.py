"""When things changed: the probability of each event, and the table of events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._format import LASTING, PASSING
from pymc_cgssm.results.by_series import SeriesChanges
from pymc_cgssm.results.events import FAMILIES, Event, event_sizes, find_events
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.rows import KINDS, Rows, Z

__all__ = ["Event", "break_probability", "find_breaks", "find_events"]

INTERVAL = (0.025, 0.975)


def break_probability(idata: xr.DataTree, *, name: str | None = None) -> xr.DataArray:
    """The posterior probability of each kind of event.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    DataArray
        (time, factor, kind).
    """
    fit = Fitted(idata, name)
    kinds = list(dict.fromkeys(fit.kinds))
    values = np.zeros((*fit.regime.shape[1:], len(kinds)))
    for index, kind in enumerate(kinds):
        values[..., index] = fit.happened(kind).mean(axis=0)
    coords = {
        "time": fit.calendar.labels.rename("time"),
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
    name: str | None = None,
) -> pd.DataFrame:
    """The events, one row each, in order of time. By default, the lasting changes.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    threshold : float, default 0.5
        The least probability to report.
    by : {"event", "factor"}, default "event"
        Whether a break in several factors at once is one row, or one for each factor.
    kinds : str or list of str, optional
        Which of "level", "slope", "seasonal", "shock" and "outlier" to list. By default the first
        three, which last.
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
            One of `kinds`, and the share of draws with a break inside the interval.
        size, size_lower, size_upper
            The root mean square change over the series, in the data's units (per step for a
            slope) and signed as those that changed most: its median and 95% interval.
        half_life
            The steps in which a shock fades to half. Only if shocks or outliers are asked for.
    """
    if by not in ("event", "factor", "series"):
        raise ValueError(f'`by` must be "event", "factor" or "series", not {by!r}')
    if not 0 <= threshold <= 1:
        raise ValueError(f"`threshold` is a probability, from 0 to 1, not {threshold}")
    kinds, fit = _check_kinds(kinds), Fitted(idata, name)
    if by == "series":
        return _series_table(fit, SeriesChanges.find(fit, threshold, kinds).everywhere(fit))
    factors = range(len(fit.factor_labels)) if by == "factor" else [None]
    found = [(event, i) for i in factors for event in find_events(fit, threshold, i, kinds)]
    found.sort(key=lambda pair: pair[0].date)
    events, labels = [event for event, _ in found], fit.calendar.labels
    sizes = [np.quantile(event_sizes(fit, event), [0.5, *INTERVAL]) for event in events]
    table = pd.DataFrame(
        {
            "time": labels[[event.date for event in events]],
            "earliest": labels[[event.dates[0] for event in events]],
            "latest": labels[[event.dates[-1] for event in events]],
            "kind": pd.Series([event.kind for event in events], dtype=str),
            "probability": np.array([event.probability for event in events]),
        }
    )
    table[["size", "size_lower", "size_upper"]] = np.reshape(sizes, (-1, 3))
    if set(kinds) & set(PASSING):
        table["half_life"] = np.array([event.half_life for event in events])
    if by == "factor":
        table.insert(3, "factor", fit.factor_labels[np.array([i for _, i in found], dtype=int)])
    return table


def _series_table(fit: Fitted, rows: Rows) -> pd.DataFrame:
    rows, labels = rows[np.argsort(rows["date"], kind="stable")], fit.calendar.labels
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
    )
    for number, column in enumerate(series_columns(fit, rows["series"], *table, "factor").items()):
        table.insert(3 + number, *column)
    return table


def series_columns(fit: Fitted, flat: np.ndarray, *taken: str) -> dict[str, np.ndarray]:
    """The labels `series` of these flat indices, and in an image their place on each dimension."""
    layout = replace(fit.series.grid, kept=flat)
    if len(layout.dims) == 1:
        return {"series": layout.labels}
    layout = layout.beside("series", *taken)
    places = zip(layout.dims, np.unravel_index(flat, layout.shape), strict=True)
    return {"series": flat} | {
        dim: layout.coords[dim].values[index] if dim in layout.coords else index
        for dim, index in places
    }


def _check_kinds(kinds: str | Sequence[str] | None) -> Sequence[str]:
    known = [kind for family in FAMILIES for kind in family]
    wanted = LASTING if kinds is None else [kinds] if isinstance(kinds, str) else list(kinds)
    if not wanted or not set(wanted) <= set(known):
        raise ValueError(f"`kinds` must be among {known}, not {kinds!r}")
    return wanted
