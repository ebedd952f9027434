"""Count the series, and take the sample that the season, the weather and the priors come from."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.blocks import Block, Blocks, add_up
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.reader import Counts
from pymc_cgssm.patterns.spikes import without_wild_values

SIZE = 2304, 8192
"""The sample is a hundredth of the pixels, within these bounds."""
SIDE = 8
"""An image is sampled in squares of so many pixels a side."""


class SceneSample(NamedTuple):
    """Some of the series, or all."""

    values: np.ndarray  # (n, p)
    weights: np.ndarray | None
    places: Ints
    """Their increasing flat indices in the scene."""
    counts: Counts
    """Those of the whole scene."""

    @classmethod
    def of(cls, blocks: Blocks) -> "SceneSample":
        """It is evenly spread, and no chunking changes it."""
        counts = blocks.sum("Counting the series  ", _count)
        if not isinstance(blocks, Panel):  # which was checked when it was read
            for text in counts.warnings(blocks.layout):
                warnings.warn(text, DataWarning, stacklevel=5)
            counts.check(blocks.layout)
        pixels = counts.series / (axes := blocks.layout.axes).bands
        share = float(np.clip(pixels / 100, *SIZE)) / pixels
        index, values, weights = blocks.sum(
            "Taking a sample      ", partial(_take, axes=axes, share=share)
        )
        order = np.argsort(places := np.concatenate(index))
        given = np.hstack(weights)[:, order] if weights else None
        tame = without_wild_values(np.hstack(values)[:, order].T.astype(float, order="C")).T
        return cls(tame, given, places[order], counts)

    @property
    def observed(self) -> Ints:
        """The dates on which any series of the scene has a value."""
        return np.flatnonzero(self.counts.seen)


def _count(block: Block) -> Counts:
    return add_up(map(Counts.of, block.batches()))


def _take(block: Block, axes: Axes, share: float) -> tuple[list[np.ndarray], ...]:
    index, values, weights = [], [], []
    for batch in block.batches():
        square, shape = axes.split(batch.index)[0], axes.pixel_shape
        if axes.map:
            *leading, row, column = np.unravel_index(square, shape)
            grid = *shape[:-2], *(-(-size // SIDE) for size in shape[-2:])
            square = np.ravel_multi_index((*leading, row // SIDE, column // SIDE), grid)
        chosen = square * (np.sqrt(5) - 1) / 2 % 1 < share
        index.append(batch.index[chosen])
        values.append(batch.values[:, chosen])
        weights += [] if batch.weights is None else [batch.weights[:, chosen]]
    return index, values, weights
