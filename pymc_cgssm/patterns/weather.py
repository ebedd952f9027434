"""The weather that the series share: robust low-rank patterns in what their own models leave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, sparse

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.patterns.gaps import row_medians
from pymc_cgssm.patterns.rank import wishart_edge

MEMORY = 0.5
"""That of the running mean from which a series' moves are measured."""
SMOOTHING = 1.5
"""The sd, in dates, of the kernel that lets slow weather count in the loadings."""
MARGIN = 1.2
"""By so much a pattern must exceed the largest that independent series would give."""
TALLEST = 8
"""The series count as at most so many times the dates, or any colour of noise would be weather."""
SWING, RECURRENT = 3.0, 3
"""Swings recur if so many spells of them reach so many times the series' usual move."""


class Weather(NamedTuple):
    """k patterns, and each of p series' part in their estimate."""

    patterns: Floats  # (n, k)
    covariance: Floats  # (n, k, k)
    loadings: Floats  # (p, k)
    pull: Floats  # (p, n)

    @classmethod
    def none(cls, p: int, n: int) -> "Weather":
        return cls(np.empty((n, 0)), np.empty((n, 0, 0)), np.empty((p, 0)), np.zeros((p, n)))

    def without(self, series: Ints) -> Floats:
        """(b, n, k): the patterns as all but each row of series (b, R) show them; -1 is none.

        So no pixel can explain itself away.
        """
        pull = (self.pull[series] * (series >= 0)[..., None]).transpose(2, 0, 1)
        scores = np.einsum("tjc,jck->tjk", pull, self.loadings[series])
        return self.patterns - (scores @ self.covariance).swapaxes(0, 1)


def _eigen(Z: Floats, most: int) -> tuple[Floats, Floats]:
    """The leading squared singular values of Z (p, n), and its temporal vectors (n, .)."""
    p, n = Z.shape
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(Z.T @ Z if n <= p else Z @ Z.T))
    values, vectors = values[:most].clip(min=1e-300), vectors[:, :most]
    return values, vectors if n <= p else Z.T @ vectors / np.sqrt(values)


def _count(Z: Floats, most: int) -> int:
    """How many patterns stand above the largest that independent series would give.

    Each series' memory is taken out first, since random walks that have nothing in common still
    bend alike.
    """
    memory = (Z[:, 1:] * Z[:, :-1]).sum(axis=1) / ((Z**2).sum(axis=1) + 1e-300)
    Z = Z[:, 1:] - memory[:, None] * Z[:, :-1]
    Z /= np.sqrt((Z**2).sum(axis=1) / np.count_nonzero(Z, axis=1).clip(min=1) + 1e-300)[:, None]
    (p, n), strength = Z.shape, _eigen(Z, most)[0]
    left = (Z**2).sum() - strength.cumsum() + strength
    used = np.arange(len(strength))
    rows = np.minimum(p - used, TALLEST * n)
    chance = left / (rows * (n - used)) * wishart_edge(rows, n - used)
    return int(np.cumprod(strength > MARGIN * chance).sum())


def running_mean(values: Floats, weights: Floats) -> Floats:
    """That of the values (p, n) before each date, whose weight fades by `MEMORY`; at first NaN."""
    terms = weights * np.nan_to_num(values), weights
    total, weight = (signal.lfilter([0, 1], [1, -MEMORY], x) for x in terms)
    return total / np.where(weight > 1e-100, weight, np.nan)


