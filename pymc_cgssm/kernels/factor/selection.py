"""Draw regression coefficients, and which of them are in the model."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel


@in_place
def _factor(L: Floats, w: Floats, M: Floats, s: Floats, sd: Floats, included: Ints) -> float:
    """L L' = I + S M S and L w = S s, with S = diag(sd included). Returns the log evidence."""
    total = 0.0
    for i in range(len(s)):
        scale = sd[i] * included[i]
        w[i] = scale * s[i]
        for j in range(i + 1):
            value = scale * M[i, j] * sd[j] * included[j]
            if scale != 0.0:
                for earlier in range(j):
                    value -= L[i, earlier] * L[j, earlier]
            if j < i:
                L[i, j] = value / L[j, j]
                w[i] -= L[i, j] * w[j]
            else:
                L[i, i] = math.sqrt(1.0 + max(value, 0.0))
        w[i] /= L[i, i]
        total += 0.5 * w[i] * w[i] - math.log(L[i, i])
    return total


@in_place
def draw_included(
    L: Floats, w: Floats, M: Floats, s: Floats, sd: Floats, included: Ints, normals: Floats
) -> None:
    """Put a draw of the coefficients given their inclusion in w. L (q, q) is scratch."""
    q = len(s)
    _factor(L, w, M, s, sd, included)
    for i in range(q - 1, -1, -1):
        w[i] += normals[i]
        for j in range(i + 1, q):
            w[i] -= L[j, i] * w[j]
        w[i] /= L[i, i]
    for i in range(q):
        w[i] *= sd[i]


@kernel
def draw_coefficients(
    M: Floats,
    s: Floats,
    sd: Floats,
    log_odds: Floats,
    included: Ints,
    uniforms: Floats,
    normals: Floats,
) -> tuple[Ints, Floats]:
    """Draw inclusion with the coefficients integrated out, and then the coefficients.

    The likelihood has information M (q, q) and score s at zero. A coefficient is N(0, sd²) times
    its indicator, whose prior log odds may be infinite. An excluded one is drawn from its prior.
    uniforms is (q, 3): each indicator is drawn alone, and then may trade places with another.
    """
    q = len(s)
    included, L, w = included.copy(), np.empty((q, q)), np.empty(q)
    current = _factor(L, w, M, s, sd, included)
    for i in range(q):
        for trade in range(2):
            j = int(uniforms[i, 2] * q) if trade else i
            if math.isinf(log_odds[i] + log_odds[j]) or math.isnan(log_odds[i] + log_odds[j]):
                continue
            if trade and included[i] == included[j]:
                continue
            old_i, old_j = included[i], included[j]
            included[i], included[j] = 1 - old_i, 1 - old_j
            prior = (1 - 2 * old_i) * (log_odds[i] - trade * log_odds[j])
            proposed = _factor(L, w, M, s, sd, included)
            if uniforms[i, trade] * (1.0 + math.exp(current - proposed - prior)) < 1.0:
                current = proposed
            else:
                included[i], included[j] = old_i, old_j
    draw_included(L, w, M, s, sd, included, normals)
    return included, w
