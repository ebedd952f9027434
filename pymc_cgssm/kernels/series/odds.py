"""From the likelihood of a change's size to the posterior odds of the change."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal
from pymc_cgssm._backend.lanes import WIDE, exp_below_zero, lane_of, lane_sum, load, store
from pymc_cgssm.kernels.linalg import clear, largest_at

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
    by_date: Floats  # (dates,)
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
def new_posterior(n: int, prior: Prior, hints: Hints) -> Posterior:
    """Room for `posterior` to write in."""
    sums = np.empty((3, WIDE)), np.empty(prior.rate.shape), np.empty(len(hints.shape))
    return Posterior(n, 0.0, np.empty((n, WIDE)), np.empty(n), *sums)


@in_place
def _set_squares(squares: Floats, x: Evidence, first: int) -> float:
    """The squared z-score of each change on the dates from `first` on. Returns the largest."""
    most = largest = 0.0
    for t in range(first, first + len(squares)):
        score = load(x.score, t * WIDE)
        square = score * score / (load(x.information, t * WIDE) * x.variance)
        store(squares, (t - first) * WIDE, square)
        if x.exposure[t] > 0:
            most = max(square, most)
    for k in range(WIDE):
        largest = max(largest, lane_of(most, k))
    return largest


@inlined
def _weigh(mean: float, sd: float, estimate: float, error: float, top: float) -> tuple[float, ...]:
    """For a normal prior of the size: the Bayes factor, and the size's mean and mean square.

    `error` is the variance of the estimate, and `top` the logarithm of its likelihood.
    """
    precision, distance = 1.0 / (error + sd * sd), mean - estimate
    share = error * precision
    factor = exp_below_zero(top - 0.5 * distance * distance * precision) * math.sqrt(share)
    size = estimate + share * distance
    return factor, size, size * size + (error - error * share)


@in_place
def _set_odds(x: Evidence, prior: Prior, hints: Hints, post: Posterior) -> None:
    """Weigh each class of size, and each hint, for all shapes of a date at once.

    The cells hold the squared z-scores until then.
    """
    S, first, previous = len(prior.rate), post.first, post.first - 1
    visible, lifetime = max(FAINT, 0.8 * post.log_unit), load(prior.lifetime, 0)
    while previous > 0 and x.exposure[previous] == 0:
        previous -= 1
    for t in range(first, first + len(post.cells)):
        square = load(post.cells, (t - first) * WIDE)
        store(post.cells, (t - first) * WIDE, 0.0)
        post.by_date[t - first] = 0.0
        if x.exposure[t] == 0:
            continue
        is_hinted, before, previous = False, previous, t
        for h in range(len(hints.shape)):
            is_hinted |= hints.dates[h, 1] <= t and before < hints.dates[h, 2]
        if not (is_hinted or square > visible):
            continue
        inverse, top = 1.0 / load(x.information, t * WIDE), 0.5 * square - post.log_unit
        estimate, error = load(x.score, t * WIDE) * inverse, x.variance * inverse
        allowed = load(prior.allowed, t * WIDE)
        exposure, total, sizes, squares = allowed * min(x.exposure[t], lifetime), 0.0, 0.0, 0.0
        for i in range(S if square > visible else 0):
            mean, sd = x.scale * load(prior.mean, i * WIDE), x.scale * load(prior.sd, i * WIDE)
            odds, size, size_squared = _weigh(mean, sd, estimate, error, top)
            odds *= exposure * load(prior.rate, i * WIDE)
            _add(post.alone, i, odds)
            total, sizes, squares = total + odds, sizes + odds * size, squares + odds * size_squared
        for h in range(len(hints.shape)):
            if hints.dates[h, 1] <= t and before < hints.dates[h, 2]:
                hinted = x.scale * hints.mean[h], x.scale * hints.sd[h]
                odds, size, size_squared = _weigh(*hinted, estimate, error, top)
                odds *= hints.odds[h] * _share_of_dates(hints.dates[h], before, t) * allowed
                odds *= load(prior.alike, hints.shape[h] * WIDE)
                post.hinted[h] += lane_sum(odds)
                odds *= hints.probability[h]
                total, sizes = total + odds, sizes + odds * size
                squares += odds * size_squared
        _add(post.sizes, 0, total)
        _add(post.sizes, 1, sizes)
        _add(post.sizes, 2, squares)
        store(post.cells, (t - first) * WIDE, total)
        post.by_date[t - first] = lane_sum(total)


@in_place
def posterior(
    room: Posterior, x: Evidence, prior: Prior, hints: Hints, first: int, stop: int
) -> Posterior:
    """The odds of each change on these dates, against none, until `room` is used again."""
    cells, by_date = room.cells[: stop - first], room.by_date[: stop - first]
    for table in room.sizes, room.alone:
        for row in range(len(table)):
            store(table, row * WIDE, 0.0)
    clear(room.hinted)
    log_unit = 0.5 * _set_squares(cells, x, first)
    post = Posterior(first, log_unit, cells, by_date, room.sizes, room.alone, room.hinted)
    _set_odds(x, prior, hints, post)
    return post


@in_place
def likeliest(post: Posterior) -> tuple[int, int]:
    """The likeliest date, and the likeliest shape on it."""
    date = largest_at(post.by_date)
    return post.first + date, largest_at(post.cells[date])


@in_place
def total_odds(post: Posterior) -> float:
    """Those of all dates and shapes, and never 0."""
    return lane_sum(load(post.sizes, 0)) + 1e-300


@in_place
def best_guess(post: Posterior) -> int:
    """Among the likely dates, the one with the most odds on it and within two dates of it."""
    odds, best, date = post.by_date, -1.0, 0
    least = 0.2 * odds[largest_at(odds)]
    for t in range(len(odds)):
        if odds[t] >= least:
            near = 0.0
            for other in range(max(t - 2, 0), min(t + 3, len(odds))):
                near += odds[other] * (1.0, 0.9, 0.7)[abs(other - t)]
            if near > best:
                best, date = near, t
    return post.first + date


@in_place
def probability(post: Posterior, hints: Hints, log_factor: float) -> float:
    """The probability of the change, with all its odds times exp(log_factor).

    The series has no say in whether a hinted change happened: it has had that already, since the
    hint was made from its values or from noise like its own.
    """
    alone = hinted = expected = 0.0
    for i in range(len(post.alone)):
        alone += lane_sum(load(post.alone, i * WIDE))
    for h in range(len(post.hinted)):
        hinted += post.hinted[h]
        expected += post.hinted[h] * hints.probability[h]
    none = math.exp(min(max(-post.log_unit - log_factor, -600.0), 600.0))
    happened = expected / hinted if hinted > 0 else 0.0
    return 1 - none * (happened / (none + alone + hinted) + (1 - happened) / (none + alone))
