"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_cgssm.kernels.linking import HelperCompiler

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# NaN marks a missing value and -inf an impossible event, so both keep their meaning.
_COMMON: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": {"contract"}}
_INNER: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": HelperCompiler,
}


@cache
def source_digest() -> str:
    """A hash of all kernel sources, for caches that hold compiled copies of them."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python may call and that may allocate. Cached on disk."""
    compiled = numba.njit(cache=True, **_COMMON)(function)
    # Numba stamps a cache with the function's own file alone, and so misses a changed helper.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None and hasattr(index, "_source_stamp"):
        index._source_stamp = index._source_stamp, source_digest()
    return compiled


internal: Decorator = numba.njit(**_COMMON, **_INNER)
"""A helper that may allocate, and that only other kernels call."""

in_place: Decorator = numba.njit(_nrt=False, **_COMMON, **_INNER)
"""A helper that only writes into its arguments, and so needs no reference counting."""

inlined: Decorator = numba.njit(_nrt=False, forceinline=True, **_COMMON, **_INNER)
"""An `in_place` helper small and hot enough to be merged into its callers."""

vectorised: Decorator = numba.njit(
    _nrt=False, **(_COMMON | {"fastmath": {"contract", "reassoc", "nsz"}}), **_INNER
)
"""An `in_place` helper whose sums may be reordered, so that they run on SIMD lanes."""
