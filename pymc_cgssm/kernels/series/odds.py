"""From the likelihood of a change's size to the posterior odds of the change."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm._backend.lanes import (
    WIDE,
    exp_below_zero,
    if_positive,
    lane_of,
    lane_sum,
    load,
    store,
)

FAINT = 3.0
"""A date on which all squared z-scores are smaller has no odds worth adding up."""


class Prior(NamedTuple):
    """Changes come at a steady rate, in K shapes and S classes of size."""

    rate: Floats  # (S, K): per step
    mean: Floats  # (S, K): of the size, in units of the series' scale
    sd: Floats  # (S, K)
    lifetime: Floats  # (K,): the steps for which a change stays visible
    allowed: Floats  # (n, K): 0 where the user has ruled a change out, else 1
    alike: Floats  # (K, K): for a hint of each shape, the probability of each shape


class Hints(NamedTuple):
    """Changes seen elsewhere, which a series may share. The first axis runs over them."""

    dates: Ints  # (h, 3): the likeliest, the earliest and the latest
    shape: Ints
    mean: Floats
    """Of the size, in units of the series' scale."""
    sd: Floats
    odds: Floats
    """That the series shares the change, if it happened."""
    probability: Floats
    """That it happened."""


class Evidence(NamedTuple):
    """What a series says about one more change."""

    score: Floats  # (n, K)
    information: Floats  # (n, K)
    variance: float
    """Of the noise: the size's estimate has the variance `variance / information`."""
    scale: float
    exposure: Floats
    """(n,): the time since the last value; 0 for the first, the last and missing ones."""


class Posterior(NamedTuple):
    """The odds of a change on the dates from `first` on, each over exp(log_unit)."""

    first: int
    log_unit: float
    cells: Floats  # (dates, K)
    sizes: Floats  # (3, K): the odds by shape, and their sums with the size and its square
    alone: Floats  # (S, K): the part that needs no hint
    hinted: Floats  # (h,)


@inlined
def _add(table: Floats, row: int, values: float) -> None:
    store(table, row * WIDE, load(table, row * WIDE) + values)


@inlined
def _share_of_dates(dates: Ints, previous: int, t: int) -> float:
    """How much of a hint lies on the dates after `previous` and up to t."""
    date, first, last = dates[0], dates[1], dates[2]
    inside = max(min(t, last) - max(previous + 1, first) + 1, 0)
    return 0.5 * (previous < date <= t) + 0.5 * inside / (last - first + 1)


@internal
def _squares(x: Evidence, first: int, stop: int) -> tuple[Floats, float]:
    """The squared z-score of each change on these dates, and the largest."""
    squares, most, largest = np.empty((stop - first, WIDE)), 0.0, 0.0
    for t in range(first, stop):
        score = load(x.score, t * WIDE)
        square = score * score / (load(x.information, t * WIDE) * x.variance)
        store(squares, (t - first) * WIDE, square)
        if x.exposure[t] > 0:
            most = if_positive(square - most, square, most)
    for k in range(WIDE):
        largest = max(largest, lane_of(most, k))
    return squares, largest


