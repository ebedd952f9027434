"""PyMC's in-memory trace, for subclasses that write the draws themselves."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace, _choose_chains
from pymc.backends.ndarray import NDArray
from pymc.util import drop_warning_stat
from pytensor.graph import Variable

from pymc_cgssm._backend.compat import InferenceData

Stats = Sequence[Mapping[str, object]]


class ArrayTrace(NDArray):
    """Holds arrays of the given shapes and dtypes, and compiles nothing.

    PyMC gives each chain a shallow copy of the trace, so attributes that `setup` does not replace
    are common to all chains.
    """

    draw_idx: int

    def __init__(self, model: pm.Model, examples: Mapping[Variable, np.ndarray]) -> None:
        super().__init__(
            model=model,
            vars=list(examples),
            fn=NotImplemented,
            var_shapes={x.name: value.shape for x, value in examples.items()},
            var_dtypes={x.name: value.dtype for x, value in examples.items()},
        )

    def setup(self, draws: int, chain: int, sampler_vars: object = None) -> None:
        self.samples: dict[str, np.ndarray] = {}
        self._stats: list[dict[str, np.ndarray]] = None  # type: ignore[assignment]
        super().setup(draws, chain, sampler_vars)

    def for_chain(self, chain: int, draws: int, sampler_vars: object) -> Self:
        """An empty trace with room for so many draws."""
        trace = copy(self)
        trace.setup(draws, chain, sampler_vars)
        return trace

    def halve(self) -> None:
        """Drop every second draw."""
        length, self.draw_idx = self.draw_idx, -(-self.draw_idx // 2)
        for store in self.samples, *self._stats:
            for values in store.values():
                for index in range(self.draw_idx):  # a slice would be copied whole first
                    values[index] = values[:length][2 * index]

    def finish_draw(self, sampler_stats: Stats) -> None:
        """Write the steps' statistics beside the draw at `draw_idx`, and move on."""
        for store, stats in zip(self._stats, sampler_stats, strict=True):
            for key, value in stats.items():
                store[key][self.draw_idx] = value
        self.draw_idx += 1

    def _slice(self, idx: slice) -> NDArray:
        plain = object.__new__(NDArray)
        plain.__dict__ = self.__dict__
        return plain._slice(idx)


def to_inference_data(
    traces: Sequence[ArrayTrace], tune: int, seconds: float, **options: object
) -> InferenceData:
    """What `pm.sample` would return for traces that hold no tuning draws."""
    if not any(map(len, traces)):
        raise KeyboardInterrupt
    kept, length = _choose_chains(traces, 0)
    draws = MultiTrace(kept)[:length]
    draws.report._n_tune, draws.report._n_draws, draws.report._t_sampling = tune, length, seconds
    keeps_warnings = options.pop("keep_warning_stat", False)
    idata = pm.to_inference_data(draws, model=traces[0].model, **options)
    return idata if keeps_warnings else drop_warning_stat(idata)
