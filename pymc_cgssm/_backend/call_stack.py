"""What PyMC knows but passes to no step or distribution, read from the frames that called us."""

import inspect
from collections.abc import Iterator
from types import FrameType

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps

_COMPOUND_METHODS = {
    getattr(CompoundStep, name).__code__
    for name in ("step", "setup_chain", "set_rng")
    if hasattr(CompoundStep, name)
}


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
