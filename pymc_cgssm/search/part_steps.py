"""Whether and when a part of a pixel's regression changes: its season, or its regressors' effects.

The estimates of its coefficients in the blocks scatter as much as they like, since seasons differ
from year to year, and they may drift. A change is a step among them.

    Y_i = √f_i (mean + drift_i + Σ_e δ_e share_ie) + ε_i

f_i is the block's weight and share_ie its share after change e. All coordinates of Y follow this
model, with one unknown scale. They are correlated, so they count as fewer (Huynh and Feldt, 1976).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.search.parts import FEWEST_BLOCKS, Part, block_estimates, effective_coordinates

BEFORE, AFTER = 1.0, 1.5
"""The fewest blocks before a change, and after it. What shows in one alone is no new season."""
PLACES = 4
"""A change is tried at so many places in each block."""
SIZES = np.array([1.0, 5.0, 50.0, 1000.0])
"""The variances of a change, over that of a block's estimate. A smaller one is usual scatter."""
DRIFTS = np.array([[0, 0], [0.05, 0], [0.3, 0], [5, 0], [0, 10], [0, 1000]])
"""The variances of a random walk per block, and of a smooth curve."""
PSEUDOCOUNT, EM_STEPS = 16.0, 30
"""The default prior counts as so many pixels."""
MOST, HOPE = 3, 0.02
"""The most changes in a pixel; and the least odds at which one more is tried."""
WORTH = 1.2
"""A pixel is looked into if a step explains more than this many times its share."""


class PartPrior(NamedTuple):
    """What is expected of a pixel's part."""

    odds: float = 0.03
    """Those of a change within the record."""
    sizes: Floats = np.array([0.3, 0.3, 0.2, 0.2])
    drifts: Floats = np.array([0.6, 0.1, 0.1, 0.05, 0.1, 0.05])

    def updated(self, likelihood: Floats) -> "PartPrior":
        """EM, given each pixel's (drift, 1 + size): without a change, and with one of each size."""
        default, (odds, sizes, drifts) = PartPrior(), self
        for _ in range(EM_STEPS):
            each = likelihood * np.outer(drifts, np.append(1, odds * sizes))
            each /= each.sum(axis=(1, 2), keepdims=True)
            # A change cannot vouch for itself.
            none, found = each[..., 0].sum(), each[..., 1:].sum(axis=1)
            found = (found.sum(axis=0) - found.max(axis=0)).clip(min=0)
            odds = (found.sum() + PSEUDOCOUNT * default.odds) / (
                none + found.sum() / 2 + PSEUDOCOUNT
            )
            sizes = (found + PSEUDOCOUNT * default.sizes) / (found.sum() + PSEUDOCOUNT)
            drifts = (each.sum(axis=(0, 2)) + PSEUDOCOUNT * default.drifts) / (
                len(each) + PSEUDOCOUNT
            )
        return PartPrior(odds, sizes, drifts)


class Steps(NamedTuple):
    """Changes, in order of pixel."""

    pixel: Ints
    probability: Floats
    place: Floats
    """(change, 3): the likeliest, the first and the last, counted in blocks."""


def find_steps(
    residual: Floats, weights: Floats, X: Floats, part: Part, prior: PartPrior, odds: Floats
) -> tuple[Steps, Floats]:
    """Those in residuals (p, R, n) with these weights, given the `odds` (p, n) on each date.

    Also returns what `PartPrior.updated` needs.
    """
    gram, f, D = block_estimates(residual, weights, X[:, part.columns], part.block)
    M = f.shape[1]
    places = np.arange(BEFORE, M - AFTER + 1e-9, 1 / PLACES)
    shares = _shares(places, M)
    later = f @ shares.T / f.sum(axis=1, keepdims=True).clip(min=1e-300)
    is_possible = (
        np.minimum(later, 1 - later) * (seen := (f > 0).sum(axis=1))[:, None] >= BEFORE / 2
    )
    signatures = np.sqrt(f)[:, None] * (shares - later[..., None])
    explained = ((signatures @ gram) * signatures).sum(axis=2) * is_possible
    explained /= (signatures**2).sum(axis=2) + 1e-300
    is_worth = explained.max(axis=1) * (seen - 1) > WORTH * np.einsum("jii->j", gram)
    chosen = np.flatnonzero(is_worth & (seen >= FEWEST_BLOCKS))
    nearest = np.abs(part.place[:, None] - places).argmin(axis=1)[:, None] == np.arange(len(places))
    log_odds = np.log(odds[chosen] @ nearest * is_possible[chosen] + 1e-300)
    steps, found = _Search(gram[chosen], np.sqrt(f[chosen]), places, D, prior, log_odds).steps()
    likelihood = np.zeros((len(gram), len(DRIFTS), 1 + len(SIZES)))
    likelihood[:, 0, 0], likelihood[chosen] = 1.0, found
    return steps._replace(pixel=chosen[steps.pixel]), likelihood


