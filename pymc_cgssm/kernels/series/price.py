"""The odds of one of a pixel's changes given its others, and of one more."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal
from pymc_cgssm._backend.lanes import WIDE, load, store
from pymc_cgssm.kernels.linalg import assign, log_sum
from pymc_cgssm.kernels.series.fit import Model, Workspace, noise_posterior, share_free
from pymc_cgssm.kernels.series.odds import (
    ChangeLikelihood,
    Hints,
    Posterior,
    new_posterior,
    posterior,
)
from pymc_cgssm.kernels.series.pixel import Pixel, channel
from pymc_cgssm.kernels.series.regression import combine, regression_of
from pymc_cgssm.kernels.series.scan import Scan, new_scans, scan, scan_of, scan_without

FEW = 4
"""A series is expected to have as many changes as it has beyond these, if that is more."""


class Pricing(NamedTuple):
    """A pixel's hints and the scans of its fit. The rest is scratch."""

    hints: Hints
    scan: Scan
    room: Posterior
    hint_odds: Floats  # (h,)
    without: Floats  # (2, R, n, K)
    noise: Floats  # (R, 3, G)
    exposure: Floats  # (n,)
    units: Floats  # (2, R): the variance and the scale of a `ChangeLikelihood`
    models: Ints  # (R,)


@internal
def new_pricing(s: Pixel, model: Model, hints: Hints) -> Pricing:
    (R, G), n = s.scales.shape, len(s.exposure)
    x, room = new_scans(s.fit, model.shapes), new_posterior(n, model.prior, hints)
    without = np.empty((2, *x.score.shape))
    for c in range(R):
        for at in range(0, x.score[c].size * (s.counts[c] == 0), WIDE):
            store(without[0, c], at, 0.0)
            store(without[1, c], at, load(x.information[c], at))
    scratch = without, np.zeros((R, 3, G)), np.empty(n), np.ones((2, R))
    return Pricing(hints, x, room, np.empty(len(hints.odds)), *scratch, np.zeros(R, np.int64))


@in_place
def evidence(s: Pixel, model: Model, p: Pricing, m: int) -> ChangeLikelihood:
    """What a fit of m changes says about one more."""
    nu, variance, scale = model.noise.freedom, p.units[0], p.units[1]
    for c in s.live:
        one = channel(s, c)
        scan(scan_of(p.scan, c), one.fit, s.q + m, model.shapes)
        scale[c] = one.scales[s.noise[c]] / math.sqrt(share_free(one))
        variance[c] = scale[c] ** 2 * (nu + 3) / (nu + 1)
    return ChangeLikelihood(p.scan.score, p.scan.information, variance, scale, s.exposure)


@in_place
def _hints_for(s: Pixel, p: Pricing, m: int, e: int) -> Hints:
    """The hints that change e may use. One that fits another of the m changes better is spent."""
    h = p.hints
    for i in range(len(h.odds)):
        nearest, least = e, np.inf
        for other in range(m):
            date = s.changes[other, 0]
            if h.dates[i, 1] - 2 <= date <= h.dates[i, 2] + 2 and abs(date - h.dates[i, 0]) < least:
                nearest, least = other, abs(date - h.dates[i, 0])
        p.hint_odds[i] = h.odds[i] * (nearest == e)
    return Hints(h.dates, h.shape, h.mean, h.sd, p.hint_odds, h.probability)


@in_place
def within_reach(model: Model, date: int) -> tuple[int, int]:
    """The first date near this one, and the one after the last."""
    return max(date - model.reach, 1), min(date + model.reach + 1, len(model.prior.log_hazard))


@in_place
def free_dates(s: Pixel, p: Pricing, m: int, e: int) -> None:
    """Set the exposure of change e. No two changes of a series share a date."""
    assign(p.exposure, s.exposure)
    for other in range(m):
        p.exposure[s.changes[other, 0]] *= other == e


