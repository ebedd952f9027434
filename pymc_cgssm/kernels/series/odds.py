"""From the likelihood of a change's size to the posterior odds of the change."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, inlined, internal
from pymc_cgssm._backend.lanes import WIDE, if_positive, lane_of, load, store

FAINT = 3.0
"""A change whose squared z-score is smaller has no odds worth adding up."""


class Prior(NamedTuple):
    """Changes come at a steady rate, in K shapes and S classes of size."""

    rate: Floats  # (K, S): per step
    mean: Floats  # (K, S): of the size, in units of the series' scale
    sd: Floats  # (K, S)
    lifetime: Floats  # (K,): the steps for which a change stays visible
    allowed: Floats  # (n, K): 0 where the user has ruled a change out, else 1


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
    alone: Floats  # (K, S): the part that needs no hint
    hinted: Floats  # (h,)


@inlined
def _weigh(estimate: float, error: float, mean: float, sd: float) -> tuple[float, float, float]:
    """The Bayes factor over exp(z² / 2) of a normal prior, and the size's mean and variance."""
    share = error / (error + sd * sd)
    factor = math.sqrt(share) * math.exp(-0.5 * (estimate - mean) ** 2 * share / error)
    return factor, estimate + share * (mean - estimate), error * (1 - share)


@inlined
def _hint_weight(hints: Hints, h: int, previous: int, t: int, k: int, K: int) -> float:
    """The prior odds under a hint of shape k, on a date after `previous` and up to t."""
    date, first, last, shape = (
        hints.dates[h, 0],
        hints.dates[h, 1],
        hints.dates[h, 2],
        hints.shape[h],
    )
    inside = min(t, last) - max(previous + 1, first) + 1
    if inside <= 0 or abs(k - shape) > 1 or (k == K - 1) != (shape == K - 1):
        return 0.0
    by_date = 0.5 * (previous < date <= t) + 0.5 * inside / (last - first + 1)
    has_twin = (0 < shape < K - 1) + (shape < K - 2)
    return hints.odds[h] * by_date * (1 - 0.25 * has_twin if k == shape else 0.25)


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


@internal
def posterior(x: Evidence, prior: Prior, hints: Hints, first: int, stop: int) -> Posterior:
    """The odds of each change on these dates, against none."""
    (K, S), (squares, largest) = prior.rate.shape, _squares(x, first, stop)
    visible = max(FAINT, 0.4 * largest)
    cells, sizes = np.zeros((stop - first, K)), np.zeros((3, K))
    alone, hinted, previous = np.zeros((K, S)), np.zeros(len(hints.shape)), first - 1
    while previous > 0 and x.exposure[previous] == 0:
        previous -= 1
    for t in range(first, stop):
        if x.exposure[t] == 0:
            continue
        is_hinted = False
        for h in range(len(hinted)):
            is_hinted |= hints.dates[h, 1] <= t and previous < hints.dates[h, 2]
        for k in range(K if is_hinted or load(squares, (t - first) * WIDE) > visible else 0):
            square = squares[t - first, k]
            if square < largest - 50:
                continue
            is_visible = square > visible
            if not (is_visible or is_hinted):
                continue
            estimate, error = x.score[t, k] / x.information[t, k], x.variance / x.information[t, k]
            height = prior.allowed[t, k] * math.exp(0.5 * (square - largest))
            for i in range(0 if is_visible else S, S + len(hinted) * is_hinted):
                if i < S:
                    weight = prior.rate[k, i] * min(x.exposure[t], prior.lifetime[k])
                    mean, sd = x.scale * prior.mean[k, i], x.scale * prior.sd[k, i]
                else:
                    weight = _hint_weight(hints, i - S, previous, t, k, K)
                    mean, sd = x.scale * hints.mean[i - S], x.scale * hints.sd[i - S]
                if weight == 0 or (estimate - mean) ** 2 > 25 * (error + sd * sd):
                    continue
                factor, size, variance = _weigh(estimate, error, mean, sd)
                odds = weight * factor * height
                if i < S:
                    alone[k, i] += odds
                else:
                    hinted[i - S] += odds
                    odds *= hints.probability[i - S]
                cells[t - first, k] += odds
                sizes[0, k] += odds
                sizes[1, k] += odds * size
                sizes[2, k] += odds * (size * size + variance)
        previous = t
    return Posterior(first, 0.5 * largest, cells, sizes, alone, hinted)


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
