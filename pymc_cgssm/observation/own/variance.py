"""A lasting change in the noise of single series in a table, such as a sensor that wears out."""

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.observation.own.changes import TAIL, Search
from pymc_cgssm.observation.own.table import LEAST_CHANGE
from pymc_cgssm.observation.volatility import MATERIAL, SIDE

ODDS = 0.05
"""That a series has such a change. Its logarithm has the prior sd 1."""
SOFTEN = 0.3
"""Added to the size of each error before its logarithm is taken, as a share of their mean."""
WINDOWS = 12
"""Noise that lasts for less than the record over this is a spell."""
GAIN = 0.7
"""How far the mean of those logarithms moves with that of the sd."""


def noise_changes(found: Search, weights: Floats, is_wanted: np.ndarray) -> dict[str, np.ndarray]:
    """The likeliest change of each wanted series that may have one, as columns of a table.

    The logarithms of the errors' sizes are taken for normal values whose mean may shift once.
    """
    scores, residual, weights = (x[is_wanted] for x in (found.score, found.residual, weights))
    is_seen = np.isfinite(scores)
    sizes, count = np.where(is_seen, np.abs(scores), 0.0), is_seen.sum(axis=1, keepdims=True)
    x = np.log(sizes + SOFTEN * sizes.sum(axis=1, keepdims=True) / count + 1e-300) / GAIN
    x = is_seen * (x - np.mean(x, axis=1, keepdims=True, where=is_seen))
    before = is_seen.cumsum(axis=1) - is_seen
    is_possible = is_seen & (np.minimum(before, count - before) >= SIDE)
    information = np.where(is_possible, before * (count - before) / count, 1.0)
    shift = np.where(is_possible, (x - x.cumsum(axis=1)) / information, 0.0)

    date, every = (shift**2 * information).argmax(axis=1), np.arange(len(x))
    is_after = np.arange(x.shape[1]) >= date[:, None]
    step = is_seen * (is_after - np.mean(is_after, axis=1, keepdims=True, where=is_seen))
    error = _long_run_variance(x - shift[every, date, None] * step, count) / information
    freedom = 1.5 * WINDOWS  # of that variance
    log_odds = 0.5 * (freedom + 1) * np.log1p(shift**2 / (error * (1 + error)) / freedom)
    log_odds += 0.5 * np.log(error / (1 + error))
    log_odds += special.log_ndtr((np.abs(shift) - MATERIAL) / np.sqrt(error))
    log_odds = np.where(is_possible, log_odds + np.log(ODDS / count), -1e300)
    probability = special.expit(special.logsumexp(log_odds, axis=1))

    series = np.flatnonzero(probability >= LEAST_CHANGE)
    below = special.softmax(log_odds[series], axis=1).cumsum(axis=1)
    first, date, last = ((below < share).sum(axis=1) for share in (TAIL, 0.5, 1 - TAIL))
    old, new = _sds(residual[series] * np.sqrt(weights[series]), date)
    sd = np.maximum(old, new) * np.sqrt(error[series, date])
    columns = {"series": np.flatnonzero(is_wanted)[series], "probability": probability[series]}
    return columns | {"date": date, "earliest": first, "latest": last, "size": new - old, "sd": sd}


def _long_run_variance(x: Floats, count: Ints) -> Floats:
    """That of each row (p, 1), by Bartlett's window. Spells of noise make it large."""
    lags = max(x.shape[1] // WINDOWS, 1)
    plain = total = (x**2).sum(axis=1, keepdims=True)
    for lag in range(1, lags):
        total = total + 2 * (1 - lag / lags) * (x[:, lag:] * x[:, :-lag]).sum(1, keepdims=True)
    return np.maximum(total, plain) / count + 1e-12


def _sds(residual: Floats, date: Ints) -> tuple[Floats, Floats]:
    """Each row's sd before its date and from it on, by the mean size of its values."""
    is_after, sizes = np.arange(residual.shape[1]) >= date[:, None], np.abs(residual)
    old, new = (np.mean(sizes, 1, where=x & np.isfinite(sizes)) for x in (~is_after, is_after))
    return np.sqrt(np.pi / 2) * old, np.sqrt(np.pi / 2) * new
