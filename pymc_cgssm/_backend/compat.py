"""Everything that differs between PyMC 5 and 6, PyTensor 2 and 3, and ArviZ 0 and 1."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import CompoundStep
from pytensor.graph import Variable
from pytensor.tensor import TensorLike
from pytensor.tensor.random.op import RandomVariable

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6

InferenceData: TypeAlias = Any
"""What `pm.sample` returns: a DataTree, or under PyMC 5 an InferenceData."""


def draw(
    distribution: RandomVariable, *args: TensorLike, rng: Variable, size: TensorLike
) -> tuple[Variable, Variable]:
    """The next generator and the draws of a PyTensor distribution."""
    if PYMC_6:
        return distribution(*args, rng=rng, size=size, return_next_rng=True)
    return distribution(*args, rng=rng, size=size).owner.outputs


class Differentiable:
    """Lets an Op define `pullback` alone. PyTensor 2 calls the same thing `L_op`."""

    if not PYMC_6:

        def L_op(self: Any, inputs: list, outputs: list, cotangents: list) -> list[Variable]:
            return self.pullback(inputs, outputs, cotangents)


class ChainAware:
    """Calls a step's `begin_chain` when PyMC seeds it for a new chain."""

    def begin_chain(self) -> None:
        """Forget the previous chain."""

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)  # type: ignore[misc]
        self.begin_chain()

    def set_rng(self, rng: np.random.Generator) -> None:
        super().set_rng(rng)  # type: ignore[misc]
        self.begin_chain()


def start_chain(step: CompoundStep, rng: np.random.Generator, tune: int, draws: int) -> None:
    """Do to a step what `pm.sample` does before a chain's first iteration."""
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, tune, draws)
    else:
        step.set_rng(rng)
    step.reset_tuning()


def get_group(idata: InferenceData, name: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def set_group(idata: InferenceData, name: str, group: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    elif name in idata.groups():
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group}, warn_on_custom_groups=False)


def new_fit(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """These groups as what `pm.sample` would return."""
    idata = xr.DataTree() if PYMC_6 else pm.backends.arviz.InferenceData()
    for name, group in groups.items():
        set_group(idata, name, group)
    return idata


def group_names(idata: InferenceData) -> list[str]:
    return list(idata.children if isinstance(idata, xr.DataTree) else idata.groups())
