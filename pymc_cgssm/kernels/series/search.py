"""Find a series' changes: add the likeliest while that pays, then price each given the others."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, internal, kernel
from pymc_cgssm.kernels.series.noise import (
    Gains,
    NoiseGrid,
    kalman_gains,
    log_likelihoods,
    reweigh,
)
from pymc_cgssm.kernels.series.odds import (
    Evidence,
    Hints,
    Posterior,
    Prior,
    best_guess,
    likeliest,
    posterior,
    probability,
)
from pymc_cgssm.kernels.series.scan import Regression, Shapes, project, regress, scan, with_changes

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
FLAT = 1e-10
"""The prior precision of a change's size while others are sought."""
WANDERS = 0.9
"""A noise model wanders if its AR part has more memory."""
FIELDS = ("series", "date", "shape", "probability", "size", "sd")


class Model(NamedTuple):
    """All that the series have in common."""

    shapes: Shapes
    noise: NoiseGrid
    prior: Prior
    variance: Floats  # (q,): of the coefficients, in units of the series' scale
    freedom: Floats  # (q,): of their Student priors
    log_information: Floats  # (K, G): what each noise model lets a series say of each shape
    log_volume: Floats  # (G,): of the coefficients' posterior under each noise model
    position: Floats  # (n,)
    reach: int
    """A change's probability is that of the dates this near to the likeliest."""
    most: int
    """The most changes in one series."""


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


class _Series(NamedTuple):
    """One series, and the working values of its search."""

    y: Floats
    X: Floats
    weight: Floats
    exposure: Floats
    floor: float
    hints: Hints
    changes: Ints  # (most, 2): date and shape
    extra: Floats  # (n,): the variance that outliers add
    score: Floats  # (n,)
    scales: Floats  # (G,)
    precision: Floats  # (q + most,)


class _Fit(NamedTuple):
    """A series' fit with its first m changes."""

    m: int
    regression: Regression
    gains: Gains
    g: int
    log_posterior: Floats  # (G,)


@internal
def _log_sum(x: Floats) -> float:
    largest, total = x[np.argmax(x)], 0.0
    for value in x:
        total += math.exp(value - largest)
    return largest + math.log(total)


@internal
def _share_free(s: _Series) -> float:
    """The share of the values that the regression leaves to the noise."""
    return max(1 - s.X.shape[1] / np.count_nonzero(s.weight), 0.25)


@internal
def _levelled(s: _Series, model: Model, residual: Floats, m: int, left_out: int) -> Floats:
    """The residual with the constant, the line and the changes fitted again under white noise."""
    changes, count = np.empty((m, 2), np.int64), 0
    for e in range(m):
        if e != left_out:
            changes[count, 0], changes[count, 1] = s.changes[e, 0], s.changes[e, 1]
            count += 1
    precision = np.full(2 + count, FLAT)
    precision[1] = s.precision[1]
    design = with_changes(s.X, np.int64(2), residual, model.shapes, changes[:count])
    gains = kalman_gains(model.noise, np.argmin(model.noise.stationary), s.weight, s.extra)
    return regress(design, gains, precision).residual


@internal
def _noise_posterior(
    s: _Series, model: Model, residual: Floats, g: int, m: int, left_out: int, scales: Floats
) -> Floats:
    """The log posterior (G,) of the noise models, for the residual of a fit under model g.

    The coefficients and the changes' sizes are integrated out by Laplace's method. A fit under a
    model that wanders leaves levels far from where the others would put them, so it is redone.
    """
    result = log_likelihoods(model.noise, residual, s.weight, s.floor, scales)
    if model.noise.memory[-1, g] > WANDERS:  # the last gap is one step
        others, levelled = scales.copy(), _levelled(s, model, residual, m, left_out)
        better = log_likelihoods(model.noise, levelled, s.weight, s.floor, others)
        for i in range(len(result)):
            if better[i] > result[i]:
                result[i], scales[i] = better[i], others[i]
    lost = (1 - _share_free(s)) * np.count_nonzero(s.weight)
    for i in range(len(result)):
        result[i] += model.noise.log_prior[i] + model.log_volume[i] + lost * math.log(scales[i])
        for e in range(m):
            result[i] -= 0.5 * model.log_information[s.changes[e, 1], i] * (e != left_out)
    return result


