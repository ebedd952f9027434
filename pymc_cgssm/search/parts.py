"""The parts of a regression that may change, and estimates of their coefficients block by block.

A part is a period with its harmonics, or the user's regressors. The record is cut into blocks of
whole cycles. In each, the residuals' products with the part's regressors estimate how far its
coefficients are off.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats, Ints

FEWEST_BLOCKS, MOST_BLOCKS = 4, 32
DATES_PER_BLOCK = 8
"""The fewest, where the part has no cycle."""
TAILS = 5.0
BOUND = 3.0
"""Larger errors count as this large."""


class Part(NamedTuple):
    """Regressors whose coefficients change together."""

    kind: str
    columns: Ints
    """Their places in the `Design`."""
    block: Ints
    """(n,): the block of each date."""

    @classmethod
    def of(cls, kind: str, columns: Ints, position: Floats, cycle: float) -> "Part | None":
        """None if the record has too few cycles."""
        since = position - position[0]
        length = cycle * np.ceil((since[-1] + 1) / cycle / MOST_BLOCKS)
        count = int((since[-1] + 1) / length + 0.5)
        block = np.unique((since // length).clip(max=count - 1), return_inverse=True)[1]
        return cls(kind, columns, block) if block[-1] + 1 >= FEWEST_BLOCKS else None

    @property
    def place(self) -> Floats:
        """(n,): the blocks before each date."""
        first = np.searchsorted(self.block, self.block)
        return (np.arange(len(first), dtype=float) - first) / np.bincount(self.block)[
            self.block
        ] + self.block


def find_parts(frequencies: list[float], regressors: int, position: Floats) -> list[Part]:
    """One for each period with its harmonics, and one for the user's regressors."""
    parts, left = [], np.array(frequencies)
    wave = np.arange(2 * len(left)) // 2
    while np.isfinite(left).any():
        order = left / (lowest := np.nanmin(left))
        is_kin = np.abs(order - order.round()) < 1e-6
        part = Part.of("seasonal", 2 + np.flatnonzero(is_kin[wave]), position, 2 * np.pi / lowest)
        parts.append(part)
        left[is_kin if part else order == 1] = np.nan
    if regressors:
        length = max(DATES_PER_BLOCK, 2 * regressors) * (np.ptp(position) + 1) / len(position)
        parts.append(
            Part.of("coefficient", 2 + len(wave) + np.arange(regressors), position, length)
        )
    return [part for part in parts if part]


def _errors(residual: Floats, weights: Floats, width: int) -> Floats:
    """Residuals less their running mean, which holds any wander; standardised and bounded."""
    values, seen = np.nan_to_num(residual), 1.0 * (weights > 0)
    total, count = (ndimage.uniform_filter1d(x, width) for x in (values, seen))
    errors = (values - total / count.clip(min=0.5 / width)) * np.sqrt(weights)
    sd = np.sqrt(np.pi / 2) * np.abs(errors).sum(axis=2) / seen.sum(axis=2).clip(min=1)
    return (errors / (sd[..., None] + 1e-300)).clip(-BOUND, BOUND)


def block_estimates(
    residual: Floats, weights: Floats, Z: Floats, block: Ints
) -> tuple[Floats, Floats, int]:
    """The Gram matrices (p, M, M) of the estimates less their mean, times the roots of their
    weights; those weights (p, M); and how many coordinates an estimate has."""
    (p, R, n), M, weights = residual.shape, block[-1] + 1, weights * np.isfinite(residual)
    U, singular, _ = np.linalg.svd(Z - Z.mean(axis=0), full_matrices=False)
    Z, ends = U[:, singular > 0.1 * singular[0]], np.searchsorted(block, range(M))
    scores = _errors(residual, weights, round(n / M)) * np.sqrt(weights)
    Y = np.stack(
        [x @ z for x, z in zip(np.split(scores, ends[1:], 2), np.split(Z, ends[1:]), strict=True)],
        1,
    )
    f = np.add.reduceat(weights.sum(axis=1) * (Z**2).sum(axis=1), ends, axis=1)
    f *= M / f.sum(axis=1, keepdims=True).clip(min=1e-300)
    Y, D = Y.reshape(p, M, R * Z.shape[1]) / f.clip(min=1e-300)[..., None], R * Z.shape[1]
    gram, seen = _gram(Y, f), (f > 0).sum(axis=1, keepdims=True).clip(min=1)
    # Some blocks scatter more than others, so each gets the weight of a Student law.
    count, squares = (
        effective_coordinates(gram, seen[:, 0] - 1.0, D)[:, None],
        np.einsum("jii->ji", gram),
    )
    typical = squares.sum(axis=1, keepdims=True) / seen + 1e-300
    f *= (TAILS + count) / (TAILS + count * squares / typical)
    return _gram(Y, f), f, D


def _gram(estimates: Floats, f: Floats) -> Floats:
    mean = f[:, None] @ estimates / f.sum(axis=1).clip(min=1e-300)[:, None, None]
    Y = (estimates - mean) * np.sqrt(f)[..., None]
    return Y @ Y.swapaxes(1, 2)


def effective_coordinates(gram: Floats, freedom: Floats, most: int) -> Floats:
    """How many independent coordinates would give these Gram matrices (p, M, M) of residuals.

    Only their eigenvalues count, so any similar matrices will do.
    """
    ratio = np.einsum("jii->j", gram) ** 2 / (np.einsum("jab,jba->j", gram, gram) + 1e-300)
    freedom = np.maximum(freedom, ratio) + 1
    return ((freedom * ratio - 2) / (freedom - ratio)).clip(1, most)
