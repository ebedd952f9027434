"""Redraw who explains a change at one date: the factors, some of the series, or both.

Gibbs updates hardly ever trade one shared break for many own ones. Here the factors' jumps δ (k,)
and their regimes take a Metropolis update with the series' own regimes at that date summed out.
Series j sees the jump θ_j'δ plus its own, through an information M_j and a score s_j.
"""

from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints

REWEIGHTINGS = 4
EXPLORATION = 0.1
"""The share of a factor's proposed regimes that ignores the data."""


@dataclass(frozen=True)
class Options:
    """The regimes that each of some factors or series may take at the date. The first is none."""

    log_odds: Floats  # (rows, options): -inf for those that are not open
    variance: Floats  # (rows, options): of the jump


def _log_total(log_weights: Floats) -> Floats:
    return np.logaddexp.reduce(log_weights, axis=-1, keepdims=True)


def _pick(log_weights: Floats, rng: np.random.Generator) -> Ints:
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=-1)


class Exchange:
    """The posterior of the jumps at one date, and a proposal that ignores their current values."""

    def __init__(
        self, M: Floats, s: Floats, loadings: Floats, shared: Options, own: Options, alone: bool
    ) -> None:
        """With `alone`, at most one factor may have an event."""
        self._M, self._s, self._loadings = M[:, None], s[:, None], loadings
        self._shared, self._own, self._alone = shared, own, alone
        self._shrinkage = 1 / (1 + self._M * own.variance)
        self._factors = np.arange(loadings.shape[1])

        # A Gaussian likelihood for δ, in which series that seem to jump by themselves count less.
        weights, widest = np.ones(len(M)), np.sqrt(shared.variance.max(axis=1))
        for _ in range(REWEIGHTINGS):
            self._P, self._h = (loadings.T * weights * M) @ loadings, (weights * s) @ loadings
            mean, root, _ = self._gaussian(widest)
            terms = self._own_terms(mean)
            weights = (np.exp(terms - _log_total(terms)) * self._shrinkage).sum(axis=1)
        spread = (root**2).sum(axis=1)[:, None] + shared.variance + 1e-300
        fit = shared.log_odds - 0.5 * (np.log(spread) + mean[:, None] ** 2 / spread)
        is_open = np.isfinite(shared.log_odds)
        blind = is_open / is_open.sum(axis=1, keepdims=True)
        self._chance = (1 - EXPLORATION) * np.exp(fit - _log_total(fit)) + EXPLORATION * blind

    def _gaussian(self, sd: Floats) -> tuple[Floats, Floats, float]:
        """Under the Gaussian likelihood: δ's mean, a root of its variance, and the log marginal."""
        lower = np.linalg.cholesky(np.eye(len(sd)) + sd[:, None] * self._P * sd)
        root = sd[:, None] * np.linalg.inv(lower).T
        z = self._h @ root
        return root @ z, root, 0.5 * z @ z - np.log(lower.diagonal()).sum()

    def _own_terms(self, jump: Floats) -> Floats:
        """The log of prior times likelihood (p, options) of each series' own regimes, given δ."""
        shift = (self._loadings @ jump)[:, None]
        left = self._s - self._M * shift
        gain = left**2 * self._own.variance * self._shrinkage + np.log(self._shrinkage)
        return self._own.log_odds + 0.5 * (shift * (self._s + left) + gain)

    def _sd(self, options: Ints) -> Floats:
        return np.sqrt(self._shared.variance[self._factors, options])

    def propose(self, rng: np.random.Generator) -> tuple[Ints, Floats, Ints]:
        """The factors' options and jumps, and the series' options given those."""
        with np.errstate(divide="ignore"):
            options = _pick(np.log(self._chance), rng) * (rng.random() < 0.5)
        mean, root, _ = self._gaussian(self._sd(options))
        jump = mean + root @ rng.standard_normal(len(mean))
        return options, jump, _pick(self._own_terms(jump), rng)

    def log_weight(self, options: Ints, jump: Floats) -> float:
        """The log of posterior over proposal, up to a constant."""
        if self._alone and np.count_nonzero(options) > 1:
            return -np.inf
        chance = self._chance[self._factors, options].prod() + (not options.any())
        prior = self._shared.log_odds[self._factors, options].sum()
        gaussian = jump @ (self._h - 0.5 * self._P @ jump) - self._gaussian(self._sd(options))[2]
        return float(prior + _log_total(self._own_terms(jump)).sum() - gaussian - np.log(chance))