@in_place
def _add_odds(x: Evidence, prior: Prior, hints: Hints, squares: Floats, post: Posterior) -> None:
    """Weigh each class of size, and each hint, for all shapes of a date at once."""
    S, first, previous = len(prior.rate), post.first, post.first - 1
    visible, lifetime = max(FAINT, 0.8 * post.log_unit), load(prior.lifetime, 0)
    while previous > 0 and x.exposure[previous] == 0:
        previous -= 1
    for t in range(first, first + len(squares)):
        if x.exposure[t] == 0:
            continue
        row, total = (t - first) * WIDE, 0.0
        square, inverse = load(squares, row), 1.0 / load(x.information, t * WIDE)
        estimate, error = load(x.score, t * WIDE) * inverse, x.variance * inverse
        for i in range(0 if square > visible else S, S + len(hints.shape)):
            if i < S:
                weight = if_positive(lifetime - x.exposure[t], x.exposure[t], lifetime)
                weight *= load(prior.rate, i * WIDE)
                mean, sd = load(prior.mean, i * WIDE), load(prior.sd, i * WIDE)
            elif hints.dates[i - S, 1] <= t and previous < hints.dates[i - S, 2]:
                weight = hints.odds[i - S] * _share_of_dates(hints.dates[i - S], previous, t)
                weight *= load(prior.alike, hints.shape[i - S] * WIDE)
                mean, sd = hints.mean[i - S], hints.sd[i - S]
            else:
                continue
            precision, distance = 1.0 / (error + (x.scale * sd) * (x.scale * sd)), x.scale * mean
            share, distance = error * precision, distance - estimate
            odds = exp_below_zero(0.5 * (square - distance * distance * precision) - post.log_unit)
            odds *= weight * load(prior.allowed, t * WIDE) * math.sqrt(share)
            if i < S:
                _add(post.alone, i, odds)
            else:
                post.hinted[i - S] += lane_sum(odds)
                odds *= hints.probability[i - S]
            size, total = estimate + share * distance, total + odds
            _add(post.sizes, 0, odds)
            _add(post.sizes, 1, odds * size)
            _add(post.sizes, 2, odds * (size * size + error * (1.0 - share)))
        store(post.cells, row, total)
        previous = t


@internal
def posterior(x: Evidence, prior: Prior, hints: Hints, first: int, stop: int) -> Posterior:
    """The odds of each change on these dates, against none."""
    squares, largest = _squares(x, first, stop)
    cells, sizes, alone = np.zeros(squares.shape), np.zeros((3, WIDE)), np.zeros(prior.rate.shape)
    post = Posterior(first, 0.5 * largest, cells, sizes, alone, np.zeros(len(hints.shape)))
    _add_odds(x, prior, hints, squares, post)
    return post


@internal
def likeliest(post: Posterior) -> tuple[int, int, float]:
    """The likeliest date, the likeliest shape on it, and the odds of all dates and shapes."""
    best, date, shape, total = -1.0, 0, 0, 0.0
    for t in range(len(post.cells)):
        odds = 0.0
        for k in range(post.cells.shape[1]):
            odds += post.cells[t, k]
        total += odds
        if odds > best:
            best, date = odds, t
    for k in range(post.cells.shape[1]):
        shape = k if post.cells[date, k] > post.cells[date, shape] else shape
    return post.first + date, shape, total


@internal
def best_guess(post: Posterior) -> int:
    """Among the likely dates, the one with the most odds on it and within two dates of it."""
    odds, best, date = np.zeros(len(post.cells) + 4), -1.0, 0
    for t in range(len(post.cells)):
        for value in post.cells[t]:
            odds[t + 2] += value
    least = 0.2 * odds[np.argmax(odds)]
    for t in range(len(post.cells)):
        near = odds[t + 2] + 0.9 * (odds[t + 1] + odds[t + 3]) + 0.7 * (odds[t] + odds[t + 4])
        if odds[t + 2] >= least and near > best:
            best, date = near, t
    return post.first + date


@internal
def probability(post: Posterior, hints: Hints, log_factor: float) -> float:
    """The probability of the change, with all its odds times exp(log_factor).

    The series has no say in whether a hinted change happened: it has had that already, since the
    hint was made from its values or from noise like its own.
    """
    alone = hinted = expected = 0.0
    for odds in post.alone.ravel():
        alone += odds
    for h in range(len(post.hinted)):
        hinted += post.hinted[h]
        expected += post.hinted[h] * hints.probability[h]
    none = math.exp(min(max(-post.log_unit - log_factor, -600.0), 600.0))
    happened = expected / hinted if hinted > 0 else 0.0
    return 1 - none * (happened / (none + alone + hinted) + (1 - happened) / (none + alone))
