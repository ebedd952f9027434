"""How kernels are compiled."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_cgssm._backend.linking import HelperCompiler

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


_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from pymc_cgssm\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _imported(path: Path) -> set[Path]:
    """The package's own source files that this one imports."""
    found = set()
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        found |= {base.with_suffix(".py"), *(base / f"{x}.py" for x in re.findall(r"\w+", names))}
    return {file for file in found if file.is_file()}


@cache
def source_digest(path: Path) -> str:
    """A hash of a source file and of all the compiled code that it can call."""
    files, pending = {path}, [path]
    while pending:
        new = {x for x in _imported(pending.pop()) if _is_compiled(x)} - files
        files |= new
        pending += new
    return hashlib.sha256(b"".join(sorted(file.read_bytes() for file in files))).hexdigest()


def _is_compiled(path: Path) -> bool:
    return path.is_relative_to(_PACKAGE / "kernels") or path.stem in ("jit", "lanes", "linking")


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that Python may call and that may allocate. Cached on disk."""
    compiled = numba.njit(cache=True, **_COMMON)(function)
    # Numba stamps a cache with the function's own file alone, and so misses a changed helper.
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if index is not None and hasattr(index, "_source_stamp"):
        index._source_stamp = source_digest(Path(inspect.getfile(function)))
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
