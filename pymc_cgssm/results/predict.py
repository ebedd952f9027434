"""Fitted and gap-filled values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.series import (
    Block,
    Summary,
    condense,
    even_normals,
    map_blocks,
    map_scene,
    mixture_summary,
    normal_summary,
    read_pixels,
    read_series,
    series_dataset,
    tails,
)

SIMULATED = 2000
"""The least number of values behind an interval that is not normal."""
MOST_SKEW, MOST_KURTOSIS = 0.5, 1.0
"""Beyond these the factors of a date do not count as normal."""
DROWNED = 0.01
"""Factors with a smaller share of a value's variance leave it normal, whatever their own law."""


def predict(
    idata: Any,
    series: Any = None,
    *,
    interval: float = 0.95,
    noise: bool = True,
    name: str | None = None,
) -> xr.Dataset:
    """What the model expects at every date, whether it was observed or not.

    Parameters
    ----------
    series : a column name, a position, a place such as {"y": 80.0, "x": 512.0}, or a list of those.
        By default all series, in the input's own shape.
    interval : the probability between `lower` and `upper`.
    noise : whether `sd` and the interval are those of a new observation of weight 1, or else of
        the signal under it.
    name : which `DynamicFactor`, if the model has several.

    Returns
    -------
    `mean`, `sd`, `lower` and `upper`, in the data's units. Constant series keep their value, and
    series without data are NaN. The result for all pixels of a lazy scene is lazy too.
    """
    fit = Fitted(idata, name)
    tails(interval)
    if fit.is_scene and series is None:
        summarise = _summariser(fit.path(), True, noise, interval)
        constant = {"mean": "value", "sd": 0.0, "lower": "value", "upper": "value"}
        result = map_scene(fit, lambda block, _: summarise(block), constant, fit.time)
    else:
        draws, block, chosen = choose_series(fit, series, noise)
        summarise = _summariser(fit.path()[draws], block.is_fixed, noise, interval)
        result = series_dataset(fit, map_blocks(summarise, block), fit.time, chosen)
    return result.assign_attrs(interval=interval)


def _summariser(
    path: np.ndarray, is_fixed: bool, noise: bool, interval: float
) -> Callable[[Block], Summary]:
    """The summary of a block, given the factors (S, dates, k)."""
    factors = np.ascontiguousarray(path.transpose(1, 0, 2))
    normals = even_normals(np.random.default_rng(0), len(path), SIMULATED if noise else 1)
    odd = np.flatnonzero(~looks_normal(factors) | (not is_fixed))
    points, draws = condense(factors), factors[odd]

    def summarise(block: Block) -> Summary:
        block = block if noise else _without_noise(block)
        if not is_fixed:
            return mixture_summary(block, draws, normals, interval)
        summary = normal_summary(block, points, interval)
        shows = summary["sd"][odd] ** 2 * (1 - DROWNED) > block.noise_variance
        if (some := shows.any(axis=1)).any():
            for key, values in mixture_summary(block, draws[some], normals, interval).items():
                summary[key][odd[some]] = np.where(shows[some], values, summary[key][odd[some]])
        return summary

    return summarise


def choose_series(fit: Fitted, series: Any, noise: bool) -> tuple[np.ndarray, Block, Any]:
    """`read_series` for a user's choice, and its indices for `series_dataset`."""
    if fit.is_scene and series is not None:
        draws, (block, chosen) = np.arange(fit.chains * fit.draws), read_pixels(fit, series)
        return draws, block if noise else _without_noise(block), chosen
    draws, block = read_series(fit)
    indices = None if series is None else fit.layout.select(series)
    block = block if indices is None else block.of_series(indices)
    return draws, block if noise else _without_noise(block), indices


def _without_noise(block: Block) -> Block:
    return block._replace(noise=np.zeros_like(block.noise[:1]))


def looks_normal(factors: np.ndarray) -> np.ndarray:
    """At which dates the draws (dates, S, k) are near normal along all their principal axes.

    They are not in a gap that may hide a break or an outlier.
    """
    deviation = factors - factors.mean(axis=1, keepdims=True)
    z = deviation @ np.linalg.eigh(deviation.transpose(0, 2, 1) @ deviation)[1]
    z /= np.maximum(z.std(axis=1, keepdims=True), 1e-300)
    squares = z * z
    skew, kurtosis = (squares * z).mean(axis=1), (squares * squares).mean(axis=1) - 3
    return ((np.abs(skew) < MOST_SKEW) & (np.abs(kurtosis) < MOST_KURTOSIS)).all(axis=1)
