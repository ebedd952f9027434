"""The factors' lasting events, as hints to the patterns and to every series.

Their shocks are no hints. Most are clouds or weather, and a clear one is found without help.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.series.odds import Hints
from pymc_cgssm.observation.own.changes import NEAR, Changes, Search, SeriesHints
from pymc_cgssm.observation.own.find import Group
from pymc_cgssm.observation.own.neighbours import ALIKE, SURE
from pymc_cgssm.observation.own.patterns import regress_rows
from pymc_cgssm.observation.own.priors import RAMP, STEP, size_units

SMALLEST = 0.5
"""The least that the series which share an event change on average, in units of their noise."""
SLIGHT = 0.1
"""An event that moves series or a pattern by less, in units of their noise, is no hint to them."""
IN_PATTERN = 100.0
"""The odds that a pattern has some part in an event of the factors."""
_SHAPES = {"level": [STEP, STEP - 2], "slope": [RAMP]}


class SharedEvent(NamedTuple):
    """An event of the factors. Dates are indices."""

    date: int
    first: int
    last: int
    kind: str
    probability: float
    jump: Floats
    """(k,): how far it moves each factor."""


class Shared(NamedTuple):
    """What the sampler found."""

    path: Floats
    """(n, k): the mean of the factors."""
    events: Sequence[SharedEvent]

    def effects(self, values: Floats, weights: Floats, fixed: Floats) -> Floats:
        """(event, p): how far each event moves any series (p, n), by their fit to the factors."""
        X = np.hstack([self.path - self.path.mean(axis=0), fixed])
        ridge = 1e-6 * np.mean(X**2, axis=0) + 1e-12
        loadings = regress_rows(weights, np.nan_to_num(values), X, ridge)[0]
        jumps = np.reshape([x.jump for x in self.events], (-1, self.path.shape[1]))
        return jumps @ loadings[:, : self.path.shape[1]].T


def near(events: Sequence[SharedEvent], n: int) -> np.ndarray:
    """Which of n dates lie at or near an event."""
    is_near = np.zeros(n, bool)
    for event in events:
        is_near[max(event.first - NEAR, 0) : event.last + NEAR + 1] = True
    return is_near


def widespread(
    shared: Shared, group: Group, fixed: Floats, found: Search, calm: np.ndarray, span: float
) -> Shared:
    """The events that are worth a hint: those that are neither slight nor local.

    One is local if the series' own changes explain it, and the `calm` series have no part in it.
    Where all count as calm, it is if a few series with sure changes hold nearly all of it.
    """
    effects = shared.effects(group.values, group.weights, fixed) / found.scale
    changes, unit, kept = found.changes, size_units(span), []
    changed = np.unique(changes.series[changes.probability >= SURE])
    are_few = calm.all() and len(changed) <= len(calm) / 4
    for event, squares in zip(shared.events, effects**2, strict=True):
        rows = is_part(changes, event)
        count, is_calm = changes.probability[rows], calm[changes.series[rows]]
        is_local = (count >= SURE).sum() >= 4 and count[is_calm].sum() < 0.05 * count.sum()
        is_local |= are_few and squares[changed].sum() > 0.9 * squares.sum()
        if np.sqrt(squares.mean()) >= SLIGHT * unit[_SHAPES[event.kind][0]] and not is_local:
            kept.append(event)
    return shared._replace(events=kept)


def is_part(changes: Changes, event: SharedEvent) -> np.ndarray:
    """Which changes may be the series' parts in an event."""
    is_near = (event.first - NEAR <= changes.date) & (changes.date <= event.last + NEAR)
    return is_near & ((changes.shape == RAMP) == (event.kind == "slope"))


