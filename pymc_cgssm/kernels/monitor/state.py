"""What the monitor keeps of a pixel: one row of numbers, whose length does not grow with time.

It has the regression of each of B bands, the noise model of each of R channels, a normal law for
their AR parts as the settled past leaves them, and a window of the last values, which are open.
"""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats

(BASE, COEFFICIENTS, UNIT, FADING, MIXING, MODEL, NOISE, WANDER, SPREAD, COUNTS, WINDOW, END) = (
    range(12)
)
"""The parts of a row.

UNIT (B,) is the noise of each band, and the unit of all else but BASE (B,). That holds most of the
level, so that single precision will do for the COEFFICIENTS (B, q). FADING (B,) is what is left of
old shocks. MIXING (R, B) gives channels of unit noise, whose MODEL (R,) and NOISE (R, H) are as in
the search. WANDER and SPREAD (R,) are their AR parts' means and variances. WINDOW is (W, slot).
"""
SEEN, SETTLED, FILLED, SINCE, HALF_LIFE, USUAL, SCALARS = range(7)
"""The COUNTS: the values behind the coefficients (0 for a pixel that is not watched); those behind
the level; those in the window; the position of WANDER; the half-life of FADING; and the pixel's
usual weight."""
POSITION, CLOUD, WEIGHTS = range(3)
"""A slot: its position, the density of its values as a cloud, R weights, and then B residuals."""
WINDOW_VALUES, SHORTEST, LONGEST = 120, 12, 32


class Form(NamedTuple):
    """The sizes of a row, and where each part starts."""

    B: int
    R: int
    q: int
    H: int
    W: int
    at: np.ndarray

    @classmethod
    def of(cls, B: int, R: int, q: int, H: int) -> "Form":
        slot = WEIGHTS + R + B
        W = int(np.clip(WINDOW_VALUES // slot, SHORTEST, LONGEST))
        sizes = [0, B, B * q, B, B, R * B, R, R * H, R, R, SCALARS, W * slot]
        return cls(B, R, q, H, W, np.cumsum(sizes))

    def new(self, pixels: int) -> np.ndarray:
        return np.zeros((pixels, self.at[END]), np.float32)

    def part(self, state: np.ndarray, part: int) -> np.ndarray:
        """A view (pixel, ...) of one part."""
        rows = {COEFFICIENTS: (self.B, self.q), MIXING: (self.R, self.B), NOISE: (self.R, self.H)}
        rows[WINDOW] = self.W, WEIGHTS + self.R + self.B
        view = state[:, self.at[part] : self.at[part + 1]]
        return view.reshape(len(state), *rows[part]) if part in rows else view


class Laws(NamedTuple):
    """What all pixels have in common."""

    log_memory: Floats  # (G,): of each noise model, per step
    stationary: Floats  # (G,)
    white: Floats  # (G,)
    freedom: float
    """A whole number."""
    correlation: Floats  # (B, B): of the bands' noise
    size_mean: Floats  # (S, R): the classes of a change's size
    size_sd: Floats  # (S, R)
    size_share: Floats  # (S,)


class Date(NamedTuple):
    """What all pixels have in common on one date."""

    position: float
    """In steps since the end of the fit."""
    x: Floats  # (q,): 1, the position, the season, the user's regressors and the weather
    gain: (
        Floats  # (q,): one over the mean square of each; 0 for those that are not learned on entry
    )
    waves: Floats  # (H,): those that the noise follows
    weight: float
    swing: float
    """The variance of the slow swings that no pixel's noise model holds."""
    cloud_rate: float
    usual_rate: float
    """That of clouds on all dates so far."""
    cloud_mean: Floats  # (2, R): two Student laws of a cloud's standardised errors
    cloud_root: Floats  # (2, R, R): what whitens each
    cloud_height: Floats  # (2,): each one's density at its centre, times its share
    cloud_freedom: Floats  # (2,)
