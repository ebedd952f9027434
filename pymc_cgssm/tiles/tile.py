"""Fit one tile: the task that a worker runs."""

import inspect
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_cgssm.data.blocks import Place
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cleaning import CellError
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.lazy.source import Source
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.reader import MIN_DATES, Counts, Reader, located
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.events.factors import CHANGES
from pymc_cgssm.events.rows import KINDS
from pymc_cgssm.events.timeline import Timeline
from pymc_cgssm.fit import fit
from pymc_cgssm.presets.request import Request
from pymc_cgssm.results.breaks import MEASURES, event_table
from pymc_cgssm.results.change import map_event
from pymc_cgssm.sampling.interrupted import is_interrupted
from pymc_cgssm.sampling.run import SAMPLING, check_sampling
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData, Record
from pymc_cgssm.tiles.fingerprint import CODE, fingerprint
from pymc_cgssm.tiles.store import TileStore

LAYERS = ("size", "sd", "probability", "kind", "event")
"""The maps of a tile. `event` counts from 0 within the tile."""
DATES = ("time", "earliest", "latest")
DATED_SDS = 3.0
"""A pixel is dated where its change is at least this many sd."""
MOST_DRAWS = 400
"""By default."""
RESERVED = ("cores", "step", "trace", "model", "mp_ctx", "var_names")
"""Arguments of `pm.sample` that cannot serve all tiles."""

# PyTensor's settings and Python's warning filters belong to the process, not to a thread.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of a tile. Its maps (layer, *pixels) are here, or in `file`, or nowhere."""

    place: Place
    status: str
    reason: str = ""
    warnings: str = ""
    events: list[Record] = field(default_factory=list)
    """Rows of `find_breaks` with dates as indices, `pixels`, and `peak` as a flat index."""
    resumed: bool = False
    maps: np.ndarray | None = None
    file: str | None = None

    @classmethod
    def failure(cls, place: Place, error: BaseException) -> "Outcome":
        return cls(place, "failed", f"{type(error).__name__}: {error}")


@dataclass(frozen=True, eq=False)
class Job:
    """All that the tiles have in common."""

    layout: Layout
    calendar: Calendar
    reader: Reader
    arguments: dict[str, Any]
    threshold: float
    seed: int
    digest: str
    store: TileStore | None

    @classmethod
    def of(
        cls,
        source: Source,
        arguments: Mapping[str, object],
        threshold: float,
        seed: int,
        store: object,
    ) -> "Job":
        """Check the settings here, where a mistake is an error and not a failure of every tile."""
        if not 0 < threshold <= 1:
            raise ValueError(f"`threshold` is a probability above 0, not {threshold}")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(
                f"`random_seed` must be a whole number from 0, so that a rerun agrees; not {seed!r}"
            )
        for name in sorted(set(RESERVED) & set(arguments)):
            raise ValueError(f"`{name}` cannot be given: each tile has its own model and one core")
        parameters = inspect.signature(fit).parameters.values()
        given = {x.name: x.default for x in parameters if x.default is not x.empty}
        given |= {"draws": min(SAMPLING["draws"], MOST_DRAWS), "chains": 2} | dict(arguments)
        if given["family"] is not None or given["exposure"] is not None:
            raise ValueError(
                "fit_tiles takes no counts. Use cg.fit, which reads them in chunks too"
            )
        if not isinstance(given["basis"], str):
            raise ValueError("`basis` must be a name, as an array cannot serve tiles of all shapes")
        Request._make(given[name] for name in Request._fields).check()
        check_sampling({key: given[key] for key in given.keys() - {x.name for x in parameters}})
        calendar, aligned = source.calendar, None
        if given["regressors"] is not None:
            aligned = align_regressors(given["regressors"], calendar, given["lags"])
        known = {key: x for key, x in given.items() if key not in ("family", "exposure")}
        settings = known | {"regressors": aligned}, threshold, int(seed), calendar.to_record()
        return cls(
            source.layout,
            calendar,
            source.reader,
            given,
            threshold,
            int(seed),
            fingerprint(tuple(source.layout.axes), *settings),
            None if store is None else TileStore.open(store),
        )

    def for_workers(self) -> "Job":
        """The same without the coordinates that have a value for every pixel of an image."""
        coords = {key: x for key, x in self.layout.coords.items() if x.ndim < 2}
        return replace(self, layout=replace(self.layout, coords=coords))


