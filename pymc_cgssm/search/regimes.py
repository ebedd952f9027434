"""Changes of a pixel's season or of its regressors' effects: their dates, and the new regimes."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cgssm._backend.batches import on_threads, slices
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.search import LEAST
from pymc_cgssm.kernels.series.summary import TAIL
from pymc_cgssm.search.changes import LIKELY
from pymc_cgssm.search.part_steps import PartPrior, Steps, find_steps
from pymc_cgssm.search.parts import Part
from pymc_cgssm.search.pixels import series_of

TURNS = 3
"""How often the coefficients are fitted, each time with new dates, weights and autocorrelation."""
TAILS = 5.0


class Regimes(NamedTuple):
    """e changes in pixels of R series each."""

    pixel: Ints
    part: Ints
    """Each one's place among the parts."""
    probability: Floats
    by_date: Floats
    """(e, n): the probability of each date, given the change."""
    coefficients: Floats
    """(e, R, q): what it adds to those of the `Design`. The first is the change in the mean."""
    sd: Floats
    """(e, R): that of the root mean square change."""

    @classmethod
    def none(cls, R: int, n: int, q: int) -> "Regimes":
        indices, sizes = np.empty((2, 0), np.int64), (np.empty((0, R, q)), np.empty((0, R)))
        return cls(indices[0], indices[1], np.empty(0), np.empty((0, n)), *sizes)

    def where(self, chosen: np.ndarray) -> "Regimes":
        return Regimes._make(x[chosen] for x in self)

    def date(self, share: float = 0.5) -> Ints:
        """A quantile of each one's date."""
        return (self.by_date.cumsum(axis=1) < share).sum(axis=1)

    @property
    def interval(self) -> tuple[Ints, Ints]:
        return self.date(TAIL), self.date(1 - TAIL)

    @property
    def likely(self) -> "Regimes":
        """Those that are a part of the fit."""
        return self.where(self.probability >= LIKELY)

    def path(self, X: Floats, count: int) -> Floats:
        """(series, n): what they add to so many series, but for the change in the mean.

        That is left to the search for jumps and ramps.
        """
        total, (_, R, _) = np.zeros((count, len(X))), self.coefficients.shape
        is_later = np.arange(len(X)) >= self.date()[:, None, None]
        each = self.coefficients[..., 1:] @ X[:, 1:].T * is_later
        np.add.at(total, series_of(self.pixel, R), each.reshape(-1, len(X)))
        return total


def find_regimes(
    residual: Floats,
    weights: Floats,
    X: Floats,
    parts: list[Part],
    priors: list[tuple[PartPrior, Floats]],
    threads: int = 1,
) -> tuple[Regimes, list[Floats]]:
    """The changes in residuals (p, R, n), with a first guess at their dates.

    With each part's prior come the odds (p, n) of a change on each date. Also returns what
    each prior needs to be updated.
    """
    _, R, n = residual.shape
    found, likelihoods = [Regimes.none(R, n, X.shape[1])], []
    for number, (part, (prior, odds)) in enumerate(zip(parts, priors, strict=True)):
        steps, likelihood = _in_batches(residual, weights, X, part, prior, odds, threads)
        place = part.place
        likelihoods.append(likelihood)
        best, low, high = steps.place.T[..., None]
        by_date = (place > low - 1) * (place < high + 1) * odds[steps.pixel]
        by_date /= 1 + (place - best) ** 2
        is_kept = (steps.probability >= LEAST) & by_date.any(axis=1)
        by_date /= by_date.sum(axis=1, keepdims=True) + 1e-300
        sizes = np.zeros((len(best), R, X.shape[1])), np.zeros((len(best), R))
        regimes = Regimes(
            steps.pixel, np.full(len(best), number), steps.probability, by_date, *sizes
        )
        found.append(regimes.where(is_kept))
    return Regimes(*map(np.concatenate, zip(*found, strict=True))), likelihoods


def _in_batches(
    residual: Floats,
    weights: Floats,
    X: Floats,
    part: Part,
    prior: PartPrior,
    odds: Floats,
    threads: int,
) -> tuple[Steps, Floats]:
    """`find_steps`."""

    def run(rows: slice) -> tuple[np.ndarray, ...]:
        steps, likelihood = find_steps(residual[rows], weights[rows], X, part, prior, odds[rows])
        return steps.pixel + rows.start, *steps[1:], likelihood

    batches = slices(len(residual), max(residual[0].size, (part.block[-1] + 1) ** 2))
    *steps, likelihood = map(np.concatenate, zip(*on_threads(run, batches, threads), strict=True))
    return Steps(*steps), likelihood


