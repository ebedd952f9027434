"""The update of a `Volatility`: its path, its breaks and its parameters.

Given the factors, the log of each date's residual sd is h plus a log chi-square error. With that
error as a mixture of normals, h is a conditionally Gaussian model of its own (Giordani and Kohn,
2008), and the factors' kernels serve it. Its breaks and parameters move with h integrated out, in
random order, which makes the moves reversible. Then h is drawn, and one Metropolis-Hastings test of
the whole removes the mixture's error.
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.factor import factors
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.system import Structure
from pymc_cgssm.sampling.engines.base import refuse_other_users
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.log_chi_square import Mixture
from pymc_cgssm.sampling.engines.volatile import VolatileEngine
from pymc_cgssm.sampling.engines.volatility_given import Given, Parameters
from pymc_cgssm.sampling.engines.volatility_marginal import move_without_states

BREAK_MOVES = 4
"""The mean number of births, deaths and shifts of a break, per group and update."""
PARAMETER_MOVES = 3
"""And of steps in each parameter."""


class VolatilityUpdate:
    """That of one path, and of those of its parameters that are among `moving`."""

    def __init__(
        self, engine: VolatileEngine, moving: Sequence[TensorVariable], model: pm.Model
    ) -> None:
        refuse_other_users(model[engine.path_name], [model[engine.observed_name]], model)
        self.engine, self._given = engine, Given(engine, moving, model)
        self._entries, self._spans = self._given.entries, self._given.spans
        self.reset()

    def reset(self) -> None:
        self._given.reset()
        self._mixture: Mixture | None = None
        self._log_step, self._turns = np.zeros((2, len(self._entries)))

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        point = move_without_states(self.engine, self._given, point, rng)
        engine, path = self.engine, np.asarray(point[self.engine.path_name], float)
        counts, squares = engine.residuals(point, engine.factors(point, rng))
        if not (seen := counts > 0).any():
            return engine.keep_factors(point)
        path = _redate(path, counts, squares, self._spans, self._given.at(point).rate, rng)
        point = point | {engine.path_name: path}
        if self._mixture is None or not np.array_equal(self._mixture.counts, counts[seen]):
            self._mixture = Mixture(counts[seen])
        log_sd = 0.5 * np.log(squares[seen].clip(min=1e-300) / counts[seen])
        mean, precision, ratio = self._mixture.draw(log_sd - path.sum(axis=-1)[seen], rng)
        information, centre, raw = np.zeros((3, *seen.shape))
        information[seen], centre[seen], raw[seen] = (
            precision,
            log_sd - mean,
            log_sd - log_sd.mean(),
        )

        has_break = np.diff(path[..., 0], axis=0, prepend=path[:1, :, 0]) != 0
        now = self._given.at(point)
        groups = [
            _Group(self._given.structure, self._spans, now.table[i], *x)
            for i, x in enumerate(zip(has_break.T, information.T, centre.T, raw.T, strict=True))
        ]
        steps = PARAMETER_MOVES * len(self._entries)
        choices = BREAK_MOVES * len(groups) + steps
        for choice in rng.integers(choices, size=choices) - steps:
            if choice < 0:
                now = self._move_parameter(now, choice % len(self._entries), groups, rng, tune)
            else:
                groups[choice % len(groups)].move_break(now.rate[choice % len(groups)], rng)
        drawn = np.stack([group.draw(self._given.parts, rng) for group in groups], axis=1)

        # Far from the data the mixture's tails are too light, and the test would hold a chain at
        # its start. So it begins when the tuning ends.
        gain = self._mixture.log_ratio(log_sd - drawn.sum(axis=-1)[seen]) - ratio
        if tune or gain > -rng.exponential():
            point = now.point | {engine.path_name: drawn}
        engine.evidence(point)
        return engine.keep_factors(point)

    def _move_parameter(
        self,
        now: Parameters,
        entry: int,
        groups: list["_Group"],
        rng: np.random.Generator,
        tune: bool,
    ) -> Parameters:
        """A random walk step in one entry."""
        step = np.exp(self._log_step[entry]) * rng.standard_normal()
        new, is_accepted = self._given.moved(now, entry, step), False
        if np.isfinite(gain := new.log_prior - now.log_prior):
            fits = [x.fit_with(row) for x, row in zip(groups, new.table, strict=True)]
            for x, fit, old, rate in zip(groups, fits, now.rate, new.rate, strict=True):
                gain += fit - x.fit + (x.log_prior(rate) - x.log_prior(old) if rate != old else 0)
            if is_accepted := gain > -rng.exponential():
                for x, fit, row in zip(groups, fits, new.table, strict=True):
                    x.fit, x.row = fit, row
        if tune:
            self._turns[entry] += 1
            self._log_step[entry] += (is_accepted - 0.44) / np.sqrt(self._turns[entry])
        return new if is_accepted else now


class _Group:
    """One group's breaks, given Gaussian observations of its h. `fit` is their log-likelihood."""

    def __init__(
        self,
        structure: Structure,
        spans: Floats,
        row: Floats,
        has_break: np.ndarray,
        information: Floats,
        centre: Floats,
        log_sd: Floats,
    ) -> None:
        self._structure, self._spans, self.row, n = structure, spans, row, len(centre)
        A, centre = information.reshape(n, 1, 1).copy(), centre.reshape(n, 1).copy()
        self._evidence = Evidence(A, np.zeros((n, 1)), centre)
        self._regime = has_break.astype(np.int64)
        self._births, self.fit = _birth_chances(log_sd), self._fit(row, self._regime)

    def _fit(self, row: Floats, regime: Ints) -> float:
        arguments = row.reshape(1, -1), self._structure, regime.reshape(-1, 1), self._evidence
        return factors.log_likelihood(*arguments, factors.VALUE)[0]

    def fit_with(self, row: Floats) -> float:
        return self.fit if (row == self.row).all() else self._fit(row, self._regime)

    def log_prior(self, rate: float) -> float:
        """That of the breaks."""
        dates = np.flatnonzero(self._regime)
        return self._spans[1:].sum() * np.log1p(-rate) + self._log_odds(rate, dates).sum()

    def _log_odds(self, rate: float, dates: Ints | int) -> Floats:
        return _log_odds(rate, self._spans[dates])

    def move_break(self, rate: float, rng: np.random.Generator) -> None:
        """Propose the birth of a break, its death, or its shift to another date."""
        regime, dates, move = self._regime.copy(), self._regime.nonzero()[0], rng.integers(3)
        if move == 0:
            date = int(np.searchsorted(self._births.cumsum(), rng.random()))
            if not 0 < date < len(regime) or regime[date]:
                return
            regime[date] = 1
            gain = self._log_odds(rate, date) - np.log(self._births[date] * (len(dates) + 1))
        elif not len(dates):
            return
        else:
            date = dates[rng.integers(len(dates))]
            regime[date], gain = 0, -self._log_odds(rate, date)
            if move == 1:
                gain += np.log(self._births[date] * len(dates))
            else:
                date += (2 * rng.integers(2) - 1) * int(len(regime) ** (0.7 * rng.random()))
                if not 0 < date < len(regime) or regime[date]:
                    return
                regime[date], gain = 1, gain + self._log_odds(rate, date)
        fit = self._fit(self.row, regime)
        if gain + fit - self.fit > -rng.exponential():
            self._regime, self.fit = regime, fit

    def draw(self, parts: Sequence[str], rng: np.random.Generator) -> Floats:
        """The parts (n, part) of h."""
        regime, states = self._regime, self._structure.states
        normals = rng.standard_normal(len(regime) * (len(states) + 1))
        arguments = self.row.reshape(1, -1), self._structure, regime.reshape(-1, 1), self._evidence
        x = factors.draw_states(*arguments, normals)[:, 0]
        lone = 1 + ("cluster" in parts)
        level = x[np.maximum.accumulate(regime * np.arange(len(regime))), :1]
        season = x[:, lone::2].sum(axis=1, keepdims=True)
        return np.hstack([level, x[:, 1:lone], season])[:, : len(parts)]


