"""What the search writes out: each series' fit, and a summary of each change's posterior."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place
from pymc_cgssm.kernels.linalg import clear, log_sum
from pymc_cgssm.kernels.series.fit import Model, Workspace, share_free
from pymc_cgssm.kernels.series.odds import Posterior, total_odds
from pymc_cgssm.kernels.series.pixel import Pixel, channel
from pymc_cgssm.kernels.series.price import Pricing

TAIL = 0.025
"""The share of a change's probability that lies before its earliest date, and after its latest."""
CHANGE = np.dtype(
    [
        *((key, np.int64) for key in ("series", "date", "earliest", "latest", "shape")),
        *((key, float) for key in ("probability", "size", "sd")),
        ("fit_date", np.int64),
        ("fit_shape", np.int64),
        ("fit_size", float),
    ]
)
"""A change in one series. The last three are those in its fit, where `fit_size` may be 0."""


class Found(NamedTuple):
    """The result for b series, of which each R in a row are the channels of one pixel."""

    coefficients: Floats  # (b, q)
    coefficient_variance: Floats  # (b, q)
    scale: Floats  # (b,)
    noise: Floats  # (b, G): the probability of each noise model
    residual: Floats  # (b, n)
    score: Floats  # (b, n): each residual's distance from what the others predict, in sd
    changes: np.ndarray  # (e, R) of CHANGE, which differ only in their series and sizes
    cells: Floats  # (e, 2 reach + 1, kind): the probability of each date and kind
    counts: Floats  # (e, S, K): the probability of each size and shape, where no hint helps
    rivals: Floats  # (e, R, 2, G): that of each noise model without the change, and with it


@in_place
def _quantile(odds: Floats, share: float) -> int:
    total = 0.0
    for value in odds:
        total += value
    left = share * total
    for i in range(len(odds)):
        left -= odds[i]
        if left < 0:
            return i
    return 0


@in_place
def _set_probabilities(out: Floats, log_odds: Floats) -> None:
    total = log_sum(log_odds)
    for i, value in enumerate(log_odds):
        out[i] = math.exp(value - total)


@in_place
def record_change(
    s: Pixel, model: Model, p: Pricing, post: Posterior, chance: float, out: Found, row: int
) -> None:
    """Summarise the odds of a change, which this spoils, after its `log_correction`.

    Its date, shape and size are those given the likelier family, jumps or ramps.
    """
    (S, K), J = post.alone.shape, model.shapes.decay.shape[1]
    share, jumps = chance / total_odds(post), 0.0
    earliest, latest = _quantile(post.by_date, TAIL), _quantile(post.by_date, 1 - TAIL)
    for k in range(K):
        jumps += post.sizes[0, k] * (k < J)
        for i in range(S):
            out.counts[row, i, k] = share * post.alone[i, k]
    first, stop = (np.int64(0), J) if 2 * jumps >= total_odds(post) else (J, K)
    clear(post.by_date)
    for t in range(len(post.cells)):
        for odds in post.cells[t, first:stop]:
            post.by_date[t] += odds
    date = _quantile(post.by_date, 0.5)
    earliest = post.first + min(earliest, date)
    while earliest > 1 and s.exposure[earliest - 1] == 0:  # it may have happened in the gap
        earliest -= 1
    for c in range(len(s.y)):
        change, odds, sizes, squares = out.changes[row, c], 1e-300, 0.0, 0.0
        for k in range(first, stop):
            odds, sizes = odds + post.sizes[0, k], sizes + post.sizes[1 + 2 * c, k]
            squares += post.sizes[2 + 2 * c, k]
        change["shape"] = first + _quantile(post.sizes[0, first:stop], 0.5)
        change.probability, change["size"] = chance, sizes / odds
        change.sd = math.sqrt(max(squares / odds - change["size"] ** 2, 0.0))
        change.date, change.earliest = post.first + date, earliest
        change.latest, change.fit_size = post.first + max(latest, date), 0.0
        _set_probabilities(out.rivals[row, c, 0], p.noise[c, 0])
        _set_probabilities(out.rivals[row, c, 1], s.log_posterior[c])
    for i, cell in enumerate(out.cells[row]):
        clear(cell)
        if 0 <= date - model.reach + i < len(post.cells):
            for k, odds in enumerate(post.cells[date - model.reach + i]):
                cell[model.kind[k]] += share * odds


@in_place
def variance_of(s: Workspace, m: int, i: int) -> float:
    """That of coefficient i in a fit of m changes, over the squared scale."""
    variance = 0.0
    for later in range(i, s.q + m):
        variance += s.fit.rows[later, i] ** 2
    return variance


@in_place
def record_fit(pixel: Pixel, m: int, out: Found, first: int, row: int) -> None:
    """Write the fits of the series from `first` on, whose m changes are recorded from `row` on."""
    for c in range(len(pixel.y)):
        s, j = channel(pixel, c), first + c
        sizes = s.fit.rows[s.q + m]
        out.scale[j] = s.scales[pixel.noise[c]] / math.sqrt(share_free(s)) if s.count else 1.0
        for i in range(s.q):
            out.coefficients[j, i] = -sizes[i]
            out.coefficient_variance[j, i] = out.scale[j] ** 2 * variance_of(s, m, i)
        for e in range(m):
            change = out.changes[row + e, c]
            change.fit_date, change.fit_shape = s.changes[e, 0], s.changes[e, 1]
            change.fit_size = -sizes[s.q + e]
        _set_probabilities(out.noise[j], s.log_posterior)
        for t in range(len(s.y)):
            out.residual[j, t] = s.fit.residual[t] if s.weight[t] > 0 else np.nan
            out.score[j, t] = s.score[t] if s.weight[t] > 0 else np.nan
