"""Whole paths of the series under the sampled model, and the summaries of counts from them."""

from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.results.own_paths import Paths
from pymc_cgssm.saved.counts import SavedCounts
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.volatility import noise_scale


def spread_rows(count: int, wanted: int, rng: np.random.Generator) -> Ints:
    """So many of `count` rows in random order, none twice unless all have been taken."""
    return np.resize(rng.permutation(count), wanted)


@dataclass(frozen=True, eq=False)
class DrawnSeries:
    """M paths, each from one posterior draw. A series gets the same whichever others it is with."""

    fit: Fitted
    rows: Ints
    """(M,): the places of those draws among `fit.series.draws`."""
    factors: Floats  # (M, dates, k)
    added: Paths | None
    """The own dynamics and the dated offset, at those draws."""
    noise: bool
    seed: int
    future: Floats | None = None
    """The positions, if the dates are not the fit's own."""

    def paths(self, equation: Equation) -> Floats:
        """(M, dates, b)."""
        each = range(equation.offset.shape[1])
        return np.stack([self._of(equation.of_series(np.array([j])))[1] for j in each], axis=2)

    def summary(self, equation: Equation, interval: float) -> Summary:
        """Quantiles of the paths. Those of counts are values that can occur."""
        found = np.empty((4, self.factors.shape[1], equation.offset.shape[1]))
        for j in range(found.shape[2]):
            signal, values = self._of(equation.of_series(np.array([j])))
            bounds = np.quantile(values, tails(interval), axis=0, method="inverted_cdf")
            found[..., j] = signal.mean(axis=0), values.std(axis=0), *bounds
        return dict(zip(("mean", "sd", "lower", "upper"), found, strict=True))

    def _of(self, one: Equation) -> tuple[Floats, Floats]:
        """One series' signal (M, dates), and the same with any noise."""
        fit, one, index = self.fit, one.of_draws(self.rows), one.fields[INDEX]
        place, draws = np.searchsorted(fit.layout.kept, index), fit.series.draws[self.rows]
        rng = np.random.default_rng([self.seed, index.item()])
        signal = (self.factors * one.loadings).sum(axis=2) + one.offset
        signal = signal if self.added is None else signal + self.added(place)[..., 0]
        if (counts := SavedCounts.of(fit)) is not None:
            rate = counts.family.rate(signal)
            if not self.noise:
                return rate, rate
            exposure = counts.usual_exposure(place.item(), self.future)
            alpha = counts.alpha[draws, place, None]
            return rate, counts.family.draw(rate, exposure, alpha, rng) / exposure
        scale = noise_scale(fit, draws, self.future)
        sd = self.noise * one.noise * scale[..., place.item() % scale.shape[2]]
        return signal, signal + sd * rng.standard_normal(signal.shape)
