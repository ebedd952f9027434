"""Evaluate parts of a model at a point, again only when their inputs have changed."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.shared_data import stored_array
from pymc_cgssm._backend.tape import Function

Point = dict[str, np.ndarray]


class CachedFunction:
    """The values of some tensors, as functions of the point and of `pm.Data`.

    `version` goes up whenever they are worked out anew.
    """

    def __init__(self, tensors: Sequence[TensorVariable], model: pm.Model) -> None:
        tensors = model.replace_rvs_by_values(list(tensors)) if tensors else []
        # Data pass straight through, since a compiled function would copy them.
        self._direct = {i: x for i, x in enumerate(tensors) if _is_data(x)}
        roots = set(graph_inputs(tensors))
        inputs = [var for var in model.value_vars if var in roots]
        self.names = [var.name for var in inputs]
        self._dtypes = [var.dtype for var in inputs]
        self._shared = [x for x in roots if isinstance(x, SharedVariable)]
        outputs = [x for i, x in enumerate(tensors) if i not in self._direct]
        self._function = Function(inputs, outputs)
        self._seen: list[bytes] | None = None
        self._data: list[tuple[SharedVariable, np.ndarray]] = []
        self.values: list[np.ndarray] = []
        self.version = 0

    def __call__(self, point: Point) -> list[np.ndarray]:
        if not self._is_current(point):
            values = list(self._function(*self._inputs(point)))
            for index, x in self._direct.items():
                values.insert(index, x.data if isinstance(x, Constant) else stored_array(x))
            self.store(point, [np.asarray(value) for value in values])
        return self.values

    def store(self, point: Point, values: list[np.ndarray]) -> None:
        """Take these as the values at the point, from a caller that already knows them."""
        # PyMC's worker processes overwrite a point in place, whereas `set_data` swaps arrays.
        self._seen = self._contents(point)
        self._data = [(x, stored_array(x)) for x in self._shared]
        self.values = values
        self.version += 1

    def clear(self) -> None:
        self._seen = None

    def _is_current(self, point: Point) -> bool:
        if self._seen is None:
            return False
        for x, data in self._data:
            if stored_array(x) is not data:
                return False
        return self._contents(point) == self._seen

    def _contents(self, point: Point) -> list[bytes]:
        return [np.asarray(point[name]).tobytes() for name in self.names]

    def _inputs(self, point: Point) -> list[np.ndarray]:
        return list(map(np.asarray, map(point.__getitem__, self.names), self._dtypes))


def _is_data(x: TensorVariable) -> bool:
    return isinstance(x, Constant | SharedVariable)
