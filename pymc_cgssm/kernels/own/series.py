"""The factor model's recursions, run on series that are independent given the factors.

A series is to them a factor that is observed alone. They take a few series at a time, with a
diagonal information matrix, so the cost is O(p n) and no array is p x p.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.factor import factors, gck, vectorised
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.system import Structure

WIDTH = 8
"""Series per call: two groups of SIMD lanes."""


class Residuals(NamedTuple):
    """What the factors leave: values[t, j] = u[t, j] + N(0, 1 / precision[t, j])."""

    values: Floats  # (n, p), finite
    precision: Floats  # (n, p), 0 where missing


class System(NamedTuple):
    """The state equations of p series."""

    table: Floats  # (p, columns)
    structure: Structure
    regime: Ints  # (n, p)


def _blocks(
    system: System, data: Residuals
) -> Iterator[tuple[slice, tuple[Floats, Structure, Ints, Evidence]]]:
    """Slices of the series, each with the leading arguments of the factor model's kernels."""
    n, p = data.values.shape
    for first in range(0, p, WIDTH):
        part, width = slice(first, first + WIDTH), min(WIDTH, p - first)
        A = np.zeros((n, width, width))
        A.reshape(n, -1)[:, :: width + 1] = data.precision[:, part]
        evidence = Evidence(A, np.zeros((n, width)), data.values[:, part].copy())
        table, regime = system.table[part].copy(), system.regime[:, part].copy()
        yield part, (table, system.structure, regime, evidence)


def log_likelihood(system: System, data: Residuals, depth: int) -> tuple[float, Floats, Floats]:
    """The log of E exp(-Σ precision (values - u)² / 2) over the states, and its gradients.

    They are for the table and, at the depth `factors.EVERYTHING`, for the precision.
    """
    total, d_table, d_precision = 0.0, np.empty(system.table.shape), np.zeros(data.values.shape)
    for part, arguments in _blocks(system, data):
        if depth == factors.EVERYTHING:
            value, d_table[part], d_A, _, _ = factors.log_likelihood(*arguments, depth)
            d_precision[:, part] = d_A.diagonal(axis1=1, axis2=2)
        else:
            value, d_table[part] = vectorised.log_likelihood(*arguments, bool(depth))
        total += value
    return total, d_table, d_precision


def draw_states(system: System, data: Residuals, rng: np.random.Generator) -> Floats:
    """The states (n, p, d) given the data."""
    d = len(system.structure.states)
    state = np.empty((*data.values.shape, d))
    for part, arguments in _blocks(system, data):
        normals = rng.standard_normal(system.regime[:, part].size * (d + 1))
        state[:, part] = factors.draw_states(*arguments, normals)
    return state


def draw_regimes(
    system: System, data: Residuals, log_odds: Floats, window: int, rng: np.random.Generator
) -> Ints:
    """One sweep over each series, given the prior log odds (n, p, R) of each event against none."""
    regime = np.empty_like(system.regime)
    for part, arguments in _blocks(system, data):
        edges = gck.cut_windows(np.asarray(data.precision[:, part].any(1)), window, rng.random())
        uniforms = rng.random((*regime[:, part].T.shape, gck.UNIFORMS))
        prior = log_odds[:, part].copy()
        moves = True, edges, uniforms, gck.ALL_MOVES
        regime[:, part] = factors.draw_regimes(*arguments, prior, *moves)[0]
    return regime


def regression_evidence(system: System, data: Residuals, X: Floats) -> tuple[Floats, Floats]:
    """Information (p, q, q) and score (p, q) for adding a multiple of X (n, q) to each series."""
    X = np.array(X, order="C")
    if not len(system.structure.states):
        M = np.einsum("tj,ta,tb->jab", data.precision, X, X, optimize=True)
        return M, (data.precision * data.values).T @ X
    parts = [factors.regression_evidence(*arguments, X) for _, arguments in _blocks(system, data)]
    M, s = map(np.concatenate, zip(*parts, strict=True))
    return M, s
