"""The updates of a `DynamicFactor`, on its reduced data.

The factors are tied together only by the off-diagonal of A. Where that tie is loose, each update
first draws the auxiliary variable of `kernels.evidence.separate`, given which the factors are
independent, and so costs O(k), not O(k³). Both routes are exact.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import LASTING
from pymc_cgssm.kernels.factor import factors, gck
from pymc_cgssm.kernels.factor.evidence import Evidence, decoupling, separate
from pymc_cgssm.kernels.factor.projection import Series, count_observed, project
from pymc_cgssm.kernels.factor.rates import pick_events
from pymc_cgssm.kernels.factor.system import SEEN, Structure, is_possible
from pymc_cgssm.model.factor.dynamic_factor import FactorBlock, FactorInputs
from pymc_cgssm.model.factor.reduced import ReducedBlock
from pymc_cgssm.sampling.engines.base import Engine, make_engine
from pymc_cgssm.sampling.engines.watch import Point, Watch

WINDOW = 24
"""Observed dates within which an event can move in one go."""
LOOSE = 0.6
"""The tie is loose when no eigenvalue of A's correlation matrix is below this / k.

Apart, the factors mix more slowly by up to one over that eigenvalue; together, a step costs some
2 k times as much for the usual k.
"""


class FactorEngine(Engine):
    """Keeps the reduced data and the last draw of the factors, for as long as they hold."""

    def __init__(self, block: FactorBlock, observed: Any, model: pm.Model) -> None:
        x = FactorInputs(*observed.owner.inputs[:-1])
        super().__init__(observed, x.regime, x.state, model)
        self.block = block
        self.shape = observed.type.shape
        self.structure = Structure(*(np.array(array.data) for array in x.structure))
        probability, classes = x.regime.owner.inputs[:2]
        self._classes = np.array(classes.data)
        self._is_lasting = np.array([False] + [kind in LASTING for kind in block.kinds])
        self._table = Watch([x.table], model)
        self._probability = Watch([probability], model)
        self.terms = Watch([x.regressors, x.coefficients], model)
        self._data = Watch([model.rvs_to_values[observed], x.weights], model)
        self.design = Watch([x.offset, x.loadings], model)
        self.noise = Watch([x.noise], model)
        self.forget()

    def forget(self) -> None:
        watches = self._table, self._probability, self.terms, self._data, self.design, self.noise
        for watch in watches:
            watch.forget()
        self._arranged: int | None = None
        self._reduced: tuple[int, ...] | None = None
        self._drawn: tuple[Any, ...] | None = None

    # What the point says now.

    def table(self, point: Point) -> Floats:
        return np.ascontiguousarray(self._table(point)[0])

    def regime(self, point: Point) -> Ints:
        return np.array(point[self.regime_name], dtype=np.int64, order="C")

    def shift(self, point: Point) -> Floats:
        """The part (n, k) of the factors that is not in the state."""
        regressors, coefficients = self.terms(point)
        return regressors @ coefficients.T

    def series(self, point: Point) -> Series:
        """The observation equation. Also sets `counts`, the number of values in each series."""
        y, weights = self._data(point)
        if self._arranged != self._data.version:
            if y.shape != self.shape:
                raise ValueError(
                    f"the data of {self.observed_name} are now {y.shape}, but the model was built "
                    f"for {self.shape}. Build it again, or pad the data with NaN"
                )
            if np.isinf(np.fmax.reduce(y, axis=None)) or np.isinf(np.fmin.reduce(y, axis=None)):
                raise ValueError(f"the data of {self.observed_name} hold infinity; use NaN")
            self._by_series = tuple(np.require(a.T, None, ["C", "W"]) for a in (y, weights))
            self.counts = count_observed(*self._by_series)[0]
            self._arranged = self._data.version
        design = (np.require(a, None, ["C", "W"]) for a in self.design(point))
        return Series(*self._by_series, *design)

    def evidence(self, point: Point) -> Evidence:
        """The reduced data. They take a pass over the data if the point has outdated them."""
        series, (noise,) = self.series(point), self.noise(point)
        if self._reduced != self._observation_key():
            self.set_evidence(project(series, np.array(noise))[0])
        return self._evidence

    def set_evidence(self, evidence: Evidence) -> None:
        """Take this as the reduction of what the watches last saw."""
        self._evidence, self._reduced = evidence, self._observation_key()
        mean = evidence.A.sum(axis=0)
        sd = np.sqrt(np.diag(mean))
        self._decoupling = None
        if len(sd) > 1 and self.block.simultaneous and (sd > 0).all():
            is_loose = np.linalg.eigvalsh(mean / np.outer(sd, sd))[0] > LOOSE / len(sd)
            self._decoupling = decoupling(evidence.A) if is_loose else None

    def _observation_key(self) -> tuple[int, int, int]:
        return self._data.version, self.design.version, self.noise.version

    def _key(self, point: Point) -> tuple[Any, ...]:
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

    def keep_factors(self, point: Point, state: Floats | None = None) -> Point:
        """Declare the factors current after a move that conditioned on them, or moved them too."""
        if state is not None:
            self._state = state
            self._factors = state @ self.structure.states[:, SEEN] + self.shift(point)
        self._drawn = self._key(point)
        return point | {self.state_name: self._state.copy()}

    def _draw(self, point: Point, rng: np.random.Generator, evidence: Evidence) -> Point:
        table, regime, shift = self.table(point), self.regime(point), self.shift(point)
        events = len(self.structure.events)
        if not (is_possible(table, self.structure) and 0 <= regime.min() <= regime.max() < events):
            raise ValueError(
                f"{self.observed_name} has impossible parameters or regimes at the current point. "
                "Check the initial values: damping lies below 1, and no scale is negative"
            )
        normals = rng.standard_normal(regime.size * (len(self.structure.states) + 1))
        evidence = evidence._replace(centre=evidence.centre - shift)
        self._state, sums = factors.draw_states(table, self.structure, regime, evidence, normals)
        self._factors = sums + shift
        return self.keep_factors(point)

    def lend(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        self._lent = self.evidence(point)
        if self._decoupling is not None:
            f = self.factors(point, rng)
            self._lent = separate(self._lent, *self._decoupling, f, rng.standard_normal(f.shape))
        return list(self._lent)

    def lend_for_states(self, point: Point, rng: np.random.Generator) -> Evidence:
        """The evidence of `lend`, about the states alone."""
        A, b, centre = self.lend(point, rng)
        return Evidence(A, b, centre - self.shift(point))

    def settle(self, point: Point, rng: np.random.Generator) -> Point:
        return self._draw(point, rng, self._lent)

    def shortcut(self, moving: Collection[str], model: pm.Model) -> tuple[Any, list[Any]] | None:
        if not set(moving).isdisjoint(self._data.names + self.design.names + self.noise.names):
            return None
        x = FactorInputs(*model[self.observed_name].owner.inputs[:-1])
        evidence = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in (3, 2, 2)]
        return model.replace_rvs_by_values([x.log_likelihood(*evidence)])[0], evidence

    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        evidence = self.evidence(point)
        if self._drawn != self._key(point):
            return self._draw(point, rng, evidence)
        self.lend(point, rng)
        return self.settle(point, rng)

    # The regimes.

    def _prior(self, point: Point) -> tuple[Floats, Floats]:
        """The probability of each event (U, k, R - 1), and of none (U, k or 1, 1)."""
        (probability,) = self._probability(point)
        axis = 2 if self.block.simultaneous else (1, 2)
        return probability, 1 - probability.sum(axis, keepdims=True)

    def update_regimes(self, point: Point, rng: np.random.Generator, block_moves: bool) -> Point:
        if not self.block.kinds:
            return self.update_state(point, rng)
        evidence, regime = self.lend_for_states(point, rng), self.regime(point)
        probability, quiet = self._prior(point)
        odds = np.ones((*probability.shape[:2], len(self.structure.events)))
        odds[..., 1:] = probability / np.maximum(quiet, 1e-300)
        with np.errstate(divide="ignore"):
            log_odds = np.log(odds)[self._classes]
        log_odds[0, :, 1:] = -np.inf
        regime, _ = factors.draw_regimes(
            self.table(point),
            self.structure,
            regime,
            evidence,
            log_odds,
            self.block.simultaneous,
            gck.cut_windows(np.asarray(evidence.A.any(axis=(1, 2))), WINDOW, rng.random()),
            rng.random((*regime.T.shape, gck.UNIFORMS)),
            gck.ALL_MOVES if block_moves else gck.ONE_DATE,
        )
        return self.settle(point | {self.regime_name: regime}, rng)

    def scatter_regimes(self, point: Point, rng: np.random.Generator) -> Point:
        probability = self._prior(point)[0][self._classes]
        uniforms = rng.random(probability.shape[:2])
        regime = pick_events(np, probability, uniforms, probability.shape, self.block.simultaneous)
        regime[0] = 0
        return point | {self.regime_name: regime}

    def count_breaks(self, point: Point) -> int:
        return int(self._is_lasting[point[self.regime_name]].sum())


class ReducedEngine(FactorEngine):
    """The same updates for data that come reduced already (`model.reduced`)."""

    def evidence(self, point: Point) -> Evidence:
        scores, information = self._data(point)
        if self._reduced != self._observation_key():
            self.set_evidence(Evidence(information.copy(), np.zeros(scores.shape), scores.copy()))
        return self._evidence


make_engine.register(FactorBlock, FactorEngine)
make_engine.register(ReducedBlock, ReducedEngine)
