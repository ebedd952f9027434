"""A saved monitor (docs/format.md): a Zarr group that names the one of its states that is whole.

A save writes a new state beside the old one, and then replaces the group's one file. So a save
that is killed leaves the old state. Only what that file names is ever removed.
"""

import json
import os
import re
import shutil
import uuid
from contextlib import suppress
from pathlib import Path as Folder
from typing import Any

import numpy as np

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.labels import index_from_record, index_to_record
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.lazy import require
from pymc_cgssm.kernels.monitor.state import END
from pymc_cgssm.monitor.alerts import Learned
from pymc_cgssm.monitor.blocks import Cuts, InZarr, Path
from pymc_cgssm.monitor.history import History
from pymc_cgssm.monitor.scene import Scene
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.search.clouds import Clouds

MONITOR_FORMAT = 1
KEY, ROOT = "cgssm_monitor", "zarr.json"
STATE, DRAFT = re.compile(r"state-[0-9a-f]{32}"), re.compile(r"cgssm-monitor-[0-9a-f]{32}\.tmp")
TABLES = "sampled", "sample", "watched", "confirmed", "alerts", "suspected", "positions"
ARRAYS = re.compile("|".join([*TABLES, "pixels", "scores", "errors", r"layout_\w+"]))


def save(path: Path, setup: Setup, history: History) -> History:
    """Returns the history to go on with, whose pixels may now be the saved ones."""
    require("zarr", "Saving a monitor")
    import zarr

    folder, name = Folder(path).absolute(), f"state-{uuid.uuid4().hex}"
    root = _claim(folder)
    stale = [x for x in (root["state"], *root["unfinished"]) if x]
    _write_root(folder, root | {"unfinished": [*root["unfinished"], name]})
    layout, coords = setup.layout.to_record()
    scene, learned = history.scene, history.learned
    record = {
        "setup": setup.record,
        "calendar": setup.calendar.to_record(),
        "layout": layout,
        "labels": index_to_record(history.labels),
        "digest": history.digest,
        "clouds": [scene.clouds.values, scene.clouds.moments.tolist()],
        "swing": scene.swing,
        "learned": [np.asarray(x).tolist() for x in learned],
        "is_lazy": isinstance(history.pixels, InZarr),
    }
    group = zarr.create_group(folder / name, attributes=record)
    arrays = {key: getattr(history, key) for key in TABLES}
    arrays |= {f"layout_{key}": x for key, x in coords.items()}
    for key, values in (arrays | {"scores": scene.scores, "errors": scene.errors}).items():
        chunks = (min(max(len(values), 1), 2**16), *values.shape[1:])
        group.create_array(key, shape=values.shape, dtype=values.dtype, chunks=chunks)[:] = values
    pixels = history.pixels.write(str(folder / name / "pixels"), int(setup.form.at[END]))
    _write_root(folder, {"version": MONITOR_FORMAT, "state": name, "unfinished": stale})
    for old in stale:
        _remove(folder / old)
    _write_root(folder, {"version": MONITOR_FORMAT, "state": name, "unfinished": []})
    return history._replace(pixels=pixels)


def load(path: Path, scratch: Path | None) -> tuple[Setup, History]:
    require("zarr", "Opening a monitor")
    import zarr

    if not (folder := Folder(path).absolute()).exists():
        raise FileNotFoundError(f"There is no monitor at {path}.")
    if (root := _read_root(folder)) is None:
        raise ValueError(f"{path} is not a saved monitor. To start one, pass a fit to cg.Monitor.")
    if not root["state"]:
        raise ValueError(f"The first save to {path} did not finish. Start the monitor again.")
    group = zarr.open_group(folder / root["state"], mode="r")
    record: dict[str, Any] = dict(group.attrs)
    arrays = {key: np.asarray(x[:]) for key, x in group.arrays() if key != "pixels"}
    coords = {key.removeprefix("layout_"): x for key, x in arrays.items()}
    layout = Layout.from_record(record["layout"], coords)
    setup = Setup(Calendar.from_record(record["calendar"]), layout, record["setup"])
    stored = str(folder / root["state"] / "pixels")
    pixels = InZarr(Cuts(setup.pixels.shape), int(setup.form.at[END]), scratch, stored)
    clouds = Clouds(record["clouds"][0], np.array(record["clouds"][1]))
    changes, steps, sizes, moments = record["learned"]
    return setup, History(
        pixels=pixels if record["is_lazy"] else pixels.loaded(),
        scene=Scene(arrays["scores"], arrays["errors"], clouds, record["swing"]),
        learned=Learned(changes, steps, np.array(sizes), np.array(moments)),
        labels=index_from_record(record["labels"]),
        digest=record["digest"],
        **{key: arrays[key] for key in TABLES},
    )


def _read_root(folder: Folder) -> dict[str, Any] | None:
    """None unless the folder is a monitor's."""
    try:
        root = json.loads((folder / ROOT).read_text(encoding="utf-8"))["attributes"][KEY]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if root["version"] > MONITOR_FORMAT:
        raise ValueError(
            f"The monitor at {folder} has format version {root['version']}, and this pymc_cgssm "
            f"reads up to {MONITOR_FORMAT}. Upgrade pymc_cgssm."
        )
    if not all(STATE.fullmatch(x) for x in (root["state"], *root["unfinished"]) if x):
        raise ValueError(f"The file {folder / ROOT} is damaged: it names no state of a monitor.")
    return dict(root)


def _claim(folder: Folder) -> dict[str, Any]:
    if (root := _read_root(folder)) is not None:
        return root
    is_free = folder.is_dir() and all(DRAFT.fullmatch(x.name) for x in folder.iterdir())
    if folder.exists() and not is_free:
        raise FileExistsError(
            f"{folder} holds something that is not a monitor, and was left as it is. Save to a "
            "new or empty folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    return {"version": MONITOR_FORMAT, "state": None, "unfinished": []}


def _write_root(folder: Folder, root: dict[str, Any]) -> None:
    draft = folder / f"cgssm-monitor-{uuid.uuid4().hex}.tmp"
    with draft.open("w", encoding="utf-8") as file:
        json.dump({"zarr_format": 3, "node_type": "group", "attributes": {KEY: root}}, file)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(folder / ROOT)


def _remove(state: Folder) -> None:
    """Remove a state's arrays. Anything else in its folder stays."""
    if state.is_dir() and not state.is_symlink():
        for entry in state.iterdir():
            if ARRAYS.fullmatch(entry.name) and entry.is_dir() and not entry.is_symlink():
                shutil.rmtree(entry)
        (state / ROOT).unlink(missing_ok=True)
        with suppress(OSError):
            state.rmdir()
