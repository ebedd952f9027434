"""From draws of the factors to summaries of the series, one block of series at a time.

The summaries are pure functions of a `Block`. A series gets the same answer in whichever block it
lies, so blocks can be mapped lazily. Nothing here has the size draws × dates × series.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm._format import PER_SERIES
from pymc_cgssm.results.fitted import EOF, SCENE, Fitted, at, broadcast_draws

BLOCK = 256
"""Series per block."""
CHUNK_VALUES = 2**22
"""The most values in a chunk of a lazy result."""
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


def read_pixels(fit: Fitted, series: Any) -> tuple[Block, np.ndarray]:
    """The block of a user's choice from a lazy scene, and its flat indices. Reads those alone."""
    grid, flat = fit.grid, fit.grid.find(series)
    places = [dict(zip(grid.dims, np.unravel_index(i, grid.shape), strict=True)) for i in flat]
    loadings, offset, noise = (
        np.array([fit.scene[key].variable[place].values for place in places], dtype=float)
        for key in Block._fields
    )
    for index in np.flatnonzero(~(noise > 0)):
        reason = "is constant" if noise[index] == 0 else "has no data"
        raise ValueError(
            f"The {grid.describe(flat[index])} {reason}, so it was not fitted. Choose another."
        )
    return Block((loadings @ fit.record[SCENE]["mixing"])[None], offset[None], noise[None]), flat


def map_scene(
    fit: Fitted,
    summarise: Callable[[Block, np.ndarray], Summary],
    constant: Mapping[str, Any],
    time: Any = None,
) -> xr.Dataset:
    """`summarise(block, coverage)` of all pixels of a lazy scene, lazily if Dask is installed.

    `constant` names the summaries, and what constant pixels get in each: a number, or "value".
    They run along `time`, if that is given.
    """
    grid, scene, dates = fit.grid, fit.scene, [] if time is None else [len(time)]
    inputs = [scene[key].variable for key in (*Block._fields, "coverage")]
    if find_spec("dask"):
        chunks = _chunks(inputs[1], CHUNK_VALUES // max([16, *dates]))
        inputs = [x.chunk({dim: chunks.get(dim, -1) for dim in x.dims}) for x in inputs]
    along = ["time"] * len(dates)
    outputs = xr.apply_ufunc(
        partial(_summarise_chunk, summarise, constant, dates, fit.record[SCENE]["mixing"]),
        *inputs,
        input_core_dims=[[EOF], [], [], []],
        output_core_dims=[along] * len(constant),
        dask="parallelized",
        output_dtypes=[inputs[0].dtype] * len(constant),
        dask_gufunc_kwargs={"output_sizes": dict(zip(along, dates, strict=True))},
        keep_attrs=False,
    )
    attrs = dict(grid.attrs)
    encoding = {key: attrs.pop(key) for key in {"grid_mapping"} & set(attrs)}
    variables = {
        key: xr.Variable(
            (*along, *grid.dims), x.transpose(*along, *grid.dims).data, attrs, encoding
        )
        for key, x in zip(constant, outputs, strict=True)
    }
    coords = {key: coord for key, coord in grid.coords.items() if key not in along}
    return xr.Dataset(variables, coords | dict.fromkeys(along, time))


def _chunks(estimates: xr.Variable, most: int) -> dict[Any, int]:
    """Even chunks, as Zarr needs: those of the estimates, halved to at most `most` pixels."""
    chunks = {dim: max(sizes) for dim, sizes in estimates.chunksizes.items()}
    chunks = dict(estimates.sizes) | estimates.encoding.get("preferred_chunks", {}) | chunks
    while math.prod(chunks.values()) > max(most, 1):
        longest = max(chunks, key=chunks.__getitem__)
        chunks[longest] = -(-chunks[longest] // 2)
    return chunks


def _summarise_chunk(
    summarise: Callable[[Block, np.ndarray], Summary],
    constant: Mapping[str, Any],
    dates: list[int],
    mixing: Any,
    *estimates: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The summaries (*pixels, *dates) of a chunk's loadings, offset, noise and coverage."""
    shape, dtype = estimates[1].shape, estimates[0].dtype
    loadings = estimates[0].reshape(math.prod(shape), -1)
    offset, noise, coverage = (x.ravel().astype(float) for x in estimates[1:])
    whole = {key: np.full((len(noise), *dates), np.nan, dtype) for key in constant}
    for key, value in constant.items():
        whole[key].T[..., noise == 0] = offset[noise == 0] if value == "value" else value
    kept = np.flatnonzero(noise > 0)
    for part in (kept[first : first + BLOCK] for first in range(0, len(kept), BLOCK)):
        block = Block((loadings[part] @ mixing)[None], offset[None, part], noise[None, part])
        for key, values in summarise(block, coverage[part]).items():
            whole[key][part] = values.T
    return tuple(values.reshape(*shape, *dates) for values in whole.values())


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
    """Summaries (dates, series) in the input's shape, or along `series` if some were chosen.

    `chosen` are indices among the kept series, or the flat ones of `read_pixels`.
    """
    if chosen is None:
        return xr.Dataset(
            {
                key: fit.layout.unflatten(
                    values, "time", {"time": time}, constant=0.0 if key == "sd" else "value"
                )
                for key, values in summary.items()
            }
        )
    layout = replace(fit.grid, kept=chosen if fit.is_scene else fit.layout.kept[chosen])
    place = dict(zip(layout.dims, np.unravel_index(layout.kept, layout.shape), strict=True))
    coords: dict[str, Any] = {
        dim: ("series", layout.coords[dim].values[index] if dim in layout.coords else index)
        for dim, index in place.items()
    }
    coords |= {"time": time, "series": layout.labels}
    attrs = {"units": layout.units} if layout.units else {}
    return xr.Dataset({key: (("time", "series"), x, attrs) for key, x in summary.items()}, coords)
