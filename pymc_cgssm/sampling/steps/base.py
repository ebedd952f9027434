"""What our steps have in common: finding their variables, and checking their order."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.call_stack import model_being_assigned, sibling_steps
from pymc_cgssm._backend.compat import ChainAware
from pymc_cgssm._backend.interrupts import uninterrupted
from pymc_cgssm._backend.step_methods import Stats, exempt_from_convergence_checks, offer_to_pymc
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.model.roles import roles
from pymc_cgssm.sampling.engines.base import Update, engines
from pymc_cgssm.sampling.engines.cached import Point

Variables: TypeAlias = TensorVariable | Sequence[TensorVariable] | None
StepClass = TypeVar("StepClass", bound=type)

REGISTERED: dict[type[BlockedStep], int] = {}
"""The step class of each role, and its place in the list of `cg.steps()`."""


def register(place: int) -> Callable[[StepClass], StepClass]:
    """Let `pm.sample()` and `cg.steps()` give a step class the variables of its `role`."""

    def add(step: StepClass) -> StepClass:
        REGISTERED[step] = place
        offer_to_pymc(step)
        return step

    return add


def variables_with(role: str, model: pm.Model) -> list[TensorVariable]:
    """The value variables that have a role."""
    return [model.rvs_to_values[rv] for rv, found in roles(model).items() if found == role]


class EngineStep(ChainAware):
    """A step that ends by drawing the state of each model that it touches."""

    role: ClassVar[str]
    vars: list[TensorVariable]
    rng: np.random.Generator
    every = 1
    """Update only in every so many iterations. That is still exact, and saves a costly step."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "step" in vars(cls):
            cls.step = uninterrupted(vars(cls)["step"])  # type: ignore[attr-defined]

    def attach(self, vars: Variables, model: pm.Model) -> list[TensorVariable]:
        """Find the step's value variables, and the engines that depend on them."""
        # Most regimes never leave 0, and a rare event's indicator has no useful ESS.
        exempt_from_convergence_checks(role_of)
        available = engines(model)
        found = variables_with(self.role, model) if vars is None else vars
        found = get_value_vars_from_user_vars(found, model)
        if not found:
            raise ValueError(
                f"this model has no variables for {type(self).__name__}; see cg.steps()"
            )
        names = {var.name for var in found}
        self.engines = [engine for engine in available if engine.inputs & names]
        self._is_checked = self._is_new_chain = False
        return found

    def begin_chain(self) -> None:
        for engine in self.engines:
            engine.reset()
        # Before any step runs: one that slices along the state's flat logp would never return.
        check_order(self, sibling_steps(self))
        self._is_checked, self._is_new_chain = False, True

    def begin_step(self) -> bool:
        """Check the order once. Returns whether a chain starts to tune, and may be scattered."""
        if not self._is_checked:
            check_order(self, sibling_steps(self))
            self._is_checked = True
        is_new, self._is_new_chain = self._is_new_chain, False
        return is_new and getattr(self, "tune", False)

    @classmethod
    def competence(cls, var: TensorVariable, has_grad: bool = True) -> Competence:
        model = model_being_assigned()
        is_ours = model is not None and roles(model).get(var) == cls.role
        return Competence.IDEAL if is_ours else Competence.INCOMPATIBLE


class GibbsStep(EngineStep, BlockedStep):
    """An `EngineStep` for variables of one role, which runs its `updates` one after the other."""

    _state_class = StepMethodState

    def __init__(
        self,
        vars: Variables = None,
        *,
        model: pm.Model | None = None,
        rng: np.random.Generator | int | None = None,
        blocked: bool = True,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = self.attach(vars, model)
        self.var_names = [var.name for var in self.vars]
        self.rng, self.tune = get_random_generator(rng), True
        self.initial_point, self._iteration = initial_point, 0
        self.updates: list[Update] = []
        self._singles = [var.name for var in model.value_vars if var.dtype == "float32"]
        self.prepare(model)

    def prepare(self, model: pm.Model) -> None:
        """Check the variables, and build what the step needs."""
        for var in self.vars:
            if var not in variables_with(self.role, model):
                raise ValueError(f"{type(self).__name__} cannot update {var.name}; see cg.steps()")

    def begin_chain(self) -> None:
        super().begin_chain()
        self._iteration = 0
        for update in self.updates:
            update.reset()

    def rests(self) -> bool:
        """Count an iteration, and say whether the step leaves the point as it is."""
        self._iteration += 1
        return (self._iteration - 1) % self.every > 0

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        self.begin_step()
        if self.rests():
            return point, [{}]
        for update in self.updates:
            point = update(point, self.rng, self.tune)
        return point | {name: np.asarray(point[name], np.float32) for name in self._singles}, [{}]

    def reset_tuning(self) -> None:
        self.tune = True


def check_order(step: EngineStep, siblings: Sequence[BlockedStep]) -> None:
    """Raise if another step would leave a stored state that does not fit the stored parameters."""
    for engine in step.engines:
        stale = None
        for other in siblings:
            if isinstance(other, EngineStep):
                stale = None if engine in other.engines and other.every == 1 else stale
            elif engine.state_name in (names := {var.name for var in other.vars}):
                raise ValueError(
                    f"{type(other).__name__} cannot update {engine.state_name}, which is "
                    "integrated out of logp. Give that step its variables by name, and leave this "
                    "one to FFBS."
                )
            elif names & engine.inputs:
                if engine.is_corrected:
                    raise ValueError(
                        f"{type(other).__name__} cannot update {min(names & engine.inputs)}, which "
                        f"the counts of {engine.observed_name} depend on. Use cg.steps()."
                    )
                stale = other
        if stale is not None:
            raise ValueError(
                f"{type(stale).__name__} runs after the last draw of {engine.state_name}, so the "
                "stored states would not belong to the stored parameters. List every step, with "
                "cg.FFBS() last, or use cg.steps()."
            )
