"""A trace that keeps a large fit small."""

from typing import Self

import numpy as np
import pymc as pm

from pymc_cgssm._backend.copies import copy_for_chain
from pymc_cgssm._backend.tape import Function
from pymc_cgssm._backend.trace import ArrayTrace, Stats
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.sampling.engines.cached import Point

LONG = 500
"""A per-series variable with more entries than this is stored in single precision."""
SINGLE_RANGE = 1e-15, 1e15
"""Unless its values are beyond these, where their squares would leave that type's range."""


class LeanTrace(ArrayTrace):
    """Stores regimes as int8, and states and long per-series variables as float32.

    Parameters
    ----------
    start : dict
        Any point of the model.
    with_tuning : bool
        Whether to write the tuning draws. If not, their memory is never touched.
    with_transformed : bool
        Whether to store the transformed variables too.
    """

    def __init__(
        self, model: pm.Model, start: Point, with_tuning: bool, with_transformed: bool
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
        dtypes = {x.name: compact.get(role_of(x) or "", x.dtype) for x in variables}
        long = [name for name, x in first.items() if x.size > LONG and self.is_per_series(name)]
        dtypes |= {name: np.float32 for name in long if _suits_single(first[name])}
        kept = {x: np.asarray(first[x.name], dtypes[x.name]) for x in variables}
        super().__init__(model, kept)
        self.has_many_series, self._with_tuning = bool(long), with_tuning
        self.bytes_per_draw = sum(value.nbytes for value in kept.values())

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
        if self._with_tuning or not in_warmup:
            for name, value in self._values(point).items():
                self.samples[name][self.draw_idx] = value
        self.finish_draw(sampler_stats)


def _suits_single(values: np.ndarray) -> bool:
    sizes = np.abs(values[values != 0])
    is_in_range = (SINGLE_RANGE[0] < sizes) & (sizes < SINGLE_RANGE[1])
    return values.dtype.kind == "f" and bool(is_in_range.all())