@internal
def _refit(s: _Series, model: Model, m: int, g: int, lenience: float) -> _Fit:
    """Alternate between the coefficients, the noise model and the outliers."""
    design = with_changes(s.X, s.X.shape[1], s.y, model.shapes, s.changes[:m])
    gains, log_posterior = kalman_gains(model.noise, g, s.weight, s.extra), model.noise.log_prior
    fit = regress(design, gains, s.precision)
    for _ in range(1 if m else 2):
        log_posterior = _noise_posterior(s, model, fit.residual, g, m, m, s.scales)
        best = -np.inf
        for i in range(len(log_posterior)):
            value = lenience * log_posterior[i] + (1 - lenience) * model.noise.log_prior[i]
            if value > best:
                best, g = value, i
        gains = kalman_gains(model.noise, g, s.weight, s.extra)
        reweigh(gains, fit.residual, s.scales[g], model.noise.freedom, s.extra, s.score)
        for i, variance in enumerate(model.variance):
            square = (fit.coefficients[i] / s.scales[g]) ** 2
            s.precision[i] = (model.freedom[i] + 1) / (model.freedom[i] * variance + square)
        gains = kalman_gains(model.noise, g, s.weight, s.extra)
        fit = regress(design, gains, s.precision)
    return _Fit(m, fit, gains, g, log_posterior)


@internal
def _evidence(s: _Series, model: Model, fit: _Fit) -> Evidence:
    score, information = scan(fit.regression, fit.gains, model.shapes)
    nu, scale = model.noise.freedom, s.scales[fit.g] / math.sqrt(_share_free(s))
    return Evidence(score, information, scale**2 * (nu + 3) / (nu + 1), scale, s.exposure)


@internal
def _hints_for(s: _Series, m: int, e: int) -> Hints:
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
def _without(s: _Series, model: Model, fit: _Fit, x: Evidence, e: int) -> tuple[Posterior, Floats]:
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
def _settle(s: _Series, model: Model, m: int, g: int) -> tuple[_Fit, Evidence]:
    """Fit m changes, and move each to its likeliest date and shape given the others."""
    for turn in range(2 * m + 2):
        fit = _refit(s, model, m, g, 1.0)
        x, g = _evidence(s, model, fit), fit.g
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
def _price(s: _Series, model: Model, fit: _Fit, x: Evidence, e: int) -> tuple[Posterior, float]:
    """The odds of change e, and the logarithm of a factor that they lack.

    Without the change, other values would be outliers and another noise model would fit. So the
    gain of the normal likelihood is replaced by that of the heavy-tailed one, over all models.
    """
    post, move = _without(s, model, fit, x, e)
    regression, normal_gain = fit.regression, 0.0
    residual, shift = np.dot(regression.design, move), np.dot(regression.whitened, move)
    errors = np.dot(regression.whitened, regression.root.T[len(move) - 1].copy())
    for t in range(len(residual)):
        residual[t] += regression.residual[t]
        normal_gain += shift[t] * (errors[t] + 0.5 * shift[t]) / x.variance
    there = _noise_posterior(s, model, regression.residual, fit.g, fit.m, fit.m, s.scales.copy())
    absent = _noise_posterior(s, model, residual, fit.g, fit.m, e, s.scales.copy())
    gain = _log_sum(there) - _log_sum(absent) + 0.5 * model.log_information[s.changes[e, 1], fit.g]
    return post, gain - normal_gain


@internal
def _log_odds(post: Posterior, log_factor: float) -> float:
    return math.log(likeliest(post)[2] + 1e-300) + post.log_unit + log_factor


@internal
def _record(post: Posterior, chance: float, out: Found, row: int) -> None:
    date, total = best_guess(post), likeliest(post)[2]
    (K, S), reach = post.alone.shape, out.cells.shape[1] // 2
    share, ramps, shape = chance / (total + 1e-300), post.sizes[0, K - 1], 0
    moments = np.zeros(3)
    for k in range(K):
        if (k == K - 1) == (2 * ramps > total):  # ramps and jumps have sizes in different units
            shape = k if moments[0] == 0 or post.sizes[0, k] > post.sizes[0, shape] else shape
            for i in range(3):
                moments[i] += post.sizes[i, k]
        for i in range(S):
            out.counts[row, k, i] = share * post.alone[k, i]
        for i in range(2 * reach + 1):
            t = date - reach + i - post.first
            out.cells[row, i, k] = share * post.cells[t, k] if 0 <= t < len(post.cells) else 0.0
    size, fields = moments[1] / (moments[0] + 1e-300), out.changes[row]
    fields[1], fields[2], fields[3], fields[4] = date, shape, chance, size
    fields[5] = math.sqrt(max(moments[2] / (moments[0] + 1e-300) - size * size, 0.0))


@internal
def _propose(s: _Series, model: Model, x: Evidence, m: int) -> bool:
    """Put the likeliest further change in place m. Returns whether it is worth a closer look."""
    post = posterior(x, model.prior, _hints_for(s, m, m), np.int64(1), len(s.y))
    date, shape, _ = likeliest(post)
    s.changes[m, 0], s.changes[m, 1], near = date, shape, 0.0
    for t in range(max(date - model.reach, 1), min(date + model.reach + 1, len(s.y))):
        for odds in post.cells[t - 1]:
            near += odds
    return near > 0 and math.log(near) + post.log_unit > math.log(LEAST)


