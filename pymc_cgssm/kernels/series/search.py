"""Find a pixel's changes: add the likeliest while that pays, then price each given the others."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import assign, largest_at, log_sum
from pymc_cgssm.kernels.series.fit import (
    Model,
    first_fit,
    noise_posterior,
    refit,
    update_noise,
    use_noise,
)
from pymc_cgssm.kernels.series.odds import (
    RULED_OUT,
    ChangeLikelihood,
    Hints,
    Posterior,
    likeliest,
    probability,
    set_bounds,
    total_odds,
)
from pymc_cgssm.kernels.series.pixel import Pixel, channel, place, start
from pymc_cgssm.kernels.series.price import (
    Pricing,
    evidence,
    free_dates,
    log_correction,
    new_pricing,
    odds_of,
    odds_of_another,
    within_reach,
)
from pymc_cgssm.kernels.series.regression import regress
from pymc_cgssm.kernels.series.summary import Found, record_change, record_fit

LEAST = 0.02
"""Changes that are less probable are not looked into."""
PATIENCE = 2
"""The search ends after so many additions that bring no better model."""
DEFICIT = 10.0
"""Or when they have lowered the log posterior by so much each."""
BETTER = 1.5
"""The least gain in the log posterior for which a change is moved."""
MOVES = 6
"""The most changes that are moved after each addition."""
CLEAR = 12.0
"""A series' only change needs no second look if it has these log odds."""


@in_place
def _refit(s: Pixel, model: Model, m: int) -> None:
    for c in s.live:
        s.noise[c] = refit(channel(s, c), model, m, s.noise[c])


@in_place
def _settle(
    s: Pixel, model: Model, p: Pricing, m: int, reach: int
) -> tuple[ChangeLikelihood, Posterior]:
    """Fit m changes, and move each to its likeliest date and shape given the others.

    Only those within reach of the last are moved. Returns the evidence, and the last one's odds.
    """
    for turn in range(MOVES + 1):
        _refit(s, model, m)
        x, best, move = evidence(s, model, p, m), math.exp(BETTER), (-1, 0, 0)
        for e in range(m):
            if abs(s.changes[e, 0] - s.changes[m - 1, 0]) > reach:
                continue
            post = odds_of(s, model, p, x, m, e)
            date, shape = likeliest(post)
            now = post.cells[s.changes[e, 0] - post.first, s.changes[e, 1]]
            gain = post.cells[date - post.first, shape] / (now + 1e-300)
            if gain > best:
                best, move = gain, (e, date, shape)
        if move[0] < 0 or turn == MOVES:
            break
        place(s, model, *move)
    for c in s.live:
        update_noise(channel(s, c), model, m, s.noise[c])
    return x, post


@in_place
def _log_odds(post: Posterior, log_factor: float) -> float:
    return math.log(total_odds(post)) + post.log_unit + log_factor


@in_place
def _fit_under(s: Pixel, model: Model, m: int, models: Ints) -> None:
    for c in s.live:
        one, s.noise[c] = channel(s, c), models[c]
        use_noise(one, model, models[c])
        regress(one.fit, s.q + m, one.y, one.precision)


@in_place
def _propose_under_white_noise(s: Pixel, model: Model, p: Pricing, m: int) -> bool:
    """Put that model's likeliest further change in place m, if the pixel then fits better.

    A bend or a step that is not yet in the model looks like wander, which would hide it.
    """
    white, is_white = largest_at(model.noise.white), True
    for c in s.live:
        is_white &= s.noise[c] == white
        p.models[c], s.noise[c] = s.noise[c], white
    if is_white:
        return False
    _fit_under(s, model, m, s.noise)
    bounds, date, gain = p.room.cells, 0, 0.0
    most = set_bounds(bounds, evidence(s, model, p, m), model.prior, np.int64(0))
    while most > 0 and bounds[date, largest_at(bounds[date])] < most:
        date += 1
    if most > 0:
        place(s, model, m, date, largest_at(bounds[date]))
        for c in s.live:
            one, result, scales = channel(s, c), p.noise[c, 0], p.noise[c, 1]
            regress(one.fit, s.q + m + 1, one.y, one.precision)
            assign(scales, one.scales)
            noise_posterior(result, scales, one, model, one.fit.residual, white, m + 1, m + 1)
            gain += log_sum(result) - log_sum(one.log_posterior)
    if gain <= BETTER:
        _fit_under(s, model, m, p.models)
    return gain > BETTER


@in_place
def _usual_square(x: ChangeLikelihood, c: int, shape: int) -> float:
    """A channel's variance, or less if that is what most dates' scores of a shape show."""
    variance = x.variance[c]
    for _ in range(3):
        total, count = 0.0, 1e-9
        for t in range(len(x.exposure)):
            is_seen = x.exposure[t] > 0
            total += is_seen * min(x.score[c, t, shape] ** 2 / x.information[c, t, shape], variance)
            count += is_seen
        variance = max(total / count / 0.516, 0.4 * x.variance[c])  # E min(z², 1) for a normal z
    return min(variance, x.variance[c])


