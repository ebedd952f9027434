"""An event: the breaks that the draws put on some dates, and the change that they add up to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_cgssm._format import LASTING, OF_PATTERN, PASSING
from pymc_cgssm.events.intervals import ALIGNED, LIKELY, Gathered, Jumps, gather
from pymc_cgssm.events.rate_change import RateChange
from pymc_cgssm.events.variance_breaks import change_in_moves, turn_jumps
from pymc_cgssm.kernels.factor.system import DAMPING, FREQUENCY, LEVEL, ROLE, SEEN, discretise
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.volatility import VARIANCE, change_in_sd, variance_jumps

FAMILIES = (LASTING, VARIANCE, PASSING)
"""Kinds of one family are rival accounts of one event, and their probabilities are pooled."""
CHANGES = LASTING + VARIANCE
"""The kinds that last, in the mean or in the noise."""


@dataclass(frozen=True, eq=False)
class Event:
    """A lasting change, a shock or an outlier. Dates are indices."""

    dates: np.ndarray
    date: int
    before: np.ndarray
    """(k,): each factor's last date before the event."""
    kind: str
    probability: float
    draws: np.ndarray
    """The draws that have a break of this kind on these dates."""
    jump: np.ndarray
    """(draws, k, parts): the sum of those breaks. The first part is the change in the mean. A
    season and a regression have more, and the squares of all add up to the change's mean square."""
    half_life: float = np.nan
    """The steps in which a shock fades to half its size."""
    sd_change: np.ndarray | None = None
    """(draws,): the size of a change of variance. `jump` is then the change in the sd of each
    factor's moves, and 0 for a change in the noise."""
    duration: float = 0.0
    """For a change of slope, the steps until the next one, or until the end."""


def find_events(
    fit: Fitted, threshold: float, factor: int | None = None, kinds: Sequence[str] = LASTING
) -> list[Event]:
    """The events of these kinds that are at least as probable as the threshold, by date."""
    if not fit.has_draws:
        return []
    found = [
        _describe(fit, where, family)
        for family in FAMILIES
        if set(family) & set(kinds) & set(fit.kinds)
        for where in _gathered(fit, min(threshold, LIKELY), factor, family)
    ]
    if "variance" in kinds and fit.family is None:  # the variance of counts follows their mean
        found += _variance_events(fit, threshold, factor)
    found = _join_onsets(fit, sorted(found, key=lambda event: event.date))
    bends = [x.date for x in found if x.kind == "slope" and x.probability >= LIKELY]
    found = [_until_next(fit, event, bends) if event.kind == "slope" else event for event in found]
    return [event for event in found if event.kind in kinds and event.probability >= threshold]


def _until_next(fit: Fitted, bend: Event, others: list[int]) -> Event:
    end = min([date for date in others if date > bend.date], default=len(fit.calendar) - 1)
    return replace(bend, duration=max(float(np.ptp(fit.calendar.position[[bend.date, end]])), 1.0))


def _variance_events(fit: Fitted, threshold: float, factor: int | None) -> list[Event]:
    """The lasting changes in the noise, and in the size of the factors' moves."""
    k, events = len(fit.factor_labels), []
    for of_noise, jumps in enumerate([turn_jumps(fit, factor), variance_jumps(fit, factor)]):
        jumps[:, 0] = 0
        mean = Jumps(jumps.mean(axis=0), np.ones(jumps.shape[1], dtype=bool))
        found = gather(jumps != 0, fit.is_observed, threshold, mean) if jumps.any() else ()
        for dates, cells in found:
            inside = jumps[:, dates] * cells[dates]
            draws = np.flatnonzero(inside.any(axis=(1, 2)))
            date = _likeliest(fit, dates, np.abs(inside).sum(axis=(0, 2)))
            jump = np.zeros((len(draws), k, 1))
            if of_noise:
                sizes = change_in_sd(fit, draws, cells)
            else:
                jump[..., 0] = change_in_moves(fit, draws, cells)
                sizes = np.sqrt(_mean_squares(fit, draws, jump)) * np.sign(jump.sum(axis=(1, 2)))
            before, chance = np.full(k, dates[0] - 1), len(draws) / len(jumps)
            events += [Event(dates, date, before, "variance", chance, draws, jump, np.nan, sizes)]
    return events


