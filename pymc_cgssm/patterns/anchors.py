"""Which series can anchor sampled loadings: those that show the factors clearly and differently."""

import numpy as np
from scipy import linalg

from pymc_cgssm.patterns.low_rank import leading_patterns, regress, series_scales


def signal_to_noise(values: np.ndarray, weights: np.ndarray | None, factors: int) -> np.ndarray:
    """Each series' loadings (p, k) on the leading EOFs, in standard errors.

    Rows are 0 for series that are constant or nearly empty, and for all if there are too few dates.
    """
    seen = np.isfinite(values) if weights is None else np.isfinite(values) & (weights > 0)
    highest = values.max(axis=0, where=seen, initial=-np.inf)
    varies = highest > values.min(axis=0, where=seen, initial=np.inf)
    kept = np.flatnonzero(varies & (seen.sum(axis=0) > factors + 2))
    signal = np.zeros((values.shape[1], factors))
    if len(kept) > factors:
        values, weights = values[:, kept], None if weights is None else weights[:, kept]
        offset, scale = series_scales(values, weights)
        patterns, _ = leading_patterns(values, offset, scale, factors, weights)
        fit = regress(values, patterns, scale, weights)
        information = (
            seen.sum(axis=0)[kept] if weights is None else weights.sum(0, where=seen[:, kept])
        )
        noise = np.maximum(fit.residual_sd, 1e-3 * scale)
        signal[kept] = fit.loadings * (np.sqrt(information) / noise)[:, None]
    return signal


def choose_anchors(signal: np.ndarray) -> np.ndarray:
    """k rows of signal (p, k), each the longest once the earlier ones are projected out."""
    return linalg.qr(signal.T, mode="r", pivoting=True)[1][: signal.shape[1]].astype(np.int64)


def anchor_strengths(signal: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The length (k,) of each anchor's row once the earlier anchors are projected out."""
    return np.abs(np.diag(np.linalg.qr(signal[anchors].T, mode="r")))
