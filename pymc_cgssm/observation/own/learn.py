"""Learn the patterns and the priors from a sample of series, by turns with their changes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.observation.own import shared
from pymc_cgssm.observation.own.changes import Changes, Search, SeriesHints, search_series
from pymc_cgssm.observation.own.find import Found, Group, Learned, find
from pymc_cgssm.observation.own.neighbours import SURE
from pymc_cgssm.observation.own.patterns import LEAVE_OUT, excursions, regress_rows, weather
from pymc_cgssm.observation.own.priors import Dates, Priors
from pymc_cgssm.observation.own.shared import Shared, SharedEvent
from pymc_cgssm.observation.own.zeros import settled

ROUNDS = ((1, 0.6), (3, 0.3), (8, 0.0), (8, 0.0))
"""Each round's most patterns, and how strong a change must be beside others on its date to stay.

Many patterns would absorb the changes before these are found. And through a pattern, one series'
change casts weaker shadows on all the others.
"""
DATES_PER_PATTERN = 25
ROUGH_DATES, CLEAR_SDS = 61, 4.5
LEAST_CALM = 0.3
"""At least this share of the series shape the patterns, however many have changed."""


class Patterns(NamedTuple):
    """The weather that the series share, without its own changes."""

    values: Floats  # (n, k)
    each: Floats  # (p or 1, n, k): as each series may use them
    removed: Changes
    fit: Search


class Lesson(NamedTuple):
    """What a sample has taught."""

    learned: Learned
    patterns: Patterns
    found: Found


def learn(
    group: Group,
    dates: Dates,
    fixed: Floats,
    factors: Shared | None = None,
    rounds: Sequence[tuple[int, float]] = ROUNDS,
    most: int = 12,
    threads: int = 1,
) -> Lesson:
    """Learn from a group, given the regressors (n, q) that are known and what the sampler found."""
    (p, n), q = group.values.shape, fixed.shape[1]
    series = Priors.default(n, q)
    windows = series if len(group.neighbours.centres) > p / 16 else None
    own, chance, hints = np.zeros((p, n)), np.zeros(p), SeriesHints.join().hints
    known, found = Shared(np.zeros((n, 1)), []), None
    for turn, (count, strength) in enumerate(rounds, start=1):
        rest = group.values - own
        ridge = 1e-3 * np.mean(fixed**2, axis=0)
        rest -= regress_rows(group.weights, np.nan_to_num(rest), fixed, ridge)[0] @ fixed.T
        calm, is_last = _calm(group, rest, chance), turn == len(rounds)
        if is_last and factors and found:
            known = shared.widespread(factors, group, fixed, found.series, calm, dates.span)
        weights = (group.weights * series.date_weight)[calm]
        count = min(count, max(1, n // DATES_PER_PATTERN))
        patterns = _patterns(
            *weather(rest[calm], weights, count, p <= LEAVE_OUT), weights, dates, fixed, known, most
        )
        X = np.dstack([np.broadcast_to(fixed, (len(patterns.each), n, q)), patterns.each])
        series = series.with_patterns(q, X.shape[2] - q)
        windows = windows and windows.with_patterns(q, X.shape[2] - q)
        learned = Learned(dates, X.mean(axis=0), X, group.places, series, windows, hints, most)
        found = find(group, learned, threads, is_rough=not is_last or bool(known.events))
        series, windows = _updated(learned, found, group, calm)
        changes, chance = found.series.changes, np.zeros(p)
        own = _strongest(changes, strength, n).path(dates.shapes, p)
        np.maximum.at(chance, changes.series, changes.probability)
    learned = replace(learned, series=series, windows=windows)
    assert found is not None
    lesson = Lesson(learned, patterns, found)
    return _with_events(lesson, group, calm, known.events, threads) if known.events else lesson


def _with_events(
    lesson: Lesson, group: Group, calm: np.ndarray, events: Sequence[SharedEvent], threads: int
) -> Lesson:
    """Settle the patterns' part in the factors' events, and learn how the series share them."""
    learned, patterns, found = lesson
    removed, span, k = patterns.removed, learned.dates.span, patterns.values.shape[1]
    for event in events:
        removed = settled(removed, event, group, learned, found.series, k)
    more = replace(removed, size=removed.size - patterns.removed.size).path(learned.dates.shapes, k)
    shift = np.pad(more.T, ((0, 0), (learned.design.shape[1] - k, 0)))
    patterns = patterns._replace(values=patterns.values - more.T, removed=removed)
    learned = replace(
        learned,
        design=learned.design - shift,
        designs=learned.designs - shift,
        shared=shared.to_series(events, found.series, span, 0.1),
    )
    found = find(group, learned, threads)
    series, windows = _updated(learned, found, group, calm)
    hints = shared.to_series(events, found.series, span, 0.0)
    return Lesson(replace(learned, series=series, windows=windows, shared=hints), patterns, found)


def _updated(
    learned: Learned, found: Found, group: Group, calm: np.ndarray
) -> tuple[Priors, Priors | None]:
    """The priors of series and of windows."""
    series = learned.series.updated(found.series, calm)
    if learned.windows is None or found.windows is None:
        return series, None
    return series, learned.windows.updated(found.windows, calm[group.neighbours.centres])


def _calm(group: Group, residual: Floats, chance: Floats) -> np.ndarray:
    """The series that are to shape the patterns: those far from any change or strange spell.

    A pattern with even a trace of a patch's change would explain that change away.
    """
    if len(residual) <= LEAVE_OUT:
        return np.ones(len(residual), bool)
    touching = group.neighbours.touching
    spells = excursions(np.where(np.isnan(residual), np.nan, touching @ np.nan_to_num(residual)))
    doubt = spells / (np.median(spells) + 1e-300) + touching @ chance
    return doubt <= max(np.quantile(doubt, LEAST_CALM), 1.0)


def _patterns(
    whole: Floats,
    each: Floats,
    weights: Floats,
    dates: Dates,
    fixed: Floats,
    factors: Shared,
    most: int,
) -> Patterns:
    """Take the sure changes, and the factors' events, out of the weather."""
    (n, k), cover = whole.shape, (weights > 0).mean(axis=0)
    model = Priors.default(n, fixed.shape[1]).model(dates, fixed, most)
    weights = np.tile(cover / cover.max(), (k, 1))
    hints = shared.to_patterns(factors, whole.T, weights, fixed, dates.span)
    fit = search_series(whole.T, weights, fixed[None], model, hints)
    changes = fit.changes
    is_sure = (changes.probability >= SURE) & _stands_out(changes, whole.T)
    is_known = shared.near(factors.events, n)[changes.date] & (changes.probability >= 0.5)
    removed = changes[is_sure | is_known]
    values = whole - removed.path(dates.shapes, k).T
    values -= fixed @ np.linalg.lstsq(fixed, values, rcond=None)[0]
    return Patterns(values, each + values - whole, removed, fit)


def _stands_out(changes: Changes, patterns: Floats) -> np.ndarray:
    """Which changes are clear beside the moves around them, where those are larger than usual."""
    moves = np.abs(np.diff(patterns, prepend=patterns[:, :1]))
    around = ndimage.median_filter(moves, (1, ROUGH_DATES), mode="mirror")
    ratio = (around / (np.median(moves, axis=1, keepdims=True) + 1e-300))[
        changes.series, changes.date
    ]
    return (ratio <= 1) | (np.abs(changes.size) > CLEAR_SDS * ratio * changes.sd)


def _strongest(changes: Changes, share: float, n: int) -> Changes:
    """The probable changes that are at least this share as clear as any near their date."""
    changes = changes[changes.probability >= 0.5]
    z, strongest = np.abs(changes.size) / (changes.sd + 1e-300), np.zeros(n)
    np.maximum.at(strongest, changes.date, z)
    return changes[z >= share * ndimage.maximum_filter1d(strongest, 7)[changes.date]]
