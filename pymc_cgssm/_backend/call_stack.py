"""What PyMC knows but passes to no step or distribution, read from the frames that called us."""

import inspect
from collections.abc import Iterator, Mapping
from types import FrameType
from typing import NamedTuple

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

_COMPOUND_METHODS = {
    getattr(CompoundStep, name).__code__
    for name in ("step", "setup_chain", "set_rng")
    if hasattr(CompoundStep, name)
}
_INFERENCE = {
    "pymc.tuning.starting": "pm.find_MAP",
    "pymc.variational": "Variational inference",
    "pymc.smc": "pm.sample_smc",
}


class Caller(NamedTuple):
    """One of PyMC's samplers or optimisers."""

    title: str
    moves: set[str] | None
    """The names of the value variables that it was given; None if it takes them all."""


def _frames() -> Iterator[FrameType]:
    """From the innermost outwards."""
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def sibling_steps(step: BlockedStep) -> list[BlockedStep]:
    """All steps of the CompoundStep that is running this one, in order.

    PyMC appends its own choices to the user's list, and tells no step the result.
    """
    running = [frame.f_locals["self"] for frame in _frames() if frame.f_code in _COMPOUND_METHODS]
    return flatten_steps(running[-1]) if running else [step]


def model_being_assigned() -> pm.Model | None:
    """The model whose steps PyMC is choosing. `competence` is shown one variable and no model."""
    for frame in _frames():
        if frame.f_code is assign_step_methods.__code__:
            return frame.f_locals["model"]
    return pm.Model.get_context(error_if_none=False)


def logp_caller() -> Caller | None:
    """The sampler or optimiser of PyMC's for which a model's logp is being built, if any."""
    for frame in _frames():
        module = frame.f_globals.get("__name__", "")
        if not module.startswith("pymc."):
            continue
        known = frame.f_locals
        step = known.get("self")
        is_stock = isinstance(step, BlockedStep) and type(step).__module__.startswith("pymc.")
        if is_stock and frame.f_code.co_name == "__init__":
            return Caller(type(step).__name__, _names(known))
        for prefix, title in _INFERENCE.items():
            if module.startswith(prefix):
                return Caller(title, _names(known) if title == "pm.find_MAP" else None)
    return None


def _names(known: Mapping[str, object]) -> set[str]:
    given = known.get("vars")
    return {x.name for x in given} if isinstance(given, list | tuple) else set()
