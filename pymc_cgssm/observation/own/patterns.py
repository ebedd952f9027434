"""The weather that the series share: temporal patterns of what their own models leave."""

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.observation.gaps import row_medians

MOST_PATTERNS = 8
SMOOTHING = 1.5
"""The sd, in dates, of the kernel that smooths the residuals."""
LEAVE_OUT = 256
"""With at most so many series, each gets patterns that are estimated from the others alone."""


def _eigen(Z: Floats) -> tuple[Floats, Floats]:
    """The squared singular values of Z (p, n), and its temporal vectors (n, .), largest first."""
    p, n = Z.shape
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(Z.T @ Z if n <= p else Z @ Z.T))
    values, vectors = values[:MOST_PATTERNS].clip(min=1e-300), vectors[:, :MOST_PATTERNS]
    return values, vectors if n <= p else Z.T @ vectors / np.sqrt(values)


def count_patterns(Z: Floats, most: int) -> int:
    """How many patterns are stronger than those of the same series, each shifted in time.

    The shifts break the ties between the series (parallel analysis). Each series' memory is taken
    out first, since random walks that have nothing in common still bend alike.
    """
    memory = (Z[:, 1:] * Z[:, :-1]).sum(axis=1) / ((Z**2).sum(axis=1) + 1e-300)
    Z = Z[:, 1:] - memory[:, None] * Z[:, :-1]
    Z /= np.abs(Z).mean(axis=1, keepdims=True) + 1e-300
    (p, n), rng = Z.shape, np.random.default_rng(0)
    strength, vectors = _eigen(Z)
    for count in range(min(most, p // 2, n // 8)):
        rest = Z - Z @ vectors[:, :count] @ vectors[:, :count].T
        trials = 1 + min(20, 20_000 // Z.size * 4)
        shifts = (np.arange(n) + rng.integers(n, size=(trials, p, 1))) % n
        chance = max(_eigen(np.take_along_axis(rest, shift, 1))[0][0] for shift in shifts)
        if strength[count] < 1.1 * chance * p / (p - count):
            return count
    return min(most, p // 2, n // 8)


def regress_rows(W: Floats, Z: Floats, X: Floats, ridge: Floats | float) -> tuple[Floats, Floats]:
    """Each row of Z regressed on X with weights W: the coefficients, and their covariance."""
    k = X.shape[1]
    normal = (W @ (X[:, :, None] * X[:, None]).reshape(len(X), -1)).reshape(-1, k, k)
    covariance = np.linalg.inv(normal + ridge * np.eye(k))
    return (covariance @ ((W * Z) @ X)[..., None])[..., 0], covariance


def weather(residual: Floats, weights: Floats, most: int, leave_out: bool) -> tuple[Floats, Floats]:
    """The patterns (n, k) of residuals (p, n), and those (p or 1, n, k) that each series may use.

    The loadings come from smoothed residuals, since it is slow weather that passes for a change.
    The patterns are then fitted date by date with Student weights, and have a variance near 1.
    """
    (p, n), seen = residual.shape, np.isfinite(residual) & (weights > 0)
    Z, base = np.where(seen, residual, 0.0), np.where(seen, weights, 0.0)
    counts = seen.sum(axis=1, keepdims=True).clip(min=1)
    Z /= np.abs(Z * np.sqrt(base)).sum(axis=1, keepdims=True) / counts + 1e-300
    limit = 3 / np.sqrt(base.clip(min=1e-12))
    tame, width = Z.clip(-limit, limit), (0, SMOOTHING)
    if not (k := most and count_patterns((tame * np.sqrt(base))[:: 1 + p // 500], most)):
        return np.empty((n, 0)), np.empty((1, n, 0))
    W = ndimage.gaussian_filter(base, width)
    slow = ndimage.gaussian_filter(base * tame, width) / W.clip(min=1e-12)
    patterns = _eigen(slow * np.sqrt(W))[1][:, :k] * np.sqrt(n)
    for _ in range(3):
        patterns = regress_rows(W.T, slow.T, regress_rows(W, slow, patterns, 1.0)[0], 1e-2)[0]
        patterns /= np.sqrt((patterns**2).mean(axis=0)) + 1e-300
    loadings, W = regress_rows(W, slow, patterns, 1.0)[0], base
    for turn in range(3):
        if turn:
            squares = base * (Z - loadings @ patterns.T) ** 2
            # With few series a pattern can copy one of them, so none counts as free of noise.
            variance = (np.sqrt(squares).sum(axis=1, keepdims=True) / counts) ** 2 + 0.5 / p + 1e-4
            W = base * 5 / (4 * variance + squares)
        patterns, covariance = regress_rows(W.T, Z.T, loadings, 0.3)
    if not leave_out:
        return patterns, patterns[None]
    reach = np.einsum("tkl,jl->jtk", covariance, loadings)
    leverage = W * np.einsum("jtk,jk->jt", reach, loadings)
    pull = W * (Z - loadings @ patterns.T) / (1 - leverage).clip(min=1e-6)
    return patterns, patterns - reach * pull[..., None]


def excursions(residual: Floats) -> Floats:
    """How far each series' (p, n) largest spell stands out among its others, beside the median."""
    rest = np.nan_to_num(residual - row_medians(residual.T))
    slow = np.abs(ndimage.uniform_filter1d(ndimage.median_filter(rest, (1, 3)), 4, axis=1))
    return slow.max(axis=1) / (slow.mean(axis=1) + 1e-300)
