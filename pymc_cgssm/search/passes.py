"""What the search does to one block of the scene: tile by tile, each with a halo."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.progress import showing_progress, track
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.blocks import Block, Fields, within
from pymc_cgssm.search.errors import autocorrelation
from pymc_cgssm.search.group import Searched, SearchModel, fit_bands, search_group
from pymc_cgssm.search.neighbours import HALO
from pymc_cgssm.search.outlook import NOISE, outlook_fields
from pymc_cgssm.search.pixels import Group, row_means
from pymc_cgssm.search.shapes import STEP
from pymc_cgssm.search.table import Tables, tabulate
from pymc_cgssm.search.trend import wander_of

TILE_VALUES = 2**21
"""About the most values that are searched together."""
SCALARS = "mean", "sd", "scale", "model", "residual", "step_sd"
MISFIT = 0.2
"""A series is fitted badly if its errors have so much more autocorrelation than chance gives."""


class Done(NamedTuple):
    """The search of some pixels."""

    bands: Group
    fitted: Searched
    channels: Group
    searched: Searched

    @classmethod
    def of(cls, bands: Group, learned: SearchModel, threads: int) -> "Done":
        channels = learned.channels.of(bands, threads) if learned.channels else bands
        searched = search_group(channels, learned, threads)
        return cls(bands, fit_bands(bands, searched, learned, threads), channels, searched)


def field_shapes(learned: SearchModel) -> dict[str, tuple[int, ...]]:
    """The per-series fields of `search_block`, each with its shape without the series."""
    shapes = {"coefficients": learned.design.shape[1:], "noise": (2 + learned.waves.shape[1],)}
    shapes["channel"] = learned.series.channels, NOISE + learned.waves.shape[1]
    shapes |= {"correction": shapes["coefficients"]} if learned.channels else {}
    return {f"search_{key}": x for key, x in (shapes | dict.fromkeys(SCALARS, ())).items()}


def search_block(
    block: Block,
    learned: SearchModel,
    axes: Axes,
    observed: Ints,
    threads: int,
    done: Done | None = None,
) -> tuple[tuple[list[Tables], list[Ints]], Fields]:
    """The changes of the block's inner series, those that are fitted badly, and their fields.

    `observed` are the dates with data. Constant series have their value as mean, and an sd of 0.
    `done` is a search that need not be repeated, since its group is the whole scene.
    """
    batch, core = block.read(), within(block.place, block.inner or block.place)
    columns, numbers = np.full(block.size, -1), np.full(block.shape, -1)
    columns[batch.kept] = np.arange(len(batch.kept))
    numbers[core] = np.arange(size := numbers[core].size).reshape(numbers[core].shape)
    shapes = field_shapes(learned).items()
    fields = {key: np.full((*shape, size), np.nan, block.dtype) for key, shape in shapes}
    is_inside = (constant := numbers.ravel()[batch.constant]) >= 0
    fields["search_mean"][constant[is_inside]] = batch.constant_values[is_inside]
    fields["search_sd"][constant[is_inside]] = 0
    tables, misfits = [], []
    side = max(16, math.isqrt(TILE_VALUES // len(observed) // learned.series.channels))
    tiles = [(core, core)] if done else list(_tiles(core, side, axes))
    for tile, around in track(tiles, "Searching each series", len(tiles)):
        chosen, wanted = (
            x[x >= 0] for x in map(columns.reshape(block.shape).__getitem__, (around, tile))
        )
        if not len(wanted):
            continue
        if (search := done) is None:
            cells = np.ix_(observed, chosen)
            weights = None if batch.weights is None else batch.weights[cells]
            group = Group.of(batch.values[cells], weights, batch.index[chosen], axes)
            with showing_progress(False):
                search = Done.of(group, learned, threads)
        group, searched = search[:2]
        found, is_wanted = searched.series, np.isin(group.places, batch.index[wanted])
        wanted = np.searchsorted(batch.index, group.places[is_wanted])
        errors = wander_of(found, learned.series).errors(found.residual, searched.weights)
        misfits.append(group.places[is_wanted & (autocorrelation(errors) > MISFIT)])
        tables.append(tabulate(group, searched, learned, observed, is_wanted, threads))
        for key, x in (
            _fields(group, searched, learned) | outlook_fields(*search, learned)
        ).items():
            fields[f"search_{key}"][..., numbers.ravel()[batch.kept[wanted]]] = x[..., is_wanted]
    return (tables, misfits), fields


def _fields(group: Group, searched: Searched, learned: SearchModel) -> dict[str, Floats]:
    found, nu, seen = searched.series, learned.series.freedom, group.weights > 0
    model, coefficients = found.noise.argmax(axis=1), found.coefficients.T.copy()
    coefficients[0] += group.mean
    precision = np.exp(row_means(np.log(np.where(seen, searched.weights, np.nan))))
    coverage = seen.mean(axis=1).clip(min=1e-9)
    information = np.exp(learned.models[0].log_information[STEP, model]) * coverage
    squares = row_means(found.residual**2 * searched.weights) * group.mean_weight
    return {
        "coefficients": coefficients,
        "noise": searched.noise.T,
        "mean": group.mean,
        "sd": group.sd,
        "scale": found.scale,
        "model": model,
        "residual": np.sqrt(squares),
        "step_sd": found.scale * np.sqrt((nu + 3) / (nu + 1) / information / precision),
    }


def _tiles(
    core: tuple[slice, ...], side: int, axes: Axes
) -> Iterator[tuple[tuple[slice, ...], ...]]:
    """Cut a box into tiles. Yields each, and the same with the pixels that have a say in it."""
    room, cuts = side * side, []
    for axis in sorted(range(len(core)), key=lambda i: (i not in axes.map, -i)):
        part, halo = core[axis], HALO * (axis in axes.map)
        size = part.stop if axis == axes.band else side if halo else room
        count = -(-(part.stop - part.start) // size)
        room = room if axis == axes.band else max(room * count // (part.stop - part.start), 1)
        ends = np.linspace(part.start, part.stop, count + 1).round().astype(int).tolist()
        pairs = [
            (slice(a, b), slice(max(a - halo, 0), b + halo)) for a, b in itertools.pairwise(ends)
        ]
        cuts.append((axis, pairs))
    for tile in itertools.product(*(pairs for _, pairs in sorted(cuts))):
        yield tuple(zip(*tile, strict=True))