@in_place
def _propose(
    s: Pixel, model: Model, p: Pricing, x: ChangeLikelihood, m: int, is_patient: bool
) -> bool:
    """Put the likeliest further change in place m, if it is worth a closer look.

    A step beyond chance always is: many steps look like a random walk until most are in the model.
    """
    if is_patient:
        post = odds_of_another(s, model, p, x, m)
        (date, shape), near = likeliest(post), 1e-300
        first, stop = within_reach(model, date)
        for t in range(first, stop):
            near += post.by_date[t - post.first]
        if math.log(near) + post.log_unit > math.log(LEAST):
            place(s, model, m, date, shape)
            return True
    free_dates(s, p, m, m)
    step, date, most = model.shapes.decay.shape[1] - 1, 0, 2 * math.log(len(s.exposure)) - 1
    most += 2 * math.log(len(s.live) + model.prior.omitted)
    for c in s.live[: len(s.live) * (m > 0)]:
        usual = _usual_square(x, c, step)
        for t in range(len(s.exposure)):
            square = x.score[c, t, step] ** 2 / (x.information[c, t, step] * usual)
            if square > most and p.exposure[t] > 0 and model.prior.log_hazard[t, step] > RULED_OUT:
                date, most = t, square
    if date:
        place(s, model, m, date, step)
    return date > 0


@in_place
def _grow(s: Pixel, model: Model, p: Pricing, paths: Floats, out: Found, j: int, row: int) -> int:
    """Add changes. Returns how many.

    paths[0, m] gets the log odds of the first m against none, and paths[1, e] those of the best
    model in which a later change stands in for change e. The first fit that can be final is
    recorded.
    """
    m: int = np.int64(0)  # type: ignore[assignment]  # or Numba would compile for the literal too
    best = m
    for c in s.live:
        s.noise[c] = first_fit(channel(s, c), model, m)
    record_fit(s, m, out, j, row)
    x, path, rivals = evidence(s, model, p, m), paths[0], paths[1]
    while m < model.most and path[m] > path[best] - DEFICIT * (m - best + 1):
        is_proposed = _propose(s, model, p, x, m, m - best < PATIENCE)
        if not (is_proposed or (m <= best + 1 and _propose_under_white_noise(s, model, p, m))):
            break
        x, post = _settle(s, model, p, m + 1, 2 * model.reach)
        log_factor = log_correction(s, model, p, x, m + 1, m)
        path[m + 1] = path[m] + _log_odds(post, log_factor)
        record_change(
            s,
            model,
            p,
            post,
            probability(post, p.hints, log_factor + path[m] - path[best]),
            out,
            row + m,
        )
        m += 1
        if math.log(LEAST) < path[m] - path[best] < 0:
            for e in range(best):
                if abs(s.changes[e, 0] - s.changes[m - 1, 0]) <= model.reach:
                    continue  # that would be the same change in another form
                post = odds_of(s, model, p, x, m, e)
                lead = _log_odds(post, log_correction(s, model, p, x, m, e))
                rivals[e] = max(
                    rivals[e], path[m] - lead - math.log1p(math.exp(path[m] - path[best]))
                )
        best = m if path[m] > path[best] else best
        if m == 1:
            record_fit(s, m, out, j, row)
    return m


@in_place
def _prune(
    s: Pixel, model: Model, p: Pricing, bounds: Floats, out: Found, j: int, row: int
) -> None:
    """Price the first changes given each other, and drop those that later ones made doubtful.

    Their log odds are at most their `bounds`.
    """
    kept = len(bounds)
    for c in range(len(s.y)):
        out.changes[row, c].fit_size = 0.0
    while kept:
        x, _ = _settle(s, model, p, kept, len(s.exposure))
        weakest, least = kept, np.inf
        for e in range(kept):
            post = odds_of(s, model, p, x, kept, e)
            log_factor = log_correction(s, model, p, x, kept, e)
            log_odds = _log_odds(post, log_factor)
            chance = probability(post, p.hints, log_factor + min(bounds[e] - log_odds, 0.0))
            record_change(s, model, p, post, chance, out, row + e)
            if log_odds < least:
                weakest, least = e, log_odds
        if least >= 0:
            break
        post = odds_of(s, model, p, x, kept, weakest)
        log_factor = log_correction(s, model, p, x, kept, weakest)
        kept -= 1
        record_change(s, model, p, post, probability(post, p.hints, log_factor), out, row + kept)
        place(s, model, weakest, s.changes[kept, 0], s.changes[kept, 1])
        bounds[weakest] = bounds[kept]
    if not kept:
        _refit(s, model, kept)
    record_fit(s, kept, out, j, row)


@in_place
def _search(s: Pixel, model: Model, p: Pricing, paths: Floats, out: Found, j: int, row: int) -> int:
    """Write the fits of the series from j on, and their changes from `row` on. Returns how many."""
    m = _grow(s, model, p, paths, out, j, row)
    path, rivals = paths[0], paths[1]
    best, earlier = largest_at(path[: m + 1]), 0.0
    if m and not (best == 1 and path[1] - rivals[0] > CLEAR):
        # A change is no likelier than the best model with it, against the best model without it.
        for e in range(best):
            earlier = max(earlier, path[e])
            path[e] = path[best] - max(earlier, rivals[e])
        _prune(s, model, p, path[:best], out, j, row)
    return m


@kernel
def search(
    values: Floats, weights: Floats, X: Floats, hints: Hints, ends: Ints, model: Model, out: Found
) -> int:
    """Search b pixels, and return the number of changes written.

    values and weights are (b, R, n), and X is (b or 1, n, q). The hints of pixel j are those from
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
        p, path = new_pricing(s, model, own), np.zeros((2, model.most + 1))
        for _ in range(_search(s, model, p, path, out, j * len(s.y), row)):
            for c in range(len(s.y)):
                out.changes[row, c].series = j * len(s.y) + c
            row += 1
    return row
