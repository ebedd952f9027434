"""Metropolis proposals that do not depend on the current point."""

import math
from collections.abc import Callable

import numpy as np

from pymc_cgssm._backend.jit import Floats

FREEDOM = 6
"""Of the Student t that proposes."""
REFIT = 25
"""It is fitted anew after this many draws of tuning."""
DRAWS_PER_ENTRY = 10
"""The least that a fit needs. So a long vector, whose proposals would all fail, gets none."""


class IndependenceMetropolis:
    """Proposes from a multivariate t, fitted to the later part of the draws that it was shown."""

    def __init__(self) -> None:
        self._seen: list[Floats] = []
        self._fit: tuple[Floats, Floats] | None = None

    def learn(self, x: Floats) -> None:
        self._seen.append(np.array(x, float))
        recent = self._seen[len(self._seen) // 4 :]
        if len(self._seen) % REFIT == 0 and len(recent) >= DRAWS_PER_ENTRY * len(x):
            try:
                root = np.linalg.cholesky(np.atleast_2d(np.cov(recent, rowvar=False)))
            except np.linalg.LinAlgError:  # the chain has not yet moved in every direction
                return
            self._fit = np.mean(recent, axis=0), root

    def __call__(
        self, x: Floats, logp: Callable[[Floats], float], tries: int, rng: np.random.Generator
    ) -> Floats:
        """x after some proposals."""
        if self._fit is None:
            return x
        mean, root = self._fit

        def log_weight(point: Floats, z: Floats) -> float:
            return logp(point) + 0.5 * (FREEDOM + len(z)) * math.log1p(z @ z / FREEDOM)

        current = log_weight(x, np.linalg.solve(root, x - mean))
        for _ in range(tries):
            z = rng.standard_normal(len(x)) * np.sqrt(FREEDOM / rng.chisquare(FREEDOM))
            proposal = (mean + root @ z).astype(x.dtype)
            if (proposed := log_weight(proposal, z)) - current > -rng.exponential():
                x, current = proposal, proposed
        return x
