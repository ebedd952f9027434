"""PyMC's in-memory trace, for subclasses that write the draws themselves."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray
from pytensor.graph import Variable

Stats = Sequence[Mapping[str, object]]


class ArrayTrace(NDArray):
    """Holds arrays of the given shapes and dtypes, and compiles nothing.

    PyMC gives each chain a shallow copy of the trace, so attributes that `setup` does not replace
    are common to all chains.
    """

    def __init__(self, model: pm.Model, examples: Mapping[Variable, np.ndarray]) -> None:
        super().__init__(
            model=model,
            vars=list(examples),
            fn=NotImplemented,
            var_shapes={x.name: value.shape for x, value in examples.items()},
            var_dtypes={x.name: value.dtype for x, value in examples.items()},
        )
        self.kept_chains: set[int] = set()
        """Those in the result. After an interrupt PyMC drops some, and numbers the rest anew."""

    def setup(self, draws: int, chain: int, sampler_vars: object = None) -> None:
        self.samples: dict[str, np.ndarray] = {}
        self._stats: list[dict[str, np.ndarray]] = None  # type: ignore[assignment]
        super().setup(draws, chain, sampler_vars)

    def finish_draw(self, sampler_stats: Stats) -> None:
        """Write the steps' statistics beside the draw at `draw_idx`, and move on."""
        for store, stats in zip(self._stats, sampler_stats, strict=True):
            for key, value in stats.items():
                store[key][self.draw_idx] = value
        self.draw_idx += 1

    def _slice(self, idx: slice) -> NDArray:
        self.kept_chains.add(self.chain)
        plain = object.__new__(NDArray)
        plain.__dict__ = self.__dict__
        return plain._slice(idx)
