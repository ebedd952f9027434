"""From the p values of a date to a few independent scalar observations (the paper's Lemma 4).

A *row* [h, z, d] says z = h'x + N(0, d). It is noisy (d = 1), exact (d = 0) or unused (d = inf).
The observed values are first whitened into rows. Noisy rows that outnumber the states are then
replaced by their QR factor, which inverts nothing and so needs no rank condition on H.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import add_scaled, assign, assign_matrix, clear, combine_rows, dot
from pymc_cgssm.kernels.statespace.system import CANCELLED, Measurement, at, eliminate, roots

LOG_2PI = math.log(2.0 * math.pi)


class Reduced(NamedTuple):
    """All that the data say about the states and the regimes."""

    rows: Floats  # (R or 1, n, q, m + 2)
    constant: Floats  # (R or 1, n): the rest of each date's log-likelihood


class _Date(NamedTuple):
    """Room for the reduction of one date."""

    X: Floats  # (p, m + 1 + (p or 1)): W [H, y - g, I]; of a diagonal W only the diagonal
    d: Floats  # (p,): the variance of each row of X
    S: Floats  # like R: what elimination has left of it
    B: Floats  # (p, q): the basis, with W H = B h


@kernel
def _make_room(measurement: Measurement, q: int) -> _Date:
    p, m = measurement.H.shape[2:]
    height = measurement.R.shape[2]
    X = np.empty((p, m + 1 + height))
    return _Date(X, np.empty(p), np.empty((height, p)), np.empty((p, q)))


@in_place
def _standardise(row: Floats, variance: float) -> float:
    scale = 1.0 / math.sqrt(variance)
    for i in range(len(row)):
        row[i] *= scale
    return math.log(scale)


@in_place
def _whiten(date: _Date, y: Floats, g: Floats, H: Floats, R: Floats) -> float:
    """Fill X and d, by pivoted elimination if R is full. Returns log |W| - count log(2π) / 2."""
    X, d, S, _ = date
    (p, m), is_full, constant = H.shape, len(R) > 1, 0.0
    for j in range(p):
        clear(X[j])
        d[j] = np.inf
        if not math.isnan(y[j]):
            assign(X[j, :m], H[j])
            X[j, m], X[j, m + 1 + j * is_full], d[j] = y[j] - g[j], 1.0, 0.0
            constant -= 0.5 * LOG_2PI
            if not is_full and R[0, j] > 0.0:
                constant, d[j] = constant + _standardise(X[j], R[0, j]), 1.0
    assign_matrix(S, R)
    for _ in range(p if is_full else 0):
        pivot, best = -1, CANCELLED
        for j in range(p):
            if d[j] == 0.0 and S[j, j] > best * R[j, j]:
                pivot, best = j, S[j, j] / R[j, j]
        if pivot < 0:
            break
        d[pivot] = 1.0
        for j in range(p):
            if d[j] == 0.0 and S[j, pivot] != 0.0:
                factor = S[j, pivot] / S[pivot, pivot]
                add_scaled(S[j], -factor, S[pivot])
                eliminate(X[j], factor, X[pivot], m)
        constant += _standardise(X[pivot], S[pivot, pivot])
    return constant


@in_place
def _condense(rows: Floats, date: _Date, limit: int) -> tuple[float, int]:
    """Fill the rows and B, by modified Gram-Schmidt if more than `limit` rows of X are noisy.

    The rows of X that were condensed keep d = 1, and their residual in column m. Returns the
    log-density of those residuals, or -inf if there are more exact rows than states, and how many
    of the leading `rows` came from condensing.
    """
    X, d, _, B = date
    p, m = len(d), rows.shape[1] - 2
    noisy = exact = used = 0
    for j in range(p):
        noisy, exact = noisy + (d[j] == 1.0), exact + (d[j] == 0.0)
        clear(B[j])
    for s in range(len(rows)):
        clear(rows[s])
        rows[s, m + 1] = np.inf
    if exact > m:
        return -np.inf, 0
    for c in range(m if noisy > limit else 0):
        row = rows[used]
        for j in range(p):
            if d[j] == 1.0:
                add_scaled(row[c : m + 1], X[j, c], X[j, c : m + 1])
        if row[c] == 0.0:
            clear(row[: m + 1])
            continue
        _standardise(row[: m + 1], row[c])
        for j in range(p):
            if d[j] == 1.0:
                B[j, used] = X[j, c] / row[c]
                add_scaled(X[j, c : m + 1], -B[j, used], row[c : m + 1])
        row[m + 1], used = 1.0, used + 1
    condensed, squares = used, 0.0
    for j in range(p):
        if d[j] == 1.0 and noisy > limit:
            squares += X[j, m] * X[j, m]
        elif d[j] < np.inf:
            assign(rows[used, : m + 1], X[j])
            rows[used, m + 1], B[j, used], used = d[j], 1.0, used + 1
            X[j, m] = d[j] = 0.0
    return -0.5 * squares, condensed


@kernel
def reduce(y: Floats, measurement: Measurement, paths: Ints, limit: int) -> Reduced:
    """The rows of the data y (n, p) along each of some paths (., n) of the regimes.

    Noisy rows are condensed at dates with more than `limit` of them, which is at least m. The
    constant is -inf throughout if R is no covariance.
    """
    n, (p, m) = len(y), measurement.H.shape[2:]
    q = min(p, limit + m)
    data = Reduced(np.empty((len(paths), n, q, m + 2)), np.empty((len(paths), n)))
    penalty = 0.0 if roots(measurement.R)[1] else -np.inf
    _reduce(data, y, measurement, paths, limit, penalty, _make_room(measurement, q))
    return data


@in_place
def _reduce(
    data: Reduced,
    y: Floats,
    measurement: Measurement,
    paths: Ints,
    limit: int,
    penalty: float,
    date: _Date,
) -> None:
    g, H, R = measurement
    for i in range(len(paths)):
        for t in range(len(y)):
            k = paths[i, t]
            jacobian = _whiten(date, y[t], at(g, k, t), at(H, k, t), at(R, k, t))
            data.constant[i, t] = penalty + jacobian + _condense(data.rows[i, t], date, limit)[0]


@kernel
def reduce_all(y: Floats, measurement: Measurement) -> Reduced:
    """The rows of the data y (n, p) in every regime that the measurement tells apart."""
    g, H, R = measurement
    paths = np.empty((max(len(g), len(H), len(R)), len(y)), np.int64)
    for k in range(len(paths)):
        for t in range(len(y)):
            paths[k, t] = k
    return reduce(y, measurement, paths, H.shape[3])


@kernel
def reduce_adjoint(
    y: Floats,
    measurement: Measurement,
    regime: Ints,
    mean: Floats,
    errors: Floats,
    weights: Floats,
    gradient: Measurement,
    d_y: Floats,
) -> None:
    """Add the log-likelihood's gradients to `gradient` and d_y, from the results of `smooth`.

    The smoothing errors u of the rows, their covariance D and their covariance C with the state
    are carried back to the p series through T = W'B. There

        dg = -dy = u,    dH = u x̂' - C,    dR = (u u' - D) / 2.

    Each date's terms count `weights` (n,) times. The data were reduced with the limit m.
    """
    p, m, q = y.shape[1], mean.shape[1], errors.shape[1]
    room = np.empty((q, m + 2)), np.empty((p, q)), np.empty(p), np.empty((p, m + 1 + q))
    date = _make_room(measurement, q)
    _carry_back(y, measurement, regime, mean, errors, weights, gradient, d_y, date, room)


@in_place
def _carry_back(
    y: Floats,
    measurement: Measurement,
    regime: Ints,
    mean: Floats,
    errors: Floats,
    weights: Floats,
    gradient: Measurement,
    d_y: Floats,
    date: _Date,
    room: tuple[Floats, Floats, Floats, Floats],
) -> None:
    (g, H, R), (d_g, d_H, d_R), (rows, T, u, moved) = measurement, gradient, room
    (n, p), m, is_full = y.shape, mean.shape[1], R.shape[2] > 1
    X, d, _, B = date
    for t in range(n):
        k, share = regime[t], weights[t]
        _whiten(date, y[t], at(g, k, t), at(H, k, t), at(R, k, t))
        condensed = _condense(rows, date, m)[1]
        for j in range(p):
            clear(T[j])
            u[j] = 0.0
            for i in range(0 if is_full else j, p if is_full else j + 1):
                weight = X[i, m + 1 + j * is_full]
                add_scaled(T[j], weight, B[i])
                u[j] += weight * X[i, m]
            combine_rows(moved[j], T[j], errors[t])
            u[j] += moved[j, m]
            add_scaled(moved[j, m + 1 : m + 1 + condensed], -1.0, T[j])
        g_bar, H_bar, R_bar = at(d_g, k, t), at(d_H, k, t), at(d_R, k, t)
        for j in range(p):
            d_y[t, j] -= share * u[j]
            g_bar[j] += share * u[j]
            add_scaled(H_bar[j], share * u[j], mean[t])
            add_scaled(H_bar[j], -share, moved[j])
            first, last = (0, p) if is_full else (j, j + 1)
            for other in range(first, last):
                D = dot(T[other], moved[j, m + 1 :])
                for i in range(first, last):
                    if d[i] == 1.0:
                        D += X[i, m + 1 + j * is_full] * X[i, m + 1 + other * is_full]
                R_bar[other * is_full, j] += 0.5 * share * (u[j] * u[other] - D)
