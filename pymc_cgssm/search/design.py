"""The regressors that all series have: a constant, a line, the season's waves and the user's."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.factor.system import harmonics_at
from pymc_cgssm.search.parts import Part, find_parts

NOISE_WAVES = 2
"""A series' noise may follow so many of the season's frequencies."""


class Design(NamedTuple):
    """What gives those regressors on any dates."""

    span: float
    """The steps over which the line rises by 1."""
    frequencies: list[float]
    """In radians per step, from the lowest."""
    regressors: Floats
    """(date, q): the user's, on the dates of the fit."""

    def at(self, position: Floats, future: Floats | None = None) -> Floats:
        """(date, 2 + waves + q) on the dates of the fit, and any with these `future` regressors."""
        X = self.regressors if future is None else np.vstack([self.regressors, future])
        X = (X - self.regressors.mean(axis=0)) / self.regressors.std(axis=0)
        line, waves = position / self.span - 0.5, harmonics_at(position, self.frequencies)
        return np.column_stack([np.ones(len(position)), line, waves, X])

    def parts(self, position: Floats) -> list[Part]:
        """Those that may change, on these dates."""
        return find_parts(self.frequencies, self.regressors.shape[1], position)

    def noise_waves(self, position: Floats) -> Floats:
        return harmonics_at(position, self.frequencies[:NOISE_WAVES])
