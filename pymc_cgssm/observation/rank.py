"""How many factors stand above the noise floor."""

import numpy as np

from pymc_cgssm.observation.patterns import (
    SeriesFit,
    gram,
    leading_patterns,
    orthonormalise,
    refine_patterns,
    regress,
    temporal_patterns,
)

_REFINEMENTS = 3


def choose_factors(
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


def _noise_left(fit: SeriesFit, scale: np.ndarray) -> np.ndarray:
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


def count_factors(spectrum: np.ndarray, shape: tuple[int, int], max_factors: int = 8) -> int:
    """How many eigenvalues stand above `noise_edge`: at least 1, at most `max_factors`."""
    return int(np.clip((spectrum > noise_edge(spectrum, shape)).sum(), 1, max_factors))


def noise_edge(spectrum: np.ndarray, shape: tuple[int, int]) -> float:
    """The largest eigenvalue that noise alone would plausibly give.

    `spectrum` is that of centred series with equal noise, largest first, and `shape` is (dates
    with data, series). The Marchenko-Pastur law is matched to the median eigenvalue. Gaps and
    unequal noise widen the bulk, so it is also matched to the quartiles, and the higher edge is
    taken. A Tracy-Widom margin allows for the finite size.
    """
    small, large = sorted((shape[0] - 1, shape[1]))
    bulk, ratio = spectrum[:small], small / large
    law = _marchenko_pastur_quantiles(ratio, np.array([0.25, 0.5, 0.75]))
    root = np.sqrt(small) + np.sqrt(large)
    law_edge = (root**2 + 2 * root * (small**-0.5 + large**-0.5) ** (1 / 3)) / large
    lower, median, upper = np.quantile(bulk, [0.25, 0.5, 0.75])
    edge = median / law[1] * law_edge
    if small >= 40:
        edge = max(edge, median + (upper - lower) / (law[2] - law[0]) * (law_edge - law[1]))
    return float(max(edge, 1e-12 * spectrum[0]))


def _marchenko_pastur_quantiles(ratio: float, levels: np.ndarray) -> np.ndarray:
    """Quantiles of the law with mean 1, integrated over the angle that makes its density smooth."""
    edges = np.linspace(0, np.pi, 513)
    angle = (edges[1:] + edges[:-1]) / 2
    mass = np.cumsum(np.sin(angle) ** 2 / (1 + ratio - 2 * np.sqrt(ratio) * np.cos(angle)))
    return 1 + ratio - 2 * np.sqrt(ratio) * np.cos(np.interp(levels, mass / mass[-1], edges[1:]))
