"""The reader of a fit whose factors are the log or the logit of the rates of counts."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.families import Family, as_counts
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX, Estimates
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.own_draws import dated_offset
from pymc_cgssm.saved.record import at

RECENT = 12
"""A date to come has the median exposure of so many last dates."""


class SavedCounts:
    """Series are given by their places among those that were fitted."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.family = fit, Family(fit.record["family"]["name"])
        self._kept = Estimates(fit).layout.kept
        self._shape = len(fit.calendar), len(self._kept)

    @classmethod
    def of(cls, fit: Fitted) -> "SavedCounts | None":
        """None if the fit's factors are in the data's own units."""
        return cls(fit) if fit.is_linked else None

    def places(self, equation: Equation) -> Ints:
        """Those of an equation that has the field `INDEX`."""
        return np.searchsorted(self._kept, equation.fields[INDEX])

    @property
    def exposure(self) -> Floats:
        """(n, p); 0 where it is not known."""
        given = self.fit.record["weights"]
        return self.fit.shaped(given, *self._shape)[0] if given else np.ones(self._shape)

    @property
    def alpha(self) -> Floats:
        """(S, p)."""
        alpha = self.fit.shaped(self.fit.record["family"]["alpha"], self._shape[1])
        return np.broadcast_to(alpha, (self.fit.chains * self.fit.draws, self._shape[1]))

    def observed(self) -> tuple[Floats, Floats]:
        """The counts and their exposure (n, p), both 0 where a count is missing."""
        rates = self.fit.group("observed_data")[self.fit.name].values
        exposure = np.where(np.isnan(rates), 0.0, self.exposure)
        return as_counts(np.nan_to_num(rates), exposure), exposure

    def usual_exposure(self, series: int, future: Floats | None = None) -> Floats:
        """That of each date, or else the series' median; or that of positions to come."""
        exposure = self.exposure[:, series]
        known = exposure[exposure > 0] if exposure.any() else np.ones(1)
        if future is not None:
            return np.full(len(future), np.quantile(known[-RECENT:], 0.5, method="higher"))
        return np.where(exposure > 0, exposure, np.quantile(known, 0.5, method="higher"))

    def predictor(self, equation: Equation, factors: Floats, draws: Ints) -> Floats:
        """η (S, n, b) on the fit's dates, given the factors (S, n, k) of some draws."""
        dated = at(dated_offset(self.fit, self.places(equation)), draws)
        return factors @ equation.loadings.swapaxes(1, 2) + equation.offset[:, None] + dated
