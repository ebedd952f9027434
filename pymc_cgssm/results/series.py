"""From draws of the factors to summaries of the series, one block of series at a time.

The summaries are pure functions of a `Block`. A series gets the same answer in whichever block it
lies, so blocks can be mapped lazily. Nothing here has the size draws × dates × series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm._format import PER_SERIES
from pymc_cgssm.results.fitted import Fitted, at, broadcast_draws

BLOCK = 256
"""Series per block."""
Summary = dict[str, np.ndarray]
"""Arrays whose last axis runs over the series."""


class Block(NamedTuple):
    """The observation equation of b series. The first axis is the draws', or 1 for a constant."""

    loadings: np.ndarray  # (S or 1, b, k)
    offset: np.ndarray  # (S or 1, b)
    noise: np.ndarray  # (S or 1, b)

    def of_series(self, series: Any) -> "Block":
        return Block(*(part[:, series] for part in self))

    def of_draws(self, draws: np.ndarray) -> "Block":
        return Block(*(at(part, draws) for part in self))

    @property
    def is_fixed(self) -> bool:
        """Whether the series' means are one fixed linear function of the factors."""
        return len(self.loadings) == len(self.offset) == 1

    @property
    def noise_variance(self) -> np.ndarray:
        """The posterior mean of the noise's variance, (b,)."""
        return np.square(self.noise, dtype=float).mean(axis=0)


def read_series(fit: Fitted, exact_noise: bool = False) -> tuple[np.ndarray, Block]:
    """The draws that can be used, as indices, and the block of all series at those draws.

    Where `fit` summarised a variable, these are the draws that it kept. For the noise alone that
    is not worth the loss: unless `exact_noise`, its root mean square serves all draws.
    """
    kept, p, k = fit.group(PER_SERIES), len(fit.layout.kept), len(fit.factor_labels)
    shapes = {"loadings": (p, k), "offset": (p,), "noise": (p,)}
    names = {key: fit.record[key].get("variable") for key in shapes}
    names = {key: name for key, name in names.items() if name in kept and name not in fit.posterior}
    draws = np.arange(fit.chains * fit.draws)
    parts = {key: fit.value(fit.record[key]) for key in shapes}
    if set(names) == {"noise"} and not exact_noise:
        parts["noise"] = np.hypot(parts["noise"], kept[f"{names['noise']}_sd"].values)
    elif names:
        is_kept = np.isin(fit.posterior["draw"].values, kept["draw"].values)
        kept = kept.sel(chain=fit.posterior["chain"], draw=fit.posterior["draw"][is_kept])
        draws = draws[np.tile(is_kept, fit.chains)]
        parts = {key: at(part, draws) for key, part in parts.items()}
        for key, name in names.items():
            values = kept[name].transpose("chain", "draw", ...).values
            parts[key] = values.reshape(len(draws), *values.shape[2:])
    return draws, Block(*(broadcast_draws(parts[key], shape) for key, shape in shapes.items()))


def map_blocks(summarise: Callable[..., Summary], block: Block, *more: np.ndarray) -> Summary:
    """Apply `summarise(block, *more)` to pieces of the series. Each of `more` is (series,)."""
    p = block.loadings.shape[1]
    whole: Summary = {}
    for first in range(0, p, BLOCK):
        piece = slice(first, first + BLOCK)
        for key, values in summarise(block.of_series(piece), *(x[piece] for x in more)).items():
            if key not in whole:
                whole[key] = np.empty((*values.shape[:-1], p))
            whole[key][..., piece] = values
    return whole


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


def tails(interval: float) -> np.ndarray:
    """The two probabilities that bound a central interval."""
    if not 0 < interval < 1:
        raise ValueError(f"`interval` is a probability between 0 and 1, not {interval!r}")
    return np.array([1 - interval, 1 + interval]) / 2


def normal_summary(block: Block, factors: np.ndarray, interval: float) -> Summary:
    """Mean, sd and interval (dates, b) of a fixed block, for normal factors (dates, S, k)."""
    mean, variance = moments(block.loadings, factors)
    mean, sd = mean + block.offset[0], np.sqrt(variance + block.noise_variance)
    reach = special.ndtri(tails(interval)[1]) * sd
    return {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}


def mixture_summary(
    block: Block, factors: np.ndarray, normals: np.ndarray, interval: float
) -> Summary:
    """The same for any block and any law of the factors, from the draws themselves.

    normals (repeats, S) stand for the noise. All series share them, so that maps are smooth.
    """
    out = np.empty((4, len(factors), block.loadings.shape[1]))
    errors = (block.noise.T[:, None] * normals).astype(np.float32)
    rank = (tails(interval) * normals.size - 0.5).clip(0, normals.size - 1)
    below, above = np.floor(rank).astype(int), np.ceil(rank).astype(int)
    noise_variance = block.noise_variance
    for date, draws in enumerate(factors):
        signal = load(block.loadings, draws) + block.offset.T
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


def series_dataset(fit: Fitted, summary: Summary, time: Any, chosen: Any = None) -> xr.Dataset:
    """Summaries (dates, series) in the input's shape, or along `series` if some were chosen."""
    layout = fit.layout
    if chosen is None:
        return xr.Dataset(
            {
                key: layout.unflatten(
                    values, "time", {"time": time}, constant=0.0 if key == "sd" else "value"
                )
                for key, values in summary.items()
            }
        )
    place = dict(zip(layout.dims, np.unravel_index(layout.kept[chosen], layout.shape), strict=True))
    coords: dict[str, Any] = {
        dim: ("series", layout.coords[dim].values[index] if dim in layout.coords else index)
        for dim, index in place.items()
    }
    coords |= {"time": time, "series": layout.labels[chosen]}
    attrs = {"units": layout.units} if layout.units else {}
    return xr.Dataset({key: (("time", "series"), x, attrs) for key, x in summary.items()}, coords)
