"""The joint law of a pixel's B bands on one date, where some of them may be missing."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, internal, kernel

TURNS = 4


class Conditional(NamedTuple):
    """A normal law of the bands, given those that are seen."""

    is_seen: Floats  # (B,): 1 or 0; -1 before the first date
    covariance: Floats  # (B, B)
    gains: Floats  # (B, B): what each band's surprise, given the earlier ones, adds to all
    precision: Floats  # (B,): of that surprise
    mean: Floats  # (B,)


@internal
def new_conditional(B: int) -> Conditional:
    return Conditional(np.empty(B), np.empty((B, B)), np.empty((B, B)), np.empty(B), np.empty(B))


@in_place
def condition(law: Conditional, mean: Floats, S: Floats, x: Floats, t: int) -> tuple[int, float]:
    """Condition N(mean, S) on x[:, t]. Returns how many are seen, and their squared distance."""
    B, count, is_new, A = len(S), 0, False, law.covariance
    for b in range(B):
        count += not math.isnan(x[b, t])
    for b in range(B if count else 0):
        is_seen = 0.0 if math.isnan(x[b, t]) else 1.0
        is_new, law.is_seen[b], law.mean[b] = is_new | (law.is_seen[b] != is_seen), is_seen, mean[b]
    for i in range(B * B if is_new else 0):
        A[i // B, i % B] = S[i // B, i % B]
    distance = 0.0
    for b in range(B if count else 0):
        if law.is_seen[b] and is_new:
            law.precision[b] = 1 / A[b, b]
            for i in range(B):
                law.gains[b, i] = A[b, i] * law.precision[b]
            for i in range(B * B):
                A[i // B, i % B] -= law.gains[b, i // B] * law.gains[b, i % B] / law.precision[b]
        if law.is_seen[b]:
            surprise = x[b, t] - law.mean[b]
            distance += surprise * surprise * law.precision[b]
            for i in range(B):
                law.mean[i] += law.gains[b, i] * surprise
    return count, distance


@kernel
def student_moments(
    x: Floats, prior: Floats, prior_count: float, nu: float
) -> tuple[Floats, Floats]:
    """The centres (p, B) and scale matrices (p, B, B) of Student laws for x (p, B, n), by EM.

    The `prior` (B, B) counts as so many dates.
    """
    (p, B, n), law = x.shape, new_conditional(x.shape[1])
    means, scales = np.zeros((p, B)), np.empty((p, B, B))
    sums, squares = np.empty(B), np.empty((B, B))
    for j in range(p):
        mean, S = means[j], scales[j]
        for i in range(B * B):
            S[i // B, i % B] = prior[i // B, i % B]
        for _ in range(TURNS):
            dates, total, law.is_seen[0] = prior_count, 1e-9, -1.0
            for i in range(B * B):
                sums[i // B], squares[i // B, i % B] = 0.0, prior_count * prior[i // B, i % B]
            for t in range(n):
                count, distance = condition(law, mean, S, x[j], t)
                weight = (nu + count) / (nu + distance)
                dates, total = dates + (count > 0), total + weight * (count > 0)
                for a in range(B if count else 0):
                    error = weight * (law.mean[a] - mean[a])
                    sums[a] += error
                    for b in range(a + 1):
                        squares[a, b] += error * (law.mean[b] - mean[b]) + law.covariance[a, b]
            for a in range(B):
                mean[a] += sums[a] / total
                for b in range(a + 1):
                    S[a, b] = S[b, a] = (squares[a, b] - sums[a] * sums[b] / total) / dates
    return means, scales


@kernel
def conditional_means(x: Floats, means: Floats, S: Floats, mixing: Floats) -> tuple[Floats, Floats]:
    """For mixtures (p, R, B) of normal bands x (p, B, n) less their means, on each date.

    Returns their means (p, R, n) given the bands that are seen, and the variance that is left.
    Both are NaN where no band is seen.
    """
    (p, B, n), R, law = x.shape, mixing.shape[1], new_conditional(x.shape[1])
    expected, left = np.full((p, R, n), np.nan), np.full((p, R, n), np.nan)
    for j in range(p):
        law.is_seen[0] = -1.0
        for t in range(n):
            count = condition(law, means[j], S[j], x[j], t)[0]
            for c in range(R if count else 0):
                total = variance = 0.0
                for a in range(B):
                    total += mixing[j, c, a] * (law.mean[a] - means[j, a])
                    for b in range(B if count < B else 0):
                        variance += mixing[j, c, a] * law.covariance[a, b] * mixing[j, c, b]
                expected[j, c, t], left[j, c, t] = total, variance
    return expected, left