def _moves(Z: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each value (p, n) less the mean of those just before, standardised and bounded; its unit."""
    moves = (Z - running_mean(Z, weights)) * np.sqrt(weights)
    is_known, moves = np.isfinite(moves) & (weights > 0), np.nan_to_num(moves)
    unit = (np.abs(moves).sum(axis=1) / is_known.sum(axis=1).clip(min=1))[:, None]
    moves /= (unit := np.where(unit > 0, unit, np.inf))
    size = np.sqrt((moves**2).sum(axis=0) / is_known.sum(axis=0).clip(min=1)) + 1e-300
    moves *= (np.median(size[is_known.any(axis=0)]) / size).clip(max=1)
    return moves.clip(-3, 3), unit


def _normal(W: Floats, X: Floats, ridge: Floats | float) -> Floats:
    k = X.shape[1]
    products = W @ (X[:, :, None] * X[:, None]).reshape(len(X), -1)
    return products.reshape(len(W), k, k) + ridge * np.eye(k)


def row_coefficients(W: Floats, Z: Floats, X: Floats, ridge: Floats | float) -> Floats:
    """Those of each row of Z, regressed on X with weights W."""
    return np.linalg.solve(_normal(W, X, ridge), ((W * Z) @ X)[..., None])[..., 0]


def regress_rows(W: Floats, Z: Floats, X: Floats, ridge: Floats | float) -> tuple[Floats, Floats]:
    """The `row_coefficients`, and their covariance."""
    covariance = np.linalg.inv(_normal(W, X, ridge))
    return (covariance @ ((W * Z) @ X)[..., None])[..., 0], covariance


def swing_precision(anomalies: Floats, weights: Floats, width: float) -> Floats:
    """(n,): the most that each date has, if passing swings of all series (p, n) are noise.

    They are if they recur, as the blooms of a desert do. A running median of this width follows
    any lasting change, so a swing is what the median series has beyond it.
    """
    common = row_medians((anomalies / _moves(np.nan_to_num(anomalies), weights)[1]).T)
    swing = np.abs(common - ndimage.median_filter(common, int(width) | 1, mode="nearest"))
    spells = ndimage.label(ndimage.minimum_filter1d(swing, 3) > SWING)[1]
    if spells < RECURRENT:
        return np.full(len(swing), np.inf)
    return 1 / (1 + ndimage.maximum_filter1d(swing, 3) ** 2)


class Projection:
    """Weighted least squares of each of p series on the same regressors and on some of its own."""

    def __init__(self, fixed: Floats, columns: Floats, series: Ints, weights: Floats) -> None:
        """`fixed` is (n, q) and `weights` (p, n). `columns` (e, n) have increasing `series`."""
        self.fixed, self.series, self.weights = fixed, series, weights[series]
        ridge = 1e-6 * weights.mean() * np.mean(fixed**2, axis=0)
        self.all, self.inverse = weights, regress_rows(weights, weights, fixed, ridge)[1]
        squares = (self.weights * columns**2).sum(axis=1)
        self.basis = columns - self._on_fixed(columns, series)
        slot = np.arange(len(series)) - np.searchsorted(series, series)
        for number in range(slot.max(initial=-1) + 1):  # Gram-Schmidt, within each series
            rows = np.flatnonzero(slot == number)
            W, column = self.weights[rows], self.basis[rows]
            for earlier in (self.basis[rows - back] for back in range(1, number + 1)):
                column -= earlier * (W * earlier * column).sum(axis=1, keepdims=True)
            norm = (W * column**2).sum(axis=1) + 1e-9 * squares[rows] + 1e-300
            self.basis[rows] = column / np.sqrt(norm)[:, None]

    def _on_fixed(self, values: Floats, series: Ints | slice) -> Floats:
        products = (self.all[series] * values) @ self.fixed
        return (self.inverse[series] @ products[..., None])[..., 0] @ self.fixed.T

    def __call__(self, values: Floats) -> Floats:
        """The fitted values (p, n)."""
        sizes, e = (self.weights * self.basis * values[self.series]).sum(axis=1), len(self.series)
        own = sparse.csr_array((sizes, (self.series, np.arange(e))), (len(values), e)) @ self.basis
        return self._on_fixed(values, slice(None)) + own


def find_weather(
    values: Floats, weights: Floats, own: Callable[[Floats], Floats], most: int, turns: int
) -> Weather:
    """At most so many patterns in values (p, n), of which each series explains its `own` part.

    Weather is what recurs. So the loadings come from the series' moves, with no date counting for
    much more than another, and neither a change nor a cloud can make a pattern. The patterns are
    then fitted to the residuals date by date, with Student weights, and by so many turns with the
    series' own parts (backfitting).
    """
    (p, n), seen = values.shape, np.isfinite(values) & (weights > 0)
    Z, base = np.where(seen, values, 0.0), np.where(seen, weights, 0.0)
    Z -= own(Z)
    counts = seen.sum(axis=1, keepdims=True).clip(min=1)
    moves, unit = _moves(Z, base)
    Z /= unit
    if not (k := most and _count(moves, most)):
        return Weather.none(p, n)
    W = ndimage.gaussian_filter(base, (0, SMOOTHING))
    moves = ndimage.gaussian_filter(base * moves, (0, SMOOTHING)) / W.clip(min=1e-12)
    patterns = _eigen(moves * np.sqrt(W), k)[1] * np.sqrt(n)
    for _ in range(3):
        patterns = row_coefficients(W.T, moves.T, row_coefficients(W, moves, patterns, 1.0), 1e-2)
        patterns /= np.sqrt((patterns**2).mean(axis=0)) + 1e-300
    loadings, W = row_coefficients(W, moves, patterns, 1.0), base
    rest = Z
    for turn in range(2 + turns):
        if turn > 2:
            Z = rest + own(loadings @ patterns.T)
        if turn:
            squares = base * (Z - loadings @ patterns.T) ** 2
            # With few series a pattern can copy one of them, so none counts as free of noise.
            variance = (np.sqrt(squares).sum(axis=1, keepdims=True) / counts) ** 2 + 0.5 / p + 1e-4
            W = base * 5 / (4 * variance + squares)
        patterns, covariance = regress_rows(W.T, Z.T, loadings, 0.3)
    outer = (loadings[:, :, None] * loadings[:, None]).reshape(p, -1)
    leverage = W * (outer @ covariance.reshape(n, -1).T)
    pull = W * (Z - loadings @ patterns.T) / (1 - leverage).clip(min=1e-6)
    return Weather(patterns, covariance, loadings, pull)