def fit_regimes(
    regimes: Regimes,
    residual: Floats,
    weights: Floats,
    X: Floats,
    parts: list[Part],
    redate: bool,
    threads: int = 1,
) -> Regimes:
    """The same with their coefficients in residuals (p, R, n), and maybe with better dates."""
    (_, R, n), e = residual.shape, len(regimes.pixel)
    sizes = np.zeros((e, R, X.shape[1])), np.zeros((e, R))
    regimes = Regimes(*regimes[:3], regimes.by_date.copy(), *sizes)

    def run(at: Ints) -> None:
        pixels, columns = (
            regimes.pixel[at[:, 0]],
            np.append(0, parts[regimes.part[at[0, 0]]].columns),
        )
        data = residual[pixels], weights[pixels], X[:, columns], X[:, 1]
        regimes.by_date[at], coefficients, regimes.sd[at] = _fit(*data, regimes.by_date[at], redate)
        regimes.coefficients[at[..., None], :, columns] = coefficients.swapaxes(2, 3)

    batches = []
    for number, part in enumerate(parts):
        rows = np.flatnonzero(regimes.part == number)
        counts = np.bincount(regimes.pixel[rows])[regimes.pixel[rows]]
        for m in np.unique(counts):
            alike = rows[counts == m].reshape(-1, m)
            values = R * n * (1 + len(part.columns)) * (m + 1) // 4
            batches += [alike[some] for some in slices(len(alike), values)]
    list(on_threads(run, batches, threads))
    return regimes


def _fit(
    y: Floats, weights: Floats, Z: Floats, line: Floats, prior: Floats, redate: bool
) -> tuple[Floats, Floats, Floats]:
    """Regress y (b, R, n) on a line and on Z (n, d), whose coefficients change m times.

    The errors are AR(1), with heavy tails. `prior` (b, m, n) is that of the dates. Returns their
    posterior, the changes (b, m, R, d), and the sd (b, m, R) of their root mean squares.
    """
    (b, R, n), m, d, by_date = y.shape, prior.shape[1], Z.shape[1], prior
    is_seen, y = np.isfinite(y) & (weights > 0), np.nan_to_num(y)
    before = np.maximum.accumulate(is_seen * np.arange(n), axis=2)
    before, count = np.roll(before, 1, axis=2) * (np.arange(n) > 0), is_seen.sum(axis=2).clip(min=1)
    weights, memory, robust = weights * is_seen, np.zeros((b, R, 1)), 1.0

    def innovations(x: Floats) -> Floats:
        return x - memory * np.take_along_axis(x, before, axis=2)

    for turn in range(TURNS):
        is_later = by_date.cumsum(axis=2) >= 0.5
        steps = (is_later.swapaxes(1, 2)[..., None] * Z[:, None]).reshape(b, n, m * d)
        X = np.dstack([steps, np.broadcast_to(np.column_stack([Z, line]), (b, n, d + 1))])
        A = X.reshape(b * n, -1).take(before + n * np.arange(b)[:, None, None], axis=0)
        A *= -memory[..., None]
        A += X[:, None]
        weighted = (A * (weights * robust)[..., None]).swapaxes(2, 3)
        # Dates that miss a part of the cycle say nothing about it, and it is then left as it was.
        covariance = np.linalg.inv(
            weighted @ A + 0.1 * (1 - memory[..., None]) ** 2 * np.eye(A.shape[3])
        )
        coefficients = (covariance @ (weighted @ innovations(y)[..., None]))[..., 0]
        residual = (y - coefficients @ X.swapaxes(1, 2)) * is_seen
        lagged = (residual * np.take_along_axis(residual, before, axis=2)).sum(axis=2)
        memory = (lagged / ((residual**2).sum(axis=2) + 1e-300)).clip(0, 0.95)[..., None]
        errors = innovations(residual) * np.sqrt(weights)
        scale = (np.abs(errors).sum(axis=2) / count + 1e-100)[..., None]
        robust = (TAILS + 1) / (TAILS + (errors / scale) ** 2)
        changes = coefficients[..., : m * d].reshape(b, R, m, d).swapaxes(1, 2)
        if redate and turn < TURNS - 1:
            by_date = np.empty(prior.shape)
            for e in range(m):
                shift = innovations(changes[:, e] @ Z.T) * np.sqrt(weights) / scale
                without = errors / scale + shift * is_later[:, e, None]
                gain = np.log((TAILS + without**2) / (TAILS + (without - shift) ** 2)).sum(axis=1)
                log = (TAILS + 1) / 2 * gain[:, ::-1].cumsum(axis=1)[:, ::-1]
                is_possible = (prior[:, e] > 0) & is_seen.any(axis=1)
                by_date[:, e] = special.softmax(np.where(is_possible, log, -1e300), axis=1)
    variances = np.einsum("jcii->jci", covariance)[..., : m * d].reshape(b, R, m, d).mean(axis=3)
    sd = np.sqrt(variances * (Z[:, 1:] ** 2).mean() * np.pi / 2) * scale
    return by_date, changes, sd.swapaxes(1, 2)
