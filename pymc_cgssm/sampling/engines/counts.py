"""The engine of a `DynamicFactor` of counts.

Each count is replaced by a Gaussian pseudo-observation of its linear predictor η. Those adapt while
a chain tunes, and are fixed afterwards. They are projected as any data are, so all updates of the
Gaussian model can serve as proposals. The chain is augmented with the standard normals ε from which
the simulation smoother makes the states. It then has the exact posterior as a marginal of

    p(parameters, regimes | pseudo-observations) N(ε) r(η),   r = likelihood / pseudo-likelihood.

So a move that is reversible for the first two factors is accepted with the ratio of r. Since ε is
held while the parameters or the regimes move, most of r cancels, as in a correlated pseudo-marginal
method. A sweep in a fixed order is not reversible, so the regimes move one event at a time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.data.families import Family
from pymc_cgssm.kernels.factor import factors, gck
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.kernels.factor.system import factors_of
from pymc_cgssm.model.factor.counts import DISPERSION, CountRV, check_counts
from pymc_cgssm.model.factor.ops import Project
from pymc_cgssm.model.graphs import free_parents
from pymc_cgssm.model.roles import roles
from pymc_cgssm.sampling.engines.base import ReducedLogp, make_engine
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.factor import WINDOW, FactorEngine

WARM_UP = 40
"""For so many iterations of tuning nothing is rejected, and the regimes are swept."""
ROUNDS = 2, 8
"""The fewest and the most moves of each factor's events in an iteration."""
RENEWAL = np.array([1.0, 1.0, 0.6, 0.3])
"""The sd of the part of ε that is renewed is one of these."""
EDGE = 0.7
"""A count at the edge of its range is taken to point to an η so far beyond the usual one."""


class PseudoData(NamedTuple):
    """Gaussian stand-ins (n, p) for the counts."""

    values: Floats
    weights: Floats


class _Draw(NamedTuple):
    state: Floats  # (n, k, d)
    eta: Floats  # (n, p)
    log_ratio: Floats  # (p,): log r


