"""A trace that keeps a large fit small."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends.ndarray import NDArray

from pymc_cgssm._backend.tape import TAPE
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.sampling.engines.watch import Point

LONG = 500
"""A per-series variable with more entries than this is summarised."""
KEPT = 100
"""About how many draws of such a variable each chain keeps."""


class _Summary:
    """Running moments of one variable in one chain, and a few of its draws."""

    def __init__(self, first: np.ndarray) -> None:
        self.origin, self.count = first.copy(), 0
        self.sum, self.squares = np.zeros((2, *first.shape))
        self.draws: list[np.ndarray] = []

    def add(self, value: np.ndarray, every: int) -> None:
        if self.count % every == 0:
            self.draws.append(value.astype(np.float32))
        self.count += 1
        deviation = value - self.origin
        self.sum += deviation
        self.squares += deviation * deviation


class LeanTrace(NDArray):
    """Stores states as float32 and regimes as int8, and only summaries of long per-series draws.

    It does not write the tuning draws, whose memory is therefore never touched.
    """

    def __init__(
        self, *, model: pm.Model, draws: int = KEPT, start: Any = None, **parts: Any
    ) -> None:
        self._chosen: set[int] = set()
        if parts:  # PyMC slices a trace by building another from its parts
            super().__init__(model=model, **parts)
            return
        variables = [rv for rv in model.unobserved_RVs if rv not in model.data_vars]
        outputs = [x.copy() for x in model.replace_rvs_by_values(variables)]
        function = pytensor.function(
            [pytensor.In(x, borrow=True) for x in model.value_vars],
            [pytensor.Out(x, borrow=True) for x in outputs],
            mode=TAPE,
            on_unused_input="ignore",
            trust_input=True,
        )
        self._inputs = [x.name for x in model.value_vars]
        first = function(*(start[name] for name in self._inputs))
        self._all = [rv.name for rv in variables]
        self._dims = {name: model.named_vars_to_dims.get(name, ()) for name in self._all}
        series = {model.named_vars_to_dims[rv.name][-1] for rv in model.observed_RVs}
        compact = {"state": np.float32, "regime": np.int8}
        kept = {
            rv: value
            for rv, value in zip(variables, first, strict=True)
            if value.size <= LONG or series.isdisjoint(self._dims[rv.name])
        }
        super().__init__(
            model=model,
            vars=list(kept),
            fn=function,
            var_shapes={rv.name: value.shape for rv, value in kept.items()},
            var_dtypes={rv.name: compact.get(role_of(rv) or "", rv.dtype) for rv in kept},
        )
        self._every = max(1, draws // KEPT)
        # PyMC gives each chain a shallow copy of this object, so all of them write in here.
        self._summaries: dict[str, dict[int, _Summary]] = {}

    def _slice(self, idx: slice) -> NDArray:
        # After an interrupt PyMC slices only the chains that it keeps, and numbers them anew.
        self._chosen.add(self.chain)
        return super()._slice(idx)

    def setup(self, draws: int, chain: int, sampler_vars: Any = None) -> None:
        self.samples: dict[str, np.ndarray] = {}
        super().setup(draws, chain, sampler_vars)

    def record(self, point: Point, sampler_stats: Sequence[Any] = (), *, in_warmup: bool) -> None:
        if not in_warmup:
            values = self.fn(*(point[name] for name in self._inputs))
            for name, value in zip(self._all, values, strict=True):
                if name in self.samples:
                    self.samples[name][self.draw_idx] = value
                else:
                    chains = self._summaries.setdefault(name, {})
                    if self.chain not in chains:
                        chains[self.chain] = _Summary(value)
                    chains[self.chain].add(value, self._every)
        for store, stats in zip(self._stats, sampler_stats, strict=True):
            for key, value in stats.items():
                store[key][self.draw_idx] = value
        self.draw_idx += 1

    def per_series(self, posterior: xr.Dataset) -> xr.Dataset:
        """`<name>_mean` and `<name>_sd`, and `<name>` at a few of the posterior's draws."""
        group, draws = xr.Dataset(), posterior["draw"].values[:: self._every]
        for name, by_chain in self._summaries.items():
            chains = [by_chain[chain] for chain in sorted(self._chosen)]
            means = np.array([c.origin + c.sum / c.count for c in chains])
            within = np.mean([c.squares / c.count - (c.sum / c.count) ** 2 for c in chains], axis=0)
            dims = self._dims[name]
            group[f"{name}_mean"] = dims, means.mean(axis=0)
            group[f"{name}_sd"] = dims, np.sqrt(within.clip(min=0) + means.var(axis=0))
            group[name] = (
                ("chain", "draw", *dims),
                np.array([c.draws[: len(draws)] for c in chains]),
            )
            labels = {dim: np.asarray(self.model.coords[dim]) for dim in dims}
            group = group.assign_coords(
                labels | {"chain": posterior["chain"].values, "draw": draws}
            )
        return group
