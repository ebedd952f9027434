"""What an event on the log or logit scale does to the rates of counts."""

from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.saved.counts import SavedCounts
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import load
from pymc_cgssm.saved.own_draws import dated_offset
from pymc_cgssm.saved.record import at


@dataclass(frozen=True, eq=False)
class RateChange:
    """The rates just before an event, in the draws that have it."""

    counts: SavedCounts
    """Those of all series, whichever are measured."""
    draws: Ints
    date: int
    factors: Floats  # (draws, k)

    @classmethod
    def of(cls, fit: Fitted, draws: Ints, before: Ints) -> "RateChange | None":
        """`before` (k,) holds each factor's last date before it. None for Gaussian data."""
        if (counts := SavedCounts.of(fit)) is None:
            return None
        path = fit.steady_path[:, before, np.arange(len(before))]
        return cls(counts, draws, int(before.max()), path[draws])

    def sizes(self, equation: Equation, jump: Floats) -> Floats:
        """(b, draws) for a jump (draws, k, parts). One of several parts has no sign."""
        family, equation = self.counts.family, equation.of_draws(self.draws)
        dated = dated_offset(self.counts.fit, self.counts.places(equation))
        shape = len(dated), len(self.counts.fit.calendar), equation.offset.shape[1]
        offset = equation.offset + at(np.broadcast_to(dated, shape)[:, self.date], self.draws)
        eta = load(equation.loadings, self.factors) + offset.T
        parts = [load(equation.loadings, part) for part in jump.transpose(2, 0, 1)]
        sizes = np.array([family.rate(eta + part) - family.rate(eta) for part in parts])
        return sizes[0] if len(sizes) == 1 else np.sqrt((sizes**2).sum(axis=0))