def pseudo_data(
    family: Family, y: Floats, exposure: Floats, alpha: Floats, mean: Floats, sd: Floats
) -> PseudoData:
    """Those for an η of this mean and sd.

    They have the likelihood's average score. Their weight is the slope of that score from there to
    the count's own estimate, so that an event which explains the count is proposed at its size.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        own = family.link(y / exposure)
    own = np.where(np.isfinite(own), own, mean + np.where(y > 0, EDGE, -EDGE))
    below, above = mean - sd - 1e-3, mean + sd + 1e-3
    ends = below, above, np.minimum(below, own), np.maximum(above, own)
    scores = [family.score(y, exposure, eta, alpha) for eta in ends]
    weights = ((scores[2] - scores[3]) / (ends[3] - ends[2])).clip(min=1e-12)
    return PseudoData(mean + (scores[0] + scores[1]) / (2 * weights), weights * (exposure > 0))


class CountEngine(FactorEngine):
    """Keeps the pseudo-observations and ε."""

    is_corrected = True

    def __init__(self, op: CountRV, observed: TensorVariable, model: pm.Model) -> None:
        x, self.family = inputs_of(observed), Family(op.family)
        self._data = CachedFunction([model.rvs_to_values[observed], x.exposure], model)
        self._equation = CachedFunction([x.offset, x.loadings], model)
        self._alpha = CachedFunction([x.alpha], model)
        super().__init__(observed, [self._data, self._equation], model)
        of_mean = set(ancestors([x.factors.state, x.factors.path(), x.offset, x.loadings]))
        for rv in free_parents([x.alpha], model):
            if rv in of_mean or not rv.dtype.startswith("float"):
                raise ValueError(
                    f"{rv.name} sets `alpha`, so it must be continuous and not set the mean too"
                )
        for rv in model.free_RVs:
            if rv in of_mean and rv not in roles(model):
                raise ValueError(
                    f"{rv.name} is discrete, and no step can update it under the counts of "
                    f"{observed.name}. Use a continuous variable, or cg.SpikeSlab"
                )

    def reset(self) -> None:
        super().reset()
        self._alpha.clear()
        self._pseudo: PseudoData | None = None
        self._normals: Floats | None = None
        self._read: int | None = None
        self._turns, self._events, self._is_warming = 0, 0.0, False

    # The counts and their stand-ins.

    def _counts(self, point: Point) -> tuple[Floats, Floats]:
        """The counts and the exposure, both 0 where a count is missing."""
        y, exposure = self._data(point)
        if self._read != self._data.version:
            self.check_data(y)
            check_counts(y, exposure, self.family.name)
            self._seen = np.nan_to_num(y).astype(float), np.where(np.isnan(y), 0.0, exposure)
            self._read = self._data.version
        return self._seen

    def _pseudo_data(self, point: Point) -> PseudoData:
        if self._pseudo is None:
            self._mean = self.family.estimate(*self._counts(point))
            self._variance = np.zeros(self.shape)
            return self._renew_pseudo_data(point)
        return self._pseudo

    def _renew_pseudo_data(self, point: Point) -> PseudoData:
        given = *self._counts(point), *self._alpha(point), self._mean, np.sqrt(self._variance)
        self._pseudo, self._reduced = pseudo_data(self.family, *given), None
        return self._pseudo

    def _adapt(self, point: Point, eta: Floats) -> None:
        """Follow the mean and the variance of η, with most weight on the later draws."""
        self._turns += 1
        gain = 0.3 if self._turns < WARM_UP / 2 else 2 / (self._turns - WARM_UP / 2 + 7)
        change = np.clip(eta - self._mean, -2.0, 2.0) if self._is_warming else eta - self._mean
        self._mean = np.clip(self._mean + gain * change, -50.0, 50.0)
        self._variance += gain * (np.minimum(change**2, 25.0) * (1 - gain) - self._variance)
        self._events += gain * (np.count_nonzero(self.regime(point), axis=0).max() - self._events)
        self._renew_pseudo_data(point)

    def _reduce(self, point: Point) -> Evidence:
        (values, weights), (offset, loadings) = self._pseudo_data(point), self._equation(point)
        p = len(loadings)
        arrays = (values - offset).T, weights.T, np.zeros(p), loadings
        series = Series(*(np.require(x, float, ["C", "W"]) for x in arrays))
        return project(series, np.ones(p))[0]

    def set_evidence(self, evidence: Evidence) -> None:
        super().set_evidence(evidence)
        self.is_loose = not self.is_tied
        self._is_loaded = self._equation.values[1] != 0
        is_apart = self.simultaneous and not self.is_tied
        self._are_apart = bool(is_apart and self._is_loaded.sum(axis=1).max() <= 1)

    # The correction.

    def _epsilon(self, rng: np.random.Generator) -> Floats:
        if self._normals is None:
            self._normals = rng.standard_normal(
                (self.shape[0], self.k, len(self.structure.Z.T) + 1)
            )
        return self._normals

    def _weigh(self, point: Point, normals: Floats) -> _Draw:
        """The states that these normals make at the point, and their r."""
        table, regime, shift = self.table(point), self.regime(point), self.shift(point)
        self.check(table, regime)
        A, b, centre = self.evidence(point)
        evidence, (offset, loadings) = Evidence(A, b, centre - shift), self._equation(point)
        state = factors.draw_states(table, self.structure, regime, evidence, normals)
        eta = offset + (shift + factors_of(state, self.structure.Z)) @ loadings.T
        values, weights = self._pseudo_data(point)
        terms = self.family.log_kernel(*self._counts(point), eta, *self._alpha(point))
        return _Draw(state, eta, (terms + 0.5 * weights * (eta - values) ** 2).sum(axis=0))

    def _accepts(self, gain: Floats | float, rng: np.random.Generator) -> np.ndarray:
        return np.asarray((gain > -rng.exponential(size=np.shape(gain))) | self._is_warming)

    def _choose(self, old: _Draw, new: _Draw, rng: np.random.Generator) -> tuple[np.ndarray, _Draw]:
        """Which factors (k,) take the new draw. Those that share no series each decide alone."""
        gain = new.log_ratio - old.log_ratio
        if not self._are_apart:
            is_taken = bool(self._accepts(gain.sum(), rng))
            return np.full(self.k, is_taken), new if is_taken else old
        taken = self._accepts(gain @ self._is_loaded, rng)
        moved = self._is_loaded @ taken
        masks = taken[:, None], moved, moved
        return taken, _Draw(*map(np.where, masks, new, old))

    def draw_statistics(
        self, point: Point, rng: np.random.Generator, independent: bool = False
    ) -> list[np.ndarray]:
        """Those of the pseudo-observations. A proposal starts from here."""
        self._start = point, self._weigh(point, self._epsilon(rng))
        return [*self.evidence(point), *self._pseudo_data(point)]

    def draw_state_given_statistics(self, point: Point, rng: np.random.Generator) -> Point:
        """The proposed point, or the one that it started from."""
        (start, old), new = self._start, self._weigh(point, self._epsilon(rng))
        if self._accepts((new.log_ratio - old.log_ratio).sum(), rng):
            return point | {self.state_name: new.state}
        return start | {self.state_name: old.state}

    def reduced_logp(self, moving: Collection[str], model: pm.Model) -> ReducedLogp | None:
        """None for `alpha`, which is drawn given the states."""
        if not set(moving).isdisjoint(self._alpha.names):
            own = {
                model.rvs_to_values[rv].name for rv, x in roles(model).items() if x == DISPERSION
            }
            if not own.issuperset(moving):
                raise ValueError(
                    "the variables of `alpha` need a step of their own; see cg.steps()"
                )
            return None
        x = inputs_of(model[self.observed_name])
        given = [pt.tensor(dtype="float64", shape=(None,) * n) for n in (3, 2, 2, 2, 2)]
        evidence, constant, p = given[:3], 0.0, self.shape[1]
        if not set(moving).isdisjoint(self._equation.names):
            equation = given[3] - x.offset, given[4], np.zeros(p), x.loadings, np.ones(p)
            *evidence, constant = Project()(*equation)
        total = constant + x.factors.log_likelihood(Evidence(*evidence))
        return model.replace_rvs_by_values([total])[0], given

    # The states and the regimes.

    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        now = self._renew_normals(point, self._weigh(point, self._epsilon(rng)), rng)
        return point | {self.state_name: now.state}

    def _renew_normals(self, point: Point, now: _Draw, rng: np.random.Generator) -> _Draw:
        old, share = self._epsilon(rng), RENEWAL[rng.integers(len(RENEWAL))]
        new = np.sqrt(1 - share**2) * old + share * rng.standard_normal(old.shape)
        taken, now = self._choose(now, self._weigh(point, new), rng)
        self._normals = np.where(taken[:, None], new, old)
        return now

    def update(self, point: Point, rng: np.random.Generator, tune: bool) -> Point:
        """Move the regimes and ε by turns. While tuning, the pseudo-observations then adapt."""
        self._is_warming = tune and self._turns < WARM_UP
        has_events = self.draws_regimes and bool(self.kinds)
        if self._is_warming and has_events:
            point = self.update_regimes(point, rng, True)
        now = self._weigh(point, self._epsilon(rng))
        log_odds = self.log_odds(point) if has_events else None
        for _ in range(int(np.clip(ROUNDS[0] + self._events, *ROUNDS))):
            if log_odds is not None:
                old, new = self.regime(point), self._propose_event(point, log_odds, rng)
                if (old != new).any():
                    proposed = self._weigh(point | {self.regime_name: new}, self._epsilon(rng))
                    taken, now = self._choose(now, proposed, rng)
                    point = point | {self.regime_name: np.where(taken, new, old)}
            now = self._renew_normals(point, now, rng)
        if tune:
            self._adapt(point, now.eta)
            now = self._weigh(point, self._epsilon(rng))
        return point | {self.state_name: now.state}

    def _propose_event(self, point: Point, log_odds: Floats, rng: np.random.Generator) -> Ints:
        """Lift one of a factor's m events or none, and put one back anywhere or none.

        Each choice has the chance 1 / (m + 1). Weighted by that, the second draw is a Gibbs draw.
        """
        regime, (A, b, centre) = self.regime(point), self.evidence(point)
        is_apart = self.simultaneous and not self.is_tied
        moving = range(self.k) if is_apart else [rng.integers(self.k)]
        for i in moving:
            dates = np.flatnonzero(regime[:, i])
            regime[dates[(j := rng.integers(len(dates) + 1)) : j + 1], i] = 0
        odds = factors.draw_regimes(
            self.table(point),
            self.structure,
            regime,
            Evidence(A, b, centre - self.shift(point)),
            log_odds,
            self.simultaneous,
            np.append(np.arange(0, len(regime), WINDOW), len(regime)),
            np.zeros((*regime.T.shape, gck.UNIFORMS)),
            gck.PRICE_ONLY,
        )[1]
        for i in moving:
            m, options = np.count_nonzero(regime[:, i]), odds[:, i, 1:]
            options[regime[:, i] != 0 if self.simultaneous else regime.any(axis=1)] = -np.inf
            logs = np.append(options, np.log((m + 2) / (m + 1)))
            total = np.exp(logs - logs.max()).cumsum()
            date, kind = divmod(np.searchsorted(total, rng.random() * total[-1]), options.shape[1])
            regime[date : date + 1, i] = kind + 1
        return regime


make_engine.register(CountRV, CountEngine)
