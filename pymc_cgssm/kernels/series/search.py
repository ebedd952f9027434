"""Find a series' changes: add the likeliest while that pays, then price each given the others."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import largest_at, log_sum
from pymc_cgssm.kernels.series.fit import (
    Model,
    Series,
    choose_noise,
    first_fit,
    fit_under,
    place,
    refit,
    share_free,
    start,
    update_noise,
)
from pymc_cgssm.kernels.series.odds import (
    Evidence,
    Hints,
    Posterior,
    best_guess,
    likeliest,
    probability,
    total_odds,
)
from pymc_cgssm.kernels.series.price import (
    Pricing,
    evidence,
    log_correction,
    new_pricing,
    odds_of,
    odds_of_another,
    within_reach,
)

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
    """The result for b series."""

    coefficients: Floats  # (b, q)
    coefficient_variance: Floats  # (b, q)
    scale: Floats  # (b,)
    noise: Floats  # (b, G): the probability of each noise model
    residual: Floats  # (b, n)
    score: Floats  # (b, n): each residual's distance from what the others predict, in sd
    changes: Floats  # (b most, FIELDS)
    cells: Floats  # (b most, 2 reach + 1, K): the probability of each date and shape
    counts: Floats  # (b most, K, S): the probability of each shape and size, where no hint helps


@in_place
def _settle(s: Series, model: Model, p: Pricing, m: int, g: int) -> tuple[int, Evidence, Posterior]:
    """Fit m changes, and move each to its likeliest date and shape given the others.

    Returns the noise model, the evidence, and the odds of the last change.
    """
    for turn in range(2 * m + 2):
        g = refit(s, model, m, g)
        x, best, move = evidence(s, model, p, m, g), 1.5, (-1, 0, 0)
        for e in range(m):
            post = odds_of(s, model, p, x, m, e)
            date, shape = likeliest(post)
            now = post.cells[s.changes[e, 0] - post.first, s.changes[e, 1]]
            gain = post.cells[date - post.first, shape] / (now + 1e-300)
            if gain > best:
                best, move = gain, (e, date, shape)
        if move[0] < 0 or turn == 2 * m + 1:
            break
        place(s, model, *move)
    update_noise(s, model, m, g)
    return g, x, post


@in_place
def _log_odds(post: Posterior, log_factor: float) -> float:
    return math.log(total_odds(post)) + post.log_unit + log_factor


@in_place
def _record(post: Posterior, chance: float, out: Found, row: int) -> None:
    date, total = best_guess(post), total_odds(post)
    (S, K), reach = post.alone.shape, out.cells.shape[1] // 2
    share, ramps, shape = chance / total, post.sizes[0, K - 1], 0
    odds = sizes = squares = 0.0
    for k in range(K):
        if (k == K - 1) == (2 * ramps > total):  # ramps and jumps have sizes in different units
            shape = k if odds == 0 or post.sizes[0, k] > post.sizes[0, shape] else shape
            odds, sizes = odds + post.sizes[0, k], sizes + post.sizes[1, k]
            squares += post.sizes[2, k]
        for i in range(S):
            out.counts[row, k, i] = share * post.alone[i, k]
        for i in range(2 * reach + 1):
            t = date - reach + i - post.first
            out.cells[row, i, k] = share * post.cells[t, k] if 0 <= t < len(post.cells) else 0.0
    size, fields = sizes / (odds + 1e-300), out.changes[row]
    fields[1], fields[2], fields[3], fields[4] = date, shape, chance, size
    fields[5] = math.sqrt(max(squares / (odds + 1e-300) - size * size, 0.0))


@in_place
def _record_fit(s: Series, m: int, g: int, out: Found, j: int) -> None:
    rows, c, total = s.fit.rows, s.q + m, log_sum(s.log_posterior)
    out.scale[j] = s.scales[g] / math.sqrt(share_free(s))
    for i in range(s.q):
        variance = 0.0
        for later in range(i, c):
            variance += (out.scale[j] * rows[later, i]) ** 2
        out.coefficients[j, i], out.coefficient_variance[j, i] = -rows[c, i], variance
    for i, value in enumerate(s.log_posterior):
        out.noise[j, i] = math.exp(value - total)
    for t in range(len(s.y)):
        out.residual[j, t] = s.fit.residual[t] if s.weight[t] > 0 else np.nan
        out.score[j, t] = s.score[t]


@in_place
def _propose(s: Series, model: Model, p: Pricing, x: Evidence, m: int) -> bool:
    """Put the likeliest further change in place m, if it is worth a closer look."""
    post = odds_of_another(s, model, p, x, m)
    (date, shape), near = likeliest(post), 0.0
    first, stop = within_reach(model, date)
    for t in range(first, stop):
        near += post.by_date[t - post.first]
    is_worth = near > 0 and math.log(near) + post.log_unit > math.log(LEAST)
    if is_worth:
        place(s, model, m, date, shape)
    return is_worth


@in_place
def _grow(
    s: Series, model: Model, p: Pricing, path: Floats, out: Found, j: int, row: int
) -> tuple[int, int]:
    """Add changes. Returns how many, and the noise model in use.

    path[m] gets the log odds of the first m against none. The first fit that can be final is
    recorded.
    """
    m: int = np.int64(0)  # type: ignore[assignment]  # or Numba would compile for the literal too
    best, g = m, first_fit(s, model, np.float64(LENIENCE))
    _record_fit(s, m, g, out, j)
    x = evidence(s, model, p, m, g)
    while m < model.most and m - best < PATIENCE and _propose(s, model, p, x, m):
        g, x, post = _settle(s, model, p, m + 1, g)
        log_factor = log_correction(s, model, p, x, m + 1, g, m)
        path[m + 1] = path[m] + _log_odds(post, log_factor)
        _record(post, probability(post, p.hints, log_factor + path[m] - path[best]), out, row + m)
        m += 1
        best = m if path[m] > path[best] else best
        if m == 1:
            _record_fit(s, m, g, out, j)
        old, g = g, choose_noise(s, model, np.float64(LENIENCE))
        if g != old:
            fit_under(s, model, m, old, g)
            x = evidence(s, model, p, m, g)
    return m, g


@in_place
def _prune(
    s: Series, model: Model, p: Pricing, bounds: Floats, g: int, out: Found, j: int, row: int
) -> None:
    """Price the first changes given each other, and drop those that later ones made doubtful.

    Their log odds are at most their `bounds`.
    """
    kept = len(bounds)
    while kept:
        g, x, _ = _settle(s, model, p, kept, g)
        weakest, least, its_factor = kept, np.inf, 0.0
        for e in range(kept):
            post = odds_of(s, model, p, x, kept, e)
            log_factor = log_correction(s, model, p, x, kept, g, e)
            log_odds = _log_odds(post, log_factor)
            chance = probability(post, p.hints, log_factor + min(bounds[e] - log_odds, 0.0))
            _record(post, chance, out, row + e)
            if log_odds < least:
                weakest, least, its_factor = e, log_odds, log_factor
        if least >= 0:
            break
        post = odds_of(s, model, p, x, kept, weakest)
        kept -= 1
        _record(post, probability(post, p.hints, its_factor), out, row + kept)
        place(s, model, weakest, s.changes[kept, 0], s.changes[kept, 1])
        bounds[weakest] = bounds[kept]
    _record_fit(s, kept, g if kept else refit(s, model, kept, g), out, j)


@in_place
def _search(s: Series, model: Model, p: Pricing, path: Floats, out: Found, j: int, row: int) -> int:
    """Write the fit of series j, and its changes from `row` on. Returns their number."""
    m, g = _grow(s, model, p, path, out, j, row)
    best, earlier = largest_at(path[: m + 1]), 0.0
    if m and not (best == 1 and path[1] > CLEAR):
        # A change is no likelier than the best model with it, against the best model without it.
        for e in range(best):
            earlier = max(earlier, path[e])
            path[e] = path[best] - earlier
        _prune(s, model, p, path[:best], g, out, j, row)
    return m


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
        s = start(values[j], weights[j], X[j % len(X)], model)
        p, path = new_pricing(s, model, own), np.zeros(model.most + 1)
        for _ in range(_search(s, model, p, path, out, j, row)):
            out.changes[row, 0] = j
            row += 1
    return row