@internal
def _search(s: _Series, model: Model, out: Found, row: int) -> tuple[_Fit, int]:
    """The series' best fit, and the number of changes that it wrote from `row` on."""
    none: int = np.int64(0)  # type: ignore[assignment]
    m = best = none  # typed, or Numba would compile each helper for the literal too
    fit = _refit(s, model, none, np.argmax(model.noise.log_prior), LENIENCE)
    x, path = _evidence(s, model, fit), np.zeros(model.most + 1)
    while m < model.most and m - best < PATIENCE and _propose(s, model, x, m):
        fit, x = _settle(s, model, m + 1, fit.g)
        post, log_factor = _price(s, model, fit, x, m)
        path[m + 1] = path[m] + _log_odds(post, log_factor)
        log_factor += path[m] - path[best]
        _record(post, probability(post, s.hints, log_factor), out, row + m)
        m += 1
        best = m if path[m] > path[best] else best
        if np.argmax(fit.log_posterior) != np.argmax(model.noise.log_prior):
            x = _evidence(s, model, _refit(s, model, m, fit.g, LENIENCE))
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
        weakest, least = none, np.inf
        for e in range(kept):
            post, log_factor = _price(s, model, fit, x, e)
            log_odds = _log_odds(post, log_factor)
            log_factor += min(bounds[e] - log_odds, 0.0)
            _record(post, probability(post, s.hints, log_factor), out, row + e)
            if log_odds < least:
                weakest, least = e, log_odds
        if least >= 0:
            return fit, m
        kept -= 1  # later changes have made this one doubtful
        post, log_factor = _price(s, model, fit, x, weakest)
        _record(post, probability(post, s.hints, log_factor), out, row + kept)
        s.changes[weakest, 0], s.changes[weakest, 1] = s.changes[kept, 0], s.changes[kept, 1]
        bounds[weakest] = bounds[kept]
    return (_refit(s, model, none, fit.g, 1.0) if m else fit), m


@internal
def _start(values: Floats, weights: Floats, X: Floats, hints: Hints, model: Model) -> _Series:
    """The series with 0 for what is missing, and first guesses."""
    n, q, G = len(values), X.shape[1], len(model.noise.log_prior)
    y, weight, exposure = np.zeros(n), np.zeros(n), np.zeros(n)
    last, count, total, least = -1, 0, 0.0, np.inf
    for t in range(n):
        if weights[t] > 0 and not math.isnan(values[t]):
            y[t], weight[t] = values[t], weights[t]
            if last >= 0:
                exposure[t], change = model.position[t] - model.position[last], abs(y[t] - y[last])
                count, total = count + 1, total + change
                least = min(least, change) if change > 0 else least
            last = t
    exposure[last] = 0.0  # one value cannot tell a change from an outlier
    # The values cannot be less noisy than their own rounding makes them.
    floor = max(least / math.sqrt(12), 1e-7 * total / count) if total > 0 else 1.0
    scales, precision = (
        np.full(G, max(0.6 * total / max(count, 1), floor)),
        np.full(q + model.most, FLAT),
    )
    for i in range(q):
        precision[i] = (0.01 if model.freedom[i] < 5 else 1.0) / model.variance[i]
    changes = np.zeros((model.most, 2), np.int64)
    extra, score = np.zeros(n), np.zeros(n)
    return _Series(y, X, weight, exposure, floor, hints, changes, extra, score, scales, precision)


@kernel
def occam_factors(
    grid: NoiseGrid, shapes: Shapes, X: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """A `Model`'s log_information and log_volume, for a complete series."""
    (n, q), K, G = X.shape, shapes.decay.shape[1], len(grid.white)
    design = with_changes(X, q, np.zeros(n), shapes, np.empty((0, 2), np.int64))
    log_information, log_volume = np.empty((K, G)), np.zeros(G)
    for g in range(G):
        gains = kalman_gains(grid, g, np.ones(n), np.zeros(n))
        fit = regress(design, gains, precision)
        information = scan(fit, gains, shapes)[1]
        for k in range(K):
            log_information[k, g] = math.log(information[n // 2, k])
        for i in range(q):
            log_volume[g] += math.log(fit.root[i, i])
    return log_information, log_volume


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
        s = _start(values[j], weights[j], X[j % len(X)], own, model)
        fit, count = _search(s, model, out, row)
        for _ in range(count):
            out.changes[row, 0] = j
            row += 1
        root, total = fit.regression.root, _log_sum(fit.log_posterior)
        out.scale[j] = s.scales[fit.g] / math.sqrt(_share_free(s))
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
