"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

These are ArviZ's definitions, for all variables at once, which is three to five times as fast.
`fit` works them out again and again to decide when to stop. Draws are (variable, chain, draw).
"""

import numpy as np
from scipy import fft, special, stats

LEAST_DRAWS = 8
"""With fewer draws per chain, every measure is NaN."""


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """`r_hat`, `ess_bulk` and `ess_tail` of each variable. One chain is judged by its halves."""
    if draws.shape[2] < LEAST_DRAWS or not len(draws):
        return {key: np.full(len(draws), np.nan) for key in ("r_hat", "ess_bulk", "ess_tail")}
    halves = split(draws)
    bulk = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    tails = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "r_hat": np.fmax(_r_hat(bulk), _r_hat(folded)),
            "ess_bulk": _ess(bulk),
            "ess_tail": np.fmin(*(_ess((halves <= tail).astype(float)) for tail in tails)),
        }


def split(draws: np.ndarray) -> np.ndarray:
    """Each chain as two of half the length."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(len(draws), -1), axis=1)
    return special.ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that adds the variance between them."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / draws.shape[2]) + draws.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence of the autocorrelations, summed in pairs."""
    _, chains, n = draws.shape
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), length)[:, :n] / n
    within, pooled = _variances(draws)
    rho = 1 - (within[:, None] - covariance) / pooled[:, None]
    rho[:, 0] = np.where(pooled > 0, 1.0, np.nan)
    pairs = rho[:, : n - 1 : 2] + rho[:, 1::2]
    time = 2 * np.minimum.accumulate(pairs.clip(min=0), axis=1).sum(axis=1) - 1
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))
