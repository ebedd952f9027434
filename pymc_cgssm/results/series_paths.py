"""Whole paths of each series under the model that the search fitted to it."""

from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.results.coefficient_error import Smoother
from pymc_cgssm.results.series_fit import SeriesFit
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX


@dataclass(frozen=True, eq=False)
class SeriesPaths:
    """They have the mean and about the sd of `SeriesFit.summary`. The changes found are held fixed.

    A series gets the same paths whichever others it is with, and all share those of the weather.
    """

    searched: SeriesFit
    count: int
    noise: bool
    seed: int

    def paths(self, equation: Equation) -> Floats:
        """(count, dates, b)."""
        weather, each = self._weather(), range(equation.offset.shape[1])
        found = [self._of(equation.of_series(np.array([j])), weather) for j in each]
        return np.stack(found, axis=2)

    def _weather(self) -> Floats:
        """The errors (dates, count, pattern) of the patterns on dates without data."""
        fit, rng = self.searched, np.random.default_rng(self.seed)
        is_seen, scale = ~np.isnan(fit.patterns), fit.weather.scale
        errors = scale * Smoother(fit.weather, 1.0 * is_seen).errors(self.count, rng)
        errors += np.sqrt(fit.weather.white) * rng.standard_normal(errors.shape)
        return errors * ~is_seen.T[:, None]

    def _of(self, one: Equation, weather: Floats) -> Floats:
        fit, record, fields = self.searched, self.searched.search.record, one.fields
        rng, smoother = np.random.default_rng([self.seed, fields[INDEX].item()]), fit.smoother(one)
        root, shape = fit.error_root(one)[0], weather.shape[:2]
        errors = smoother.errors(self.count, rng)[..., 0]
        errors += root.T @ rng.standard_normal((len(root), self.count))
        errors *= np.sqrt(fit.inflation)
        errors += np.sqrt(fit.leverage) * rng.standard_normal(shape)
        elapsed = np.diff(fit.unseen_time(one)[0], prepend=0.0)[:, None]

        def changes(rate: float, square: float) -> Floats:
            return np.sqrt(rng.poisson(rate * elapsed, shape) * square) * rng.standard_normal(shape)

        bends = changes(*fit.bends)  # each lies, on average, midway between two dates
        errors += ((bends.cumsum(axis=0) - bends / 2) * elapsed).cumsum(axis=0)
        errors += changes(fit.lasting_rate, record["lasting_square"]).cumsum(axis=0)
        loadings = fields["search_coefficients"][fit.fixed.shape[1] :, 0]
        values = errors * fields["search_scale"] + weather @ loadings
        if self.noise:
            values += np.sqrt(fit.noise_variance(one)).T * rng.standard_normal(shape)
        mean = fit.summary(one, None, False, 0.5)["mean"]
        return fit.clipped(mean + np.sqrt(fit.scale_doubt(one)) * values[fit.asked]).T