def _likeliest(fit: Fitted, dates: np.ndarray, weight: np.ndarray) -> int:
    """The observed date of most weight. An empty date passes its weight to the next."""
    observed = np.flatnonzero(fit.is_observed)
    shown = observed[np.searchsorted(observed, dates).clip(max=len(observed) - 1)]
    return int(np.bincount(shown, weight + 1e-300).argmax())


def _join_onsets(fit: Fitted, events: list[Event]) -> list[Event]:
    """Make one shock of an outlier and the shock, in the same direction, on the next date.

    The draws often explain a deep shock so, because outliers may be larger than shocks.
    """
    place, products = np.cumsum(fit.is_observed), fit.loading_products.mean(axis=0)
    likely = [event for event in events if event.probability >= LIKELY]
    shocks = {place[event.date]: event for event in likely if event.kind == "shock"}
    joined: dict[Event, Event | None] = {}
    for onset in (event for event in likely if event.kind == "outlier"):
        if tail := shocks.get(place[onset.date] + 1):
            u, v = (event.jump.mean(axis=0)[:, 0] for event in (onset, tail))
            if u @ products @ v > ALIGNED * np.sqrt((u @ products @ u) * (v @ products @ v)):
                dates = np.union1d(onset.dates, tail.dates)
                joined[onset] = replace(onset, dates=dates, kind="shock", half_life=tail.half_life)
                joined[tail] = None
    return [kept for event in events if (kept := joined.get(event, event))]


def event_between(fit: Fitted, first: int, last: int, factor: int | None, kind: str) -> Event:
    """The event that `find_events` gives between these dates, or else all breaks between them."""
    family = next(family for family in FAMILIES if kind in family)
    for event in find_events(fit, LIKELY, factor, [kind]) if kind == "shock" else ():
        if (event.dates[0], event.dates[-1]) == (first, last):
            return event
    for where in _gathered(fit, 0.0, factor, family):
        if (where.dates[0], where.dates[-1]) == (first, last):
            return _describe(fit, where, family, kind)
    cells = np.zeros(fit.regime.shape[1:], dtype=bool)
    cells[first : last + 1, slice(None) if factor is None else factor] = True
    return _describe(fit, Gathered(np.arange(first, last + 1), cells), family, kind)


def _gathered(
    fit: Fitted, threshold: float, factor: int | None, family: Sequence[str]
) -> Iterator[Gathered]:
    k = len(fit.factor_labels)
    chosen = np.ones(k, dtype=bool) if factor is None else np.arange(k) == factor
    has_break = fit.happened(*family)[..., chosen]
    jumps = _mean_jumps(fit, has_break, chosen) if family == LASTING else None
    for dates, cells in gather(has_break, fit.is_observed, threshold, jumps):
        yield Gathered(dates, cells & chosen)


