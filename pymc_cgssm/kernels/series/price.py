"""The odds of one of a series' changes given its others, and of one more."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, internal
from pymc_cgssm.kernels.linalg import assign, log_sum
from pymc_cgssm.kernels.series.fit import Model, Series, noise_posterior, share_free
from pymc_cgssm.kernels.series.odds import Evidence, Hints, Posterior, new_posterior, posterior
from pymc_cgssm.kernels.series.regression import combine
from pymc_cgssm.kernels.series.scan import Scan, new_scan, scan, scan_without


class Pricing(NamedTuple):
    """A series' hints and the scan of its fit. The rest is scratch."""

    hints: Hints
    scan: Scan
    room: Posterior
    hint_odds: Floats  # (h,)
    without: Floats  # (2, n, K)
    noise: Floats  # (2, G)


@internal
def new_pricing(s: Series, model: Model, hints: Hints) -> Pricing:
    x, room = new_scan(s.fit), new_posterior(len(s.y), model.prior, hints)
    scratch = np.empty((2, *x.score.shape)), np.empty((2, len(s.scales)))
    return Pricing(hints, x, room, np.empty(len(hints.odds)), *scratch)


@in_place
def evidence(s: Series, model: Model, p: Pricing, m: int, g: int) -> Evidence:
    """What a fit of m changes under noise model g says about one more."""
    scan(p.scan, s.fit, s.q + m, model.shapes)
    nu, scale = model.noise.freedom, s.scales[g] / math.sqrt(share_free(s))
    variance = scale**2 * (nu + 3) / (nu + 1)
    return Evidence(p.scan.score, p.scan.information, variance, scale, s.exposure)


@in_place
def _hints_for(s: Series, p: Pricing, m: int, e: int) -> Hints:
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
    return max(date - model.reach, 1), min(date + model.reach + 1, len(model.position))


@in_place
def odds_of_another(s: Series, model: Model, p: Pricing, x: Evidence, m: int) -> Posterior:
    return posterior(p.room, x, model.prior, _hints_for(s, p, m, m), np.int64(1), len(s.y))


@in_place
def odds_of(s: Series, model: Model, p: Pricing, x: Evidence, m: int, e: int) -> Posterior:
    """The odds around change e if it is taken out."""
    first, stop = within_reach(model, s.changes[e, 0])
    scan_without(p.without, p.scan, s.fit, s.q + m, s.q + e, model.shapes, first, stop)
    alone = Evidence(p.without[0], p.without[1], x.variance, x.scale, x.exposure)
    return posterior(p.room, alone, model.prior, _hints_for(s, p, m, e), first, stop)


@in_place
def log_correction(
    s: Series, model: Model, p: Pricing, x: Evidence, m: int, g: int, e: int
) -> float:
    """The logarithm of a factor that the odds of change e lack, after `update_noise`.

    Without the change, other values would be outliers and another noise model would fit. So the
    gain of the normal likelihood is replaced by that of the heavy-tailed one, over all models.
    """
    c, column, rows, amounts, residual = s.q + m, s.q + e, s.fit.rows, p.scan.amounts, p.scan.column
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
    assign(p.noise[1], s.scales)
    noise_posterior(p.noise[0], p.noise[1], s, model, residual, g, m, e)
    gain = log_sum(s.log_posterior) - log_sum(p.noise[0])
    return gain + 0.5 * model.log_information[s.changes[e, 1], g] - normal_gain / x.variance
