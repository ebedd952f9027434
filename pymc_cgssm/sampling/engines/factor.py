"""The updates of a `DynamicFactor`, on its reduced data.

The factors are tied together only by the off-diagonal of A. Where that tie is loose, each update
first draws the auxiliary variable of `evidence.separate`, given which the factors are
independent, and so costs O(k), not O(k³). Both routes are exact.
"""

from abc import abstractmethod
from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm._format import LASTING
from pymc_cgssm.kernels.factor import factors, gck
from pymc_cgssm.kernels.factor.evidence import Evidence, decoupling, group_size, separate
from pymc_cgssm.kernels.factor.projection import Series, count_observed, project
from pymc_cgssm.kernels.factor.rates import pick_events
from pymc_cgssm.kernels.factor.sparse_dates import Split
from pymc_cgssm.kernels.factor.system import Structure, factors_of, is_possible_with
from pymc_cgssm.model.factor.distribution import FactorRV
from pymc_cgssm.model.factor.reduced import ReducedRV
from pymc_cgssm.sampling.engines.base import Engine, ReducedLogp, make_engine
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.lanes import Lanes

WINDOW = 24
"""Observed dates within which an event can move in one go."""
LONG_WINDOW = 96
"""The same in the sweep over the lasting events alone."""
LOOSE = 0.6
"""The tie is loose when no eigenvalue of A's correlation matrix is below this / k.

Apart, the factors mix more slowly by up to one over that eigenvalue; together, a step costs some
2 k times as much for the usual k.
"""


