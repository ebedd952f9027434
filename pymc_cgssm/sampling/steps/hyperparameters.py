"""Steps for the hyperparameters, on the marginal likelihood of the reduced data."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.compound import Competence, StatsType
from pytensor.graph import Variable

from pymc_cgssm._backend import shortcuts
from pymc_cgssm._backend.hmc import GradientAdaptation, LogpAndGradient
from pymc_cgssm._backend.step_methods import FitsNarrowScreens
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.interleaved import Interleaved
from pymc_cgssm.sampling.engines.start import disperse, scale_entries
from pymc_cgssm.sampling.engines.target import Target
from pymc_cgssm.sampling.steps.base import EngineStep, GibbsStep, register


class NUTS(EngineStep, FitsNarrowScreens, pm.NUTS):
    """PyMC's NUTS, with the data reduced once per iteration and not once per leapfrog step.

    Parameters
    ----------
    vars : list of variables, optional
        By default the continuous ones above a `DynamicFactor` or `StateSpace` that have no step
        of their own.
    model : pm.Model, optional
        By default the model in context.
    initial_point : dict, optional
        Any point of the model. It gives the variables' shapes.
    compile_kwargs : dict, optional
        Arguments of `pytensor.function`. With any, such as a `mode`, PyTensor compiles the
        log-density; without, it is run as it stands and nothing is compiled.
    **kwargs
        The other arguments of `pm.NUTS`, such as `target_accept` and `max_treedepth`.
    """

    name = "nuts"
    role = "hyperparameter"

    def __init__(
        self,
        vars: Sequence[Variable] | None = None,
        *,
        model: pm.Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, object] | None = None,
        **kwargs: object,
    ) -> None:
        model = pm.modelcontext(model)
        vars, start = self.attach(vars, model), initial_point or shortcuts.initial_point(model)
        self._target = Target(vars, self.engines, model, start, True, **(compile_kwargs or {}))
        dtype = self._target.dtype
        self._scales = scale_entries(vars, model, start)
        if kwargs.get("potential") is None and kwargs.get("scaling") is None:
            # Gradients show the curvature given the regimes, and they show it within a few draws.
            size = sum(start[var.name].size for var in vars)
            kwargs["potential"] = GradientAdaptation(
                size, np.zeros(size), alpha=0.015, use_grads=True, discard_window=10, dtype=dtype
            )
        if any(engine.is_corrected for engine in self.engines):  # whose target moves as it tunes
            kwargs.setdefault("target_accept", 0.9)
        kwargs.setdefault("early_max_treedepth", 5)
        function = LogpAndGradient(self._target, dtype)
        super().__init__(vars, model=model, initial_point=start, logp_dlogp_func=function, **kwargs)

    @classmethod
    def competence(cls, var: Variable, has_grad: bool = True) -> Competence:
        return super().competence(var) if has_grad else Competence.INCOMPATIBLE

    def step(self, point: Point) -> tuple[Point, StatsType]:
        scatter = self.begin_step()
        self._target.open(point, self.rng)
        q = DictToArrayBijection.map({name: point[name] for name in self.var_names})
        if scatter:
            x = disperse(q.data, lambda x: self._target(x)[0], self._scales, self.rng)
            q = RaveledVars(x, q.point_map_info)
        q, stats = self.astep(q)
        return self._target.close(DictToArrayBijection.rmap(q, point), self.rng), stats


class AdaptiveMetropolis(GibbsStep):
    """The paper's scheme: random-walk Metropolis on one hyperparameter at a time.

    While tuning, each proposal's scale seeks an acceptance rate of 0.44 by the Robbins-Monro search
    of Garthwaite, Fan and Sisson.

    Parameters
    ----------
    vars : list of variables, optional
        By default those that `NUTS` would take.
    model : pm.Model, optional
        By default the model in context.
    rng : numpy.random.Generator or int, optional
        `pm.sample` replaces it with a generator for each chain.
    """

    name = "adaptive_metropolis"
    role = "hyperparameter"
    stats_dtypes_shapes: ClassVar[dict[str, tuple]] = {"accepted_share": (float, [])}
    ACCEPTANCE = 0.44

    def prepare(self, model: pm.Model) -> None:
        start = self.initial_point or shortcuts.initial_point(model)
        self._target = Target(self.vars, self.engines, model, start, with_gradient=False)
        self._size = sum(start[name].size for name in self.var_names)
        self._restart()

    def _restart(self) -> None:
        self._log_scale, self._turns = np.full(self._size, -1.0), 0

    def begin_chain(self) -> None:
        super().begin_chain()
        self._restart()

    def step(self, point: Point) -> tuple[Point, StatsType]:
        self.begin_step()
        self._target.open(point, self.rng)
        q = DictToArrayBijection.map({name: point[name] for name in self.var_names})
        x, logp = q.data.copy(), self._target
        moves = np.exp(self._log_scale) * self.rng.standard_normal(len(x))
        thresholds = -self.rng.exponential(size=len(x))
        accepted, (current,) = np.zeros(len(x)), logp(x)
        is_shuffled = any(engine.is_corrected for engine in self.engines)
        for i in self.rng.permutation(len(x)) if is_shuffled else range(len(x)):
            old = q.data[i]
            x[i] = old + moves[i]
            (proposed,) = logp(x)
            if proposed - current > thresholds[i]:
                current, accepted[i] = proposed, 1.0
            else:
                x[i] = old
        if self.tune:
            self._turns += 1
            gain = 1 / (self.ACCEPTANCE * (1 - self.ACCEPTANCE) * min(self._turns + 5, 200))
            self._log_scale += gain * (accepted - self.ACCEPTANCE)
        point = DictToArrayBijection.rmap(RaveledVars(x, q.point_map_info), point)
        return self._target.close(point, self.rng), [{"accepted_share": accepted.mean()}]


@register(place=10)
class DateMetropolis(AdaptiveMetropolis):
    """The same for the date of a `VarianceBreak`, which NUTS cannot move."""

    name = "date_metropolis"
    role = "date"


class InterleavedMetropolis(GibbsStep):
    """Many short updates of the hyperparameters, with a sweep over the regimes between each two.

    Scales and rates trade off against the number of passing events, and NUTS holds those fixed.
    This step needs no gradient, and runs wholly in compiled code. It suits one `DynamicFactor`
    whose hyperparameters set its dynamics and rates, and it is what `fit` uses for such a model.

    Parameters
    ----------
    vars : list of variables, optional
        By default those that `NUTS` would take.
    model : pm.Model, optional
        By default the model in context.
    """

    name = "interleaved_metropolis"
    role = "hyperparameter"
    stats_dtypes_shapes: ClassVar[dict[str, tuple]] = {
        "accepted_share": (float, []),
        "diverging": (bool, []),
    }
    """Nothing here can diverge, but ArviZ and users' scripts look for that statistic."""

    def prepare(self, model: pm.Model) -> None:
        start = self.initial_point or shortcuts.initial_point(model)
        self._update = Interleaved(self.vars, self.engines, model, start)
        self.also_draws = self._update.harmonics.names

    def shorten(self, times: int) -> None:
        """Make so many times fewer rounds in a step."""
        self._update.kinds = self._update.kinds[: max(len(self._update.kinds) // times, 1)]

    def begin_chain(self) -> None:
        super().begin_chain()
        self._update.reset()

    def step(self, point: Point) -> tuple[Point, StatsType]:
        point, accepted = self._update(point, self.rng, self.tune, self.begin_step())
        return point, [{"accepted_share": accepted, "diverging": False}]
