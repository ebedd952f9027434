"""The passes over the data that estimate temporal patterns and their loadings.

The model is ``values[t, j] = offset[j] + patterns[t] @ loadings[j] + noise``. Each pass takes a
(date, series) block with NaN for missing values. Its results are either per series, or add up
over blocks of series, so the same functions serve data that do not fit in memory::

    offset, noise = series_scales(values)                  # per series
    sums, counts = gram(values, offset, noise)             # add up
    patterns, spectrum = temporal_patterns(sums, counts, k)
    fit = regress(values, patterns, noise)                 # per series; date_* add up
    patterns = refine_patterns(fit.date_matrix, fit.date_vector)

All sums are in float64, formed a few series at a time.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pymc_cgssm.patterns.gaps import fill_gaps, local_level

_BLOCK_VALUES = 2**17
_MEDIAN_ABS_NORMAL = 0.6744897501960817
# The ridge on loadings, in observations, for a series that is almost all gaps.
_RIDGE = 0.5


class PatternFit(NamedTuple):
    """Each series' regression on the patterns, and the normal equations of each date.

    Attributes
    ----------
    offset, loadings
        (p,) and (p, k), in the data's units.
    residual_sd
        (p,), at weight 1. It is `scale` for a series with no degree of freedom left, and may be 0
        when the patterns span the series.
    date_matrix, date_vector
        (n, k, k) and (n, k), for `refine_patterns`. They add up over blocks.
    """

    offset: np.ndarray
    loadings: np.ndarray
    residual_sd: np.ndarray
    date_matrix: np.ndarray
    date_vector: np.ndarray


def _blocks(
    values: np.ndarray, weights: np.ndarray | None, at_least: int = 1
) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None]]:
    """Yield columns, their float64 copy, and their weights: 0 in gaps, None if all are 1."""
    width = max(at_least, _BLOCK_VALUES // len(values))
    for first in range(0, values.shape[1], width):
        columns = slice(first, first + width)
        block = np.array(values[:, columns], dtype=float, order="F")
        missing = np.isnan(block)
        if weights is not None:
            precision = np.where(missing, 0.0, weights[:, columns]).astype(float, order="F")
            block[precision == 0] = 0
            yield columns, block, precision
        elif missing.any():
            np.putmask(block.T, missing.T, 0)
            yield columns, block, (~missing).astype(float)
        else:
            yield columns, block, None


def _mean(block: np.ndarray, precision: np.ndarray | None) -> np.ndarray:
    if precision is None:
        return block.mean(axis=0)
    total = precision.sum(axis=0)
    return np.einsum("tj,tj->j", precision, block) / np.where(total > 0, total, 1)


def series_scales(
    values: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' weighted mean, and a robust standard deviation of its noise at weight 1.

    The noise comes from the median size of the changes between successive observations, which
    breaks and outliers barely move. Exactly flat stretches lower it in proportion, but never to
    zero. A series that does not vary gets 1.
    """
    offset, noise = np.empty((2, values.shape[1]))
    for columns, block, precision in _blocks(values, weights):
        offset[columns] = _mean(block, precision)
        series = block.T
        if precision is None:
            changes = np.abs(np.diff(series)) / np.sqrt(2)
            pairs = np.full(len(series), len(block) - 1)
        else:
            observed = precision.T > 0
            counts = observed.sum(axis=1)
            packed = np.arange(len(block)) < counts[:, None]
            dense, variance = np.zeros(series.shape), np.ones(series.shape)
            dense[packed], variance[packed] = series[observed], 1 / precision.T[observed]
            changes = np.abs(np.diff(dense)) / np.sqrt(variance[:, 1:] + variance[:, :-1])
            changes *= packed[:, 1:]
            pairs = np.maximum(counts - 1, 1)
        changes.sort(axis=1)
        moving = np.count_nonzero(changes, axis=1)
        middle = changes.shape[1] - 1 - np.stack([(moving - 1).clip(min=0) // 2, moving // 2], 1)
        median = np.take_along_axis(changes, middle, axis=1).mean(axis=1)
        noise[columns] = np.where(moving, median / _MEDIAN_ABS_NORMAL * np.sqrt(moving / pairs), 1)
    return offset, noise


def gram(
    values: np.ndarray,
    offset: np.ndarray,
    scale: np.ndarray | float = 1.0,
    weights: np.ndarray | None = None,
    fitted: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the products of `(values - offset) / scale` over series, for every pair of dates.

    Returns the (n, n) sums, and the counts of series seen on both dates. With weights, a pair
    counts as the geometric mean of its two. With `fitted` (patterns, loadings), their product is
    taken from the values first.
    """
    scale = np.broadcast_to(scale, values.shape[1:])
    sums, counts = np.zeros((2, len(values), len(values)))
    for columns, block, precision in _blocks(values, weights, at_least=256):
        block -= offset[columns]
        if fitted is not None and fitted[0].size:
            block -= (fitted[1][columns] @ fitted[0].T).T
        block /= scale[columns]
        if precision is None:
            counts += block.shape[1]
        else:
            root = np.sqrt(precision)
            block *= root
            counts += root @ root.T
        sums += block @ block.T
    return sums, counts


def temporal_patterns(
    sums: np.ndarray, counts: np.ndarray, factors: int
) -> tuple[np.ndarray, np.ndarray]:
    """The leading patterns of `sums / counts`, and its spectrum.

    Each date counts by how much of it is seen, so that a nearly empty one cannot make a pattern
    of its own.

    Returns
    -------
    patterns
        (n, factors), orthogonal with root mean square 1; 0 on empty dates.
    spectrum
        One eigenvalue per date that has data, largest first.
    """
    seen = np.diag(counts) > 0
    sums, counts = sums[np.ix_(seen, seen)], counts[np.ix_(seen, seen)]
    coverage = np.diag(counts) / np.diag(counts).max()
    root = np.sqrt(coverage)
    covariance = np.divide(sums, counts, out=np.zeros_like(sums), where=counts > 0)
    spectrum, vectors = scipy.linalg.eigh(root[:, None] * covariance * root, driver="evd")
    leading = vectors[:, ::-1][:, :factors] * (root / (coverage + 0.02))[:, None]
    patterns = np.zeros((len(seen), leading.shape[1]))
    patterns[seen] = leading
    return orthonormalise(patterns), spectrum[::-1]


class Products(NamedTuple):
    """`gram` in parts, of each series' local level and its departures. They add up over blocks.

    The series seen on a date stand for all, but only in their departures. Each series' level counts
    through its gaps.
    """

    sums: np.ndarray
    """(4, n, n): level by level, level by departure, departure by departure, and the counts."""
    series: int

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        offset: np.ndarray,
        scale: np.ndarray | float,
        weights: np.ndarray | None,
    ) -> "Products":
        scale, sums = np.broadcast_to(scale, offset.shape), np.zeros((4, len(values), len(values)))
        for columns, block, precision in _blocks(values, weights, at_least=256):
            block -= offset[columns]
            block /= scale[columns]
            block -= (level := local_level(block, precision))
            root = np.ones((1, block.shape[1])) if precision is None else np.sqrt(precision)
            block *= root
            sums[0] += level @ level.T
            sums[1] += level @ (root * block).T
            sums[2] += block @ block.T
            sums[3] += root @ root.T
        return cls(sums, values.shape[1])

    def patterns(self, factors: int) -> tuple[np.ndarray, np.ndarray]:
        """Their `temporal_patterns`."""
        levels, mixed, departures, counts = self.sums
        mixed = mixed / counts.diagonal().clip(min=1e-300)
        sums = departures + counts * (levels / self.series + mixed + mixed.T)
        return temporal_patterns(sums, counts, factors)


def leading_patterns(
    values: np.ndarray,
    offset: np.ndarray,
    scale: np.ndarray | float,
    factors: int,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`temporal_patterns` of data in memory, from the smaller of the two Gram matrices."""
    n, p = values.shape
    if p >= n and weights is None and not np.isnan(values.min()):
        return temporal_patterns(*gram(values, offset, scale), factors)
    if p >= n:
        return Products.of(values, offset, scale, weights).patterns(factors)
    centred = (values - offset) / scale
    transposed_weights = None if weights is None else weights.T
    sums, counts = gram(centred.T, np.zeros(n), 1.0, transposed_weights)
    loadings, spectrum = temporal_patterns(sums, counts, factors)
    precision = ~np.isnan(centred) * (1.0 if weights is None else weights)
    centred = np.nan_to_num(centred)
    if np.ptp(precision):
        centred = fill_gaps(centred, precision, loadings, spectrum)
    patterns = centred @ loadings * precision.any(axis=1, keepdims=True)
    return orthonormalise(patterns), spectrum * np.count_nonzero(precision.any(axis=1)) / p


def orthonormalise(patterns: np.ndarray) -> np.ndarray:
    """Make columns orthogonal with root mean square 1, each keeping its side of those before."""
    q, r = np.linalg.qr(patterns)
    q[~patterns.any(axis=1)] = 0  # exactly, as that is how empty dates are known
    return q * np.where(np.diag(r) < 0, -1, 1) * np.sqrt(len(patterns))


def regress(
    values: np.ndarray,
    patterns: np.ndarray,
    scale: np.ndarray | float = 1.0,
    weights: np.ndarray | None = None,
) -> PatternFit:
    """Regress each series on a constant and the (n, k) patterns.

    Complete series get plain weighted least squares. A light ridge grows with a series' share of
    gaps, and keeps the loadings of one with few values in bounds. `scale` is the noise standard
    deviation by which the series count in each date's normal equations.
    """
    (n, p), k = values.shape, patterns.shape[1]
    scale = np.broadcast_to(scale, (p,))
    fit = PatternFit(
        np.empty(p), np.empty((p, k)), np.empty(p), np.zeros((n, k, k)), np.zeros((n, k))
    )
    for columns, block, precision, offset, loadings in _regressions(values, patterns, weights):
        count = np.full(len(offset), n) if precision is None else np.count_nonzero(precision, 0)
        block -= offset
        scaled = loadings / scale[columns, None] ** 2
        residual = block - (loadings @ patterns.T).T
        if precision is None:
            squares = np.einsum("tj,tj->j", residual, residual)
            fit.date_matrix[:] += scaled.T @ loadings
            fit.date_vector[:] += block @ scaled
        else:
            squares = np.einsum("tj,tj,tj->j", precision, residual, residual)
            outer = (scaled[:, :, None] * loadings[:, None, :]).reshape(len(offset), -1)
            fit.date_matrix[:] += (precision @ outer).reshape(n, k, k)
            fit.date_vector[:] += (precision * block) @ scaled
        freedom = count - k - 1
        fit.offset[columns], fit.loadings[columns] = offset, loadings
        fit.residual_sd[columns] = np.where(
            freedom > 0, np.sqrt(squares / freedom.clip(min=1)), scale[columns]
        )
    return fit


def coefficients(
    values: np.ndarray,
    patterns: np.ndarray,
    weights: np.ndarray | None = None,
    date_weight: np.ndarray | float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The offsets (p,) and the loadings (p, k) of `regress` alone, at half its cost."""
    offset, loadings = np.empty(values.shape[1]), np.empty((values.shape[1], patterns.shape[1]))
    for columns, _, _, own_offset, own_loadings in _regressions(
        values, patterns, weights, date_weight
    ):
        offset[columns], loadings[columns] = own_offset, own_loadings
    return offset, loadings


def _regressions(
    values: np.ndarray,
    patterns: np.ndarray,
    weights: np.ndarray | None,
    date_weight: np.ndarray | float = 1.0,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]]:
    """Yield what `_blocks` does, and each block's offsets and loadings."""
    n, k = patterns.shape
    design = np.column_stack([np.ones(n), patterns])
    root = np.sqrt(np.broadcast_to(date_weight, n))[:, None]
    weighted = design * root**2
    products = (weighted[:, :, None] * design[:, None, :]).reshape(n, -1)
    penalty = np.append(0, np.mean(patterns**2, axis=0))
    projector, diagonal = np.linalg.pinv(design * root) * root.T, np.arange(k + 1)
    for columns, block, precision in _blocks(values, weights):
        mean = _mean(block, precision)
        centred = block - mean
        if precision is None:
            solution = (projector @ centred).T
        else:
            count = np.count_nonzero(precision, axis=0)
            normal = (precision.T @ products).reshape(-1, k + 1, k + 1)
            typical = np.where(count, normal[:, 0, 0] / count.clip(min=1), 1)[:, None]
            gaps = 1 - count[:, None] / n
            normal[:, diagonal, diagonal] += typical * (_RIDGE * gaps * penalty + 1e-12)
            right = (precision * centred).T @ weighted
            solution = np.linalg.solve(normal, right[..., None])[..., 0]
        yield columns, block, precision, mean + solution[:, 0], solution[:, 1:]


def refine_patterns(date_matrix: np.ndarray, date_vector: np.ndarray) -> np.ndarray:
    """Solve each date's normal equations for new patterns, orthogonal with root mean square 1.

    The old patterns must have had root mean square 1. That is the prior here, and it draws a date
    with few visible series towards 0.
    """
    prior = np.eye(date_vector.shape[1])
    patterns = np.linalg.solve(date_matrix + prior, date_vector[..., None])[..., 0]
    seen = date_matrix.any(axis=(1, 2))
    patterns[seen] -= patterns[seen].mean(axis=0)
    return orthonormalise(patterns)
