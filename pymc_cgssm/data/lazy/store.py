"""A Zarr store that one run has to itself, and in which it touches no file but its own.

A run takes an empty store by writing a claim: a file that names the run's process, and every
array before it is written. A run that fails removes those arrays, and one that finishes removes
the claim alone. What a killed run left is removed by the next, if nothing else lies there.
The fit's record, without which no result reads it, is written last of all.
"""

import json
import os
import re
import socket
import uuid
from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

import fsspec
import numpy as np
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.buffer import cpu
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from pymc_cgssm.data.lazy.run import runs_here

CLAIM = "cgssm-unfinished-"
CODECS = ("compressor", "compressors", "filters", "serializer")


class _Undeletable(WrapperStore):
    """Zarr deletes the chunks that it leaves empty, and fsspec reads their paths as globs."""

    async def delete(self, key: str) -> None:
        """Do nothing: each chunk is written once, so there is none to delete."""


@dataclass(eq=False)
class ClaimedStore:
    """A run's hold on the part of a store under `prefix`. Workers write through copies of it."""

    store: Store
    prefix: str
    claim: str = field(default_factory=lambda: CLAIM + uuid.uuid4().hex)
    arrays: list[str] = field(default_factory=list)
    records: xr.Dataset = field(default_factory=xr.Dataset)
    """The variables of `constant_data` that wait for `finish`."""

    @classmethod
    def take(cls, given: object) -> "ClaimedStore":
        """Claim a path, a URL, a Zarr store or a mapper. Raises FileExistsError if it is in use."""
        self = cls(*_resolve(given))
        self._clear_killed_run(given)
        self._write_claim()
        if any(key != self.claim for key in self._keys()):  # another run came at the same moment
            self._delete(self.claim)
            raise FileExistsError(f"Another fit is writing to `store` {given}. Name a new place")
        return self

    def __enter__(self) -> "ClaimedStore":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.finish() if error is None else self.abandon()

    def write(self, group: str, dataset: xr.Dataset, lazy_values: bool = True) -> None:
        """Add variables to a group. Without `lazy_values`, chunked ones wait for `write_region`."""
        if group == "constant_data":
            self.records = dataset[[key for key in dataset if str(key).endswith("_format")]]
            dataset = dataset.drop_vars([*self.records, *self.records.dims])
        self._write(group, dataset, lazy_values)

    def _write(self, group: str, dataset: xr.Dataset, lazy_values: bool = True) -> None:
        self.check()
        new = [name for name in dataset.variables if f"{group}/{name}" not in self.arrays]
        paths = [f"{group}/{name}" for name in new]
        for key in self._keys():
            if key.startswith(tuple(f"{path}/" for path in paths)):
                raise FileExistsError(
                    f"{key} appeared in `store` during the fit. It was left alone"
                )
        self.arrays += paths
        self._write_claim()
        # Version 3 has no settled form yet for text, or for consolidated metadata.
        dataset.drop_vars(set(dataset.variables) - set(new)).to_zarr(  # type: ignore[call-overload]
            _Undeletable(self.store),
            group=self.prefix + group,
            mode="a",
            compute=lazy_values,
            zarr_format=2,
            consolidated=False,
        )

    def write_region(self, array: str, place: tuple[slice, ...], values: np.ndarray) -> None:
        """Fill whole chunks of an array, at `place`."""
        self.check()
        store, path = _Undeletable(self.store), self.prefix + array
        zarr.open_array(store, path=path, mode="r+", zarr_format=2)[place] = values

    def read(self, group: str) -> xr.Dataset:
        """A group, lazily. It forgets its codecs, which version 3 of Zarr would refuse."""
        path = self.prefix + group
        dataset = xr.open_zarr(self.store, group=path, consolidated=False, zarr_format=2)
        for variable in dataset.variables.values():
            variable.encoding = {k: x for k, x in variable.encoding.items() if k not in CODECS}
        return dataset

    def check(self) -> None:
        """Raise unless the store is still this run's."""
        if not sync(self.store.exists(self.prefix + self.claim)):
            raise RuntimeError(
                f"`store` {self.store} was emptied during the fit, or is out of a worker's reach. "
                "Give each fit a place of its own, which all workers can write to"
            )

    def finish(self) -> None:
        """Mark the fit as whole."""
        self.check()
        if self.records:
            self._write("constant_data", self.records)
        self._delete(self.claim)
        zarr.consolidate_metadata(self.store, path=self.prefix.rstrip("/"), zarr_format=2)

    def abandon(self) -> None:
        """Remove what this run wrote, so that the store can be used again."""
        if sync(self.store.exists(self.prefix + self.claim)):
            for key in [*filter(self._is_own, self._keys()), self.claim]:
                self._delete(key)
        if isinstance(self.store, LocalStore):  # Zarr warns of empty folders
            for array in map(PurePosixPath, self.arrays):
                for folder in (array, array.parent):
                    with suppress(OSError):
                        (self.store.root / self.prefix / folder).rmdir()

    def _clear_killed_run(self, given: object) -> None:
        taken = FileExistsError(f"`store` {given} holds something already. Name a new place")
        if next(self._keys(), None) is None:
            return
        names = collect_aiterator(self.store.list_dir(self.prefix))
        for name in (name for name in names if re.fullmatch(CLAIM + "[0-9a-f]{32}", name)):
            content = sync(self.store.get(self.prefix + name, cpu.buffer_prototype))
            if content is None:
                raise taken
            claim = json.loads(content.to_bytes())
            other = ClaimedStore(self.store, self.prefix, name, claim["arrays"])
            if not _has_ended(claim["host"], claim["process"]):
                raise FileExistsError(
                    f"Process {claim['process']} on {claim['host']} is writing a fit to `store` "
                    f"{given}. Name a new place, or empty this one if that process has ended"
                )
            if all(key == name or other._is_own(key) for key in self._keys()):
                return other.abandon()
        raise taken

    def _write_claim(self) -> None:
        claim = {"host": socket.gethostname(), "process": os.getpid(), "arrays": self.arrays}
        content = cpu.Buffer.from_bytes(json.dumps(claim).encode())
        sync(self.store.set(self.prefix + self.claim, content))

    def _is_own(self, key: str) -> bool:
        folder, name = PurePosixPath(key).parent, PurePosixPath(key).name
        if str(folder) in self.arrays:
            return bool(re.fullmatch(r"\.zarray|\.zattrs|\d+(\.\d+)*", name))
        is_group = any(folder in PurePosixPath(array).parents for array in self.arrays)
        return is_group and name in (".zgroup", ".zattrs")

    def _keys(self) -> Iterator[str]:
        if isinstance(self.store, LocalStore):  # links count too, and a large folder is not walked
            root = self.store.root / self.prefix
            paths = root.rglob("*") if root.is_dir() else filter(os.path.lexists, [root])
            files = (path for path in paths if path.is_symlink() or not path.is_dir())
            return (path.relative_to(root).as_posix() for path in files)
        keys = collect_aiterator(self.store.list_prefix(self.prefix))
        return (key.lstrip("/").removeprefix(self.prefix) for key in keys)

    def _delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            if isinstance(self.store, FsspecStore):  # its own `delete` takes globs
                sync(self.store.fs._rm_file(f"{self.store.path.rstrip('/')}/{self.prefix}{key}"))
            else:
                sync(self.store.delete(self.prefix + key))