@in_place
def _odds(
    s: Pixel,
    model: Model,
    p: Pricing,
    x: ChangeLikelihood,
    m: int,
    e: int,
    first: int,
    stop: int,
) -> Posterior:
    """Those of change e on these dates."""
    free_dates(s, p, m, e)
    free = ChangeLikelihood(x.score, x.information, x.variance, x.scale, p.exposure)
    return posterior(p.room, free, model.prior, _hints_for(s, p, m, e), first, stop)


@in_place
def odds_of_another(s: Pixel, model: Model, p: Pricing, x: ChangeLikelihood, m: int) -> Posterior:
    return _odds(s, model, p, x, m, m, np.int64(1), len(s.exposure))


@in_place
def odds_of(s: Pixel, model: Model, p: Pricing, x: ChangeLikelihood, m: int, e: int) -> Posterior:
    """The odds around change e if it is taken out."""
    first, stop = within_reach(model, s.changes[e, 0])
    for c in s.live:
        out, fit = (p.without[0, c], p.without[1, c]), regression_of(s.fit, c)
        scan_without(out, scan_of(p.scan, c), fit, s.q + m, s.q + e, model.shapes, first, stop)
    alone = ChangeLikelihood(p.without[0], p.without[1], x.variance, x.scale, x.exposure)
    return _odds(s, model, p, alone, m, e, first, stop)


@in_place
def _correction(
    s: Workspace, model: Model, x: Scan, noise: Floats, variance: float, m: int, g: int, e: int
) -> float:
    """One channel's part of `log_correction`. noise[0] gets its log posterior without change e."""
    c, column, rows, amounts, residual = s.q + m, s.q + e, s.fit.rows, x.amounts, x.column
    for i in range(len(amounts)):
        amounts[i] = 0.0
        for j in range(column, c):
            amounts[i] += rows[j, i] * rows[j, column]
    pull = -rows[c, column] / amounts[column]
    normal_gain = -0.5 * pull * rows[c, column]
    for i in range(c + 1):
        amounts[i] = rows[c, i] + pull * amounts[i]
    for i in range(c):
        normal_gain -= 0.5 * s.precision[i] * (amounts[i] ** 2 - rows[c, i] ** 2)
    combine(residual, s.fit.design, amounts, np.int64(0), c + 1)
    assign(noise[1], s.scales)
    noise_posterior(noise[0], noise[1], s, model, residual, g, m, e)
    # The line that stands in for the change has a price, which a model that wanders need not pay.
    old, new, unit = rows[c, 1], amounts[1], model.freedom[1] * model.variance[1] * s.scales[g] ** 2
    price = 0.5 * (model.freedom[1] + 1) * math.log((unit + new**2) / (unit + old**2))
    normal_gain += 0.5 * s.precision[1] * (new**2 - old**2)
    if price > 0.5:
        amounts[1] = old
        combine(residual, s.fit.design, amounts, np.int64(0), c + 1)
        noise_posterior(noise[2], noise[1], s, model, residual, g, m, e)
    for i in range(len(s.scales)):
        noise[0, i] = max(noise[0, i] - price, noise[2, i] if price > 0.5 else -np.inf)
    gain = log_sum(s.log_posterior) - log_sum(noise[0])
    return gain + 0.5 * model.log_information[s.changes[e, 1], g] - normal_gain / variance


@in_place
def log_correction(
    s: Pixel, model: Model, p: Pricing, x: ChangeLikelihood, m: int, e: int
) -> float:
    """The logarithm of a factor that the odds of change e lack, after `update_noise`.

    Without the change, other values would be outliers and another noise model would fit. So the
    gain of the normal likelihood is replaced by that of the heavy-tailed one, over all models. And
    a series that has many changes sets their rate itself.
    """
    total = math.log(max((m - FEW) / model.expected, 1.0))
    for c in s.live:
        scratch = scan_of(p.scan, c), p.noise[c]
        total += _correction(channel(s, c), model, *scratch, x.variance[c], m, s.noise[c], e)
    return total
