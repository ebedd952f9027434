"""Finished tiles on disk. A file's name holds the digest of all that went into it."""

import io
import json
import os
import uuid
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem


@dataclass(frozen=True)
class TileStore:
    """A folder of `.npz` files, each with one tile's maps and its description."""

    filesystem: fsspec.AbstractFileSystem
    folder: str

    @classmethod
    def open(cls, store: object) -> "TileStore":
        """Make the folder if need be. A relative path is fixed now, as workers may be elsewhere."""
        if isinstance(store, str | os.PathLike):
            is_url = "://" in str(store)
            local = LocalFileSystem(), os.fspath(store)
            filesystem, folder = fsspec.url_to_fs(str(store)) if is_url else local
        elif isinstance(store, fsspec.FSMap):
            filesystem, folder = store.fs, store.root
        elif isinstance(root := getattr(store, "root", None), os.PathLike):  # Zarr's LocalStore
            filesystem, folder = LocalFileSystem(), os.fspath(root)
        else:
            raise TypeError(
                f"Tiles are files, so `store` must be a folder or a URL, not {type(store).__name__}"
            )
        folder = filesystem._strip_protocol(folder)
        filesystem.makedirs(folder, exist_ok=True)
        return cls(filesystem, folder)

    def put(self, name: str, description: dict[str, Any], maps: np.ndarray) -> None:
        """Write a tile, so that nobody sees half a file."""
        buffer = io.BytesIO()
        np.savez(buffer, description=json.dumps(description), maps=maps)
        if isinstance(self.filesystem, LocalFileSystem):
            partial = f"{self.folder}/{uuid.uuid4().hex}.partial"
            self.filesystem.pipe_file(partial, buffer.getvalue())
            os.replace(partial, self._path(name))  # fsspec's `mv` would read the path as a glob
        else:  # an object appears whole
            self.filesystem.pipe_file(self._path(name), buffer.getvalue())

    def description(self, name: str) -> dict[str, Any] | None:
        """None unless the tile is there, and whole."""
        try:
            arrays = self._read(name)
        except Exception:  # missing or damaged in any way: it will be fitted again
            return None
        return dict(json.loads(arrays["description"].item()))

    def maps(self, name: str) -> np.ndarray:
        return self._read(name)["maps"]

    def _read(self, name: str) -> dict[str, np.ndarray]:
        with np.load(io.BytesIO(self.filesystem.cat_file(self._path(name)))) as arrays:
            return {key: arrays[key] for key in ("description", "maps")}

    def _path(self, name: str) -> str:
        return f"{self.folder}/{name}.npz"