def _shares(places: Floats, M: int) -> Floats:
    return (np.arange(1, M + 1) - places[:, None]).clip(0, 1)


def _log_determinant(matrices: Floats) -> Floats:
    return 2 * np.log(np.linalg.cholesky(matrices).diagonal(0, -2, -1)).sum(axis=-1)


class _Price(NamedTuple):
    """One more change in some pixels."""

    log_odds: Floats
    at: Ints
    size: Ints
    """The likeliest place and size."""
    by_place: Floats
    likelihood: Floats
    """As `PartPrior.updated` takes it."""


class _Search:
    """Greedy, in p pixels at once. Arrays are (pixel, drift, size, place), or a start of that.

    A step within a block is a mixture of the steps at its two ends. So the products of those M
    steps under each drift give all that is needed, and Woodbury's identity adds other changes.
    """

    def __init__(
        self, gram: Floats, root: Floats, places: Floats, D: int, prior: PartPrior, log_odds: Floats
    ) -> None:
        (p, M), self.places, self.prior = root.shape, places, prior
        self.gram, self.D, self.log_odds, at = gram, D, log_odds, np.arange(M)
        self.freedom = ((root > 0).sum(axis=1) - 1.0)[:, None]
        self.mixture = (1 - np.abs(places[:, None] - at)).clip(min=0)
        forms = np.minimum(at, at[:, None]), np.exp(-2 * ((at - at[:, None]) / M) ** 2)
        covariance = np.tensordot(DRIFTS, forms, 1) + 1e5
        null = np.eye(M) + covariance * (root[:, None] * root[..., None])[:, None]
        self.inverse, self.volume = np.linalg.inv(null), _log_determinant(null)
        self.squares = np.einsum("jgab,jab->jg", self.inverse, gram)
        steps = root[:, None, None] * (at >= at[:, None])
        self.pull = steps @ self.inverse
        self.information = self.pull @ steps.swapaxes(2, 3)
        self.explained = self.pull @ gram[:, None] @ self.pull.swapaxes(2, 3)
        self.alone = self._by_place(self.information), self._by_place(self.explained)
        self.at, self.size = np.zeros((2, p, MOST), int)
        self.is_in = np.zeros((p, MOST), bool)

    def _by_place(self, products: Floats) -> Floats:
        """Each place's product with itself."""
        H, same, beside = self.mixture, *(products.diagonal(k, 2, 3) for k in (0, 1))
        return same @ (H**2).T + 2 * beside @ (H[:, :-1] * H[:, 1:]).T

    def steps(self) -> tuple[Steps, Floats]:
        """Add changes while one more or two may pay, and then price each given the others."""
        total = np.tile(np.append(0, np.full(MOST, -np.inf)), (len(self.gram), 1))
        found, likelihood = [], np.empty(0)
        for e in range(MOST):
            pixels = np.flatnonzero(total[:, e] > total.max(axis=1) + np.log(HOPE))
            price = self._place(pixels, e)
            total[pixels, e + 1] = total[pixels, e] + price.log_odds
            likelihood = likelihood if e else price.likelihood
        self.is_in = np.arange(MOST) < total.argmax(axis=1).clip(min=1)[:, None]
        for e in range(MOST):
            price = self._place(
                pixels := np.flatnonzero(self.is_in[:, e] & np.isfinite(total[:, 2])), e
            )
            self.is_in[pixels, e] = price.log_odds > 0
            ends = [(price.by_place.cumsum(axis=1) < x).sum(axis=1) for x in (0.005, 0.995)]
            place = self.places[np.column_stack([price.at, *ends]).clip(max=len(self.places) - 1)]
            found.append((pixels, special.expit(price.log_odds), place))
        steps = Steps(*map(np.concatenate, zip(*found, strict=True)))
        order = np.lexsort([steps.place[:, 0], steps.pixel])
        return Steps._make(x[order] for x in steps), likelihood

    def _place(self, pixels: Ints, e: int) -> _Price:
        """Put change e where it is likeliest, given the others."""
        self.is_in[pixels, e] = False
        price = self._price(pixels)
        self.at[pixels, e], self.size[pixels, e], self.is_in[pixels, e] = price.at, price.size, True
        return price

    def _given(self, pixels: Ints, others: Floats) -> list[Floats]:
        """The volume, the squares, and each place's information and explained squares."""
        found = [x[pixels] for x in (self.volume, self.squares, *self.alone)]
        if not others.any():
            return found
        U = others[:, None]
        A, B = (x[pixels] @ U.swapaxes(2, 3) for x in (self.information, self.explained))
        inner, own = np.eye(U.shape[2]) + U @ A, U @ B
        A, B, inverse = self.mixture @ A, self.mixture @ B, np.linalg.inv(inner)
        found[0] += _log_determinant(inner)
        found[1] -= (inverse * own).sum(axis=(2, 3))
        found[2] -= np.einsum("jgte,jgte->jgt", W := A @ inverse, A)
        found[3] -= np.einsum("jgte,jgte->jgt", W, 2 * B - W @ own)
        return found

    def _whitened(self, pixels: Ints, drift: Ints, changes: Floats) -> Floats:
        """The Gram matrices times the inverse covariance, under one drift with these changes."""
        V = changes @ self.pull[pixels, drift]
        inner = changes @ self.information[pixels, drift] @ changes.swapaxes(1, 2)
        taken = V.swapaxes(1, 2) @ np.linalg.inv(np.eye(changes.shape[1]) + inner) @ V
        return (self.inverse[pixels, drift] - taken) @ self.gram[pixels]

    def _price(self, pixels: Ints) -> _Price:
        at, size, is_in = self.at[pixels], self.size[pixels], self.is_in[pixels]
        freedom, places = self.freedom[pixels], self.places
        others = (self.mixture[at] * np.sqrt(SIZES[size] * is_in)[..., None])[:, is_in.any(axis=0)]
        volume, squares, *by_place = self._given(pixels, others)
        information, explained = (x.clip(min=0)[:, :, None] * SIZES[:, None] for x in by_place)
        squares = squares.clip(min=1e-300)
        left = (1 - explained / (1 + information) / squares[..., None, None]).clip(min=1e-9)
        # So far for one coordinate.
        without = -0.5 * (volume + freedom * np.log(squares))
        given = -0.5 * (np.log1p(information) + freedom[..., None, None] * np.log(left))
        is_taken = ((np.abs(places - places[at][..., None]) < AFTER) & is_in[..., None]).any(axis=1)
        log_odds = np.where(is_taken, -700.0, self.log_odds[pixels])[:, None, None]
        given += without[..., None, None] - 1e9 * (log_odds < -600)
        flat = given.reshape(len(pixels), math.prod(given.shape[1:]))
        g, k, best = np.unravel_index(flat.argmax(axis=1), given.shape[1:])
        step = self.mixture[best] * np.sqrt(SIZES[k])[:, None]
        rest = self._whitened(pixels, g, np.hstack([others, step[:, None]]))
        count = effective_coordinates(rest, freedom[:, 0] - 1 - is_in.sum(axis=1), self.D)[:, None]
        top = np.maximum(flat.max(axis=1), without.max(axis=1))[:, None]
        without = np.exp(count * (without - top))
        given = np.exp(count[..., None, None] * (given - top[..., None, None]) + log_odds)
        posterior = self.prior.drifts @ (self.prior.sizes @ given) + 1e-300
        odds = np.log(posterior.sum(axis=1)) - np.log(without @ self.prior.drifts + 1e-300)
        likelihood = np.dstack([without, given.sum(axis=3) / self.prior.odds]) + 1e-300
        posterior /= posterior.sum(axis=1, keepdims=True)
        return _Price(odds, posterior.argmax(axis=1), k, posterior, likelihood)
