"""What the second stage's two passes do to one block: take a sample, and search every series."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.data.blocks import Block, Fields, within
from pymc_cgssm.observation.own.changes import Changes
from pymc_cgssm.observation.own.find import Group, Learned, find
from pymc_cgssm.observation.own.neighbours import HALO
from pymc_cgssm.observation.own.priors import STEP
from pymc_cgssm.observation.own.shared import with_pattern_errors
from pymc_cgssm.observation.own.table import Rows
from pymc_cgssm.observation.own.variance import noise_changes

SAMPLE_SIDE = 8
"""An image is sampled in squares of so many pixels a side."""
TILE_VALUES = 2**21
"""About the most values that are searched together."""


class Sample(NamedTuple):
    """Some series (n, p), with their flat indices in the scene. The lists add up over blocks."""

    places: list[Ints]
    values: list[np.ndarray]
    weights: list[np.ndarray]

    def joined(self) -> tuple[np.ndarray, np.ndarray | None, Ints]:
        """The values, weights and indices, in order of index."""
        order = np.argsort(index := np.concatenate(self.places))
        weights = np.hstack(self.weights)[:, order] if self.weights else None
        return np.hstack(self.values)[:, order], weights, index[order]


def sample(block: Block, share: float) -> Sample:
    """The block's part in an evenly spread sample of the scene, which no chunking changes."""
    found = Sample([], [], [])
    for batch in block.batches():
        *leading, row, column = np.unravel_index(batch.index, (1, *block.scene))
        square, side = column, SAMPLE_SIDE
        if len(block.scene) > 1:
            grid = 1, *block.scene[:-2], *(-(-size // side) for size in block.scene[-2:])
            square = np.ravel_multi_index((*leading, row // side, column // side), grid)
        chosen = square * (np.sqrt(5) - 1) / 2 % 1 < share
        found.places.append(batch.index[chosen])
        found.values.append(batch.values[:, chosen])
        found.weights.extend([] if batch.weights is None else [batch.weights[:, chosen]])
    return found


def field_shapes(learned: Learned) -> dict[str, tuple[int, ...]]:
    """The per-series fields of `search`, each with its shape without the series."""
    scalars = "own_scale", "own_model", "own_residual", "own_step_sd"
    return {"own_coefficients": learned.design.shape[1:]} | dict.fromkeys(scalars, ())


def search(
    block: Block, learned: Learned, observed: Ints, removed: Changes, count: int, threads: int
) -> tuple[list[Rows], Fields]:
    """The changes of the block's inner series, and their fields.

    `observed` are the dates with data, and `removed` what was taken out of the `count` patterns.
    """
    batch, inner = block.read(), block.inner or block.place
    columns, numbers = np.full(block.size, -1), np.full(block.shape, -1)
    columns[batch.kept] = np.arange(len(batch.kept))
    core = within(block.place, inner)
    numbers[core] = np.arange(numbers[core].size).reshape(numbers[core].shape)
    fields = {
        key: np.full((*shape, numbers[core].size), np.nan, block.dtype)
        for key, shape in field_shapes(learned).items()
    }
    index, rows = batch.index, []
    side = max(16, math.isqrt(TILE_VALUES // len(observed)))
    for tile, around in _tiles(core, side):
        chosen, wanted = (
            x[x >= 0] for x in (columns.reshape(block.shape)[at] for at in (around, tile))
        )
        if not len(wanted):
            continue
        cells = np.ix_(observed, chosen)
        weights = None if batch.weights is None else batch.weights[cells]
        group = Group.of(batch.values[cells], weights, index[chosen], block.scene)
        found, is_wanted = find(group, learned, threads).series, np.isin(chosen, wanted)
        loadings = found.coefficients[:, found.coefficients.shape[1] - count :]
        changes = with_pattern_errors(
            found.changes[is_wanted[found.changes.series]], loadings, removed
        )
        changes = replace(changes, series=index[chosen][changes.series])
        # An image's pixels share the changes of their noise, and a table's series need not.
        noise = noise_changes(found, group.weights, is_wanted & (len(block.scene) < 2))
        noise["series"] = index[chosen][noise["series"]]
        rows.append(Rows.of(changes, noise, observed, learned.dates.span))
        model, nu = found.noise.argmax(axis=1), learned.series.freedom
        information = np.exp(learned.series_model.log_information[STEP, model]) * (
            group.weights > 0
        ).mean(axis=1)
        found.coefficients[:, 0] += group.mean
        values = {
            "own_coefficients": found.coefficients.T,
            "own_scale": found.scale,
            "own_model": model,
            "own_residual": np.sqrt(
                np.nanmean(found.residual**2 * group.weights, axis=1) * group.mean_weight
            ),
            "own_step_sd": found.scale * np.sqrt((nu + 3) / (nu + 1) / information),
        }
        for key, x in values.items():
            fields[key][..., numbers.ravel()[batch.kept[wanted]]] = x[..., is_wanted]
    return rows, fields


def _tiles(core: tuple[slice, ...], side: int) -> Iterator[tuple[tuple[slice, ...], ...]]:
    """Cut a box into tiles. Yields each, and the same with the pixels that have a say in it."""
    sizes = [side * side] if len(core) < 2 else [1] * (len(core) - 2) + [side, side]
    halos = [0] if len(core) < 2 else [0] * (len(core) - 2) + [HALO, HALO]
    axes = []
    for part, size, halo in zip(core, sizes, halos, strict=True):
        count = -(-(part.stop - part.start) // size)
        ends = np.linspace(part.start, part.stop, count + 1).round().astype(int).tolist()
        axes.append(
            [(slice(a, b), slice(max(a - halo, 0), b + halo)) for a, b in itertools.pairwise(ends)]
        )
    for pairs in itertools.product(*axes):
        yield tuple(zip(*pairs, strict=True))
