"""The observation equation of some series, as the results see it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_cgssm.saved.record import at

BATCH = 256
"""How many series are summarised at a time."""
Summary = dict[str, np.ndarray]
"""Arrays whose last axis runs over the series."""


class Equation(NamedTuple):
    """That of b series. The first axis is the draws', or 1 for a constant."""

    loadings: np.ndarray  # (S or 1, b, k)
    offset: np.ndarray  # (S or 1, b)
    noise: np.ndarray  # (S or 1, b)
    fields: Mapping[str, np.ndarray] = {}
    """The further per-series fields (..., b) that were asked for."""

    def of_series(self, series: slice | np.ndarray) -> "Equation":
        fields = {key: x[..., series] for key, x in self.fields.items()}
        return Equation(
            self.loadings[:, series], self.offset[:, series], self.noise[:, series], fields
        )

    def of_draws(self, draws: np.ndarray) -> "Equation":
        loadings, offset, noise = (at(part, draws) for part in self[:3])
        return Equation(loadings, offset, noise, self.fields)

    def without_noise(self) -> "Equation":
        return self._replace(noise=np.zeros_like(self.noise[:1]))

    @property
    def noise_variance(self) -> np.ndarray:
        """The posterior mean of the noise's variance, (b,)."""
        return np.square(self.noise, dtype=float).mean(axis=0)

    def summary(self, summarise: Callable[["Equation"], Summary]) -> Summary:
        """`summarise(self)`, worked out a batch of series at a time."""
        p, whole = self.loadings.shape[1], {}
        for batch in (slice(first, first + BATCH) for first in range(0, p, BATCH)):
            for key, values in summarise(self.of_series(batch)).items():
                if key not in whole:
                    whole[key] = np.empty((*values.shape[:-1], p))
                whole[key][..., batch] = values
        return whole
