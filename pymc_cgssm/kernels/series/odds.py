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
from pymc_cgssm.kernels.linalg import clear, largest_at

FAINT, OUTSHONE = -6.0, 11.0
"""Odds are not added up where a bound on their logarithm is lower, or so far below the highest."""
RULED_OUT = -50.0
"""Where the log hazard is lower, no hint counts."""
ESTIMATE, ERROR, SIZE, SQUARE = range(0, 4 * WIDE, WIDE)
"""Where each channel's part of `Posterior.work` has those of the cells at hand."""


class ChangePrior(NamedTuple):
    """Changes come in K shapes and S classes of size."""

    log_hazard: Floats  # (n, K): per step
    sizes: Floats  # (S, K): the probability of each class, given the shape
    mean: Floats  # (S, R): of the size, in units of each channel's scale
    sd: Floats  # (S, R)
    omitted: int
    """So many more directions showed nothing. Their prior is that of the last channel."""
    lifetime: Floats  # (K,): the steps for which a change stays visible
    alike: Floats  # (K, K): for a hint of each shape, the probability of each shape


class Hints(NamedTuple):
    """Changes seen elsewhere, each of which adds to a series' prior hazard on its dates."""

    dates: Ints  # (h, 3): the likeliest, the earliest and the latest
    shape: Ints
    mean: Floats
    """(h, R): of the size, in units of each channel's scale."""
    sd: Floats
    odds: Floats
    """That the series shares the change, if it happened."""
    probability: Floats
    """That it happened."""


class ChangeLikelihood(NamedTuple):
    """What the R channels of a pixel say about one more change."""

    score: Floats  # (R, n, K)
    information: Floats  # (R, n, K)
    variance: Floats
    """(R,): of the noise. The size's estimate has the variance `variance / information`."""
    scale: Floats  # (R,)
    exposure: Floats
    """(n,): the time since the last value; 0 for the first, the last and missing ones."""


class Posterior(NamedTuple):
    """The odds of a change on the dates from `first` on, each over exp(log_unit)."""

    first: int
    log_unit: float
    cells: Floats  # (dates, K)
    by_date: Floats  # (dates,)
    sizes: Floats  # (1 + 2 R, K): the odds by shape, and their sums with each size and its square
    alone: Floats  # (S, K): the part that needs no hint
    hinted: Floats  # (h,)
    work: Floats  # (R, 4, WIDE)


@inlined
def _add(table: Floats, at: int, values: float) -> None:
    store(table, at, load(table, at) + values)


@inlined
def _share_of_dates(dates: Ints, previous: int, t: int) -> float:
    """How much of a hint lies on the dates after `previous` and up to t."""
    date, first, last = dates[0], dates[1], dates[2]
    inside = max(min(t, last) - max(previous + 1, first) + 1, 0)
    return 0.5 * (previous < date <= t) + 0.5 * inside / (last - first + 1)


@internal
def new_posterior(n: int, prior: ChangePrior, hints: Hints) -> Posterior:
    """Room for `posterior` to write in."""
    K, R = len(prior.lifetime), prior.mean.shape[1]
    sums = np.empty((1 + 2 * R, K)), np.empty(prior.sizes.shape), np.empty(len(hints.shape))
    return Posterior(n, 0.0, np.empty((n, K)), np.empty(n), *sums, np.empty((R, 4, WIDE)))


@in_place
def set_bounds(bounds: Floats, x: ChangeLikelihood, prior: ChangePrior, first: int) -> float:
    """Set the log odds of each change from date `first` on, at its best size. Returns the most."""
    most, largest, K = RULED_OUT, RULED_OUT, bounds.shape[1]
    size = len(x.exposure) * K
    for t in range(first, first + len(bounds)):
        for at in range(t * K, (t + 1) * K, WIDE):
            bound = 0.0
            for c, variance in enumerate(x.variance):
                score = load(x.score, c * size + at) * (1.0 * (x.exposure[t] > 0))
                bound += 0.5 * score * score / (load(x.information, c * size + at) * variance)
            bound = if_positive(load(prior.log_hazard, at) + 700.0, bound, 0.0 * bound)
            bound += load(prior.log_hazard, at) + RULED_OUT * (x.exposure[t] == 0)
            store(bounds, at - first * K, bound)
            most = max(bound, most)
    for k in range(WIDE):
        largest = max(largest, lane_of(most, k))
    return largest


@inlined
def _weigh(
    work: Floats, mean: Floats, sd: Floats, scale: Floats, omitted: int, top: float
) -> float:
    """For a normal prior of the sizes: the Bayes factor. Sets each one's mean and mean square.

    ERROR is the variance of the ESTIMATE, and `top` the logarithm of all estimates' likelihood.
    """
    share = shares = 1.0
    for c in range(len(scale)):
        estimate, error = load(work[c], ESTIMATE), load(work[c], ERROR)
        precision, distance = 1.0 / (error + (scale[c] * sd[c]) ** 2), scale[c] * mean[c] - estimate
        share, top = error * precision, top - 0.5 * distance * distance * precision
        shares, size = shares * share, estimate + share * distance
        store(work[c], SIZE, size)
        store(work[c], SQUARE, size * size + (error - error * share))
    for _ in range(omitted):
        shares *= share
    return exp_below_zero(top) * math.sqrt(shares)