def fit_tile(
    job: Job,
    place: Place,
    inside: Place,
    stored: np.ndarray,
    weights: np.ndarray | None,
) -> Outcome:
    """Fit the tile that lies at `place` in the scene and `inside` a block, unless it is done."""
    try:
        if weights is not None:
            weights = np.broadcast_to(weights, stored.shape)[:, *inside]
        panel = _read(job, place, stored[:, *inside], weights)
        if job.store is None:
            description, maps = _describe(job, place, panel)
            return Outcome(place, **description, maps=maps)
        layout, corner = panel.layout, "_".join(str(part.start) for part in place)
        content = panel.values.T, panel.weights, layout.shape, layout.kept, layout.constant
        file = f"{corner}_{fingerprint(CODE, job.digest, *content)}"
        if done := job.store.description(file):
            return Outcome(place, **done, resumed=True, file=file)
        description, maps = _describe(job, place, panel)
        job.store.put(file, description, maps)
        return Outcome(place, **description, file=file)
    except CellError as error:
        return Outcome.failure(place, located(error, job.layout, job.calendar))
    except Exception as error:
        return Outcome.failure(place, error)


def _read(job: Job, place: Place, stored: np.ndarray, weights: np.ndarray | None) -> Panel:
    """The tile as a panel, whose notes are the warnings about its values."""
    batch = job.reader.block(place, stored, weights).read()
    layout = replace(job.layout, shape=stored.shape[1:], coords={}, name=None, attrs={})
    return Panel.of(batch, job.calendar, layout, tuple(Counts.of(batch).warnings(job.layout)))


def _describe(job: Job, place: Place, panel: Panel) -> tuple[Record, np.ndarray]:
    """The fields of the tile's `Outcome` that are stored, and its maps."""
    layout = panel.layout
    maps = np.full((len(LAYERS), layout.size), np.nan, np.float32)
    maps[:-1, layout.constant], maps[-1] = 0, -1
    shaped = maps.reshape(-1, *layout.shape)
    if not len(layout.kept):
        reason = "no pixel varies" if len(layout.constant) else "no pixel has data"
        return {"status": "empty", "reason": reason}, shaped
    if (dates := int((~np.isnan(panel.values)).any(axis=1).sum())) < MIN_DATES:
        return {"status": "empty", "reason": f"only {dates} dates have data"}, shaped

    maps[:-1, layout.kept] = 0
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        events = _map_events(job, _sample(job, place, panel), maps)
    said = dict.fromkeys([*panel.notes, *(str(warning.message) for warning in caught)])
    return {"status": "fitted", "warnings": " ".join(said), "events": events}, shaped


def _sample(job: Job, place: Place, panel: Panel) -> InferenceData:
    seed = np.random.SeedSequence(job.seed, spawn_key=[part.start for part in place])
    own: dict[str, Any] = {"random_seed": int(seed.generate_state(1)[0]), "cores": 1, "quiet": True}
    idata = fit(panel, **job.arguments | own, progressbar=False)
    if is_interrupted(idata):  # `fit` caught Ctrl-C, and returned what it had
        raise KeyboardInterrupt
    return idata


def _map_events(job: Job, idata: InferenceData, maps: np.ndarray) -> list[Record]:
    """Write each pixel's clearest event into the maps (layer, pixel), and list the events."""
    timeline, events, clearest = Timeline(Fitted(idata)), [], np.zeros(maps.shape[1])
    entries = timeline.listed(job.threshold, CHANGES)
    rows = event_table(timeline.fit, entries, CHANGES).to_dict("records")
    for number, (entry, row) in enumerate(zip(entries, rows, strict=True)):
        change = map_event(timeline, entry)
        layers = np.array([change[key].values.ravel() for key in LAYERS[:-2]])
        ratio = np.nan_to_num(np.abs(layers[0]) / np.maximum(layers[1], 1e-300))
        if entry.kind != "variance":  # which would cover every change in the mean
            is_best, clearest = ratio > clearest, np.maximum(ratio, clearest)
            maps[:-2, is_best], maps[-2, is_best] = layers[:, is_best], KINDS.index(entry.kind)
            maps[-1, is_best & (ratio >= DATED_SDS)] = number
        dates = dict(zip(DATES, (entry.date, *entry.interval), strict=True))
        pixels = timeline.fit.series.grid.pixels_of(np.flatnonzero(ratio >= DATED_SDS))
        found = {"pixels": len(np.unique(pixels)), "peak": int(ratio.argmax())}
        found["series_moved"] = timeline.series_moved(entry)
        measures = zip(MEASURES, (*entry.magnitudes(timeline.fit), entry.duration), strict=True)
        events.append(row | dates | found | {key: float(x) for key, x in measures})
    return events
