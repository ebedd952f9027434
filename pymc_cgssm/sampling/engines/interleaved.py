"""Prepare a factor model for `kernels.factor.interleave`, and run it."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm._backend.shortcuts import log_densities
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.interleave import interleave
from pymc_cgssm.kernels.factor.proposals import (
    EXCHANGE,
    FITTED,
    LEAP,
    SINGLE,
    SWITCH,
    WALK,
    Proposals,
)
from pymc_cgssm.kernels.factor.regression import Regression
from pymc_cgssm.kernels.factor.sparse_dates import redraw_sparse_dates
from pymc_cgssm.model.factor.distribution import Factors
from pymc_cgssm.sampling.engines.base import Engine
from pymc_cgssm.sampling.engines.by_factor import padded, sort_by_factor
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.engines.harmonics import Harmonics
from pymc_cgssm.sampling.engines.lanes import MOST_STATES, Lanes, suits_lanes
from pymc_cgssm.sampling.engines.modes import Modes
from pymc_cgssm.sampling.engines.noise_levels import NoiseLevels
from pymc_cgssm.sampling.engines.on_tape import NotElementaryError, OnTape
from pymc_cgssm.sampling.engines.start import scale_entries
from pymc_cgssm.sampling.engines.target import terms_of
from pymc_cgssm.sampling.engines.volatile import VolatileSeriesEngine

ROUNDS = np.array([[FITTED, EXCHANGE, SINGLE, last] for last in [WALK, SWITCH, LEAP] * 9])
"""The kinds of proposal in each round of a step. So many outweigh the rest of an iteration."""
LONG_ROUNDS = ROUNDS.reshape(9, -1)
"""For one or two factors, whose spare lanes make proposals cheaper than sweeps."""
FIRST_ROUNDS = np.array([[LEAP, SINGLE, LEAP, EXCHANGE] * 4] * 25)
"""A chain starts with these, without events, so that events do not take over the scales' work."""
REFIT_MODES = 12
"""The step of tuning in which the two modes are fitted, now that there are events."""
SPARSE = 0.2
"""On a sparse date, some mixture has less than this share of the information that z gives it."""


class UnsuitableModelError(ValueError):
    """The model needs a more general step."""

    def __init__(self, need: str) -> None:
        super().__init__(f"the interleaved step needs {need}. Use cg.steps(), whose NUTS does not")


class Interleaved:
    """The update of some hyperparameters of one `DynamicFactor`, together with its regimes."""

    def __init__(
        self, moving: Sequence[Variable], engines: Sequence[Engine], model: pm.Model, start: Point
    ) -> None:
        engine = self.engine = _suitable(engines, [var.name for var in moving])
        x = inputs_of(model[engine.observed_name]).factors
        in_kernel = x.state, x.regime, model[engine.observed_name]
        terms = [term for term in terms_of(moving, model) if term not in in_kernel]
        levels = self._levels = _noise_levels(engine, terms, model, start)
        self._on_tape = _on_tape(x, terms, moving, levels, model, start)
        tape, entries = self._on_tape.tape, self._on_tape.entries_of(moving)
        sizes = self._on_tape.entries_of(levels.inputs[:1] if levels else [])
        self._scales = np.append(entries[scale_entries(moving, model, start)], sizes)
        scales_first = dict.fromkeys([*self._scales.tolist(), *entries.tolist()])
        self._priors, self._blocks = sort_by_factor(tape, list(scales_first))
        classes, width = np.array(engine.prior(start)[2], np.int64), max(map(len, self._blocks))
        columns = self._priors.table.shape[1]
        self._lanes = engine.lanes = Lanes(engine.structure, engine.k, columns, width, classes)
        self._start = tape.registers.copy()
        self.harmonics = Harmonics(engine, self._on_tape.fixed.names, model)
        self.kinds = LONG_ROUNDS if engine.k <= 2 else ROUNDS
        self.reset()

    def reset(self) -> None:
        self.harmonics.reset()
        self._on_tape.fixed.clear()
        self._proposals: Proposals | None = None
        self._sparse: Ints | None = None
        self._tuned = 0

    def _begin(self) -> Proposals:
        """Proposals that have yet to adapt."""
        entries, size = padded(self._blocks), np.array(list(map(len, self._blocks)))
        scales, mean = np.isin(entries, self._scales).sum(axis=1), self._priors.registers[entries]
        unit = np.tile(np.eye(entries.shape[1]), (len(size), 1, 1))
        modes = np.stack(2 * [np.concatenate([unit, mean[:, None]], axis=1)], axis=1)
        return Proposals(entries, size, scales, mean, unit, unit.copy(), 0 * size, modes)

    def __call__(
        self, point: Point, rng: np.random.Generator, tune: bool, is_first: bool
    ) -> tuple[Point, float]:
        """The new point, and the share of proposals that were accepted."""
        engine = self.engine
        evidence = engine.draw_state_evidence(point, rng, independent=True)
        point = point | self._levels.at(point) if self._levels else point
        self._on_tape.load(point)
        p = self._proposals = self._proposals or self._begin()
        f, regime = self._lanes.factors, engine.regime(point)
        if self._sparse is None:  # later points come from steps, which keep them possible
            engine.check(engine.table(point), regime)
            self._sparse = _sparse_dates(engine.evidence(point).A, evidence.A)
        if engine.is_tied and len(self._sparse) and not is_first:
            split = engine.last_split(self._sparse)
            redraw_sparse_dates(self._priors, f, self._lanes.form, split, evidence, regime, rng)
        kinds = FIRST_ROUNDS if is_first else self.kinds
        x = self.harmonics.at(point, len(kinds))
        self._tuned += tune
        if tune and self._tuned == REFIT_MODES:
            self._modes(evidence, regime, x, p).refit(self._begin, rng)
        before = x.coefficients.copy()
        given = self._priors, f, self._lanes.form, evidence, regime, x, p, kinds
        accepted = interleave(*given, rng, tune, not is_first)
        if is_first:
            centre = evidence.centre - x.X @ (x.coefficients - before).T
            self._modes(evidence._replace(centre=centre), regime, x, p).start(self._start, rng)
        point = point | self._on_tape.values() | self.harmonics.values(point, x)
        point[engine.regime_name] = regime
        engine.keep_table(point, self._priors.registers[self._priors.table[:, :-1]])
        if self._levels:
            return engine.keep_state(self._levels.applied(point), rng), accepted
        return engine.draw_state_given_statistics(point, rng), accepted

    def _modes(self, evidence: Evidence, regime: Ints, x: Regression, p: Proposals) -> Modes:
        return Modes(self._priors, self._lanes, evidence, regime, x._replace(every=0), p)