@inlined
def _add_sizes(post: Posterior, k: int, odds: float) -> None:
    for c in range(len(post.work)):
        _add(post.sizes[1 + 2 * c], k, odds * load(post.work[c], SIZE))
        _add(post.sizes[2 + 2 * c], k, odds * load(post.work[c], SQUARE))


@inlined
def _set_cells(
    x: ChangeLikelihood,
    prior: ChangePrior,
    hints: Hints,
    post: Posterior,
    before: int,
    t: int,
    k: int,
) -> None:
    """Weigh each class of size, and each hint, for WIDE shapes of date t.

    Their cells hold the bounds until then. `before` is the date of the last value.
    """
    (S, K), at = prior.sizes.shape, t * len(prior.lifetime) + k
    bound, log_hazard = load(post.cells, at - post.first * K), load(prior.log_hazard, at)
    for c, variance in enumerate(x.variance):
        inverse = 1.0 / load(x.information[c], at)
        store(post.work[c], ESTIMATE, load(x.score[c], at) * inverse)
        store(post.work[c], ERROR, variance * inverse)
    exposure, top, total = min(x.exposure[t], load(prior.lifetime, k)), bound - post.log_unit, 0.0
    for i in range(S if bound > max(FAINT, post.log_unit - OUTSHONE) else 0):
        odds = _weigh(post.work, prior.mean[i], prior.sd[i], x.scale, prior.omitted, top)
        odds *= exposure * load(prior.sizes, i * K + k)
        _add(post.alone, i * K + k, odds)
        _add_sizes(post, k, odds)
        total += odds
    top -= max(log_hazard, RULED_OUT)
    for h in range(len(hints.shape)):
        alike = load(prior.alike, hints.shape[h] * K + k)
        if hints.dates[h, 1] <= t and before < hints.dates[h, 2] and alike > 0.0:
            odds = _weigh(post.work, hints.mean[h], hints.sd[h], x.scale, prior.omitted, top)
            odds *= hints.odds[h] * _share_of_dates(hints.dates[h], before, t)
            odds *= if_positive(log_hazard - RULED_OUT, alike, 0.0 * alike)
            post.hinted[h] += lane_sum(odds)
            odds *= hints.probability[h]
            _add_sizes(post, k, odds)
            total += odds
    _add(post.sizes, k, total)
    store(post.cells, at - post.first * K, total)
    post.by_date[t - post.first] += lane_sum(total)


@in_place
def posterior(
    room: Posterior, x: ChangeLikelihood, prior: ChangePrior, hints: Hints, first: int, stop: int
) -> Posterior:
    """The odds of each change on these dates, against none, until `room` is used again."""
    cells, by_date, K = room.cells[: stop - first], room.by_date[: stop - first], len(prior.alike)
    for table in room.sizes, room.alone:
        for at in range(0, table.size, WIDE):
            store(table, at, 0.0)
    clear(room.hinted)
    clear(by_date)
    log_unit = max(set_bounds(cells, x, prior, first), 0.0)
    sums = room.sizes, room.alone, room.hinted, room.work
    post = Posterior(first, log_unit, cells, by_date, *sums)
    before, visible = first - 1, max(FAINT, log_unit - OUTSHONE)
    while before > 0 and x.exposure[before] == 0:
        before -= 1
    for t in range(first, stop):
        is_seen, is_hinted = x.exposure[t] > 0, False
        for h in range(len(hints.shape)):
            is_hinted |= is_seen and hints.dates[h, 1] <= t and before < hints.dates[h, 2]
        for k in range(0, K, WIDE):
            if is_hinted or load(cells, (t - first) * K + k) > visible:
                _set_cells(x, prior, hints, post, before, t, k)
            else:
                store(cells, (t - first) * K + k, 0.0)
        before = t if is_seen else before
    return post


@in_place
def likeliest(post: Posterior) -> tuple[int, int]:
    """The likeliest date, and the likeliest shape on it."""
    date = largest_at(post.by_date)
    return post.first + date, largest_at(post.cells[date])


@in_place
def total_odds(post: Posterior) -> float:
    """Those of all dates and shapes, and never 0."""
    total = 1e-300
    for odds in post.sizes[0]:
        total += odds
    return total


@in_place
def probability(post: Posterior, hints: Hints, log_factor: float) -> float:
    """The probability of the change, with all its odds times exp(log_factor).

    The series has no say in whether a hinted change happened: it has had that already, since the
    hint was made from its values or from noise like its own.
    """
    alone = hinted = expected = 0.0
    for at in range(0, post.alone.size, WIDE):
        alone += lane_sum(load(post.alone, at))
    for h in range(len(post.hinted)):
        hinted += post.hinted[h]
        expected += post.hinted[h] * hints.probability[h]
    none = math.exp(min(max(-post.log_unit - log_factor, -600.0), 600.0))
    happened = expected / hinted if hinted > 0 else 0.0
    return 1 - none * (happened / (none + alone + hinted) + (1 - happened) / (none + alone))