def _resolve(given: object) -> tuple[Store, str]:
    """Any spelling as a Zarr store, and a prefix that is empty or ends in a slash."""
    store, prefix = given, ""
    if isinstance(given, StorePath):
        store, prefix = given.store, given.path and f"{given.path}/"
    if isinstance(store, str | os.PathLike):
        if "://" in (text := str(store) if "://" in str(store) else os.fspath(store)):
            store = fsspec.get_mapper(text)
        else:
            store = LocalStore(os.path.expanduser(text))
    if isinstance(store, fsspec.FSMap):
        is_local = isinstance(store.fs, LocalFileSystem)
        store = LocalStore(store.root) if is_local else FsspecStore.from_mapper(store)
    elif isinstance(store, MutableMapping):
        store = MemoryStore(store)
    if not isinstance(store, Store):
        raise TypeError(
            f"`store` must be a path, a URL or a Zarr store, not {type(given).__name__}"
        )
    if store.read_only or not (store.supports_deletes and store.supports_listing):
        raise ValueError(f"`store` {given} cannot be listed and rewritten. Name a new folder")
    if isinstance(store, MemoryStore) and not runs_here():
        raise ValueError("Workers cannot reach a `store` in this process's memory. Name a folder")
    if isinstance(store, LocalStore):  # workers may have another working directory
        store = LocalStore(Path(store.root).absolute())
    return store, prefix


def _has_ended(host: str, process: int) -> bool:
    """Whether a process is known to be gone."""
    if host != socket.gethostname() or os.name != "posix":
        return False
    try:
        os.kill(process, 0)  # sends nothing
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