def _log_odds(rate: float, spans: Floats) -> Floats:
    """Those of a break within each span."""
    return np.log(np.expm1(-spans * np.log1p(-rate)) + 1e-300)


def _redate(
    path: Floats,
    counts: Floats,
    squares: Floats,
    spans: Floats,
    rates: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw each break's date between its neighbours, by the true likelihood of the two levels.

    The mixture's components were drawn to suit the present date, and so would hold it there.
    """
    path, squares = path.copy(), squares * np.exp(-2 * path[..., 1:].sum(axis=-1))
    for i, level in enumerate(path[..., 0].T):
        edges = [0, *np.flatnonzero(np.diff(level)) + 1, len(level)]
        for j in range(1, len(edges) - 1):
            first, stop = edges[j - 1], edges[j + 1]
            old, new, c, S = level[first], level[stop - 1], counts[:, i], squares[:, i]
            gain = c * (new - old) + 0.5 * S * (np.exp(-2 * new) - np.exp(-2 * old))
            odds = gain[first : stop - 1].cumsum() + _log_odds(rates[i], spans[first + 1 : stop])
            edges[j] = date = first + 1 + np.argmax(odds + rng.gumbel(size=len(odds)))
            level[first:date], level[date:stop] = old, new
    return path


def _birth_chances(log_sd: Floats) -> Floats:
    """Where (n,) to propose a break: anywhere, but more where the sd before and after differ."""
    n, total = len(log_sd), np.cumsum(log_sd)
    chances = np.full(n, 1 / n)
    for width in (width for width in (2, 16) if n > 2 * width):
        contrast = total[2 * width :] - 2 * total[width:-width] + total[: -2 * width]
        contrast = np.square(np.square(contrast * contrast)) + 1e-300
        chances[width + 1 : n - width + 1] += contrast / contrast.sum()
    return chances / chances.sum()