def _suitable(engines: Sequence[Engine], names: list[str]) -> FactorEngine:
    engine = engines[0] if len(engines) == 1 else None
    if not isinstance(engine, FactorEngine):
        raise UnsuitableModelError("a single DynamicFactor")
    if engine.is_corrected:
        raise UnsuitableModelError("Gaussian data")
    if not (engine.simultaneous and engine.draws_regimes and engine.kinds):
        raise UnsuitableModelError("free regimes, with simultaneous=True")
    if not suits_lanes(engine.structure):
        raise UnsuitableModelError(
            f"at most {MOST_STATES} states in a factor, and no moving coefficients"
        )
    if not engine.sets_dynamics_only(names):
        raise UnsuitableModelError("variables that set the dynamics or the rates, and no more")
    return engine


def _on_tape(
    x: Factors,
    terms: Sequence[Variable],
    moving: Sequence[Variable],
    levels: NoiseLevels | None,
    model: pm.Model,
    start: Point,
) -> OnTape:
    """The table, the events' probabilities and the terms of the log prior, for `Priors`."""
    table, probability = model.replace_rvs_by_values([x.table, inputs_of(x.regime).probability])
    priors, variance = log_densities(terms, model), np.ones(table.type.shape[0])
    if levels:
        moving, variance = [*moving, *levels.inputs], levels.variance
        priors, start = [*priors, levels.log_prior], start | levels.at(start)
    outputs = [pt.concatenate([table, variance[:, None]], axis=1), probability, *priors]
    try:
        return OnTape(outputs, moving, model, start)
    except NotElementaryError:
        need = "priors made of elementary functions, in double precision"
        raise UnsuitableModelError(need) from None


def _noise_levels(
    engine: FactorEngine, terms: Sequence[Variable], model: pm.Model, start: Point
) -> NoiseLevels | None:
    """Those of series that are factors for good, unless the path is among the step's terms."""
    if not isinstance(engine, VolatileSeriesEngine) or engine.loadings.names:
        return None
    path = model[engine.path_name]
    is_free = path in model.free_RVs and path not in terms
    return NoiseLevels(engine, model) if is_free and engine.has_own_factors(start) else None


def _sparse_dates(A: Floats, D: Floats) -> Ints:
    """The dates, last first, on which the split D holds some mixture of the factors too tight."""
    sd = np.sqrt(np.einsum("tii->ti", D))
    unit = np.divide(1, sd, out=0 * sd, where=sd > 0)
    shares = A * unit[:, :, None] * unit[:, None] + (sd == 0)[:, None] * np.eye(A.shape[1])
    return np.flatnonzero(np.linalg.eigvalsh(shares)[:, 0] < SPARSE)[::-1].copy()
