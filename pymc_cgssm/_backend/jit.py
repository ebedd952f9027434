"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_cgssm._backend.cache import keep_on_disk
from pymc_cgssm._backend.linking import HelperCompiler

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# NaN marks a missing value and -inf an impossible event, so both keep their meaning.
_COMMON: dict[str, object] = {"error_model": "numpy", "nogil": True, "fastmath": {"contract"}}
_INNER: dict[str, object] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": HelperCompiler,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python may call and that may allocate. Cached on disk."""
    return keep_on_disk(numba.njit(**_COMMON)(function))


def brief_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that keeps the GIL, since it ends sooner than another thread could take over."""
    return keep_on_disk(numba.njit(**(_COMMON | {"nogil": False}))(function))


internal: Decorator = numba.njit(**_COMMON, **_INNER)
"""A helper that may allocate, and that only other kernels call."""

in_place: Decorator = numba.njit(_nrt=False, **_COMMON, **_INNER)
"""A helper that only writes into its arguments, and so needs no reference counting.

If it returns arrays, only helpers of its own kind may call it. Others would free them twice.
"""

inlined: Decorator = numba.njit(_nrt=False, forceinline=True, **_COMMON, **_INNER)
"""An `in_place` helper small and hot enough to be merged into its callers."""

vectorised: Decorator = numba.njit(
    _nrt=False, **(_COMMON | {"fastmath": {"contract", "reassoc", "nsz"}}), **_INNER
)
"""An `in_place` helper whose sums may be reordered, so that they run on SIMD lanes."""