class FactorEngine(Engine):
    """Keeps the reduced data and the last draw of the factors, for as long as they hold."""

    def __init__(
        self,
        observed: TensorVariable,
        observation: list[CachedFunction],
        model: pm.Model,
    ) -> None:
        """`observation` holds all that the reduced data depend on."""
        x, op = inputs_of(observed).factors, observed.owner.op
        super().__init__(observed, x.regime, x.state, model)
        self.kinds, self.simultaneous, self.k = op.kinds, op.simultaneous, x.table.type.shape[0]
        self.structure = Structure(*(np.array(array.data) for array in x.structure))
        self.is_lasting = np.array([False] + [kind in LASTING for kind in self.kinds])
        self._table = CachedFunction([x.table], model)
        prior = inputs_of(x.regime) if self.draws_regimes else []
        self._regime_prior = CachedFunction(prior, model)
        self.terms = CachedFunction([x.regressors, x.coefficients], model)
        self._observation = observation
        self.lanes: Lanes | None = None
        """Where a step has had kernels compiled for this model, they draw the states too."""
        self.reset()

    def reset(self) -> None:
        for function in self._table, self._regime_prior, self.terms, *self._observation:
            function.clear()
        self._reduced: tuple[int, ...] | None = None
        self._drawn: tuple[int | bytes, ...] | None = None

    # What the point says now.

    def table(self, point: Point) -> Floats:
        return np.ascontiguousarray(self._table(point)[0])

    def keep_table(self, point: Point, table: Floats) -> None:
        """Take this as the point's, from a step that has worked it out."""
        self._table.store(point, [table])

    def shift(self, point: Point) -> Floats:
        """The part (n, k) of the factors that is not in the state."""
        regressors, coefficients = self.terms(point)
        return regressors @ coefficients.T

    @abstractmethod
    def _reduce(self, point: Point) -> Evidence:
        """A pass over the data."""

    def evidence(self, point: Point) -> Evidence:
        """The reduced data, worked out anew if the point has outdated them."""
        for function in self._observation:
            function(point)
        if self._reduced != self._observation_key():
            self.set_evidence(self._reduce(point))
        return self._evidence

    def set_evidence(self, evidence: Evidence) -> None:
        """Take this as the reduction of the observation equation as it was last evaluated."""
        self._evidence, self._reduced = evidence, self._observation_key()
        mean = evidence.A.sum(axis=0)
        sd = np.sqrt(np.diag(mean))
        self._decoupling: tuple[Floats, Floats] | None = None
        self.is_tied = group_size(evidence.A) > 1
        self.is_loose = not self.is_tied
        if self.is_tied and self.simultaneous and (sd > 0).all():
            self.is_loose = np.linalg.eigvalsh(mean / np.outer(sd, sd))[0] > LOOSE / len(sd)

    def _observation_key(self) -> tuple[int, ...]:
        return tuple([function.version for function in self._observation])

    def _key(self, point: Point) -> tuple[int | bytes, ...]:
        """Identifies all that the posterior of the state depends on."""
        self._table(point), self.terms(point)
        regime = self.regime(point).tobytes()
        return *self._observation_key(), self._table.version, self.terms.version, regime

    # The factors.

    def factors(self, point: Point, rng: np.random.Generator) -> Floats:
        """Factors (n, k) from their posterior at this point: the last draw, if it still is one."""
        evidence = self.evidence(point)
        if self._drawn != self._key(point):
            self._draw(point, rng, evidence)
        return self._factors

    def keep_state(self, point: Point, rng: np.random.Generator) -> Point:
        """A point whose state fits the rest, drawn anew only if the last draw may not."""
        self.factors(point, rng)
        return point | {self.state_name: self._state.copy()}

    def keep_factors(
        self, point: Point, state: Floats | None = None, shift: Floats | None = None
    ) -> Point:
        """Declare the factors current after a move that conditioned on them, or moved them too."""
        if state is not None:
            self._state, self._factors = state, self.shift(point) if shift is None else shift
            self._factors += factors_of(state, self.structure.Z)
        self._drawn = self._key(point)
        return point | {self.state_name: self._state.copy()}

    def check(self, table: Floats, regime: Ints) -> None:
        """Raise for values that the kernels cannot take."""
        if not is_possible_with(regime, table, self.structure):
            raise ValueError(
                f"{self.observed_name} has impossible parameters or regimes at the current point. "
                "Check the initial values: damping lies below 1, no scale is negative, and "
                f"regimes run from 0 to {len(self.structure.events) - 1}"
            )

    def _draw(self, point: Point, rng: np.random.Generator, evidence: Evidence) -> Point:
        table, regime, shift = self.table(point), self.regime(point), self.shift(point)
        self.check(table, regime)
        evidence = evidence._replace(centre=evidence.centre - shift)
        if self.lanes is not None and group_size(evidence.A) == 1:
            state = self.lanes.draw_states(table, regime, evidence, rng)
        else:
            normals = rng.standard_normal(regime.size * (len(self.structure.states) + 1))
            state = factors.draw_states(table, self.structure, regime, evidence, normals)
        self._is_new = True
        return self.keep_factors(point, state, shift)

    def draw_statistics(
        self, point: Point, rng: np.random.Generator, independent: bool = False
    ) -> list[np.ndarray]:
        """With `independent`, the factors are made so however tight their tie is."""
        self._statistics = self.evidence(point)
        if self.is_tied and (self.is_loose or independent):
            self._decoupling = self._decoupling or decoupling(self._statistics.A)
            f = self.factors(point, rng)
            self._statistics = separate(
                self._statistics, *self._decoupling, f, rng.standard_normal(f.shape)
            )
        return list(self._statistics)

    def draw_state_evidence(
        self, point: Point, rng: np.random.Generator, independent: bool = False
    ) -> Evidence:
        """The evidence of `draw_statistics`, about the states alone."""
        A, b, centre, *_ = self.draw_statistics(point, rng, independent)
        return Evidence(A, b, centre - self.shift(point))

    def last_split(self, dates: Ints) -> Split:
        """How the last statistics were made independent, for redrawing some dates."""
        assert self._decoupling is not None
        return Split(self._evidence, self._statistics.centre, self._decoupling[1], dates)

    def draw_state_given_statistics(self, point: Point, rng: np.random.Generator) -> Point:
        return self._draw(point, rng, self._statistics)

    def sets_dynamics_only(self, moving: Collection[str]) -> bool:
        """Whether these variables leave the reduced data and the regressors' terms as they are."""
        return all(set(moving).isdisjoint(f.names) for f in (*self._observation, self.terms))

    def reduced_logp(self, moving: Collection[str], model: pm.Model) -> ReducedLogp | None:
        if any(name in moving for function in self._observation for name in function.names):
            return None
        x = inputs_of(model[self.observed_name]).factors
        evidence = Evidence(*(pt.tensor(dtype="float64", shape=(None,) * n) for n in (3, 2, 2)))
        return model.replace_rvs_by_values([x.log_likelihood(evidence)])[0], list(evidence)

    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        self.factors(point, rng)
        if not self._is_new:  # else another step has just drawn it, and that draw serves
            self.draw_statistics(point, rng)
            self.draw_state_given_statistics(point, rng)
        self._is_new = False
        return point | {self.state_name: self._state.copy()}

    # The regimes.

    def prior(self, point: Point) -> tuple[Floats, Floats, Ints]:
        """The probability of each event (U, k, R - 1) and of none, and each date's class."""
        probability, classes = self._regime_prior(point)
        axis = 2 if self.simultaneous else (1, 2)
        return probability, 1 - probability.sum(axis, keepdims=True), classes

    def update_regimes(self, point: Point, rng: np.random.Generator, block_moves: bool) -> Point:
        if not self.kinds:
            return self.update_state(point, rng)
        moves = [gck.ALL_MOVES, gck.LASTING_ONLY] if block_moves else [gck.ONE_DATE]
        return self._sweep(point, rng, moves)

    def move_lasting(self, point: Point, rng: np.random.Generator) -> Point:
        has_breaks = self.is_lasting[point[self.regime_name]].any()
        return self._sweep(point, rng, [gck.LASTING_ONLY]) if has_breaks else point

    def log_odds(self, point: Point) -> Floats:
        """(n, k, R): the prior of each regime against no event."""
        probability, quiet, classes = self.prior(point)
        odds = np.ones((*probability.shape[:2], len(self.structure.events)))
        odds[..., 1:] = probability / np.maximum(quiet, 1e-300)
        with np.errstate(divide="ignore"):
            log_odds = np.log(odds)[classes]
        log_odds[0, :, 1:] = -np.inf
        return log_odds

    def _sweep(self, point: Point, rng: np.random.Generator, sweeps: list[int]) -> Point:
        evidence, regime = self.draw_state_evidence(point, rng), self.regime(point)
        log_odds = self.log_odds(point)
        if self.settling and "coefficient" in self.kinds:
            # A break at the very start frees the first coefficients from the data, and then stays.
            seen = np.flatnonzero(evidence.A.any(axis=(1, 2)))
            first = seen[: int(self.settling * len(seen) / 2) + 1].max(initial=0)
            log_odds[:first, :, 1 + np.flatnonzero(np.array(self.kinds) == "coefficient")] = -np.inf
        given = evidence, log_odds, self.simultaneous
        observed = np.asarray(evidence.A.any(axis=(1, 2)))
        for moves in sweeps:
            is_long = moves == gck.LASTING_ONLY
            if is_long and not (self.simultaneous and group_size(evidence.A) == 1):
                continue  # a long window of all factors together would be too large
            edges = gck.cut_windows(observed, LONG_WINDOW if is_long else WINDOW, rng.random())
            uniforms = rng.random((*regime.T.shape, gck.UNIFORMS))
            regime, _ = factors.draw_regimes(
                self.table(point), self.structure, regime, *given, edges, uniforms, moves
            )
        return self.draw_state_given_statistics(point | {self.regime_name: regime}, rng)

    def scatter_regimes(self, point: Point, rng: np.random.Generator) -> Point:
        by_class, _, classes = self.prior(point)
        probability = by_class[classes]
        uniforms = rng.random(probability.shape[:2])
        regime = pick_events(np, probability, uniforms, probability.shape, self.simultaneous)
        regime[0] = 0
        return point | {self.regime_name: regime}

    def count_breaks(self, point: Point) -> int:
        return int(self.is_lasting[point[self.regime_name]].sum())


