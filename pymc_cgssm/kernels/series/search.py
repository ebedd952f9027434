"""Find a series' changes: add the likeliest while that pays, then price each given the others."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, internal, kernel
from pymc_cgssm.kernels.series.fit import (
    Fit,
    Model,
    Series,
    evidence,
    noise_posterior,
    refit,
    share_free,
    start,
)
from pymc_cgssm.kernels.series.odds import (
    Evidence,
    Hints,
    Posterior,
    best_guess,
    likeliest,
    posterior,
    probability,
)
from pymc_cgssm.kernels.series.scan import project

LEAST = 0.02
"""Changes that are less probable are not looked into."""
PATIENCE = 2
"""The search ends after so many additions that bring no better model."""
LENIENCE = 0.25
"""The weight of a series' likelihood in choosing the noise model under which a change is sought.

A step that is not yet in the model looks like wandering, so the prior must count for more.
"""
CLEAR = 12.0
"""A series' only change needs no second look if it has these log odds."""
FIELDS = ("series", "date", "shape", "probability", "size", "sd")


class Found(NamedTuple):
    """The result for b series. The caller sets all to 0."""

    coefficients: Floats  # (b, q)
    coefficient_variance: Floats  # (b, q)
    scale: Floats  # (b,)
    noise: Floats  # (b, G): the probability of each noise model
    residual: Floats  # (b, n)
    score: Floats  # (b, n): each residual's distance from what the others predict, in sd
    changes: Floats  # (b most, FIELDS)
    cells: Floats  # (b most, 2 reach + 1, K): the probability of each date and shape
    counts: Floats  # (b most, K, S): the probability of each shape and size, where no hint helps


@internal
def _log_sum(x: Floats) -> float:
    largest, total = x[np.argmax(x)], 0.0
    for value in x:
        total += math.exp(value - largest)
    return largest + math.log(total)


@internal
def _hints_for(s: Series, m: int, e: int) -> Hints:
    """The hints that change e may use. One that fits another of the m changes better is spent."""
    h, odds = s.hints, s.hints.odds.copy()
    for i in range(len(odds)):
        nearest, least = e, np.inf
        for other in range(m):
            date = s.changes[other, 0]
            if h.dates[i, 1] - 2 <= date <= h.dates[i, 2] + 2 and abs(date - h.dates[i, 0]) < least:
                nearest, least = other, abs(date - h.dates[i, 0])
        odds[i] *= nearest == e
    return Hints(h.dates, h.shape, h.mean, h.sd, odds, h.probability)


@internal
def _without(s: Series, model: Model, fit: Fit, x: Evidence, e: int) -> tuple[Posterior, Floats]:
    """The odds around change e if it is taken out, and how far the coefficients then move."""
    column, root = s.X.shape[1] + e, fit.regression.root
    move, c = np.zeros(len(root)), len(root) - 1
    for i in range(c):
        for j in range(c):
            move[i] += root[i, j] * root[column, j]
    variance, size = move[column], fit.regression.coefficients[column]
    W = np.dot(fit.regression.whitened, move)
    score, information = project(fit.gains, model.shapes, W.reshape((len(W), 1)))
    date = s.changes[e, 0]
    first, stop = max(date - model.reach, 1), min(date + model.reach + 1, len(score))
    for t in range(first, stop):
        for k in range(score.shape[1]):
            information[t, k] = x.information[t, k] + score[t, k] ** 2 / variance
            score[t, k] = x.score[t, k] + score[t, k] * size / variance
    for i in range(c):
        move[i] *= size / variance
    alone = Evidence(score, information, x.variance, x.scale, x.exposure)
    return posterior(alone, model.prior, _hints_for(s, fit.m, e), first, stop), move


