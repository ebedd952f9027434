"""The kernels' cache on disk.

Numba's own keeps an index that vouches for numbered files of machine code. It is written first, so
after a failed or concurrent write it vouches for the wrong code. Here there is no index: each file
starts with a checksum of its content, the compilers' versions and all the source that went into it.
A file that is stale, truncated or damaged fails that check, and is compiled and written anew.
"""

import contextlib
import gc
import hashlib
import inspect
import logging
import pickle
import re
import uuid
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import llvmlite
import numba
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache, NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps

_log = logging.getLogger("pymc.cgssm")
COMPILING = (
    "Compiling the kernels for this kind of data and model, which takes from seconds to a few "
    "minutes."
)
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
def _source(path: Path) -> bytes:
    """A file as it was when first needed: an upgrade does not change what has been imported."""
    return path.read_bytes()


@cache
def source_digest(path: Path) -> str:
    """A hash of a source file and of all in the package that it imports, however indirectly."""
    files, pending = {path}, [path]
    while pending:
        new = _imported(pending.pop()) - files
        files |= new
        pending += new
    return hashlib.sha256(b"".join(sorted(map(_source, files)))).hexdigest()


@cache
def _say_once(message: str) -> None:
    _log.info(message)


class _CheckedFiles:
    """One kernel's files, one for each key: its argument types and the processor."""

    def __init__(self, folder: str, name: str, source: str) -> None:
        self._folder, self._name = Path(folder), name
        self._stamp = f"{source} {numba.__version__} {llvmlite.__version__}".encode()

    def load(self, key: object) -> object | None:
        content, size = self._path(key).read_bytes(), hashlib.sha256().digest_size
        if content[:size] != self._checksum(content[size:]):
            return None
        saved_key, code = pickle.loads(content[size:])
        return code if saved_key == key else None  # two types may print alike

    def save(self, key: object, code: object) -> None:
        payload, unfinished = dumps((key, code)), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            unfinished.write_bytes(self._checksum(payload) + payload)
            unfinished.replace(self._path(key))
        finally:
            unfinished.unlink(missing_ok=True)

    def has_any(self) -> bool:
        """Whether some file is sound, for whichever key."""
        size, paths = hashlib.sha256().digest_size, self._folder.glob(f"{self._name}.*.kernel")
        contents = (path.read_bytes() for path in paths)
        return any(content[:size] == self._checksum(content[size:]) for content in contents)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}.*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{digest}.kernel"

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._stamp + payload).digest()


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        source = source_digest(Path(inspect.getfile(function)))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, source)

    def load_overload(self, sig: object, target_context: BaseContext) -> CompileResult | None:
        with contextlib.suppress(OSError):
            if (found := super().load_overload(sig, target_context)) is not None:
                return found
        _say_once(f"{COMPILING} Later fits reuse them.")
        return None

    def save_overload(self, sig: object, data: CompileResult) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next process its time, no more
            super().save_overload(sig, data)


class _NoCache(NullCache):
    def load_overload(self, sig: object, target_context: BaseContext) -> None:
        _say_once(
            f"{COMPILING} To keep them for the next time, set NUMBA_CACHE_DIR to a folder that can "
            "be written."
        )


def is_missing_from_disk(compiled: object) -> bool:
    """Whether a kernel has a cache on disk, and no code yet, there or in this process."""
    kept = getattr(compiled, "_cache", None)
    with contextlib.suppress(OSError):
        if isinstance(kept, _KernelCache) and not getattr(compiled, "signatures", None):
            return not kept._cache_file.has_any()
    return False


def _without_collecting(compile: Callable[..., object], signature: object) -> object:
    """Beside PyMC's many objects, the garbage collector would take an eighth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return compile(signature)
    finally:
        if was_enabled:
            gc.enable()


def keep_on_disk(compiled: Dispatcher) -> Dispatcher:
    """Cache a jitted function, if there is anywhere to write."""
    if isinstance(compiled, Dispatcher):  # under NUMBA_DISABLE_JIT it is the plain function
        vars(compiled)["compile"] = partial(_without_collecting, compiled.compile)
        try:
            vars(compiled)["_cache"] = _KernelCache(compiled.py_func)
        except (RuntimeError, OSError):
            vars(compiled)["_cache"] = _NoCache()
    return compiled
