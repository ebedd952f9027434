"""When things changed: the probability of each event, and the table of lasting changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._format import LASTING
from pymc_cgssm.kernels.factor.system import discretise
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.intervals import Gathered, gather

INTERVAL = (0.025, 0.975)


def break_probability(idata: Any, *, name: str | None = None) -> xr.DataArray:
    """The posterior probability of each kind of event, as (time, factor, kind).

    Parameters
    ----------
    name : which `DynamicFactor`, if the model has several.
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


@dataclass(frozen=True)
class Event:
    """A lasting change. Dates are indices."""

    dates: np.ndarray
    date: int
    before: np.ndarray
    """(k,): each factor's last date before the event."""
    kind: str
    probability: float
    draws: np.ndarray
    """The draws that have a break of this kind on these dates."""
    jump: np.ndarray
    """(draws, k, moved states): the sum of those breaks."""


def describe_event(fit: Fitted, where: Gathered, kind: str | None = None) -> Event:
    """What the draws say happened there."""
    dates = np.flatnonzero(where.cells.any(axis=1))
    regime, is_inside = fit.regime[:, dates] * where.cells[dates], np.isin(dates, where.dates)
    events = {kind: np.array([False] + [k == kind for k in fit.kinds])[regime] for kind in LASTING}
    happened = {kind: found[:, is_inside].any(axis=(1, 2)) for kind, found in events.items()}
    probability = float(np.any(list(happened.values()), axis=0).mean())
    if kind is None:
        likeliest = max(happened, key=lambda kind: happened[kind].sum())
        kind = "level" if happened["level"].mean() >= probability / 2 else likeliest
    draws = np.flatnonzero(happened[kind])
    jumps = _jumps(fit, draws, dates, kind) * events[kind][draws][..., None]
    # Each date weighs in by the change it carries; one on an empty date passes it to the next.
    weight = np.sqrt(_mean_squares(fit, draws, jumps.transpose(1, 0, 2, 3))).sum(axis=1)
    observed = np.flatnonzero(fit.is_observed)
    shown = observed[np.searchsorted(observed, dates).clip(max=len(observed) - 1)]
    date = int(np.bincount(shown[is_inside], weight[is_inside] + 1e-300).argmax())
    before = np.where(where.cells.any(axis=0), where.cells.argmax(axis=0), where.dates[0]) - 1
    return Event(where.dates, date, before, kind, probability, draws, jumps.sum(axis=1))


def _jumps(fit: Fitted, draws: np.ndarray, dates: np.ndarray, kind: str) -> np.ndarray:
    """x_t - T x_{t-1} on the states that this kind moves, (draws, dates, k, moved)."""
    regimes = [1 + index for index, other in enumerate(fit.kinds) if other == kind]
    moved = np.flatnonzero(fit.structure.events[regimes].any(axis=0))
    # No parameter enters the transition of a trend or a season, so any draw's table will do.
    T, _ = discretise(fit.table[0, :1].copy(), fit.structure)
    own, cross = (array[T.gap[dates]][:, None, moved] for array in (T.own, T.cross))
    now, before = (fit.state[np.ix_(draws, index)].astype(float) for index in (dates, dates - 1))
    return now[..., moved] - own * before[..., moved] - cross * before[..., T.partner[moved]]


def _mean_squares(fit: Fitted, draws: np.ndarray, jump: np.ndarray) -> np.ndarray:
    """The mean over the series of the squared change, for jumps (..., draws, k, moved)."""
    products = fit.loading_products
    return ((products[draws % len(products)] @ jump) * jump).sum(axis=(-2, -1)).clip(min=0)


def event_sizes(fit: Fitted, event: Event) -> np.ndarray:
    """The root mean square change over the series in each of the event's draws."""
    squares = _mean_squares(fit, event.draws, event.jump)
    if event.kind == "seasonal":  # averaged over the season too, which leaves it no sign
        return np.sqrt(squares / 2)
    # The event has the sign of its mean cube: the plain mean of a local change is lost in the noise
    # of the other series. A draw has the other sign only if its whole pattern is reversed.
    products = fit.loading_products[event.draws % len(fit.loading_products)]
    jump = event.jump.sum(axis=2)
    along = np.einsum("si,sij,j->s", jump, products, jump.mean(axis=0))
    return np.where((along < 0) != (fit.mean_cube(jump.mean(axis=0)) < 0), -1, 1) * np.sqrt(squares)


def _gathered(fit: Fitted, threshold: float, factor: int | None) -> Iterator[Gathered]:
    lasting = fit.happened(*LASTING)
    if factor is None:
        yield from gather(lasting, fit.is_observed, threshold)
    else:
        for dates, cells in gather(lasting[..., [factor]], fit.is_observed, threshold):
            yield Gathered(dates, cells & (np.arange(lasting.shape[2]) == factor))


def find_events(fit: Fitted, threshold: float, factor: int | None = None) -> list[Event]:
    """The lasting changes at least as probable as the threshold, in order of date."""
    found = [describe_event(fit, where) for where in _gathered(fit, threshold, factor)]
    return sorted(found, key=lambda event: event.date)


def event_between(fit: Fitted, first: int, last: int, factor: int | None, kind: str) -> Event:
    """The event that `find_events` gives between these dates, or else all breaks between them."""
    for where in _gathered(fit, 0.0, factor):
        if (where.dates[0], where.dates[-1]) == (first, last):
            return describe_event(fit, where, kind)
    cells = np.zeros(fit.regime.shape[1:], dtype=bool)
    cells[first : last + 1, slice(None) if factor is None else factor] = True
    return describe_event(fit, Gathered(np.arange(first, last + 1), cells), kind)


def find_breaks(
    idata: Any, threshold: float = 0.5, by: str = "event", *, name: str | None = None
) -> pd.DataFrame:
    """The lasting changes, one row each, in order of time. Outliers and shocks are left out.

    Parameters
    ----------
    threshold : the least probability to report.
    by : "event" makes one row of a break in several factors at once; "factor" splits it.
    name : which `DynamicFactor`, if the model has several.

    Returns
    -------
    time : the first observation that shows the change.
    earliest, latest : the interval over which its date is uncertain, or over which it unfolds.
    kind : "level", "slope" or "seasonal".
    probability : the share of draws with a break inside the interval.
    size, size_lower, size_upper : the root mean square change over the series, in the data's units
        (per step for a slope) and signed as those that changed most; its median and 95% interval.
    """
    if by not in ("event", "factor"):
        raise ValueError(f'`by` must be "event" or "factor", not {by!r}')
    if not 0 <= threshold <= 1:
        raise ValueError(f"`threshold` is a probability, from 0 to 1, not {threshold}")
    fit = Fitted(idata, name)
    factors: list[Any] = list(range(len(fit.factor_labels))) if by == "factor" else [None]
    found = [(event, i) for i in factors for event in find_events(fit, threshold, i)]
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
    if by == "factor":
        table.insert(3, "factor", fit.factor_labels[[i for _, i in found]])
    return table
