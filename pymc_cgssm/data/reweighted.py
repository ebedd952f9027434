"""The same data with other weights, whether they are in memory or read block by block."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from pymc_cgssm.data.blocks import Batch, Block, Blocks, Fields
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.reader import Counts

T = TypeVar("T")
Rule = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""From some series' values (n, p) and weights to their new weights, which are 0 in gaps."""


def reweighted(blocks: Blocks, rule: Rule) -> Blocks:
    """The data with the weights of a rule."""
    if isinstance(blocks, Panel):
        return replace(blocks, weights=rule(blocks.values, blocks.weights))
    return WeightedBlocks(blocks, rule)


@dataclass(frozen=True, eq=False)
class WeightedBlocks:
    """`Blocks` whose values get new weights as they are read."""

    blocks: Blocks
    rule: Rule

    @property
    def calendar(self) -> Calendar:
        return self.blocks.calendar

    @property
    def layout(self) -> Layout:
        return self.blocks.layout

    def sum(self, label: str, function: Callable[[Block], T]) -> T:
        return self.blocks.sum(label, partial(_weighted, function, self.rule))

    def map(
        self,
        label: str,
        function: Callable[[Block], tuple[T, Fields]],
        leading: Mapping[str, tuple[int, ...]],
        halo: int = 0,
    ) -> tuple[T, xr.Dataset]:
        return self.blocks.map(label, partial(_weighted, function, self.rule), leading, halo)

    def notes_on(self, counts: Counts) -> tuple[str, ...]:
        return self.blocks.notes_on(counts)


def _weighted(function: Callable[[Block], T], rule: Rule, block: Block) -> T:
    def weigh(batch: Batch) -> Batch:
        return replace(batch, weights=rule(batch.values, batch.weights), _results={})

    return function(block._replace(batches=lambda: map(weigh, block.batches())))
