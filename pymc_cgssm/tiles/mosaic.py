"""Put the outcomes of the tiles together: one table of events, one set of maps."""

import warnings
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.events.rows import KINDS
from pymc_cgssm.results.breaks import MEASURES
from pymc_cgssm.tiles.store import TileStore
from pymc_cgssm.tiles.tile import DATES, LAYERS, Job, Outcome

NUMBERS = ("probability", "size", "size_lower", "size_upper")


def assemble(
    job: Job, outcomes: list[Outcome], shape: tuple[int, ...]
) -> tuple[pd.DataFrame, xr.Dataset, pd.DataFrame]:
    """The events, maps and tiles of a `TiledFit`. Warns of tiles that failed or are doubtful."""
    tiles = _tile_table(job, outcomes)
    for column, what in (("reason", "failed"), ("warnings", "came with warnings")):
        texts = tiles[column][(tiles[column] != "") & (tiles["status"] != "empty")]
        if len(texts):
            warnings.warn(
                f"{len(texts)} of {len(tiles)} tiles {what}; see `.tiles[{column!r}]`. "
                f"Tile {texts.index[0]}: {texts.iloc[0]}",
                stacklevel=3,
            )
    return _event_table(job, outcomes), _maps(job, outcomes, shape), tiles


def _tile_table(job: Job, outcomes: list[Outcome]) -> pd.DataFrame:
    rows = [
        {
            f"{dim}_{end}": getattr(part, end)
            for dim, part in zip(job.layout.dims, outcome.place, strict=True)
            for end in ("start", "stop")
        }
        | {key: getattr(outcome, key) for key in ("status", "reason", "warnings", "resumed")}
        for outcome in outcomes
    ]
    return pd.DataFrame(rows).rename_axis("tile")


def _event_table(job: Job, outcomes: list[Outcome]) -> pd.DataFrame:
    found = [(tile, event) for tile, outcome in enumerate(outcomes) for event in outcome.events]

    def column(key: str, dtype: type) -> np.ndarray:
        return np.array([event[key] for _, event in found], dtype)

    table: dict[str, Any] = {"tile": np.array([tile for tile, _ in found], int)}
    table |= {key: job.calendar.labels[column(key, int)] for key in DATES}
    table["kind"] = pd.Series(column("kind", str), dtype=str)
    table |= {key: column(key, float) for key in NUMBERS} | {"pixels": column("pixels", int)}
    peaks = [_peak(outcomes[tile], event["peak"]) for tile, event in found]
    layout = job.layout
    for dim, index in zip(
        layout.dims, np.array(peaks, int).reshape(-1, len(layout.dims)).T, strict=True
    ):
        table[f"peak_{dim}"] = layout.coords[dim].values[index] if dim in layout.coords else index
    table["series_moved"] = column("series_moved", int)
    table |= {key: column(key, float) for key in MEASURES}
    return pd.DataFrame(table).rename_axis("event")


def _shape(outcome: Outcome) -> list[int]:
    return [part.stop - part.start for part in outcome.place]


def _peak(outcome: Outcome, flat: int) -> np.ndarray:
    return np.add([part.start for part in outcome.place], np.unravel_index(flat, _shape(outcome)))


@dataclass(frozen=True)
class _Layers:
    """Reads a tile's maps, with its events numbered as in the whole table."""

    store: TileStore | None
    outcome: Outcome
    first_event: int

    def __call__(self) -> np.ndarray:
        outcome = self.outcome
        if self.store is not None and outcome.file is not None:
            maps = self.store.maps(outcome.file)
        elif outcome.maps is not None:
            maps = outcome.maps.copy()
        else:
            maps = np.full((len(LAYERS), *_shape(outcome)), np.nan, np.float32)
        maps[-1] = np.where(maps[-1] >= 0, maps[-1] + self.first_event, -1)
        return maps


def _maps(job: Job, outcomes: list[Outcome], shape: tuple[int, ...]) -> xr.Dataset:
    layout, firsts = job.layout, np.cumsum([0, *(len(outcome.events) for outcome in outcomes)])
    tiles = [_Layers(job.store, *pair) for pair in zip(outcomes, firsts, strict=False)]
    dates = job.calendar.coordinate[[e["time"] for outcome in outcomes for e in outcome.events]]
    dates = np.append(dates, np.array("NaT", dates.dtype) if dates.dtype.kind == "M" else np.nan)
    whole: Any
    if job.store is None:
        whole = np.empty((len(LAYERS), *layout.shape), np.float32)
        for tile in tiles:
            whole[:, *tile.outcome.place] = tile()
        event = whole[-1].astype(np.int32)
        date = dates[event]
    else:
        chunks = da.core.normalize_chunks((-1, *shape), (len(LAYERS), *layout.shape))
        name = "tiles-" + da.core.tokenize(job.store.folder, [x.file for x in outcomes], chunks)
        indices = np.ndindex(*map(len, chunks))
        graph = {(name, *index): (tile,) for index, tile in zip(indices, tiles, strict=True)}
        whole = da.Array(graph, name, chunks, np.float32)
        event = whole[-1].astype(np.int32)
        date = event.map_blocks(dates.take, meta=dates[:0].reshape((0,) * event.ndim))

    maps = layout.label({"date": date, **dict(zip(LAYERS, whole, strict=True)), "event": event})
    for key in set(maps) - {"size", "sd"}:
        maps[key].attrs.pop("units", None)
    maps["kind"].attrs.update(flag_values=list(range(len(KINDS))), flag_meanings=" ".join(KINDS))
    return maps
