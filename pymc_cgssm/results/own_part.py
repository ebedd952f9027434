"""What the series' own dynamics add to their fitted values and forecasts."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import SCENE
from pymc_cgssm.kernels.series.noise import smooth
from pymc_cgssm.observation.own.priors import GAIN, noise_grid
from pymc_cgssm.observation.own.stage import base_design
from pymc_cgssm.results.equation import Equation, Summary
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.own import OwnChanges, own_terms
from pymc_cgssm.results.own_draws import OwnDraws, dated_offset
from pymc_cgssm.results.series import mixture_summary, tails

FIELDS = ("index", "own_coefficients", "own_scale", "own_model", "own_residual", "own_step_sd")
"""Those that a `SecondStage` needs in an equation."""
Paths = Callable[[Ints], Floats]
"""From the places of b series among those fitted, to what is added to them: (S or 1, dates, b)."""


def drawn_paths(fit: Fitted, draws: Ints) -> Paths | None:
    """The own dynamics and the dated offset of a hand-written model, if it has either."""
    if not {"own", "dated_offset"} & set(fit.record):
        return None

    def paths(series: Ints) -> Floats:
        total = dated_offset(fit, series) + np.zeros((1, len(fit.calendar), len(series)))
        total = total + OwnDraws(fit).path(series) if "own" in fit.record else total
        return total if len(total) == 1 else total[draws]

    return paths


def drawn_summary(
    fit: Fitted, equation: Equation, paths: Paths, factors: Floats, normals: Floats, interval: float
) -> Summary:
    """`mixture_summary` with the paths added, for few series at a time since they are large."""
    places, parts = np.searchsorted(fit.layout.kept, equation.fields["index"]), []
    for some in np.array_split(np.arange(len(places)), -(-len(places) // 8)):
        own = paths(places[some])
        parts.append(mixture_summary(equation.of_series(some), factors, normals, interval, own))
    return {key: np.hstack([part[key] for part in parts]) for key in parts[0]}


class SecondStage:
    """Each series' regression, changes and AR(1) part, on the fit's dates and any that follow."""

    def __init__(
        self,
        fit: Fitted,
        own: OwnChanges,
        future: Floats | None = None,
        regressors: Sequence[Floats] = (),
    ) -> None:
        self.own, self.n = own, len(fit.calendar)
        self.position = np.append(fit.calendar.position, [] if future is None else future)
        terms = [fit.regressors(term)[0] for term in fit.record["terms"]]
        terms = [
            np.vstack([X, more[0]]) for X, more in zip(terms, regressors, strict=False)
        ] or terms
        gap, share = np.diff(self.position, append=np.inf), np.ones(len(GAIN))
        self.grid = noise_grid(gap, share, own.record["freedom"])
        # Where a date has no data, the patterns follow their own AR(1) parts.
        patterns = self._padded(own.patterns.T, np.nan)
        model, scale = (np.array(own.record[f"pattern_{key}"]) for key in ("model", "scale"))
        filled = self._smooth(patterns, np.isfinite(patterns) * 1.0, model, scale)[0]
        base = base_design(self.position, own.span, own_terms(fit, terms, len(self.position)))
        self.design = np.hstack([base, np.where(np.isnan(patterns), filled, patterns).T])
        self._data, self._weights = fit.group("observed_data").get(fit.name), None
        self._kept = None if self._data is None else fit.layout.kept
        if self._data is not None and fit.record["weights"]:
            self._weights = fit.shaped(fit.record["weights"], *self._data.shape)[0]

    @classmethod
    def of(
        cls, fit: Fitted, future: Floats | None = None, regressors: Sequence[Floats] = ()
    ) -> "SecondStage | None":
        """None without a second stage, and where each series is a factor that says it all."""
        has_many = SCENE in fit.record or len(fit.layout.kept) > len(fit.factor_labels)
        return cls(fit, fit.own, future, regressors) if fit.own is not None and has_many else None

    def trend(self, equation: Equation) -> Floats:
        """(b, dates): the constant, the line and the changes."""
        line = equation.fields["own_coefficients"][:2].T @ self.design[:, :2].T
        return line + self.own.path(equation.fields["index"], self.position)

    def summary(self, equation: Equation, shared: Summary, noise: bool, interval: float) -> Summary:
        """The summary of the last dates, given the factors' own for those dates without noise."""
        fields, nu = equation.fields, self.grid.freedom
        scale, model = fields["own_scale"], fields["own_model"].astype(np.int64)
        mean = self.trend(equation) + fields["own_coefficients"][2:].T @ self.design[:, 2:].T
        changes = np.bincount(self.own.of_series(fields["index"])[1], minlength=len(scale))
        leverage = (self.design.shape[1] + changes) / np.count_nonzero(self.own.date_weight)
        variance = np.zeros(mean.shape) + (leverage * scale**2)[:, None]
        if self._data is None or self._kept is None:  # the AR(1) part then counts as noise
            variance += fields["own_step_sd"][:, None] ** 2 / 2
            errors = fields["own_residual"] ** 2
        else:
            columns = np.searchsorted(self._kept, fields["index"])
            values = self._data.values[:, columns].T
            weights = ~np.isnan(values) * (
                1.0 if self._weights is None else self._weights[:, columns].T
            )
            typical = weights.sum(axis=1) / np.count_nonzero(weights, axis=1)
            weights = self._padded(weights / typical[:, None] * self.own.date_weight, 0.0)
            wander, doubt = self._smooth(self._padded(values, np.nan) - mean, weights, model, scale)
            mean, variance = mean + wander, variance + doubt * nu / (nu - 2)
            errors = scale**2 * self.grid.white[model] * typical * nu / (nu - 2)
        dates, tail = slice(-len(shared["mean"]), None), tails(interval)[0]
        mean, variance = mean.T[dates], variance.T[dates] + errors * noise
        # Changes to come add to the sd. They widen an interval only once it can hold them.
        ahead = (self.position[dates, None] - self.position[self.n - 1]).clip(min=0)
        expected = self.own.record["lasting_rate"] * ahead
        jumps = expected * self.own.record["lasting_square"] * scale**2
        reach = special.ndtri(tail) ** 2 * (variance + jumps * (expected / (2 * tail)).clip(max=1))
        return {
            "mean": mean,
            "sd": np.sqrt(shared["sd"] ** 2 + variance + jumps),
            "lower": mean - np.sqrt((shared["mean"] - shared["lower"]) ** 2 + reach),
            "upper": mean + np.sqrt((shared["upper"] - shared["mean"]) ** 2 + reach),
        }

    def _padded(self, values: Floats, fill: float) -> Floats:
        more = len(self.position) - self.n
        return np.pad(values.astype(float), ((0, 0), (0, more)), constant_values=fill)

    def _smooth(
        self, residual: Floats, weights: Floats, model: Ints, scale: Floats
    ) -> tuple[Floats, Floats]:
        arrays = (np.ascontiguousarray(x, float) for x in (np.nan_to_num(residual), weights, scale))
        return smooth(self.grid, np.ascontiguousarray(model, np.int64), *arrays)
