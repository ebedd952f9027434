"""Digests that are equal for equal data and settings, in any process and on any day."""

import hashlib
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from dask.base import tokenize
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.type import RandomType


def fingerprint(*things: object) -> str:
    """A digest of numbers, text, arrays, tables, PyMC distributions, and containers of those."""
    digest = hashlib.sha256()
    for part in _parts(things):
        data = part.encode() if isinstance(part, str) else part
        digest.update(len(data).to_bytes(8))
        digest.update(data)
    return digest.hexdigest()[:32]


def _parts(thing: object) -> Iterator[str | bytes]:
    if thing is None or isinstance(thing, str | int | float):
        yield repr(thing)
    elif isinstance(thing, np.ndarray | np.generic) and thing.dtype != object:
        yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
    elif isinstance(thing, list | tuple):
        yield f"[{len(thing)}"
        for item in thing:
            yield from _parts(item)
    elif isinstance(thing, Mapping):
        yield from _parts(sorted(thing.items(), key=lambda item: str(item[0])))
    elif isinstance(thing, pd.DataFrame):
        yield from _parts([list(map(str, thing.columns)), thing.to_numpy()])
    elif isinstance(thing, Variable):
        yield from _parts(_graph(thing))
    else:
        yield tokenize(thing)


def _graph(x: Variable) -> object:
    """What a tensor is made of. Random generators do not enter a prior's density."""
    if isinstance(x.type, RandomType):
        return None
    if isinstance(x, Constant | SharedVariable):
        return x.data if isinstance(x, Constant) else x.get_value()
    if x.owner is None:
        return str(x.type)
    op = x.owner.op
    return [type(op).__name__, str(op), x.index, x.owner.inputs, getattr(op, "inner_outputs", None)]


def code_fingerprint(package: Path) -> str:
    """A digest of a package's source, and of the versions of the libraries that do its sums."""
    sources = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    libraries = ("pymc-cgssm", "pymc", "pytensor", "numba", "numpy", "scipy")
    texts = {name: path.read_text("utf-8") for name, path in sources.items()}
    return fingerprint(texts, list(map(version, libraries)))


CODE = code_fingerprint(Path(__file__).parents[1])
"""That of this process's own code. A version number stays the same while the code changes."""
