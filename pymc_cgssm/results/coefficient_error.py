"""The error of a series' regression coefficients, the loadings among them, under its own noise.

With the AR part smoothed by the linear map S, a fitted value errs by (X - S X)(β̂ - β) besides the
smoother's own error. That is small near data, and grows across a gap (universal kriging).
"""

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.search.errors import Wander
from pymc_cgssm.search.priors import GAIN, NOISE_SHARE, noise_grid


class Smoother:
    """That of b series' AR parts, without the search's downweighting of outliers.

    Arrays are (dates, ..., b), in units of each series' scale.
    """

    def __init__(self, wander: Wander, weights: Floats) -> None:
        """`weights` is (b, dates), and 0 where a value is missing."""
        gap = np.diff(wander.position, append=np.inf)
        grid = noise_grid(gap, NOISE_SHARE, wander.freedom, wander.date_weight * np.ones(len(gap)))
        self.memory, self.start = grid.memory[:, wander.model], grid.stationary[wander.model]
        self.innovation = np.outer(grid.roughness, self.start) * (1 - self.memory**2)
        self.weights, self.white = weights.T, 1 - GAIN[wander.model]
        self.variance, self.precision = np.empty((2, *self.weights.shape))
        P = self.start
        for t, w in enumerate(self.weights):
            self.variance[t], self.precision[t] = P, w / (w * P + self.white)
            P = self.memory[t] ** 2 * P * (1 - P * self.precision[t]) + self.innovation[t]

    def __call__(self, x: Floats) -> tuple[Floats, Floats]:
        """The standardized one-step errors of x (dates, q, b or 1), and x - S x."""
        errors = np.empty((*x.shape[:2], len(self.start)))
        gain, state = self.variance * self.precision, np.zeros(errors.shape[1:])
        for t in range(len(x)):
            errors[t] = x[t] - state
            state = self.memory[t] * (state + gain[t] * errors[t])
        rest, later = np.empty(errors.shape), np.zeros(state.shape)
        for t in reversed(range(len(x))):
            later = self.precision[t] * errors[t] + self.memory[t] * (1 - gain[t]) * later
            rest[t] = errors[t] - self.variance[t] * later
        return errors * np.sqrt(self.precision)[:, None], rest

    def errors(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws (dates, count, b) of the AR part less its estimate."""
        state, white = rng.standard_normal((2, len(self.memory), count, len(self.start)))
        state[0] *= np.sqrt(self.start)
        for t in range(1, len(state)):
            state[t] = (
                self.memory[t - 1] * state[t - 1] + np.sqrt(self.innovation[t - 1]) * state[t]
            )
        white *= np.sqrt(self.white / np.where(self.weights > 0, self.weights, np.inf))[:, None]
        return self(state + white)[1] - white


def error_root(smoother: Smoother, design: Floats, prior_variance: Floats) -> Floats:
    """R (b, q, dates): the error from the coefficients of a design is R' N(0, I)."""
    information, rest = information_of(smoother, design, prior_variance)
    return np.linalg.inv(np.linalg.cholesky(information)) @ rest


def information_of(
    smoother: Smoother, design: Floats, prior_variance: Floats
) -> tuple[Floats, Floats]:
    """That (b, q, q) of the coefficients, and X - S X, as (b, q, dates).

    The design X is (b, q, dates), or (q, dates) for all series.
    """
    whitened, rest = (np.ascontiguousarray(x.T) for x in smoother(np.atleast_3d(design.T)))
    return whitened @ whitened.swapaxes(1, 2) + np.diag(1 / prior_variance), rest
