"""Each series as the search fitted it: its regression, weather, changes, wander and noise."""

from functools import cached_property

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import KINDS
from pymc_cgssm.data.families import Family
from pymc_cgssm.kernels.series.fit import WANDERS
from pymc_cgssm.patterns.weather import row_coefficients
from pymc_cgssm.results.coefficient_error import Smoother, error_root
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.search import SavedSearch
from pymc_cgssm.search import variance
from pymc_cgssm.search.design import Design
from pymc_cgssm.search.errors import Wander
from pymc_cgssm.search.priors import MEMORY, STATIONARY, VAGUE
from pymc_cgssm.search.shapes import paths

NEEDED = "coefficients", "scale", "model", "residual", "step_sd", "noise"
FIELDS = INDEX, *(f"search_{key}" for key in NEEDED)
"""Those that a `SeriesFit` needs in an equation."""
NO_SEARCH = (
    "{} needs each series' own fit, which `cg.fit` makes unless `own=False`. This fit has none"
)
RECENT = 24
"""A date to come is as noisy as the median of so many last dates."""
FREEDOM, ROUNDS = 4.0, 8
"""The degrees of freedom and the iterations of the robust regression of the weather."""


class SeriesFit:
    """On the fit's dates, and at any `other` positions. Arrays are (series, date).

    `known` are the places of the fit's dates among all, and `asked` those that `summary` gives.
    Without `regressors` for the other positions, those of the fit are interpolated.
    """

    def __init__(
        self,
        fit: Fitted,
        search: SavedSearch,
        other: Floats | None = None,
        regressors: Floats | None = None,
    ) -> None:
        self.search, own, record = search, fit.calendar.position, search.record
        every = np.append(own, [] if other is None else other)
        self.position, first, place = np.unique(every, return_index=True, return_inverse=True)
        self.known = place[: len(own)]
        self.asked = self.known if other is None else place[len(own) :]
        design = Design(record["span"], record["frequencies"], fit.user_regressors)
        if regressors is None and other is not None:
            columns = [np.interp(other, own, x) for x in design.regressors.T]
            regressors = np.reshape(columns, (-1, len(other))).T
        self.fixed = design.at(every, regressors)[first]
        self.waves = design.noise_waves(self.position)
        # Where a date has no data, the patterns follow their own AR(1) parts.
        self.patterns = self._padded(search.patterns.T, np.nan)
        model, scale = (np.array(record[f"pattern_{key}"]) for key in ("model", "scale"))
        self.weather = Wander(self.position, record["freedom"], model.astype(int), scale)
        self.slow, doubt = self.weather.smooth(self.patterns, np.ones(self.patterns.shape))
        self.doubt = np.isnan(self.patterns) * (doubt + self.weather.white[:, None])
        self.design = np.vstack(
            [self.fixed.T, np.where(np.isnan(self.patterns), self.slow, self.patterns)]
        )
        seen = np.flatnonzero(search.date_weight)
        weight, self.is_old = search.date_weight[seen], fit.record["version"] < 3
        # The patterns were estimated from the series, so a value has this leverage through them.
        self.leverage = 0.0 if self.is_old else len(self.patterns) / fit.series_count
        self.date_weight = np.interp(np.arange(len(self.position)), self.known[seen], weight)
        self.date_weight[self.known[-1] + 1 :] = np.median(weight[-RECENT:])
        self.inflation = record["freedom"] / (record["freedom"] - 2)
        """The variance of the t errors over their squared scale."""
        self._fit, self._family = fit, fit.family and Family(fit.family)
        self._data, self._weights = fit.group("observed_data").get(fit.name), None
        self._kept = None if self._data is None else fit.layout.kept
        if self._data is not None and fit.record["weights"]:
            self._weights = fit.shaped(fit.record["weights"], *self._data.shape)[0]

    @classmethod
    def of(
        cls, fit: Fitted, other: Floats | None = None, regressors: Floats | None = None
    ) -> "SeriesFit | None":
        """None without a search, and where each series is a factor that says it all."""
        if fit.search and fit.has_more_series:
            return cls(fit, fit.search, other, regressors)
        return None

    @classmethod
    def required(
        cls, fit: Fitted, use: str, other: Floats | None = None, regressors: Floats | None = None
    ) -> "SeriesFit":
        """For a `use` that the factors cannot serve."""
        if fit.search is None:
            raise ValueError(NO_SEARCH.format(use))
        return cls(fit, fit.search, other, regressors)

    @cached_property
    def clear_weather(self) -> tuple[Floats, Floats]:
        """Each pattern's robust coefficients on the design, and what is slow in the rest.

        Clouds only ever push one way, so a pattern is not 0 on clear dates.
        """
        seen = self.known[self.search.date_weight > 0]
        is_slow = (MEMORY[self.weather.model] > WANDERS)[:, None]
        weights, clear = np.zeros((2, *self.patterns.shape))
        for number in range(2 * ROUNDS):
            squares = (self.patterns - clear)[:, seen] ** 2
            squares /= np.median(squares, axis=1, keepdims=True) + 1e-300
            weights[:, seen] = self.date_weight[seen] * (FREEDOM + 1) / (FREEDOM + squares)
            if number < ROUNDS:
                on_design = row_coefficients(
                    weights, np.nan_to_num(self.patterns), self.fixed, 1e-6
                )
                clear = usual = on_design @ self.fixed.T
            else:
                clear = usual + is_slow * self.weather.smooth(self.patterns - usual, weights)[0]
        return on_design, clear - usual

    def clear_trend(self, equation: Equation) -> tuple[Floats, Floats]:
        """The trend on clear dates, and the coefficients of the design before any regime."""
        coefficients, q = equation.fields["search_coefficients"].T, self.fixed.shape[1]
        (on_design, slow), loadings = self.clear_weather, coefficients[:, q:]
        coefficients = coefficients[:, :q] + loadings @ on_design
        trend = coefficients[:, :2] @ self.design[:2] + self._changes(equation) + loadings @ slow
        return trend + self._slow_wander(equation), coefficients

    def trend(self, equation: Equation) -> Floats:
        """The line, the changes, and what is slow in the weather and in the series' own wander."""
        coefficients = equation.fields["search_coefficients"].T
        trend = coefficients[:, :2] @ self.design[:2] + self._changes(equation)
        is_slow = (MEMORY[self.weather.model] > WANDERS)[:, None]
        trend += coefficients[:, self.fixed.shape[1] :] @ (is_slow * self.slow)
        return trend + self._slow_wander(equation)

    def _slow_wander(self, equation: Equation) -> Floats | float:
        if self._data is None:
            return 0.0
        wander, (values, weights, _) = self._wander(equation), self._observed(equation)
        own = wander.smooth(values - self.mean(equation), weights)[0]
        return (MEMORY[wander.model] > WANDERS)[:, None] * own

    def summary(
        self,
        equation: Equation,
        shared: Summary | None,
        noise: bool,
        interval: float,
        weather: bool = True,
    ) -> Summary:
        """That of the dates `asked`. Format 2 adds the uncertainty of the `shared` factors.

        Without `weather`, only what is slow in the patterns and in the wander counts.
        """
        fields, wander, mean = equation.fields, self._wander(equation), self.mean(equation)
        scale, inflation = wander.scale, self.inflation
        if self._is_kriged:
            root = self.error_root(equation)
            leverage = inflation * np.einsum("bqt,bqt->bt", root, root)
        else:
            count = np.count_nonzero(self.search.date_weight)
            leverage = np.zeros(mean.shape) + self._parameters(equation)[:, None] / count
        spread = (leverage + self.leverage) * scale[:, None] ** 2
        loadings = fields["search_coefficients"][self.fixed.shape[1] :].T
        wanders = (weather | (MEMORY[wander.model] > WANDERS))[:, None]
        if self._data is None:  # the AR(1) part then counts as noise
            spread += fields["search_step_sd"][:, None] ** 2 / 2
        else:
            values, weights, _ = self._observed(equation)
            own, doubt = wander.smooth(values - mean, weights)
            mean += wanders * own
            # A short-lived AR(1) part that is left out of the signal counts as noise.
            passing = noise * STATIONARY[wander.model] * scale**2
            spread += inflation * np.where(wanders, doubt, passing[:, None])
        errors = self.noise_variance(equation)
        if not weather:
            on_design, slow = self.clear_weather
            mean += loadings @ (
                on_design @ self.fixed.T + slow - self.design[self.fixed.shape[1] :]
            )
            errors /= (self.date_weight.clip(min=np.median(self.date_weight))) / self.date_weight
        spread += noise * errors
        if shared is None:
            counts = weather | (MEMORY[self.weather.model] > WANDERS)
            spread += (counts * loadings**2) @ self.doubt
            shared = dict.fromkeys(("mean", "sd", "lower", "upper"), np.zeros(()))
        spread *= (unsure := self.scale_doubt(equation))[:, None]
        mean, spread, tail = mean.T[self.asked], spread.T[self.asked], tails(interval)[0]
        # Changes to come add to the sd. They widen an interval only once it can hold them.
        ahead, (rate, square) = self.unseen_time(equation).T[self.asked], self.bends
        expected = self.lasting_rate * ahead
        jumps = expected * self.search.record["lasting_square"] + rate * square * ahead**3 / 3
        jumps, expected = jumps * scale**2 * unsure, expected + rate * ahead
        reach = special.ndtri(tail) ** 2 * (spread + jumps * (expected / (2 * tail)).clip(max=1))
        return {
            "mean": self.clipped(mean),
            "sd": np.sqrt(shared["sd"] ** 2 + spread + jumps),
            "lower": self.clipped(mean - np.sqrt((shared["mean"] - shared["lower"]) ** 2 + reach)),
            "upper": self.clipped(mean + np.sqrt((shared["upper"] - shared["mean"]) ** 2 + reach)),
        }

    def clipped(self, values: Floats) -> Floats:
        """Within the range of the rates, if the data are counts."""
        return values.clip(0, self._family.highest) if self._family else values

    def noise_variance(self, equation: Equation) -> Floats:
        """That of a new value of weight 1, or of a rate at its own exposure."""
        precision = np.ones(len(self.position)) if self.is_old else self._precision(equation)
        if self._data is None:  # nor is the exposure kept, so a rate has its series' usual one
            sd = equation.fields["search_scale" if self._family else "search_residual"]
            return sd[:, None] ** 2 * (self.inflation if self._family else 1.0) / precision
        _, weights, typical = self._observed(equation)
        white = self._wander(equation).white[:, None] * self.inflation
        if self._family:
            return white / np.where(weights > 0, weights, precision)
        return white * typical[:, None] / precision

    def _parameters(self, equation: Equation) -> Ints:
        """(series,): the number of its coefficients and terms."""
        index = equation.fields[INDEX]
        return len(self.design) + np.bincount(self.search.terms_of(index)[0], minlength=len(index))

    def scale_doubt(self, equation: Equation) -> Floats:
        """(series,): the factor on a variance for a scale that few values have given.

        The scale allows for the coefficients, but not for the date and shape of each term, nor for
        the two parameters of the noise model. What is left is the freedom of a t.
        """
        if not self._is_kriged:
            return np.ones(len(equation.fields[INDEX]))
        count = np.count_nonzero(self._observed(equation)[1], axis=1)
        linear = self._parameters(equation)
        chosen = 2 * (linear - len(self.design)) + 2
        freedom = (count - linear - chosen).clip(min=4)
        return (freedom + chosen) / (freedom - 2)

    def error_root(self, equation: Equation) -> Floats:
        """That of the coefficients, and of the sizes of the series' terms, over its scale."""
        scale, q = equation.fields["search_scale"], len(self.design)
        place, date, forms = self.search.terms_of(equation.fields[INDEX])
        order = np.argsort(place, kind="stable")
        rank = np.empty_like(place)
        rank[order] = np.arange(len(place)) - np.searchsorted(place[order], place[order])
        X = np.zeros((len(scale), q + rank.max(initial=-1) + 1, len(self.position)))
        X[:, :q] = self.design
        each = paths(len(place), self.position, np.arange(len(place)), self.known[date], forms)
        X[place, q + rank] = each / scale[place, None]
        # A term's column is its estimate, and its error is taken to be no larger than that.
        prior = np.append(self.prior_variance, np.ones(X.shape[1] - q))
        return error_root(self.smoother(equation), X, prior)

    def unseen_time(self, equation: Equation) -> Floats:
        """The steps since each series' last value, in which it may have changed."""
        last = np.full(len(equation.fields[INDEX]), self.position[self.known[-1]])
        if self._is_kriged:
            last = np.where(self._observed(equation)[1] > 0, self.position, -np.inf).max(axis=1)
        return (self.position - last[:, None]).clip(min=0)

    @cached_property
    def _watched(self) -> float:
        """The mean number of steps from a series' first value to its last."""
        assert self._data is not None
        is_seen, position = ~np.isnan(self._data.values), self.position[self.known]
        first, last = position[is_seen.argmax(axis=0)], position[::-1][is_seen[::-1].argmax(axis=0)]
        return float(np.mean(last - first)) + 1

    @property
    def lasting_rate(self) -> float:
        """That of changes of level, per step in which a series could show one."""
        rate, span = self.search.record["lasting_rate"], self.search.record["span"]
        return float(rate * span / self._watched if self._is_kriged else rate)

    @cached_property
    def bends(self) -> tuple[float, float]:
        """The rate of changes of slope, and their mean square over the squared scale."""
        if not self._is_kriged or self._kept is None:
            return 0.0, 0.0
        rows, kind = self.search.changes.read(), KINDS.index("slope")
        chance = rows["probability"][:, self.search.kinds.index("slope")] * (
            rows["measure"] == kind
        )
        scale = self._fit.series.field("search_scale")[np.searchsorted(self._kept, rows["series"])]
        square = chance @ np.where(chance > 0, rows["size"] / scale, 0) ** 2 / (chance.sum() or 1.0)
        return float(chance.sum() / len(self._kept) / self._watched), float(square)

    @property
    def _is_kriged(self) -> bool:
        """Whether the intervals follow each series' own gaps. Older fits keep those they had."""
        return self._data is not None and self._fit.record["version"] > 3

    def smoother(self, equation: Equation) -> Smoother:
        """That of the series' AR parts. Without the data, every series is taken to be complete."""
        if self._data is not None:
            return Smoother(self._wander(equation), self._observed(equation)[1])
        is_seen = self._padded(self.search.date_weight[None], 0.0) > 0
        return Smoother(self._wander(equation), is_seen * self._precision(equation))

    @cached_property
    def prior_variance(self) -> Floats:
        """(q,): that of each coefficient over the squared scale, as the series show it."""
        found = np.full(len(self.design), VAGUE)
        if self._data is not None and self._fit.has_more_series:
            values, scale = (self._fit.series.field(f"search_{x}") for x in NEEDED[:2])
            found[1:] = ((values[1:] / scale) ** 2).mean(axis=1).clip(1 / VAGUE, VAGUE)
        return found

    def one_step(self, equation: Equation) -> Summary:
        """The mean and sd of each value, given the earlier values and changes of all series."""
        wander, mean, (values, weights, _) = (
            self._wander(equation),
            self.mean(equation),
            self._observed(equation),
        )
        own, spread = wander.smooth(values - mean, weights, is_ahead=True)
        spread += wander.white[:, None] / np.where(weights > 0, weights, self._precision(equation))
        place, date, forms = self.search.terms_of(equation.fields[INDEX])
        zero = np.zeros(1, int)
        for series, t, form in zip(place, date, forms, strict=True):
            mean[series, t] -= paths(1, self.position[t : t + 1], zero, zero, form[None]).item()
        loadings = equation.fields["search_coefficients"][self.fixed.shape[1] :].T
        expected, doubt = self.weather.smooth(
            self.patterns, np.ones(self.patterns.shape), is_ahead=True
        )
        surprise, sd = (
            self.design[self.fixed.shape[1] :] - expected,
            np.sqrt(doubt + self.weather.white[:, None]),
        )
        z = (surprise / sd)[:, self.search.date_weight > 0]
        shared = np.einsum(
            "jk,kt,kl,lt,jl->jt", loadings, sd, z @ z.T / z.shape[1], sd, loadings, optimize=True
        )
        spread = spread * wander.freedom / (wander.freedom - 2) + shared
        return {"mean": (mean + own - loadings @ surprise).T, "sd": np.sqrt(spread).T}

    def _changes(self, equation: Equation) -> Floats:
        place, date, forms = self.search.terms_of(index := equation.fields[INDEX])
        return paths(len(index), self.position, place, self.known[date], forms)

    def mean(self, equation: Equation) -> Floats:
        """All but the wander."""
        changes = self._changes(equation) + self.search.regime_path(
            equation.fields[INDEX], self.fixed, self.known
        )
        return equation.fields["search_coefficients"].T @ self.design + changes

    def _wander(self, equation: Equation) -> Wander:
        model, scale = (equation.fields[f"search_{key}"] for key in ("model", "scale"))
        weight = 1.0 if self.is_old else self.date_weight
        return Wander(self.position, self.weather.freedom, model.astype(int), scale, weight)

    def _precision(self, equation: Equation) -> Floats:
        """That of a value of the series' usual weight."""
        noise = equation.fields["search_noise"].T
        return self.date_weight * variance.precision(
            noise, self.position, self.waves[:, : noise.shape[1] - 2]
        )

    def _observed(self, equation: Equation) -> tuple[Floats, Floats, Floats]:
        """The values, their precision, and each series' usual weight."""
        assert self._data is not None and self._kept is not None
        columns: Ints = np.searchsorted(self._kept, equation.fields[INDEX])
        values = self._data.values[:, columns].T
        weights = ~np.isnan(values) * (
            1.0 if self._weights is None else self._weights[:, columns].T
        )
        typical = weights.sum(axis=1) / np.count_nonzero(weights, axis=1)
        weights = self._padded(weights / typical[:, None], 0.0) * self._precision(equation)
        return self._padded(values, np.nan), weights, typical

    def _padded(self, values: Floats, fill: float) -> Floats:
        padded = np.full((len(values), len(self.position)), fill)
        padded[:, self.known] = values
        return padded