@internal
def _settle(s: Series, model: Model, m: int, g: int) -> tuple[Fit, Evidence]:
    """Fit m changes, and move each to its likeliest date and shape given the others."""
    for turn in range(2 * m + 2):
        fit = refit(s, model, m, g, 1.0)
        x, g = evidence(s, model, fit), fit.g
        best, which, place = 1.5, -1, (0, 0)
        for e in range(m):
            post = _without(s, model, fit, x, e)[0]
            date, shape, _ = likeliest(post)
            now = post.cells[s.changes[e, 0] - post.first, s.changes[e, 1]]
            gain = post.cells[date - post.first, shape] / (now + 1e-300)
            if gain > best:
                best, which, place = gain, e, (date, shape)
        if which < 0 or turn == 2 * m + 1:
            break
        s.changes[which, 0], s.changes[which, 1] = place
    return fit, x


@internal
def _log_evidence(s: Series, model: Model, fit: Fit, residual: Floats, left_out: int) -> float:
    return _log_sum(noise_posterior(s, model, residual, fit.g, fit.m, left_out, s.scales.copy()))


@internal
def _price(
    s: Series, model: Model, fit: Fit, x: Evidence, e: int, with_all: float
) -> tuple[Posterior, float]:
    """The odds of change e, and the logarithm of a factor that they lack.

    Without the change, other values would be outliers and another noise model would fit. So the
    gain of the normal likelihood is replaced by that of the heavy-tailed one, over all models.
    `with_all` is the `_log_evidence` of the fit as it stands.
    """
    post, move = _without(s, model, fit, x, e)
    regression, normal_gain = fit.regression, 0.0
    residual, shift = np.dot(regression.design, move), np.dot(regression.whitened, move)
    errors = np.dot(regression.whitened, regression.root.T[len(move) - 1].copy())
    for t in range(len(residual)):
        residual[t] += regression.residual[t]
        normal_gain += shift[t] * (errors[t] + 0.5 * shift[t]) / x.variance
    gain = with_all - _log_evidence(s, model, fit, residual, e)
    return post, gain + 0.5 * model.log_information[s.changes[e, 1], fit.g] - normal_gain


@internal
def _log_odds(post: Posterior, log_factor: float) -> float:
    return math.log(likeliest(post)[2] + 1e-300) + post.log_unit + log_factor


@internal
def _record(post: Posterior, chance: float, out: Found, row: int) -> None:
    date, total = best_guess(post), likeliest(post)[2]
    (S, K), reach = post.alone.shape, out.cells.shape[1] // 2
    share, ramps, shape = chance / (total + 1e-300), post.sizes[0, K - 1], 0
    moments = np.zeros(3)
    for k in range(K):
        if (k == K - 1) == (2 * ramps > total):  # ramps and jumps have sizes in different units
            shape = k if moments[0] == 0 or post.sizes[0, k] > post.sizes[0, shape] else shape
            for i in range(3):
                moments[i] += post.sizes[i, k]
        for i in range(S):
            out.counts[row, k, i] = share * post.alone[i, k]
        for i in range(2 * reach + 1):
            t = date - reach + i - post.first
            out.cells[row, i, k] = share * post.cells[t, k] if 0 <= t < len(post.cells) else 0.0
    size, fields = moments[1] / (moments[0] + 1e-300), out.changes[row]
    fields[1], fields[2], fields[3], fields[4] = date, shape, chance, size
    fields[5] = math.sqrt(max(moments[2] / (moments[0] + 1e-300) - size * size, 0.0))


@internal
def _propose(s: Series, model: Model, x: Evidence, m: int) -> bool:
    """Put the likeliest further change in place m. Returns whether it is worth a closer look."""
    post = posterior(x, model.prior, _hints_for(s, m, m), np.int64(1), len(s.y))
    date, shape, _ = likeliest(post)
    s.changes[m, 0], s.changes[m, 1], near = date, shape, 0.0
    for t in range(max(date - model.reach, 1), min(date + model.reach + 1, len(s.y))):
        for odds in post.cells[t - 1]:
            near += odds
    return near > 0 and math.log(near) + post.log_unit > math.log(LEAST)


