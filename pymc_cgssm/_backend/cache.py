"""The kernels' cache on disk. Unlike Numba's own, it notices when a helper has changed."""

import contextlib
import hashlib
import inspect
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher

_log = logging.getLogger("pymc.cgssm")
_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from pymc_cgssm\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def _is_compiled(path: Path) -> bool:
    is_backend = path.stem in ("jit", "known", "lanes", "linking", "machine", "stack")
    return is_backend or path.is_relative_to(_PACKAGE / "kernels")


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


@cache
def _say_once(message: str) -> None:
    _log.info(message)


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = source_digest(Path(inspect.getfile(function)))

    def load_overload(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        with contextlib.suppress(OSError):
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        _say_once("Compiling the kernels. This takes up to a minute, once per installation.")
        return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next process its time, no more
            super().save_overload(sig, data)


class _NoCache(NullCache):
    def load_overload(self, sig: object, target_context: BaseContext) -> None:
        _say_once(
            "Compiling the kernels. This takes up to a minute. To keep them for the next time, "
            "set NUMBA_CACHE_DIR to a folder that can be written."
        )


def keep_on_disk(compiled: Dispatcher) -> Dispatcher:
    """Cache a jitted function, if there is anywhere to write."""
    if isinstance(compiled, Dispatcher):  # under NUMBA_DISABLE_JIT it is the plain function
        try:
            vars(compiled)["_cache"] = _KernelCache(compiled.py_func)
        except (RuntimeError, OSError):
            vars(compiled)["_cache"] = _NoCache()
    return compiled