def _mean_jumps(fit: Fitted, has_break: np.ndarray, chosen: np.ndarray) -> Jumps:
    """What the lasting breaks (S, n, chosen) of the chosen factors do at each date."""
    # A direction needs few draws, and the states of all would double a large fit in memory.
    draws = np.arange(0, len(has_break), 1 + len(has_break) // 200)
    dates = np.flatnonzero(has_break[draws].any(axis=(0, 2)))
    mean = np.zeros(fit.regime.shape[1:])
    for kind in set(LASTING) & set(fit.kinds):
        parts = _parts(fit, draws, dates, kind).mean(axis=0)
        mean[dates] += parts[..., int(kind in OF_PATTERN) :].sum(axis=-1) * chosen
    values, vectors = np.linalg.eigh(fit.loading_products.mean(axis=0))
    levels = fit.happened("level")[..., chosen].sum(axis=(0, 2))
    is_level = 2 * levels > has_break.sum(axis=(0, 2))
    return Jumps(mean @ vectors * np.sqrt(values.clip(min=0)), is_level)


def _describe(
    fit: Fitted, where: Gathered, family: Sequence[str], kind: str | None = None
) -> Event:
    """What the draws say happened there."""
    dates = np.flatnonzero(where.cells.any(axis=1))
    regime, is_inside = fit.regime[:, dates] * where.cells[dates], np.isin(dates, where.dates)
    happened = {
        other: np.isin(regime[:, is_inside], _regimes(fit, other)).any(axis=(1, 2))
        for other in family
    }
    probability = float(np.any(list(happened.values()), axis=0).mean())
    if kind is None:
        likeliest = max(happened, key=lambda kind: happened[kind].sum())
        is_level = "level" in family and happened["level"].mean() >= probability / 2
        rivals = [x for x in OF_PATTERN if x in family and happened[x].mean() >= probability / 2]
        rivals = ["level"] * bool(is_level) + rivals or [likeliest]
        kind = rivals[0]
        if len(rivals) > 1:
            kind = max(rivals, key=lambda x: _own_squares(fit, happened[x], where.cells, x))
    draws, cells = np.flatnonzero(happened[kind]), where.cells[dates][..., None]
    jumps, half_life = _parts(fit, draws, dates, kind) * cells, np.nan
    if kind == "shock":
        half_life = _half_life(fit, draws, (_jumps(fit, draws, dates, kind) * cells).sum(axis=1))
    # Each date weighs in by the change it carries.
    weight = np.sqrt(_mean_squares(fit, draws, jumps.transpose(1, 0, 2, 3))).sum(axis=1)
    date = _likeliest(fit, dates[is_inside], weight[is_inside])
    before = np.where(where.cells.any(axis=0), where.cells.argmax(axis=0), where.dates[0]) - 1
    return Event(where.dates, date, before, kind, probability, draws, jumps.sum(axis=1), half_life)


def _own_squares(fit: Fitted, happened: np.ndarray, cells: np.ndarray, kind: str) -> float:
    """The mean square of what one kind changes in the cells, apart from a pattern's mean."""
    draws, dates = np.flatnonzero(happened), np.flatnonzero(cells.any(axis=1))
    jump = (_parts(fit, draws, dates, kind) * cells[dates][..., None]).sum(axis=1)
    return _mean_squares(fit, draws, jump[..., int(kind in OF_PATTERN) :]).sum() / len(happened)


def _regimes(fit: Fitted, kind: str) -> list[int]:
    """Those of this kind. One of another kind that moves the level too is also a level break."""
    states, events, *_ = fit.structure
    is_level = events[:, states[:, ROLE] == LEVEL].any(axis=1) & (kind == "level")
    return [r for r, other in enumerate(fit.kinds, start=1) if other == kind or is_level[r]]


def _moved(fit: Fitted, kind: str) -> np.ndarray:
    """The states that events of this kind move, with the level counted for its own kind alone."""
    states, events, *_ = fit.structure
    is_moved = events[1:][np.array(fit.kinds) == kind].any(axis=0)
    return np.flatnonzero(is_moved & ((states[:, ROLE] != LEVEL) | (kind not in OF_PATTERN)))


def _parts(fit: Fitted, draws: np.ndarray, dates: np.ndarray, kind: str) -> np.ndarray:
    """The jumps of one kind as the parts of `Event.jump`: (draws, dates, k, parts)."""
    jumps = _jumps(fit, draws, dates, kind)
    if kind not in OF_PATTERN:
        return jumps.sum(axis=-1, keepdims=True)
    mean, moved = _parts(fit, draws, dates, "level"), _moved(fit, kind)
    if kind == "coefficient":
        X = fit.structure.Z[:, moved]
        mean += jumps @ X.mean(axis=0)[:, None]
        waves = jumps @ np.linalg.qr((X - X.mean(axis=0)) / np.sqrt(len(X)), "r").T
    else:
        # Turned back to position 0, jumps on different dates add up.
        states, position = fit.structure.states[moved], fit.calendar.position
        frequency = fit.table[0, 0, states[states[:, SEEN] == 1, FREQUENCY]]
        turn = np.exp(1j * np.outer(position[dates], frequency))[:, None]
        wave = (jumps[..., ::2] + 1j * jumps[..., 1::2]) * turn
        # At two dates per cycle the sine is never seen, and the cosine is always at its peak.
        has_sine = np.abs(np.sin(np.outer(position, frequency))).max(axis=0) > 1e-6
        cosine, sine = wave.real / np.sqrt(1 + has_sine), wave.imag * has_sine / np.sqrt(2)
        waves = np.concatenate([cosine, sine], axis=-1)
    return np.concatenate([mean, waves], axis=-1)


def _jumps(fit: Fitted, draws: np.ndarray, dates: np.ndarray, kind: str) -> np.ndarray:
    """x_t - T x_{t-1} where there is an event of this kind, else 0: (draws, dates, k, moved)."""
    structure, moved, (k, d) = fit.structure, _moved(fit, kind), fit.state.shape[2:]
    # Only a cycle has parameters in its transition. For the others any draw's table will do.
    table = fit.table[draws if kind == "shock" else [0]]
    used, gap = np.unique(structure.gap[dates], return_inverse=True)
    at_dates = structure._replace(gap=np.zeros(1, dtype=np.int64), spans=structure.spans[used])
    T, _ = discretise(np.ascontiguousarray(table.reshape(len(table) * k, -1)), at_dates)
    own, cross = (
        x.reshape(len(used), len(table), k, d)[..., moved][gap].swapaxes(0, 1)
        for x in (T.own, T.cross)
    )
    now, before = (fit.state[np.ix_(draws, index)] for index in (dates, dates - 1))
    jumps = now[..., moved] - own * before[..., moved] - cross * before[..., T.partner[moved]]
    is_kind = np.isin(np.arange(len(structure.events)), _regimes(fit, kind))
    moves = is_kind[:, None] & (structure.events[:, moved] != 0)
    return jumps * moves[fit.regime[np.ix_(draws, dates)]]


def _half_life(fit: Fitted, draws: np.ndarray, jump: np.ndarray) -> float:
    """The median half-life of a shock (draws, k, moved). Cycles count by the change they carry."""
    damping = np.abs(fit.table[draws][..., fit.structure.states[_moved(fit, "shock"), DAMPING]])
    scale = np.einsum("sii->si", fit.loading_products)[draws % len(fit.loading_products)]
    weight = scale[..., None] * jump**2 + 1e-300
    mean = np.average(damping, axis=(1, 2), weights=weight)
    return float(np.median(np.log(0.5) / np.log(mean.clip(min=1e-300))))


def _mean_squares(fit: Fitted, draws: np.ndarray, jump: np.ndarray) -> np.ndarray:
    """The mean over the series of the squared change, for jumps (..., draws, k, moved)."""
    products = fit.loading_products
    return ((products[draws % len(products)] @ jump) * jump).sum(axis=(-2, -1)).clip(min=0)


def sign_of_mean(fit: Fitted, event: Event) -> float:
    """-1 if a change of season or of coefficients lowers the mean, else 1."""
    is_drop = event.kind in OF_PATTERN and fit.mean_cube(event.jump[..., 0].mean(axis=0)) < 0
    return -1.0 if is_drop else 1.0


def event_sizes(fit: Fitted, event: Event) -> np.ndarray:
    """The root mean square change over the series in each of the event's draws."""
    if event.sd_change is not None:
        return event.sd_change
    if rates := RateChange.of(fit, event.draws, event.before):
        sizes = rates.sizes(fit.measured(), event.jump)
        mean = sizes.mean(axis=1)
        sign = np.where((mean @ sizes < 0) != ((mean**3).sum() < 0), -1, 1)
        return sign * np.sqrt((sizes**2).mean(axis=0))
    squares = _mean_squares(fit, event.draws, event.jump)
    if event.kind in OF_PATTERN:  # averaged over the dates too, which leaves it no sign
        return np.sqrt(squares)
    # The event has the sign of its mean cube: the plain mean of a local change is lost in the noise
    # of the other series. A draw has the other sign only if its whole pattern is reversed.
    products = fit.loading_products[event.draws % len(fit.loading_products)]
    jump = event.jump.sum(axis=2)
    along = np.einsum("si,sij,j->s", jump, products, jump.mean(axis=0))
    return np.where((along < 0) != (fit.mean_cube(jump.mean(axis=0)) < 0), -1, 1) * np.sqrt(squares)
