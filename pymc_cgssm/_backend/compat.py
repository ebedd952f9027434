"""Everything that differs between PyMC 5 and 6, PyTensor 2 and 3, and ArviZ 0 and 1."""

from typing import Any

import pymc as pm
import xarray as xr

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6


def draw(distribution: Any, *args: Any, rng: Any, size: Any) -> tuple[Any, Any]:
    """The next generator and the draws of a PyTensor distribution."""
    if PYMC_6:
        return distribution(*args, rng=rng, size=size, return_next_rng=True)
    return distribution(*args, rng=rng, size=size).owner.outputs


class Differentiable:
    """Lets an Op define `pullback` alone. PyTensor 2 calls the same thing `L_op`."""

    if not PYMC_6:

        def L_op(self: Any, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


class ChainAware:
    """Calls a step's `begin_chain` when PyMC seeds it for a new chain."""

    def begin_chain(self) -> None:
        """Forget the previous chain."""

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)  # type: ignore[misc]
        self.begin_chain()

    def set_rng(self, rng: Any) -> None:
        super().set_rng(rng)  # type: ignore[misc]
        self.begin_chain()


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, or None if it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return getattr(idata, name, None)


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(group)
    elif name in idata.groups():
        setattr(idata, name, group)
    else:
        idata.add_groups({name: group}, warn_on_custom_groups=False)
