"""A sweep over the own dynamics, with the moves that pass a change between factors and series."""

from collections.abc import Collection

import numpy as np
import pymc as pm
from scipy.linalg import block_diag

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.factor.factors import regression_evidence
from pymc_cgssm.kernels.factor.system import (
    FRESH,
    LEVEL,
    PARTNER,
    ROLE,
    SEEN,
    START,
    WALK,
    Structure,
    discretise,
    factors_of,
)
from pymc_cgssm.kernels.own import series
from pymc_cgssm.kernels.own.exchange import Exchange, Options
from pymc_cgssm.kernels.own.paths import innovations
from pymc_cgssm.kernels.own.series import Residuals
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.factor import WINDOW
from pymc_cgssm.sampling.engines.own import OwnCoefficients, OwnEngine, RegimeOdds

EXCHANGEABLE = ("level", "slope", "outlier")
"""The kinds of event that leave the same trace in a factor and in a series."""
CROWD = 3
"""A date with this many own events is tried as often as one with a shared event."""


class OwnUpdate:
    """The exchanges, the own regimes, the coefficients, the own states, and last a translation."""

    def __init__(self, engine: OwnEngine, moving: Collection[str], model: pm.Model) -> None:
        self.engine, shared = engine, engine.shared
        self._coefficients = OwnCoefficients(engine, moving, model)
        self._draws_regimes = engine.regime_name in moving and bool(engine.kinds)
        self._exchanges: list[tuple[int, Ints, Ints]] = []
        if self._draws_regimes:
            self._odds = RegimeOdds(engine.regime_name, model)
        if self._draws_regimes and shared.draws_regimes:
            self._shared_odds = RegimeOdds(shared.regime_name, model)
            moved = shared.structure.events[1:].argmax(axis=1)
            for kind, state in sorted(set(zip(shared.kinds, moved.tolist(), strict=True))):
                ours = np.flatnonzero((np.array(shared.kinds) == kind) & (moved == state))
                theirs = np.flatnonzero(np.array(engine.kinds) == kind)
                if kind in EXCHANGEABLE and len(theirs):
                    self._exchanges.append((state, np.r_[0, ours + 1], np.r_[0, theirs + 1]))

    def reset(self) -> None:
        """Nothing is tuned."""

    def __call__(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        engine, shared = self.engine, self.engine.shared
        data = engine.residuals(point, shared.factors(point, rng))
        point = shared.keep_factors(point)
        if tune and self._coefficients.columns:
            # Regimes that are drawn under a starting value would stand in for the regression.
            point, data = self._draw_coefficients(point, data, rng)
        if self._draws_regimes:
            odds = self._odds(point)
            regime = series.draw_regimes(engine.system(point), data, odds, WINDOW, rng)
            point = point | {engine.regime_name: regime}
            for state, ours, theirs in self._exchanges:
                point, data = self._exchange(point, data, odds, state, ours, theirs, rng)
        factors = point[shared.state_name]
        if self._coefficients.columns:
            point, data = self._draw_coefficients(point, data, rng)
        return self._translate(engine.finish(point, data, factors, rng), rng)

    def _draw_coefficients(
        self, point: Point, data: Residuals, rng: np.random.Generator
    ) -> tuple[Point, Residuals]:
        shared, point = self.engine.shared, self._coefficients.draw(point, data, rng)
        path = factors_of(point[shared.state_name], shared.structure.Z) + shared.shift(point)
        return point, self.engine.residuals(point, path)

    def _exchange(
        self,
        point: Point,
        data: Residuals,
        own_odds: Floats,
        state: int,
        ours: Ints,
        theirs: Ints,
        rng: np.random.Generator,
    ) -> tuple[Point, Residuals]:
        """`Exchange` at one date, for the jumps of one of the factors' states.

        `ours` and `theirs` list the regimes of the factors and of the series that take part.
        """
        engine, shared = self.engine, self.engine.shared
        system, regime, table = engine.system(point), shared.regime(point), shared.table(point)
        own, x, structure = system.regime, point[shared.state_name], shared.structure

        def chances() -> Floats:
            crowd = np.minimum(np.isin(own[1:], theirs[1:]).sum(axis=1) / CROWD, 1.0)
            weights = np.maximum(np.isin(regime[1:], ours[1:]).any(axis=1), crowd) + 1 / len(own)
            return weights / weights.sum()

        if len(own) < 2:
            return point, data
        before = chances()
        t = 1 + rng.choice(len(before), p=before)
        is_ours, is_theirs = np.isin(regime[t], ours), np.isin(own[t], theirs)
        is_open = is_ours if shared.simultaneous else np.full(len(is_ours), is_ours.all())
        response = _response(structure, state, t)
        shape, loadings = response @ _seen(structure), shared.loadings(point)[0]
        jump = innovations(table, structure, x)[t, :, state]
        bare = data._replace(values=data.values + np.outer(shape, loadings @ jump))
        own[t, is_theirs] = 0
        M, s = series.regression_evidence(system, bare, shape[:, None])

        quiet = discretise(table, structure)[1].reshape(x.shape)[t, :, state, None]
        jumps = table[:, structure.events[ours, state]] ** 2
        own_jumps = system.table[:, system.structure.events[theirs].max(axis=1)] ** 2
        exchange = Exchange(
            M[:, 0, 0],
            s[:, 0],
            loadings,
            _options(self._shared_odds(point)[t][:, ours], quiet + jumps, is_open),
            _options(own_odds[t][:, theirs], own_jumps, is_theirs),
            alone=not shared.simultaneous,
        )
        current = np.where(is_ours, np.searchsorted(ours, regime[t]), 0)
        options, new_jump, own_options = exchange.propose(rng)
        regime[t, is_ours] = ours[options[is_ours]]
        own[t, is_theirs] = theirs[own_options[is_theirs]]
        gain = exchange.log_weight(options, new_jump) - exchange.log_weight(current, jump)
        if not gain + np.log(chances()[t - 1] / before[t - 1]) > -rng.exponential():
            return point, data
        x = x + response[:, None] * (new_jump - jump)[:, None]
        moved = {shared.state_name: x, shared.regime_name: regime, engine.regime_name: own}
        values = bare.values - np.outer(shape, loadings @ new_jump)
        return point | moved, data._replace(values=values)

    def _translate(self, point: Point, rng: np.random.Generator) -> Point:
        """Move the series' first levels, slopes and coefficients together along the loadings.

        The factors can mimic such a move, so given them it would be tiny. Here their states are
        integrated out, and it is a Gibbs draw from a normal.
        """
        engine, shared, (n, p) = self.engine, self.engine.shared, self.engine.shared.shape
        system, states = engine.system(point), engine.structure.states
        starts = np.flatnonzero(np.isin(states[:, ROLE], (LEVEL, WALK)))
        responses = [_response(engine.structure, state, 0) for state in starts.tolist()]
        shapes = [np.empty((n, 0))] + [r @ _seen(engine.structure)[:, None] for r in responses]
        values = point[engine.state_name][0][:, starts] if len(starts) else np.empty((p, 0))
        X, sd = np.hstack(shapes), system.table[:, states[starts, START]]
        if self._coefficients.columns:
            regressors, coefficients, mean, spread = self._coefficients.now(point)
            X, sd = np.hstack([X, regressors]), np.hstack([sd, spread])
            values = np.hstack([values, coefficients - mean])
        if not (free := (sd > 0).all(axis=0)).any():
            return point

        evidence, loadings = shared.evidence(point), shared.loadings(point)[0]
        evidence = evidence._replace(centre=evidence.centre - shared.shift(point))
        factors = shared.table(point), shared.structure, shared.regime(point)
        M, s = regression_evidence(*factors, evidence, np.array(X[:, free], order="C"))
        precision, (k, q) = sd[:, free] ** -2, (shared.k, free.sum())
        prior = np.einsum(
            "ja,jb,jc,cd->acbd", loadings, loadings, precision, np.eye(q), optimize=True
        )
        score = s.ravel() - (loadings.T @ (precision * values[:, free])).ravel()
        step = _draw_normal(block_diag(*M) + prior.reshape(k * q, k * q), score, rng)
        change = np.zeros(values.shape)
        change[:, free] = loadings @ step.reshape(k, q)

        point = self._coefficients.shifted(point, change[:, len(starts) :])
        for response, amount in zip(responses, change.T, strict=False):
            state = point[engine.state_name] + response[:, None] * amount[:, None]
            point[engine.state_name] = state
        return shared.update_state(point, rng)


def _seen(structure: Structure) -> Floats:
    return structure.states[:, SEEN].astype(float)


def _response(structure: Structure, state: int, t: int) -> Floats:
    """The path (n, d) that a unit innovation at date t gives a level, a slope or an irregular."""
    path, role = (
        np.zeros((len(structure.gap), len(structure.states))),
        structure.states[state, ROLE],
    )
    path[t : t + 1 if role == FRESH else None, state] = 1.0
    if role == WALK:
        path[t + 1 :, structure.states[state, PARTNER]] = structure.spans[
            structure.gap[t + 1 :]
        ].cumsum()
    return path


def _options(log_odds: Floats, variance: Floats, is_open: np.ndarray) -> Options:
    """Rows that are not open hold an event of another kind, and keep to the first option."""
    is_allowed = is_open[:, None] | (np.arange(log_odds.shape[1]) == 0)
    return Options(np.where(is_allowed, log_odds, -np.inf), variance)


def _draw_normal(precision: Floats, score: Floats, rng: np.random.Generator) -> Floats:
    """A draw given a precision and a score; 0 along directions that move nothing."""
    size = np.sqrt(precision.diagonal()) + 1e-100
    curvature, axes = np.linalg.eigh(precision / np.outer(size, size))
    is_seen = curvature > 1e-10
    root = axes[:, is_seen] / np.sqrt(curvature[is_seen]) / size[:, None]
    return root @ (score @ root + rng.standard_normal(is_seen.sum()))
