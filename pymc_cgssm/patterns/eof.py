"""Empirical orthogonal functions of data with gaps and weights.

>>> eof(np.random.default_rng(0).normal(size=(50, 4, 3)), factors=2).shape
(12, 2)

The passes over the data are in `patterns`, and the noise floor is in `rank`.
"""

import numpy as np

from pymc_cgssm.data.panel import Data, TimeDim, as_panel
from pymc_cgssm.patterns.low_rank import (
    PatternFit,
    gram,
    leading_patterns,
    orthonormalise,
    refine_patterns,
    regress,
    series_scales,
    temporal_patterns,
)
from pymc_cgssm.patterns.rank import noise_edge

_MAX_PASSES = 12
_REFINEMENTS = 3


def eof(
    data: Data,
    factors: int | float | str = "auto",
    *,
    weights: Data | None = None,
    max_factors: int = 8,
    time_dim: TimeDim = None,
) -> np.ndarray:
    """The leading spatial patterns of the centred data, as a (series, factor) array.

    For complete data these are the singular vectors. Gaps are not filled in: the patterns are
    fitted to the observed values by alternating least squares. Series are not rescaled, so
    standardise columns in different units first.

    Parameters
    ----------
    data, weights, time_dim
        As for `fit`.
    factors : int, float or "auto"
        A number of patterns; "auto" for those above the noise floor; or a
        share such as 0.01 for those that each explain at least that much of the variance. At least
        one is returned.
    max_factors : int
        The most that "auto" or a share may choose.

    Returns
    -------
    ndarray
        One row per series of the input, images in C order, with zeros for series that are constant
        or empty. Columns are orthogonal, with root mean square 1 and a mean that is not negative.
    """
    panel = as_panel(data, time_dim=time_dim, weights=weights)
    values, weights = panel.values, panel.weights
    dates = int((~np.isnan(np.fmax.reduce(values, axis=1))).sum())
    rank = min(dates - 1, values.shape[1])
    _check_factors(factors, max_factors, rank)
    offset, noise = series_scales(values, weights)
    common = float(np.median(noise))
    is_count = isinstance(factors, int | np.integer)
    count = int(factors) if is_count else min(max_factors, rank)
    patterns, spectrum = leading_patterns(values, offset, common, count, weights)
    if factors == "auto":
        count = _count_factors(values, offset, noise, weights, max_factors)
    elif not is_count:
        count = int(np.clip((spectrum >= float(factors) * spectrum.sum()).sum(), 1, count))
    patterns = patterns[:, :count]

    fit = regress(values, patterns, common, weights)
    if weights is not None or np.isnan(values.min()):
        for _ in range(_MAX_PASSES):
            old, patterns = patterns, refine_patterns(fit.date_matrix, fit.date_vector)
            fit = regress(values, patterns, common, weights)
            if np.mean((patterns - old @ (old.T @ patterns) / len(old)) ** 2) < 1e-6:
                break
    vectors = np.linalg.svd(fit.loadings, full_matrices=False)[0]
    basis = np.zeros((panel.layout.size, count))
    basis[panel.layout.kept] = vectors * np.where(vectors.sum(axis=0) < 0, -1, 1)
    return basis * np.sqrt(len(basis))


def _count_factors(
    values: np.ndarray,
    offset: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray | None = None,
    max_factors: int = 8,
) -> int:
    """The number of factors, from 1 to `max_factors`, given the results of `series_scales`.

    One spectrum is not enough. Through gaps, and through noise scales that include some signal, a
    strong factor leaks into eigenvalues above the floor. So the clear factors are fitted first,
    and what they leave is tested again, until it looks like noise.
    """
    n, p = values.shape
    dates = int((~np.isnan(np.fmax.reduce(values, axis=1))).sum())
    limit = min(max_factors, (dates - 1) // 2, p // 2)
    has_gaps = weights is not None or bool(np.isnan(values.min()))
    patterns, loadings, scale, count = np.empty((n, 0)), np.empty((p, 0)), noise, 0
    while count < limit:
        further, spectrum = _residual_spectrum(
            values, offset, scale, (patterns, loadings), weights, limit - count
        )
        edge = noise_edge(spectrum, (dates - count, p - count))
        if spectrum[0] <= edge:
            break
        clear = int((spectrum > max(3 * edge, (0.3 if has_gaps else 0.05) * spectrum[0])).sum())
        patterns = orthonormalise(np.hstack([patterns, further[:, : max(clear, 1)]]))
        count = patterns.shape[1]
        if count == limit:
            break
        pattern_scale = scale
        for remaining in range(_REFINEMENTS, -1, -1):
            fit = regress(values, patterns, scale, weights)
            offset, loadings = fit.offset, fit.loadings
            fit_scale, scale = scale, np.maximum(_noise_left(fit, scale), 1e-3 * noise)
            settled = not has_gaps and p >= n and np.log(scale / pattern_scale).std() < 0.1
            if settled or not remaining:
                break
            patterns, pattern_scale = refine_patterns(fit.date_matrix, fit.date_vector), fit_scale
        if (fit.residual_sd <= 1e-6 * noise).all():
            break
    return max(count, 1)


def _noise_left(fit: PatternFit, scale: np.ndarray) -> np.ndarray:
    """The residual scales, allowing for the part of its own noise that a series puts in the fit."""
    leverage = (np.linalg.qr(fit.loadings / scale[:, None])[0] ** 2).sum(axis=1)
    return fit.residual_sd / np.sqrt(1 - leverage.clip(max=0.9))


def _residual_spectrum(
    values: np.ndarray,
    offset: np.ndarray,
    scale: np.ndarray,
    fitted: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray | None,
    factors: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The leading patterns of the residuals, and the spectrum of their smaller Gram matrix.

    That is scaled to a correlation matrix, so that gaps and unequal noise do not spread it.
    """
    if values.shape[1] >= len(values):
        sums, counts = gram(values, offset, scale, weights, fitted)
        patterns, _ = temporal_patterns(sums, counts, factors)
    else:
        residual = values - fitted[0] @ fitted[1].T
        patterns, _ = leading_patterns(residual, offset, scale, factors, weights)
        precision = ~np.isnan(values) * (1.0 if weights is None else weights)
        scaled = np.nan_to_num((residual - offset) / scale) * np.sqrt(precision)
        scaled /= np.sqrt(np.count_nonzero(precision, axis=1).clip(min=1))[:, None]
        sums = scaled.T @ scaled
    root = np.sqrt(np.where(np.diag(sums) > 0, np.diag(sums), 1))
    return patterns, np.linalg.eigvalsh(sums / root / root[:, None])[::-1]


def _check_factors(factors: object, max_factors: int, rank: int) -> None:
    if not isinstance(max_factors, int | np.integer) or max_factors < 1:
        raise ValueError(f"max_factors must be a whole number from 1 up, not {max_factors!r}.")
    if isinstance(factors, int | np.integer) and not isinstance(factors, bool):
        if not 1 <= factors <= rank:
            raise ValueError(f"factors={factors}, but these data support from 1 to {rank}.")
    elif factors != "auto" and not (isinstance(factors, float) and 0 < factors < 1):
        raise ValueError(
            f'factors must be a whole number, "auto" or a share between 0 and 1, not {factors!r}.'
        )
