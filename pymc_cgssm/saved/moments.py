"""From draws of the factors to summaries of the series.

The summaries are pure functions of an `Equation`. A series gets the same answer whichever others
it comes with, so they can be mapped lazily. Nothing here has the size draws × dates × series.
"""

import numpy as np
from scipy import special

from pymc_cgssm.data.layout import Fill
from pymc_cgssm.saved.equation import Equation, Summary

OF_CONSTANT: dict[str, Fill] = {"mean": "value", "sd": 0.0, "lower": "value", "upper": "value"}
"""The summaries below, and what a constant series gets in each."""


def load(loadings: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The draws (b, S) of loadings (S or 1, b, k) times factors (S, k)."""
    if len(loadings) == 1:
        return loadings[0] @ factors.T
    return np.einsum("sbk,sk->bs", loadings, factors)


def moments(loadings: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (dates, b) of loadings (S or 1, b, k) times factors (dates, S, k)."""
    if len(loadings) > 1:
        pairs = [(x.mean(axis=1), x.var(axis=1)) for x in (load(loadings, f) for f in factors)]
        means, variances = np.swapaxes(pairs, 0, 1)
        return means, variances
    mean, k = factors.mean(axis=1), factors.shape[2]
    deviation = factors - mean[:, None]
    covariance = deviation.transpose(0, 2, 1) @ deviation / factors.shape[1]
    products = loadings[0, :, :, None] * loadings[0, :, None, :]
    variance = covariance.reshape(-1, k * k) @ products.reshape(-1, k * k).T
    return mean @ loadings[0].T, variance.clip(min=0)


def condense(factors: np.ndarray) -> np.ndarray:
    """2k points (dates, 2k, k) with the mean and the covariance of the draws (dates, S, k)."""
    mean = factors.mean(axis=1, keepdims=True)
    root = np.asarray(np.linalg.qr(factors - mean, mode="r"))
    root *= np.sqrt(root.shape[1] / factors.shape[1])
    return mean + np.concatenate([root, -root], axis=1)


def tails(interval: float) -> np.ndarray:
    """The two probabilities that bound a central interval."""
    if not 0 < interval < 1:
        raise ValueError(f"`interval` is a probability between 0 and 1, not {interval!r}")
    return np.array([1 - interval, 1 + interval]) / 2


def normal_summary(equation: Equation, factors: np.ndarray, interval: float) -> Summary:
    """Mean, sd and interval (dates, b) of a fixed equation, for normal factors (dates, S, k)."""
    mean, variance = moments(equation.loadings, factors)
    mean, sd = mean + equation.offset[0], np.sqrt(variance + equation.noise_variance)
    reach = special.ndtri(tails(interval)[1]) * sd
    return {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}


def mixture_summary(
    equation: Equation,
    factors: np.ndarray,
    normals: np.ndarray,
    interval: float,
    own: np.ndarray | None = None,
) -> Summary:
    """The same for any equation and any law of the factors, from the draws themselves.

    normals (repeats, S) stand for the noise. All series share them, so that maps are smooth.
    `own` (S or 1, dates, b) is added to the series.
    """
    out = np.empty((4, len(factors), equation.loadings.shape[1]))
    errors = (equation.noise.T[:, None] * normals).astype(np.float32)
    rank = (tails(interval) * normals.size - 0.5).clip(0, normals.size - 1)
    below, above = np.floor(rank).astype(int), np.ceil(rank).astype(int)
    noise_variance = equation.noise_variance
    for date, draws in enumerate(factors):
        signal = load(equation.loadings, draws) + equation.offset.T
        signal += 0.0 if own is None else own[:, date].T
        mean = signal.mean(axis=1)
        signal -= mean[:, None]
        variance = np.einsum("bs,bs->b", signal, signal) / len(draws) + noise_variance
        values = (signal.astype(np.float32)[:, None] + errors).reshape(len(mean), -1)
        values.sort(axis=1)
        bounds = values[:, below] + (rank - below) * (values[:, above] - values[:, below])
        out[:, date] = mean, np.sqrt(variance), *(mean + bounds.T)
    return dict(zip(("mean", "sd", "lower", "upper"), out, strict=True))


def even_normals(rng: np.random.Generator, draws: int, least: int) -> np.ndarray:
    """At least so many evenly spaced quantiles of N(0, 1), shuffled, as (repeats, draws)."""
    count = -(-least // draws) * draws
    return special.ndtri((rng.permutation(count) + 0.5) / count).reshape(-1, draws)
