"""A lasting change in the noise of a series, such as a sensor that wears out."""

import numpy as np
from scipy import special

from pymc_cgssm._backend.batches import by_rows
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.summary import TAIL
from pymc_cgssm.patterns.weather import row_coefficients
from pymc_cgssm.search.pixels import row_means

ODDS = 0.05
"""That a series has such a change. Its logarithm has the prior sd 1."""
MATERIAL = np.log(1.4)
"""A smaller change in the log of the sd is none."""
SIDE = 15
"""The fewest values on each side of it."""
SPELLS = 12
"""Noise that lasts for less than the record over this is a spell."""
UNDATED = 1e-3
"""A less probable change gets a rough date, and no interval."""
NOISE_CHANGE = np.dtype(
    [
        *((key, np.int64) for key in ("date", "earliest", "latest")),
        *((key, float) for key in ("probability", "log_ratio", "sd")),
    ]
)


def log_sizes(errors: Floats) -> Floats:
    """Logarithms of the errors' sizes (p, n) that are near normal, and move as the log of the sd.

    Each row has the mean 0, and 0 where it is NaN.
    """
    is_seen, sizes = np.isfinite(errors), np.nan_to_num(np.abs(errors))
    count = is_seen.sum(axis=1, keepdims=True).clip(min=1)
    x = np.log(sizes + 0.3 * sizes.sum(axis=1, keepdims=True) / count + 1e-300) / 0.7 * is_seen
    return is_seen * (x - x.sum(axis=1, keepdims=True) / count)


def noise_changes(
    errors: Floats, odds: float = ODDS, width: int = 1, threads: int = 1
) -> np.ndarray:
    """The likeliest `NOISE_CHANGE` of each row of errors (p, n), which are NaN where missing.

    Each `width` rows are one pixel, and differ only in their `log_ratio`.
    """
    return by_rows(lambda x: _of_pixels(x, odds, width), errors, threads=threads, together=width)


def _of_pixels(errors: Floats, odds: float, width: int) -> np.ndarray:
    if width == 1:
        return _noise_changes(errors, odds)
    squares = row_means(errors.reshape(-1, width, errors.shape[1]).swapaxes(1, 2) ** 2, np.nan)
    found, x = _noise_changes(np.sqrt(squares), odds).repeat(width), log_sizes(errors)
    is_later = np.arange(x.shape[1]) >= found["date"][:, None]
    after, before = (
        row_means(np.where(np.isfinite(errors) & side, x, np.nan)) for side in (is_later, ~is_later)
    )
    found["log_ratio"] = after - before
    return found


def _noise_changes(errors: Floats, odds: float) -> np.ndarray:
    is_seen, x = np.isfinite(errors), log_sizes(errors)
    count, before = is_seen.sum(axis=1, keepdims=True).clip(min=1), is_seen.cumsum(axis=1) - is_seen
    is_possible = is_seen & (np.minimum(before, count - before) >= SIDE)
    information = np.where(is_possible, before * (count - before) / count, 1.0)
    shift = np.where(is_possible, (x - x.cumsum(axis=1)) / information, 0.0)

    date, every = (shift**2 * information).argmax(axis=1), np.arange(len(x))
    step = is_seen * (np.arange(x.shape[1]) >= date[:, None])
    rest = x - shift[every, date, None] * (step - is_seen * step.sum(axis=1, keepdims=True) / count)
    error, freedom = (squares := _long_run_squares(rest)) / count / information, 1.5 * SPELLS
    log_odds = 0.5 * (freedom + 1) * np.log1p(shift**2 / (error * (1 + error)) / freedom)
    log_odds += 0.5 * np.log(error / (1 + error))
    log_odds = np.where(is_possible, log_odds, -1e6)
    top = log_odds.max(axis=1, keepdims=True)
    total = np.exp(log_odds - top) * special.ndtr((np.abs(shift) - MATERIAL) / np.sqrt(error))
    log_total = top[:, 0] + np.log(total.sum(axis=1) + 1e-300)

    found = np.zeros(len(x), NOISE_CHANGE)
    found["probability"] = special.expit(log_total + np.log(odds / count[:, 0] + 1e-300))
    at = np.flatnonzero(found["probability"] >= UNDATED)
    tempered = _date_likelihood(errors[at], before[at], count[at])
    tempered *= (rest[at] ** 2).sum(axis=1)[:, None] / squares[at]
    each = special.softmax(np.where(is_possible[at], tempered, -1e300), axis=1).cumsum(axis=1)
    for key, share in (("earliest", TAIL), ("date", 0.5), ("latest", 1 - TAIL)):
        found[key] = date
        found[key][at] = (each < share * each[:, -1:]).sum(axis=1)
    found["log_ratio"], found["sd"] = (y[every, found["date"]] for y in (shift, np.sqrt(error)))
    return found


def _date_likelihood(errors: Floats, before: Ints, count: Ints) -> Floats:
    """(p, n): the profile log-likelihood of each date for a change, if the errors are Laplace's."""
    sizes = np.nan_to_num(np.abs(errors))
    sizes = sizes.clip(max=np.quantile(sizes, 0.99, axis=1, keepdims=True))
    total, earlier = sizes.sum(axis=1, keepdims=True), sizes.cumsum(axis=1) - sizes
    sides = (before, earlier), (count - before, total - earlier)
    first, second = (
        m * np.log(x.clip(min=1e-9 * total + 1e-300) / m.clip(min=1)) for m, x in sides
    )
    return -first - second


def _long_run_squares(x: Floats) -> Floats:
    """Each row's sum of squares (p, 1), by Bartlett's window. Spells of noise make it large."""
    width = max(x.shape[1] // SPELLS, 1)
    sums = np.pad(x, ((0, 0), (width, width))).cumsum(axis=1)
    spells = ((sums[:, width:] - sums[:, :-width]) ** 2).sum(axis=1, keepdims=True) / width
    return np.maximum(spells, (x**2).sum(axis=1, keepdims=True)) + 1e-12


def seasonal_noise(errors: Floats, waves: Floats, doubt: float = 2.0) -> Floats:
    """The coefficients (p, q) of the log of the errors' size (p, n) on some waves (n, q).

    Each series' waves are shrunk by `doubt` times the share of their variance that is chance.
    """
    x, is_seen = log_sizes(errors), np.isfinite(errors)
    coefficients = row_coefficients(1.0 * is_seen, x, waves, 1.0)
    chance = doubt * waves.shape[1] * (x**2).sum(axis=1) / is_seen.sum(axis=1).clip(min=1)
    shown = (is_seen * (coefficients @ waves.T) ** 2).sum(axis=1)
    return coefficients * (1 - chance / (shown + 1e-300)).clip(min=0)[:, None]


def precision(noise: Floats, position: Floats, waves: Floats) -> Floats:
    """(p, n): each value's precision beside that of the series' first dates, without a season.

    `noise` (p, 2 + q) has the position of a change, its `log_ratio`, and the `seasonal_noise`.
    """
    return np.exp(-2 * (noise[:, 1:2] * (position >= noise[:, :1]) + noise[:, 2:] @ waves.T))


def spells(errors: Floats) -> Floats:
    """(p,): the variance of long sums of the errors' log sizes, over that of independent ones."""
    x = log_sizes(errors)
    return _long_run_squares(x)[:, 0] / ((x**2).sum(axis=1) + 1e-12)
