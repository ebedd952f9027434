"""What the search writes out: each series' fit, and a summary of each change's posterior."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place
from pymc_cgssm.kernels.linalg import clear, log_sum
from pymc_cgssm.kernels.series.fit import Model, Workspace, share_free
from pymc_cgssm.kernels.series.odds import Posterior, total_odds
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
"""A change. The last three are those in the series' fit; `fit_size` is 0 if it is not in it."""


class Found(NamedTuple):
    """The result for b series."""

    coefficients: Floats  # (b, q)
    coefficient_variance: Floats  # (b, q)
    scale: Floats  # (b,)
    noise: Floats  # (b, G): the probability of each noise model
    residual: Floats  # (b, n)
    score: Floats  # (b, n): each residual's distance from what the others predict, in sd
    changes: np.ndarray  # (b most,) of CHANGE
    cells: Floats  # (b most, 2 reach + 1, kind): the probability of each date and kind
    counts: Floats  # (b most, S, K): the probability of each size and shape, where no hint helps
    rivals: Floats  # (b most, 2, G): that of each noise model without the change, and with it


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
    s: Workspace, model: Model, p: Pricing, post: Posterior, chance: float, out: Found, row: int
) -> None:
    """Summarise the odds of a change, which this spoils, after its `log_correction`.

    Its date, shape and size are those given the likelier family, jumps or ramps.
    """
    change, (S, K), J = out.changes[row], post.alone.shape, model.shapes.decay.shape[1]
    _set_probabilities(out.rivals[row, 0], p.noise[0])
    _set_probabilities(out.rivals[row, 1], s.log_posterior)
    share, jumps = chance / total_odds(post), 0.0
    earliest, latest = _quantile(post.by_date, TAIL), _quantile(post.by_date, 1 - TAIL)
    for k in range(K):
        jumps += post.sizes[0, k] * (k < J)
        for i in range(S):
            out.counts[row, i, k] = share * post.alone[i, k]
    first, stop = (np.int64(0), J) if 2 * jumps >= total_odds(post) else (J, K)
    odds, sizes, squares = 1e-300, 0.0, 0.0
    for k in range(first, stop):
        odds, sizes = odds + post.sizes[0, k], sizes + post.sizes[1, k]
        squares += post.sizes[2, k]
    change["shape"] = first + _quantile(post.sizes[0, first:stop], 0.5)
    change.probability, change["size"] = chance, sizes / odds
    change.sd = math.sqrt(max(squares / odds - change["size"] ** 2, 0.0))
    clear(post.by_date)
    for t in range(len(post.cells)):
        for odds in post.cells[t, first:stop]:
            post.by_date[t] += odds
    date = _quantile(post.by_date, 0.5)
    earliest = post.first + min(earliest, date)
    while earliest > 1 and s.weight[earliest - 1] == 0:  # it may have happened in the gap
        earliest -= 1
    change.date, change.earliest = post.first + date, earliest
    change.latest, change.fit_size = post.first + max(latest, date), 0.0
    for i, cell in enumerate(out.cells[row]):
        clear(cell)
        if 0 <= date - model.reach + i < len(post.cells):
            for k, odds in enumerate(post.cells[date - model.reach + i]):
                cell[model.kind[k]] += share * odds


@in_place
def record_fit(s: Workspace, m: int, g: int, out: Found, j: int, row: int) -> None:
    """Write the fit of series j, whose first m changes are recorded from `row` on."""
    rows, c = s.fit.rows, s.q + m
    out.scale[j] = s.scales[g] / math.sqrt(share_free(s))
    for i in range(s.q):
        variance = 0.0
        for later in range(i, c):
            variance += (out.scale[j] * rows[later, i]) ** 2
        out.coefficients[j, i], out.coefficient_variance[j, i] = -rows[c, i], variance
    for e in range(m):
        change = out.changes[row + e]
        change.fit_date, change.fit_shape = s.changes[e, 0], s.changes[e, 1]
        change.fit_size = -rows[c, s.q + e]
    _set_probabilities(out.noise[j], s.log_posterior)
    for t in range(len(s.y)):
        out.residual[j, t] = s.fit.residual[t] if s.weight[t] > 0 else np.nan
        out.score[j, t] = s.score[t]
