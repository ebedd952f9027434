"""Stretches of dates on which all series are noisier, as under another sensor.

Their noise would make EOFs of its own, and bend the others so that their scores seem to step. So
the patterns are estimated with less weight on those dates. The model still sees the data as given.
"""

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.observation.patterns import coefficients, leading_patterns, series_scales
from pymc_cgssm.observation.rank import MOST_FACTORS
from pymc_cgssm.observation.volatility import SIDE

STRETCH = 2 * SIDE + 1
"""The dates of a running median. A noisy season is too short to move it."""
EDGES = 9
"""Those of a running maximum after it, since the median blurs where a stretch begins."""
LOUD = 1.5
"""A stretch matters if its sd is so many times that of the calmest quarter."""


def date_weights(values: np.ndarray, weights: np.ndarray | None) -> Floats | None:
    """The precision (n,) of each date in a sample (n, p). None unless a stretch is loud."""
    if values.shape[1] < 4 or np.isfinite(values).any(axis=1).sum() < 2 * STRETCH:
        return None
    sd = _noise_by_date(values, weights, weights)
    if not sd.max() > LOUD * np.quantile(sd, 0.25) > 0:
        return None
    # The first patterns have taken some of a loud stretch's noise, and even ones do not.
    sd = _noise_by_date(values, weights, by_date(_precision(sd), values, weights))
    return _precision(sd)


def _precision(sd: Floats) -> Floats:
    return (np.quantile(sd, 0.25) / (sd + 1e-300)).clip(1e-3, 1) ** 2


def _noise_by_date(
    values: np.ndarray, weights: np.ndarray | None, even: np.ndarray | None
) -> Floats:
    """The running size (n,) of the changes that are left by patterns under the weights `even`."""
    count, seen = min(MOST_FACTORS, values.shape[1] // 2), np.isfinite(values).any(axis=1)
    patterns = leading_patterns(values, *series_scales(values, even), count, even)[0]
    offset, loadings = coefficients(values, patterns, even)
    rest = values - offset - patterns @ loadings.T
    changes = np.abs(np.diff(rest[seen], axis=0)) / series_scales(rest, weights)[1]
    if weights is not None:
        changes *= np.sqrt(np.minimum(weights[seen][1:], weights[seen][:-1]))
    pairs = np.isfinite(changes).sum(axis=1)
    if np.count_nonzero(pairs) < STRETCH:
        return np.ones(len(values))
    size = np.nansum(changes[pairs > 0], axis=1) / pairs[pairs > 0]
    size = ndimage.maximum_filter1d(ndimage.median_filter(size, STRETCH, mode="mirror"), EDGES)
    return np.interp(np.arange(len(values)), np.flatnonzero(seen)[1:][pairs > 0], size)


def by_date(date_weight: Floats, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The weights of values (n, p), times those of the dates."""
    given = np.isfinite(values) if weights is None else weights
    return np.asfortranarray(given * date_weight[:, None], values.dtype)
