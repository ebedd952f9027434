"""Metropolis proposals for a block of a few unconstrained parameters.

The posterior of a factor's scales is seldom near a normal. Two scales that can do each other's work
make an L in their logarithms, and a scale that is far too small has a flat likelihood. So several
kinds of move take turns, and no one of them has to fit well.
"""

import math
from typing import NamedTuple

from pymc_cgssm._backend.jit import Floats, Ints, in_place

FITTED, WALK, SINGLE, LEAP, EXCHANGE, SWITCH = range(6)
"""A draw from a fitted Student t. A random walk with its covariance. A walk in one entry. A long
jump in one entry. A trade between two scales, which keeps the sum of their squares. A draw from
the t of one of two modes, whose way back is a draw from that of the other."""
FREEDOM = 5.0
"""The t's degrees of freedom."""
MEMORY = 0.4
"""It is fitted to about this last share of the draws so far."""


class Proposals(NamedTuple):
    """What is known of each of B blocks, of at most L entries of the parameter vector."""

    entries: Ints  # (B, L)
    size: Ints  # (B,)
    scales: Ints  # (B,): how many of the first entries are the logarithms of scales
    mean: Floats  # (B, L)
    covariance: Floats  # (B, L, L): the lower triangle
    root: Floats  # (B, L, L): its Cholesky factor
    turns: Ints  # (B,): how often it has adapted
    modes: Floats  # (B, 2, L + 1, L): the Cholesky factors of two more fits, and last their means


@in_place
def is_drawn_whole(kind: int) -> bool:
    """Whether a proposal is a draw from a t, and so needs a gamma variate."""
    return kind in (FITTED, SWITCH)


@in_place
def _log_t(entries: Ints, q: Floats, mean: Floats, root: Floats, z: Floats) -> float:
    """The log-density of a Student t at these entries of q, up to a constant."""
    squares, determinant = FREEDOM, 1.0
    for i in range(len(entries)):
        z[i] = q[entries[i]] - mean[i]
        for j in range(i):
            z[i] -= root[i, j] * z[j]
        z[i] /= root[i, i]
        squares, determinant = squares + z[i] * z[i], determinant * root[i, i]
    return -0.5 * (FREEDOM + len(entries)) * math.log(squares) - math.log(determinant)


@in_place
def _exchange(p: Proposals, b: int, q: Floats, change: float, uniforms: Floats) -> None:
    """Change the log ratio of two scales. The map has a unit Jacobian, and -change undoes it."""
    entries, scales, S = p.entries[b], p.scales[b], p.covariance[b]
    i = int(uniforms[0] * scales)
    j = (i + 1 + int(uniforms[1] * (scales - 1))) % scales
    share = 1.0 / (1.0 + math.exp(2.0 * (q[entries[j]] - q[entries[i]])))
    fall = 0.5 * math.log1p(share * math.expm1(2.0 * change))
    q[entries[i]] += change - fall
    q[entries[j]] -= fall
    if uniforms[2] < 0.5:  # the entries that are no scales follow their regression on the first
        for other in range(scales, p.size[b]):
            q[entries[other]] += S[other, i] / S[i, i] * (change - fall)


@in_place
def propose(
    p: Proposals,
    b: int,
    kind: int,
    q: Floats,
    normals: Floats,
    uniforms: Floats,
    gamma: float,
    z: Floats,
) -> float:
    """Move the entries of block b in q. Returns log q(old | new) - log q(new | old).

    It takes L + 1 normals, three uniforms, and a gamma variate of shape FREEDOM / 2. z is scratch.
    """
    size, entries = p.size[b], p.entries[b]
    if size == 0:
        return 0.0
    if is_drawn_whole(kind):
        back, ahead = p.modes[b, int(uniforms[0] < 0.5)], p.modes[b, int(uniforms[0] >= 0.5)]
        mean, root = (p.mean[b], p.root[b]) if kind == FITTED else (back[-1], back)
        ratio = _log_t(entries[:size], q, mean, root, z)
        mean, root = (mean, root) if kind == FITTED else (ahead[-1], ahead)
        for i in range(size):
            q[entries[i]] = mean[i]
            for j in range(i + 1):
                q[entries[i]] += root[i, j] * math.sqrt(0.5 * FREEDOM / gamma) * normals[j]
        return ratio - _log_t(entries[:size], q, mean, root, z)
    stretch = math.exp(0.7 * normals[size])
    if kind == WALK:
        for i in range(size):
            for j in range(i + 1):
                q[entries[i]] += 0.5 * stretch * p.root[b, i, j] * normals[j]
    elif kind == EXCHANGE and p.scales[b] > 1:
        _exchange(p, b, q, 1.8 * stretch * normals[0], uniforms)
    else:
        i = int(uniforms[0] * size)
        sd = 4.0 if kind == LEAP else 1.8 * stretch * math.sqrt(p.covariance[b, i, i])
        q[entries[i]] += sd * normals[0]
    return 0.0


@in_place
def adapt(p: Proposals, b: int, q: Floats, z: Floats) -> None:
    """Fit the mean and the covariance of block b to one more draw."""
    p.turns[b] += 1
    S, root, weight = p.covariance[b], p.root[b], 1.0 / (MEMORY * p.turns[b] + 30.0)
    for i in range(p.size[b]):
        z[i] = q[p.entries[b, i]] - p.mean[b, i]
        p.mean[b, i] += weight * z[i]
        for j in range(i + 1):
            value = S[i, j] = (1.0 - weight) * (S[i, j] + weight * z[i] * z[j])
            for earlier in range(j):
                value -= root[i, earlier] * root[j, earlier]
            root[i, j] = value / root[j, j] if j < i else math.sqrt(max(value, 1e-6 * S[i, i]))