class SeriesEngine(FactorEngine):
    """The engine of a `DynamicFactor`, which has the series and reduces them itself."""

    def __init__(self, op: FactorRV, observed: TensorVariable, model: pm.Model) -> None:
        x = inputs_of(observed)
        self._data = CachedFunction([model.rvs_to_values[observed], x.weights], model)
        self.offset = CachedFunction([x.offset], model)
        self.loadings = CachedFunction([x.loadings], model)
        self.noise = CachedFunction([x.noise], model)
        self._arranged: int | None = None
        self._subtracted: tuple[int, int] | None = None
        super().__init__(observed, [self._data, self.offset, self.loadings, self.noise], model)

    def series(self, point: Point) -> Series:
        """The observation equation. Also sets `counts`, the number of values in each series.

        An offset that varies by date comes subtracted from the data.
        """
        (y, weights), (offset,) = self._data(point), self.offset(point)
        if self._arranged != self._data.version:
            self.check_data(y)
            self._y, self._weights = _contiguous(y.T), _contiguous(weights.T)
            self.counts = count_observed(self._y, self._weights)[0]
            self._arranged = self._data.version
        loadings = _contiguous(self.loadings(point)[0].astype(float, copy=False))
        if offset.ndim == 1:
            return Series(self._y, self._weights, _contiguous(offset), loadings)
        if self._subtracted != (versions := (self._data.version, self.offset.version)):
            self._less_offset, self._subtracted = _contiguous(self._y - offset.T), versions
        return Series(self._less_offset, self._weights, np.zeros(len(loadings)), loadings)

    def _reduce(self, point: Point) -> Evidence:
        return project(self.series(point), np.array(self.noise(point)[0]))[0]


class ReducedEngine(FactorEngine):
    """The engine of a `ReducedFactor`, whose data come reduced already."""

    def __init__(self, op: ReducedRV, observed: TensorVariable, model: pm.Model) -> None:
        scores, information = model.rvs_to_values[observed], inputs_of(observed).information
        self._data = CachedFunction([scores, information], model)
        super().__init__(observed, [self._data], model)

    def _reduce(self, point: Point) -> Evidence:
        scores, information = (np.array(x, float, order="C") for x in self._data(point))
        return Evidence(information, np.zeros(scores.shape), scores)


def _contiguous(x: np.ndarray) -> np.ndarray:
    return np.require(x, None, ["C", "W"])


make_engine.register(FactorRV, SeriesEngine)
make_engine.register(ReducedRV, ReducedEngine)