def _stacked(rows: list[tuple[SharedEvent, int, float, float, float]]) -> Hints:
    """From each hint's event, shape, mean, sd and odds."""
    dates = np.array([row[0][:3] for row in rows], np.int64).reshape(-1, 3)
    numbers = np.array([(*row[2:], row[0].probability) for row in rows], float).reshape(-1, 4)
    return Hints(dates, np.array([row[1] for row in rows], np.int64), *numbers.T.copy())


def to_patterns(
    shared: Shared, patterns: Floats, weights: Floats, fixed: Floats, span: float
) -> SeriesHints:
    """Hints that patterns (k, n) hold their part of each event, so that it is taken out of them.

    A pattern that does not follow the factors of an event gets none. Its weather on that date would
    be taken out instead, and would then show in every series as a change.
    """
    unit, rows, series = size_units(span), [], []
    effects = np.abs(shared.effects(patterns, weights, fixed))
    for pattern, index in np.ndindex(effects.T.shape):
        event = shared.events[index]
        size = effects[index, pattern] / unit[_SHAPES[event.kind][0]]
        for shape, share in zip(_SHAPES[event.kind], (1.0, 0.1), strict=False):
            if size >= SLIGHT:
                rows += [(event, shape, 0.0, min(2 * size, 3) * unit[shape], IN_PATTERN * share)]
                series += [pattern]
    return SeriesHints(np.array(series, np.int64), _stacked(rows))


def to_series(events: Sequence[SharedEvent], found: Search, span: float, least: float) -> Hints:
    """For each event and sign: how many series share it, and by how much, as far as found.

    It is as if a share `least` more of the series had changed by their noise.
    """
    changes, p, unit, rows = found.changes, len(found.scale), size_units(span), []
    sizes = changes.size / found.scale[changes.series] / unit[changes.shape]
    for event in events:
        is_near = is_part(changes, event)
        for sign in (-1, 1):
            chosen = is_near & (sign * sizes > 0)
            weight = np.append(changes.probability[chosen], least * p + 0.5)
            magnitude = np.append(sign * sizes[chosen], 1.0)
            mean = max(np.average(magnitude, weights=weight), SMALLEST)
            usual = np.append(changes.shape[chosen], _SHAPES[event.kind][0])
            shape, share = (
                int(np.bincount(usual, weight).argmax()),
                min(weight.sum() / (p + 1), 0.9),
            )
            size = mean * unit[shape]
            rows.append((event, shape, sign * size, ALIKE * size, share / (1 - share)))
    return _stacked(rows)


def with_pattern_errors(changes: Changes, loadings: Floats, removed: Changes) -> Changes:
    """Allow for the doubt in the changes that were taken out of the patterns.

    A series with these loadings (p, k) gets a share of each as a change of its own. That share is
    no better known, and no surer, than it was in the pattern: it counts from about 2.5 sd.
    """
    borrowed, variance, doubt = np.zeros((3, len(changes)))
    for row, (date, first, last) in enumerate(removed.dates()):
        is_near = (min(first, date - NEAR) <= changes.date) & (
            changes.date <= max(last, date + NEAR)
        )
        is_near &= (changes.shape == RAMP) == (removed.shape[row] == RAMP)
        loading = np.where(is_near, loadings[changes.series, removed.series[row]], 0.0)
        borrowed += loading * removed.size[row]
        variance += (loading * removed.sd[row]) ** 2
        doubt += loading * removed.size[row] * (1 - removed.probability[row])
    is_borrowed = (np.abs(changes.size - borrowed) < 3 * changes.sd) & (borrowed != 0)
    factor = 1 - np.divide(doubt, borrowed, out=np.zeros(len(doubt)), where=is_borrowed).clip(0, 1)
    sd = np.sqrt(changes.sd**2 + variance)
    factor *= np.where(variance > 0, special.expit((changes.size / sd) ** 2 / 2 - 3), 1.0)
    cells = changes.cells * factor[:, None, None]
    probability = changes.probability * factor
    return Changes(
        changes.series, changes.date, changes.shape, probability, changes.size, sd, cells
    )
