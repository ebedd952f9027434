"""A quick search for the steps in one series that its regressors do not explain."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from pymc_cgssm._backend.jit import Floats

MOST_STEPS = 4
SHORTEST = 5
"""The fewest observations on either side of a step."""
PRICE = 2.0
"""Of a step, in units of log n: one for its size, and one for its date."""
MEMORIES = np.array([0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
SMOOTHINGS = (0, 0.4, 0.65, 0.8, 0.9)
"""The errors' AR and MA coefficients that are tried. Together they give a slow wander in noise."""


class Steps(NamedTuple):
    """A regression with steps."""

    gain: float
    """By how much the steps lower the BIC."""
    coefficients: Floats  # (q,)
    noise: float
    """The sd at weight 1, from the residuals' changes."""


def find_steps(y: Floats, X: Floats, weight: Floats) -> Steps:
    """Add the best steps, one by one, to a regression of y (n,) on X (n, q).

    They are judged with ARMA(1, 1) errors, so that a series that merely wanders gains little.
    """
    (n, q), root = X.shape, np.sqrt(weight / weight.mean())
    if n < 4 * SHORTEST + q:
        return Steps(0.0, np.zeros(q), 0.0)
    Z, z = X * root[:, None], y * root
    z = z - _spikes(z - Z @ np.linalg.lstsq(Z, z, rcond=None)[0])
    design = _with_steps(z, Z, root)
    bic = _bic(z, design, q)
    count = int(bic.argmin())
    design = design[:, : q + count]
    coefficients = np.linalg.lstsq(design, z, rcond=None)[0]
    noise = np.diff(z - design @ coefficients).std() * np.sqrt(weight.mean() / 2)
    return Steps(bic[0] - bic[count], coefficients[:q], noise)


def _spikes(residual: Floats) -> Floats:
    """The part of each value that lies far from its neighbours, in a run too short for a step."""
    rough = residual - ndimage.median_filter(residual, 2 * SHORTEST - 1, mode="mirror")
    limit = 2.5 * np.quantile(np.abs(rough), 0.9)
    return rough - rough.clip(-limit, limit)


def _with_steps(z: Floats, design: Floats, root: Floats) -> Floats:
    """The design and then some steps, each the one that explains most of what is left.

    They are a twentieth of the record apart: what is over sooner is passing.
    """
    n, dates = len(z), np.arange(len(z))
    is_free, apart = np.minimum(dates, n - dates) >= SHORTEST, max(SHORTEST, n // 20)
    for _ in range(MOST_STEPS):
        if not is_free.any():
            break
        basis = np.linalg.qr(design)[0]
        columns = np.column_stack([z - basis @ (z @ basis), root, basis]) * root[:, None]
        sums = columns[::-1].cumsum(axis=0)[::-1]
        squares = (sums[:, 1] - (sums[:, 2:] ** 2).sum(axis=1)).clip(min=1e-9 * n)
        date = np.argmax(np.where(is_free, sums[:, 0] ** 2 / squares, -1))
        design = np.column_stack([design, root * (dates >= date)])
        is_free &= np.abs(dates - date) >= apart
    return design


def _bic(z: Floats, design: Floats, q: int) -> Floats:
    """The least over all errors, with the design's first q, q + 1, ... columns."""
    columns, n, scores = np.column_stack([design, z]), len(z), []
    for smoothing in SMOOTHINGS:
        memories = MEMORIES[smoothing <= MEMORIES, None, None]
        # The first column takes up the errors' unknown state at the start.
        changes = np.pad(columns[1:] - memories * columns[:-1], ((0, 0), (0, 0), (1, 0)))
        changes[:, 0, 0] = 1
        whitened = signal.lfilter([1], [1, -smoothing], changes, axis=1)
        parts = np.linalg.qr(whitened, mode="r")[:, :q:-1, -1]
        squares = (parts**2).cumsum(axis=1)[:, ::-1] + 1e-12 * n * z.var() + 1e-300
        # Memory counts as one unknown. At two, series that only wander would often pass.
        unknowns = (memories[:, 0] > 0) + PRICE * np.arange(parts.shape[1])
        scores += list(n * np.log(squares) + unknowns * np.log(n))
    return np.min(scores, axis=0)
