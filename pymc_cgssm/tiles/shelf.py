"""Finished tiles on disk. A file's name holds the digest of all that went into it."""

import io
import json
import uuid
from dataclasses import dataclass
from typing import Any

import fsspec
import numpy as np


@dataclass(frozen=True)
class Shelf:
    """A folder of `.npz` files, each with one tile's maps and its description."""

    filesystem: Any
    folder: str

    @classmethod
    def open(cls, store: Any) -> "Shelf":
        """Make the folder if need be. A relative path is fixed now, as workers may be elsewhere."""
        filesystem, folder = fsspec.url_to_fs(str(store))
        filesystem.makedirs(folder, exist_ok=True)
        return cls(filesystem, folder)

    def put(self, name: str, description: dict[str, Any], maps: np.ndarray) -> None:
        """Write under another name first, so that no interruption leaves half a file."""
        buffer, partial = io.BytesIO(), f"{self.folder}/{uuid.uuid4().hex}.partial"
        np.savez(buffer, description=json.dumps(description), maps=maps)
        self.filesystem.pipe_file(partial, buffer.getvalue())
        self.filesystem.mv(partial, self._path(name))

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
