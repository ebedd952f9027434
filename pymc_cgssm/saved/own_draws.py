"""The draws of a `DynamicFactor(own=...)`'s own dynamics, a slice of b series at a time.

Series are counted as in the model's `observed`. Draws of all chains share one axis, of length S.
"""

from collections.abc import Sequence

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.factor.rates import pick_events
from pymc_cgssm.kernels.factor.system import (
    DAMPING,
    SEEN,
    START,
    Structure,
    discretise,
    harmonics_at,
)
from pymc_cgssm.kernels.own.paths import innovations
from pymc_cgssm.saved.record import Record, Saved, at

Some = slice | Ints
"""Some series, by their places among those fitted."""


def dated_offset(fit: Saved, series: Some) -> Floats:
    """The offset (S or 1, n, b) if it varies by date. If not, zeros (1, 1, 1)."""
    if "dated_offset" not in fit.record:
        return np.zeros((1, 1, 1))
    return fit.shaped(fit.record["dated_offset"], len(fit.calendar), fit.record["series_count"])[
        ..., series
    ]


class OwnDraws:
    """Reads what the key "own" of a fit's record points to."""

    def __init__(self, fit: Saved) -> None:
        if "own" not in fit.record:
            raise ValueError(f"{fit.name} was built without `own`")
        self._fit, self.record = fit, fit.record["own"]
        self.kinds: list[str] = self.record["kinds"]
        """Regime r is an event of the kind `kinds[r - 1]`."""
        self._S, self._n, self._p = (
            fit.chains * fit.draws,
            len(fit.calendar),
            fit.record["series_count"],
        )
        states = np.array(self.record["states"], dtype=np.int64).reshape(-1, START + 1)
        events = np.array(self.record["events"], dtype=np.int64)
        self._structure = Structure.on(states, events, fit.calendar.position)

    def _draws(self, key: str, series: Some, *shape: int) -> np.ndarray:
        """The regimes or states (S, n, b, ...). Those fixed by `pm.do` or `pm.observe` repeat."""
        name, fit = self.record[key], self._fit
        if name is None:
            values = np.zeros((1, 1, self._p, *shape), np.int8)[:, :, series]
        elif name in fit.posterior:
            variable = fit.posterior[name].transpose("chain", "draw", ...)[:, :, :, series]
            values = variable.values.reshape(self._S, *variable.shape[2:])
        elif held := [g for g in map(fit.group, ("constant_data", "observed_data")) if name in g]:
            values = held[0][name].values[None, :, series]
        else:
            raise ValueError(f"the fit lacks {name}; sample again without leaving it out")
        return np.broadcast_to(values, (self._S, self._n, *values.shape[2:]))

    def regime(self, series: Some) -> Ints:
        """(S, n, b); 0 is no event."""
        return self._draws("regime", series)

    def happened(self, series: Some, *kinds: str) -> np.ndarray:
        """(S, n, b): where there is an event of one of these kinds."""
        return np.array([False] + [kind in kinds for kind in self.kinds])[self.regime(series)]

    def state(self, series: Some) -> Floats:
        """(S, n, b, d)."""
        return self._draws("state", series, len(self._structure.states))

    def table(self, series: Some) -> Floats:
        """The parameter table of each draw, (S, b, columns)."""
        blocks = [np.broadcast_to([0.0, 1.0], (self._S, self._p, 2))]
        for column in self.record["columns"]:
            value, width = self._fit.value(column), column["width"]
            value = value.reshape(len(value), -1, width)
            blocks.append(np.broadcast_to(value, (self._S, self._p, width)))
        return np.concatenate([block[:, series] for block in blocks], axis=2)

    def jumps(self, series: Some) -> Floats:
        """(S, n, b): the size of each event, and 0 where there is none.

        It is the innovation of the state that the event moves: per step for a slope, and at its
        own date for a seasonal break. The state's usual noise at that date is part of it.
        """
        regime, state, structure = self.regime(series), self.state(series), self._structure
        if not self.kinds:
            return np.zeros(regime.shape)
        S, n, b, d = state.shape
        side_by_side = state.transpose(1, 0, 2, 3).astype(float, order="C").reshape(n, S * b, d)
        e = innovations(self.table(series).reshape(S * b, -1), structure, side_by_side)
        moved = structure.events > 0
        counted = moved & (structure.states[:, SEEN].astype(bool) | (moved.sum(1) == 1)[:, None])
        return (e.reshape(n, S, b, d).transpose(1, 0, 2, 3) * counted[regime]).sum(axis=3)

    def half_life(self, series: Some, regime: int) -> Floats:
        """(S, b): the steps in which the envelope of a shock of this regime halves."""
        if not 0 < regime <= len(self.kinds) or self.kinds[regime - 1] != "shock":
            raise ValueError(f"regime {regime} is no shock; the kinds from 1 on are {self.kinds}")
        state = self._structure.states[self._structure.events[regime].argmax()]
        with np.errstate(divide="ignore"):
            return np.log(0.5) / np.log(np.abs(self.table(series)[..., state[DAMPING]]))

    def coefficients(self, term: Record, series: Some) -> Floats:
        """(S or 1, q, b)."""
        values = self._fit.shaped(term["coefficients"], self._p, len(term["labels"]))
        return values[:, series].transpose(0, 2, 1)

    def path(self, series: Some, component: str | None = None) -> Floats:
        """u (S, n, b), regressions and seasons included; or one component of it."""
        is_wanted = [component in (None, owner) for owner in self.record["state_components"]]
        total = self.state(series) @ (self._structure.states[:, SEEN] * np.array(is_wanted, float))
        for term in self.record["terms"]:
            if component in (None, term["component"]):
                waves = term["frequencies"]
                X = (
                    harmonics_at(self._fit.calendar.position, waves)
                    if waves
                    else self._fit.value(term["regressors"])
                )
                total += X @ self.coefficients(term, series)
        return total

    def futures(
        self,
        series: Some,
        future: Calendar,
        draws: Ints,
        rng: np.random.Generator,
        regressors: Sequence[Floats] = (),
    ) -> Floats:
        """One future (M, steps, b) of u for each of M draws, with new events at the fitted rates.

        `future` is the fit's `calendar.future(steps)`. `regressors` holds, for each term that is a
        regression, its future values (steps, q) or (S or 1, steps, q), lagged and centred.
        """
        terms, given = self.record["terms"], iter(regressors)
        if len(regressors) != (needed := sum(not term["frequencies"] for term in terms)):
            raise ValueError(f"the own dynamics need the future values of {needed} regressions")
        total = self._carry_forward(series, len(future), draws, rng)
        for term in terms:
            waves = term["frequencies"]
            X = harmonics_at(future.position, waves) if waves else next(given)
            X = X if X.ndim == 3 else X[None]
            total += at(X, draws) @ at(self.coefficients(term, series), draws)
        return total

    def _carry_forward(
        self, series: Some, steps: int, draws: Ints, rng: np.random.Generator
    ) -> Floats:
        table, (states, events, *_) = self.table(series)[draws], self._structure
        (M, b, _), x = table.shape, self.state(series)[draws, -1].astype(float).ravel()
        total = np.zeros((M, steps, b))
        if not len(states):
            return total
        T, Q = discretise(table.reshape(M * b, -1), Structure.on(states, events, np.arange(2.0)))
        rates = at(self._fit.value(self.record["rates"]), draws)[:, :, series]
        # A rate that varies by date goes on at its average. The first date can hold no event.
        rates = rates[:, 1:].mean(axis=1) if rates.shape[1] > 1 else rates[:, 0]
        rates = np.broadcast_to(rates, (M, b, len(self.kinds)))
        for step in range(steps):
            regime = pick_events(np, rates, rng.random((M, b)), rates.shape, True)
            jump = np.take_along_axis(table, events[regime], axis=2).ravel()
            x = T.own[0] * x + T.cross[0] * x[T.partner]
            x += np.sqrt(Q[1] + jump**2) * rng.standard_normal(len(x))
            total[:, step] = x.reshape(M, b, -1) @ states[:, SEEN]
        return total
