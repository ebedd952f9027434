"""Empirical orthogonal functions of data with gaps and weights.

>>> eof(np.random.default_rng(0).normal(size=(50, 4, 3)), factors=2).shape
(12, 2)

The passes over the data are in `patterns`, and the noise floor is in `rank`.
"""

import numpy as np

from pymc_cgssm.data.panel import Data, TimeDim, as_panel
from pymc_cgssm.observation.patterns import (
    leading_patterns,
    refine_patterns,
    regress,
    series_scales,
)
from pymc_cgssm.observation.rank import Eofs

_MAX_PASSES = 12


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
        A number of patterns; "auto" for those whose lasting part is above the noise floor; or a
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
        scale = _noise_left(
            values, weights, patterns[:, spectrum[:count] > 0.05 * spectrum[0]], noise
        )
        count = Eofs.of(values, weights, offset, scale, "auto", max_factors).mixtures.shape[1]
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


def _noise_left(
    values: np.ndarray, weights: np.ndarray | None, dominant: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Each series' noise without the dominant patterns, whose own changes would swell it."""
    fit = regress(values, dominant, noise, weights)
    leverage = (np.linalg.qr(fit.loadings)[0] ** 2).sum(axis=1)
    return np.where(leverage < 0.2, np.clip(fit.residual_sd, 0.01 * noise, noise), noise)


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
