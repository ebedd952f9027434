"""Each series' scale, and its noise about a first fit of the factors."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.blocks import Batch
from pymc_cgssm.kernels.factor.evidence import least_squares
from pymc_cgssm.kernels.factor.projection import Series, count_observed, data_pass
from pymc_cgssm.patterns.low_rank import series_scales


def batch_scales(batch: Batch) -> tuple[Floats, Floats]:
    return offsets_and_scales(batch.values, batch.weights)


def offsets_and_scales(values: np.ndarray, weights: np.ndarray | None) -> tuple[Floats, Floats]:
    """Each series' mean, and a scale by which all count equally, whatever their units.

    That is its noise, but at least a third of its spread, or smooth series would drown the rest.
    """
    offset, noise = series_scales(values, weights)
    p, n = values.T.shape
    series = as_series(values, None, offset, np.zeros((p, 1)))
    squares = data_pass(series, np.zeros((n, 1)), np.ones(p), *np.empty((2, 0)), False)[2]
    spread = np.sqrt(squares / count_observed(*series[:2])[0].clip(min=1))
    if weights is not None:  # the noise is that of weight 1
        spread *= np.sqrt(weights.sum(axis=0) / np.count_nonzero(weights, axis=0).clip(min=1))
    return offset, np.maximum(noise, spread / 3)


def first_projection(series: Series, scale: Floats) -> tuple[Floats, Floats]:
    """A and b about 0, with the scale as the noise. They add up over blocks of series."""
    origin, none = np.zeros((series.y.shape[1], series.loadings.shape[1])), np.empty(0)
    return data_pass(series, origin, scale, none, none, True)[:2]


class FirstFit(NamedTuple):
    """The least squares factors (n, k), and the inverse (k, k) of all the dates' information."""

    centre: Floats
    metric: Floats

    @classmethod
    def solve(cls, A: Floats, b: Floats) -> "FirstFit":
        total = A.sum(axis=0)
        units = np.outer(*[np.sqrt(total.diagonal().clip(min=1e-300))] * 2)
        return cls(least_squares(A, b), np.linalg.pinv(total / units, hermitian=True) / units)


def estimate_noise(
    series: Series, first: FirstFit, scale: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each series' noise about the first fit, A and b with that noise, and its squares.

    A series that carries a factor alone is fitted almost exactly, so each loses degrees of freedom
    by its own leverage; with none left, its noise is its scale. The noise is never below a
    hundredth of the scale, so that data without any do not collapse it.
    """
    counts, scaled = count_observed(*series[:2])[0], series.loadings / scale[:, None]
    weight = series.weights.sum(axis=1, dtype=float) if series.weights.size else counts
    leverage = weight * ((scaled @ first.metric) * scaled).sum(axis=1)
    freedom = counts * (1 - leverage).clip(min=0) + 1
    noise, floor = np.empty(len(scale)), scale**2 * (0.01**2 * freedom + 1 / freedom)
    A, b, squares = data_pass(series, first.centre, noise, floor, freedom / 2, True)
    return noise, A, b, squares


def as_series(
    values: np.ndarray, weights: np.ndarray | None, offset: Floats, loadings: Floats
) -> Series:
    """The kernels' form of (date, series) values and weights."""
    weights = np.empty((0, 0)) if weights is None else weights
    return Series(
        *(np.require(a, None, ["C", "W"]) for a in (values.T, weights.T, offset, loadings))
    )