@internal
def _search(s: Series, model: Model, out: Found, row: int) -> tuple[Fit, int]:
    """The series' best fit, and the number of changes that it wrote from `row` on."""
    none: int = np.int64(0)  # type: ignore[assignment]
    m = best = none  # typed, or Numba would compile each helper for the literal too
    fit = refit(s, model, none, np.argmax(model.noise.log_prior), LENIENCE)
    x, path = evidence(s, model, fit), np.zeros(model.most + 1)
    while m < model.most and m - best < PATIENCE and _propose(s, model, x, m):
        fit, x = _settle(s, model, m + 1, fit.g)
        with_all = _log_evidence(s, model, fit, fit.regression.residual, fit.m)
        post, log_factor = _price(s, model, fit, x, m, with_all)
        path[m + 1] = path[m] + _log_odds(post, log_factor)
        log_factor += path[m] - path[best]
        _record(post, probability(post, s.hints, log_factor), out, row + m)
        m += 1
        best = m if path[m] > path[best] else best
        if np.argmax(fit.log_posterior) != np.argmax(model.noise.log_prior):
            x = evidence(s, model, refit(s, model, m, fit.g, LENIENCE))
    if m == 1 and path[1] > CLEAR:
        return fit, m

    # A change is no likelier than the best model with it, against the best model without it.
    bounds, earlier = np.empty(best), 0.0
    for e in range(best):
        earlier = max(earlier, path[e])
        bounds[e] = path[best] - earlier
    kept = best
    while kept:
        fit, x = _settle(s, model, kept, fit.g)
        with_all = _log_evidence(s, model, fit, fit.regression.residual, fit.m)
        weakest, least = none, np.inf
        for e in range(kept):
            post, log_factor = _price(s, model, fit, x, e, with_all)
            log_odds = _log_odds(post, log_factor)
            log_factor += min(bounds[e] - log_odds, 0.0)
            _record(post, probability(post, s.hints, log_factor), out, row + e)
            if log_odds < least:
                weakest, least = e, log_odds
        if least >= 0:
            return fit, m
        kept -= 1  # later changes have made this one doubtful
        post, log_factor = _price(s, model, fit, x, weakest, with_all)
        _record(post, probability(post, s.hints, log_factor), out, row + kept)
        s.changes[weakest, 0], s.changes[weakest, 1] = s.changes[kept, 0], s.changes[kept, 1]
        bounds[weakest] = bounds[kept]
    return (refit(s, model, none, fit.g, 1.0) if m else fit), m


@kernel
def search(
    values: Floats, weights: Floats, X: Floats, hints: Hints, ends: Ints, model: Model, out: Found
) -> int:
    """Search b series, and return the number of changes written.

    values and weights are (b, n), and X is (b or 1, n, q). The hints of series j are those from
    ends[j] to ends[j + 1].
    """
    row: int = np.int64(0)  # type: ignore[assignment]
    for j in range(len(values)):
        part = slice(ends[j], ends[j + 1])
        own = Hints(
            hints.dates[part],
            hints.shape[part],
            hints.mean[part],
            hints.sd[part],
            hints.odds[part],
            hints.probability[part],
        )
        s = start(values[j], weights[j], X[j % len(X)], own, model)
        fit, count = _search(s, model, out, row)
        for _ in range(count):
            out.changes[row, 0] = j
            row += 1
        root, total = fit.regression.root, _log_sum(fit.log_posterior)
        out.scale[j] = s.scales[fit.g] / math.sqrt(share_free(s))
        for i in range(X.shape[2]):
            out.coefficients[j, i] = fit.regression.coefficients[i]
            for column in range(len(root) - 1):
                out.coefficient_variance[j, i] += (out.scale[j] * root[i, column]) ** 2
        for g in range(out.noise.shape[1]):
            out.noise[j, g] = math.exp(fit.log_posterior[g] - total)
        for t in range(len(s.y)):
            out.residual[j, t] = fit.regression.residual[t] if s.weight[t] > 0 else np.nan
            out.score[j, t] = s.score[t]
    return row
