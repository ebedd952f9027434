"""Scenes larger than memory, on Dask. docs/dask.md is the manual.

Dask is optional, so the two entries (`fit` and `fit_tiles`) import what needs it only when called.
"""

import os
from collections.abc import MutableMapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, TypeAlias

import xarray as xr

if TYPE_CHECKING:
    from zarr.storage import StoreLike

Store: TypeAlias = "str | os.PathLike[str] | MutableMapping[str, bytes] | StoreLike"


def is_lazy(data: object) -> bool:
    """Whether data are a Dask array, or an xarray object that holds one."""
    if isinstance(data, xr.Dataset):
        return any(is_lazy(variable) for variable in data.data_vars.values())
    if isinstance(data, xr.DataArray):
        return data.chunks is not None
    return hasattr(data, "__dask_graph__") and hasattr(data, "chunks")


def require(package: str, purpose: str) -> None:
    """Raise unless a package of the `dask` extra is installed."""
    if find_spec(package) is None:
        raise ImportError(f"{purpose} needs {package}. Run: pip install 'pymc-cgssm[dask]'")
