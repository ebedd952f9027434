"""What our steps have in common: finding their variables, and checking their company."""

import inspect
import signal
import threading
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ClassVar

import pymc as pm
from pymc.step_methods.compound import (
    BlockedStep,
    Competence,
    CompoundStep,
    StepMethodState,
    flatten_steps,
)
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_cgssm._backend.compat import ChainAware
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.engines.watch import Point

_COMPOUND_METHODS = {
    getattr(CompoundStep, name).__code__
    for name in ("step", "setup_chain", "set_rng")
    if hasattr(CompoundStep, name)
}


def variables_with(role: str, model: pm.Model) -> list[Any]:
    """The value variables that were marked for one of our steps."""
    return [model.rvs_to_values[rv] for rv in model.free_RVs if role_of(rv) == role]


def _uninterrupted(step: Callable[[Any, Point], Any]) -> Callable[[Any, Point], Any]:
    """Hold a first Ctrl-C back until the step is done.

    Numba runs Python code to hand over a kernel's results. An interrupt raised in there becomes a
    SystemError or a crash, and the draws made so far would be lost.
    """

    @wraps(step)
    def held(self: Any, point: Point) -> Any:
        usual, caught = signal.getsignal(signal.SIGINT), []
        if not callable(usual) or threading.current_thread() is not threading.main_thread():
            return step(self, point)

        def hold(*arguments: Any) -> None:
            caught.append(arguments)
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, hold)
        try:
            result = step(self, point)
        finally:
            signal.signal(signal.SIGINT, usual)
        if caught:
            usual(*caught[0])
        return result

    return held


class EngineStep(ChainAware):
    """A step that ends by drawing the state of each model that it touches."""

    role: ClassVar[str]
    vars: list[Any]
    rng: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "step" in vars(cls):
            cls.step = _uninterrupted(vars(cls)["step"])  # type: ignore[attr-defined]

    def attach(self, vars: Any, model: pm.Model) -> list[Any]:
        """Find the step's value variables, and the engines that depend on them."""
        available = engines(model)
        found = variables_with(self.role, model) if vars is None else vars
        found = get_value_vars_from_user_vars(found, model)
        if not found:
            raise ValueError(f"this model has no variables for {type(self).__name__} to update")
        names = {var.name for var in found}
        self.engines = [engine for engine in available if engine.inputs & names]
        self._is_checked = self._is_new_chain = False
        return found

    def begin_chain(self) -> None:
        for engine in self.engines:
            engine.forget()
        # Before any step runs: one that slices along the state's flat logp would never return.
        check_company(self, _siblings(self))
        self._is_checked, self._is_new_chain = False, True

    def begin_step(self) -> bool:
        """Check the order once. Returns whether a chain starts to tune, and may be scattered."""
        if not self._is_checked:
            check_company(self, _siblings(self))
            self._is_checked = True
        is_new, self._is_new_chain = self._is_new_chain, False
        return is_new and getattr(self, "tune", False)

    @classmethod
    def competence(cls, var: Any, has_grad: bool = True) -> Competence:
        return Competence.IDEAL if role_of(var) == cls.role else Competence.INCOMPATIBLE


class GibbsStep(EngineStep, BlockedStep):
    """An `EngineStep` for variables of one role, which updates one engine after the other."""

    _state_class = StepMethodState

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = self.attach(vars, model)
        self.var_names = [var.name for var in self.vars]
        self.rng, self.tune = get_random_generator(rng), True
        self.prepare(model)

    def prepare(self, model: pm.Model) -> None:
        """Check the variables, and build what the step needs."""
        for var in self.vars:
            if role_of(model.values_to_rvs[var]) != self.role:
                raise ValueError(f"{type(self).__name__} cannot update {var.name}; see cg.steps()")

    def reset_tuning(self) -> None:
        self.tune = True


def _siblings(step: Any) -> list[Any]:
    """All steps of the CompoundStep that is running this one, in order.

    PyMC appends its own choices to the user's list and tells no step the result, so it is read
    from the call stack.
    """
    found, frame = [step], inspect.currentframe()
    while frame is not None:
        if frame.f_code in _COMPOUND_METHODS:
            found = flatten_steps(frame.f_locals["self"])
        frame = frame.f_back
    return found


def check_company(step: EngineStep, siblings: Sequence[Any]) -> None:
    """Raise if another step would leave a stored state that does not fit the stored parameters."""
    for engine in step.engines:
        stale = None
        for other in siblings:
            if isinstance(other, EngineStep):
                stale = None if engine in other.engines else stale
            elif engine.state_name in (names := {var.name for var in other.vars}):
                raise ValueError(
                    f"{type(other).__name__} cannot update {engine.state_name}, which is "
                    "integrated out of logp. Give that step its variables by name, and leave this "
                    "one to FFBS."
                )
            elif names & engine.inputs:
                stale = other
        if stale is not None:
            raise ValueError(
                f"{type(stale).__name__} runs after the last draw of {engine.state_name}, so the "
                "stored states would not belong to the stored parameters. List every step, with "
                "cg.FFBS() last, or use cg.steps()."
            )
