"""A series' wander, and the errors with which its model predicts it one date ahead."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.noise import smooth
from pymc_cgssm.search.priors import GAIN, NOISE_SHARE, noise_grid

BOUND = 3.0
"""Larger errors count as this large in an autocorrelation."""


class Wander(NamedTuple):
    """The noise models of p series."""

    position: Floats
    freedom: float
    model: Ints
    scale: Floats
    date_weight: Floats | float = 1.0

    def smooth(
        self, residual: Floats, weights: Floats, is_ahead: bool = False
    ) -> tuple[Floats, Floats]:
        """The mean and variance (p, n) of the AR part, given all dates or the earlier ones."""
        gap = np.diff(self.position, append=np.inf)
        grid = noise_grid(gap, NOISE_SHARE, self.freedom, self.date_weight * np.ones(len(gap)))
        arrays = np.nan_to_num(residual), weights * np.isfinite(residual), self.scale
        floats = (np.array(x, float, order="C") for x in arrays)
        return smooth(grid, np.array(self.model, np.int64), *floats, is_ahead)

    @property
    def white(self) -> Floats:
        """(p,): the squared scale of the errors at weight 1."""
        return self.scale**2 * (1 - GAIN[self.model])

    def errors(self, residual: Floats, weights: Floats) -> Floats:
        """The one-step errors (p, n) over their scale; NaN where a value is missing."""
        mean, variance = self.smooth(residual, weights, is_ahead=True)
        return (residual - mean) / np.sqrt(variance + self.white[:, None] / weights.clip(min=1e-9))


def autocorrelation(errors: Floats) -> Floats:
    """(p,): the largest in each row of errors, at any lag, less what chance can give."""
    is_seen, n = np.isfinite(errors), errors.shape[1]
    x = np.nan_to_num(errors).clip(-BOUND, BOUND).astype(np.float32)
    products = fft.irfft(np.abs(fft.rfft(x, fft.next_fast_len(n + n // 4, True))) ** 2)
    largest = np.abs(products[:, 1 : 2 + n // 4]).max(axis=1) / (products[:, 0] + 1e-30)
    return largest - 4 / np.sqrt(is_seen.sum(axis=1).clip(min=1))
