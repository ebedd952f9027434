"""Several independent regime variables, seen as the one that the kernels take.

A matrix has one leading axis for each variable and then one for the date, each of length 1 unless
the matrix varies over it. Some variables are *free*, and are merged into one regime that counts
through their combinations. The others follow given paths, which makes their matrices vary by date.
So one variable is redrawn at a time, at a cost that does not depend on the others' sizes.

Merging only indexes and multiplies, so it serves arrays and PyTensor's tensors alike.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement

Array: TypeAlias = Any
"""A NumPy array, or a tensor of known shape."""
MOST_MERGED = 12
"""Where merging variables is a gain but not a need, it stops at this many combinations."""


class System(NamedTuple):
    """All the matrices of a model."""

    dynamics: Dynamics
    measurement: Measurement
    laws: Mapping[int, tuple[Floats, Floats]]
    """By the place of a regime variable, its `first` and `table` of `chain.walk`."""


def plain(x: np.ndarray) -> Floats:
    """The one array type that the kernels are compiled for."""
    return np.require(x, np.float64, ["C", "W"])


def _shape(X: Array) -> tuple[int, ...]:
    return X.shape if isinstance(X, np.ndarray) else X.type.shape


class Joint(NamedTuple):
    """Which of the regime variables are free."""

    counts: tuple[int, ...]
    """The number of regimes of each variable."""
    free: tuple[int, ...]

    @classmethod
    def first(cls, counts: Sequence[int]) -> "Joint":
        """The first variable, if there is one: its matrices need no copy for each date."""
        return cls(tuple(counts), (0,) if counts else ())

    @classmethod
    def within(cls, counts: Sequence[int], among: Sequence[int], most: int) -> "Joint":
        """The first of some variables, and later ones while there are at most `most` regimes."""
        free: list[int] = []
        for j in among:
            if not free or math.prod(counts[i] for i in (*free, j)) <= most:
                free.append(j)
        return cls(tuple(counts), tuple(free))

    @property
    def size(self) -> int:
        """The number of merged regimes."""
        return math.prod(self.counts[j] for j in self.free)

    @property
    def digits(self) -> dict[int, Ints]:
        """For each free variable, its value in each merged regime."""
        values = np.indices([self.counts[j] for j in self.free])
        return dict(zip(self.free, values.reshape(len(self.free), self.size), strict=True))

    def matrix(self, X: Array, paths: Sequence[Array]) -> Array:
        """X with the leading axes (merged regime or 1, date or 1), given paths (n,) for all."""
        shape, count = _shape(X), len(self.counts)
        used = [j for j in range(count) if shape[j] > 1]
        if tuple(used) in ((), self.free):
            return X if count == 1 else X.reshape((math.prod(shape[:count]), *shape[count:]))
        index: list[Array] = [np.zeros((1, 1), np.int64)] * count
        for j in used:
            index[j] = self.digits[j][:, None] if j in self.free else paths[j][None]
        return X[(*index, np.arange(shape[count])[None])]

    def dynamics(self, dynamics: Dynamics, paths: Sequence[Array]) -> Dynamics:
        first = [path[:1] for path in paths]
        steps = [self.matrix(X, paths) for X in dynamics[:3]]
        return Dynamics(*steps, *(self.matrix(X, first) for X in dynamics[3:]))

    def measurement(self, measurement: Measurement, paths: Sequence[Array]) -> Measurement:
        return Measurement(*(self.matrix(X, paths) for X in measurement))

    def prior(self, laws: Mapping[int, tuple[Array, Array]]) -> tuple[Array, Array]:
        """The `first` and `table` of `chain.walk` for the merged regime, from each variable's."""
        if len(self.free) == 1:
            return laws[self.free[0]]
        first, table = np.ones(1), np.ones((1, 1, 1))
        for j, digit in self.digits.items():
            own_first, own_table = laws[j]
            own_table = own_table[digit] if _shape(own_table)[0] > 1 else own_table
            first, table = own_first[digit] * first, own_table[:, :, digit] * table
        return first, table

    def log_prior(self, laws: Mapping[int, tuple[Floats, Floats]]) -> list[Floats]:
        """The logarithms of `prior`, for the kernels."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return [np.log(plain(law)) for law in self.prior(laws)]

    def arrays(
        self, system: System, paths: Sequence[Ints]
    ) -> tuple[Dynamics, Measurement, Floats, Floats]:
        """The dynamics, the measurement and the `log_prior`, for the kernels."""
        dynamics = Dynamics(*map(plain, self.dynamics(system.dynamics, paths)))
        measurement = Measurement(*map(plain, self.measurement(system.measurement, paths)))
        log_first, log_table = self.log_prior(system.laws)
        return dynamics, measurement, log_first, log_table

    def merge(self, paths: Sequence[Ints], n: int) -> Ints:
        """The path of the merged regime."""
        merged = np.zeros(n, np.int64)
        for j in self.free:
            merged = merged * self.counts[j] + paths[j]
        return merged
