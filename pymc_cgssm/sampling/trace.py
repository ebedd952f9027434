"""A trace that keeps a large fit small."""

from typing import Self

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cgssm._backend.copies import copy_for_chain
from pymc_cgssm._backend.tape import Function
from pymc_cgssm._backend.trace import ArrayTrace, Stats
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.sampling.engines.cached import Point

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
        self.stored = 0
        """The draws in the trace, which is fewer than `count` once that has been thinned."""

    def add(self, value: np.ndarray, every: int) -> None:
        if self.stored % every == 0:
            self.draws.append(value.astype(np.float32))
        self.count, self.stored = self.count + 1, self.stored + 1
        deviation = value - self.origin
        self.sum += deviation
        self.squares += deviation * deviation


class LeanTrace(ArrayTrace):
    """Stores states as float32 and regimes as int8, and only summaries of long per-series draws.

    Parameters
    ----------
    draws : int
        How many each chain will make after tuning, at least.
    start : dict
        Any point of the model.
    with_tuning : bool
        Whether to write the tuning draws. If not, their memory is never touched.
    with_transformed : bool
        Whether to store the transformed variables too.
    """

    def __init__(
        self, model: pm.Model, draws: int, start: Point, with_tuning: bool, with_transformed: bool
    ) -> None:
        variables = [rv for rv in model.unobserved_RVs if rv not in model.data_vars]
        tensors = model.replace_rvs_by_values(variables)
        self._dims = {rv.name: model.named_vars_to_dims.get(rv.name, ()) for rv in variables}
        for var in model.value_vars if with_transformed else ():
            if var.name not in self._dims:
                self._dims[var.name] = self._dims[model.values_to_rvs[var].name]
                variables, tensors = [*variables, var], [*tensors, var]
        self._inputs = [x.name for x in model.value_vars]
        named = {x.name: tensor for x, tensor in zip(variables, tensors, strict=True)}
        self._copied = {name: x.name for name, x in named.items() if x in model.value_vars}
        self._derived = [name for name in named if name not in self._copied]
        self._function = Function(model.value_vars, [named[name] for name in self._derived])

        self._series = {model.named_vars_to_dims[rv.name][-1] for rv in model.observed_RVs}
        compact, first = {"state": np.float32, "regime": np.int8}, self._values(start)
        kept = {
            x: np.asarray(first[x.name], compact.get(role_of(x) or "", x.dtype))
            for x in variables
            if first[x.name].size <= LONG or not self.is_per_series(x.name)
        }
        super().__init__(model, kept)
        self.summarised = [x.name for x in variables if x not in kept]
        self.bytes_per_draw = sum(value.nbytes for value in kept.values())
        self._every, self._with_tuning = max(1, draws // KEPT), with_tuning
        self._summaries: dict[str, dict[int, _Summary]] = {x: {} for x in self.summarised}

    def for_chain(self, chain: int, draws: int, sampler_vars: object) -> Self:
        trace = super().for_chain(chain, draws, sampler_vars)
        trace._function = copy_for_chain(self._function)  # threads must not share its registers
        return trace

    def is_per_series(self, name: str) -> bool:
        return not self._series.isdisjoint(self._dims[name])

    def _values(self, point: Point) -> Point:
        derived = self._function(*[point[name] for name in self._inputs])
        copied = {name: point[source] for name, source in self._copied.items()}
        return dict(zip(self._derived, derived, strict=True)) | copied

    def record(self, point: Point, sampler_stats: Stats = (), *, in_warmup: bool) -> None:
        for name, value in (
            self._values(point).items() if self._with_tuning or not in_warmup else ()
        ):
            if name in self.samples:
                self.samples[name][self.draw_idx] = value
            elif not in_warmup:
                chains = self._summaries[name]
                if self.chain not in chains:
                    chains[self.chain] = _Summary(value)
                chains[self.chain].add(value, self._every)
        self.finish_draw(sampler_stats)

    def halve(self) -> None:
        super().halve()
        for chains in self._summaries.values():
            summary = chains[self.chain]
            summary.draws, summary.stored = summary.draws[::2], self.draw_idx

    def per_series(self, posterior: xr.Dataset) -> xr.Dataset:
        """`<name>_mean` and `<name>_sd`, and `<name>` at a few of the posterior's draws."""
        group, draws = xr.Dataset(), posterior["draw"].values[:: self._every]
        stride = max(1, len(draws) // KEPT)
        for name, by_chain in self._summaries.items():
            chains = [by_chain[chain] for chain in sorted(self.kept_chains)]
            means = np.array([c.origin + c.sum / c.count for c in chains])
            within = np.mean([c.squares / c.count - (c.sum / c.count) ** 2 for c in chains], axis=0)
            dims = self._dims[name]
            group[f"{name}_mean"] = dims, means.mean(axis=0)
            group[f"{name}_sd"] = dims, np.sqrt(within.clip(min=0) + means.var(axis=0))
            group[name] = (
                ("chain", "draw", *dims),
                np.array([c.draws[: len(draws) : stride] for c in chains]),
            )
            labels = {dim: np.asarray(self.model.coords[dim]) for dim in dims}
            group = group.assign_coords(
                labels | {"chain": posterior["chain"].values, "draw": draws[::stride]}
            )
        return group
