"""From system matrices as users write them to tensors as the kernels take them."""

from collections.abc import Callable, Mapping

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

from pymc_cgssm.kernels.statespace.system import MISFIT
from pymc_cgssm.model.graphs import INTERPRETED, as_float, shape_of
from pymc_cgssm.model.statespace.choices import ByRegime, ByTime, Matrix, tabulate


def folded(x: TensorVariable) -> TensorVariable:
    """x as a constant, if it depends on nothing else."""
    if isinstance(x, Constant) or not all(isinstance(r, Constant) for r in graph_inputs([x])):
        return x
    return pt.constant(np.array(pytensor.function([], x, mode=INTERPRETED)(), order="C"))


def dated(value: Matrix, n: int, argument: str) -> TensorVariable:
    """A tensor of known shape whose first axis has the n dates if `by_time`, else length 1."""
    if isinstance(value, ByRegime):
        raise TypeError(f"`{argument}` cannot be given by_regime")
    x = as_float(value.values if isinstance(value, ByTime) else value, argument)
    shape = shape_of(x)
    x = x if x.type.shape == shape else pt.specify_shape(x, shape)
    if not isinstance(value, ByTime):
        return x[None]
    if shape[:1] != (n,):
        raise ValueError(
            f"by_time in `{argument}` needs a first axis of {n} dates, but has the shape {shape}"
        )
    return x


class SystemReader:
    """Turns arguments into tensors with the leading axes of `kernels.statespace.joint`.

    `counts` has the number of regimes of each regime variable.
    """

    def __init__(self, n: int, counts: Mapping[str, int]) -> None:
        self.n, self.counts = n, counts

    def vector(self, value: Matrix, argument: str, size: int, axis: str) -> TensorVariable:
        """(., ., size), from a vector or one value for all entries."""

        def read(x: TensorVariable) -> TensorVariable:
            if x.type.shape[1:] not in ((), (size,)):
                raise _misfit(argument, x, f"one value or ({axis},) = ({size},)")
            return x if x.ndim == 2 else x[:, None]

        return _stack(*self._choices(value, argument, read), (size,))

    def design(self, value: Matrix, p: int) -> TensorVariable:
        """(., ., p, m). It decides m. For one series it may be a vector, or with m = 1 a number."""

        def read(x: TensorVariable) -> TensorVariable:
            if p == 1 and x.ndim < 3:
                x = x[:, None] if x.ndim == 2 else x[:, None, None]
            if x.ndim != 3 or x.type.shape[1] != p or not x.type.shape[2]:
                raise _misfit("design", x, f"(series, state) with {p} series")
            return x

        table, choices = self._choices(value, "design", read)
        if len(sizes := {x.type.shape[2] for x in choices}) > 1:
            raise ValueError(f"`design` must have one number of states, but has {sorted(sizes)}")
        return _stack(table, choices, (p, *sizes))

    def transition(self, value: Matrix, m: int) -> TensorVariable:
        """(., ., m, m). For one state it may be a number."""

        def read(x: TensorVariable) -> TensorVariable:
            x = x[:, None, None] if m == 1 and x.ndim == 1 else x
            if x.type.shape[1:] != (m, m):
                raise _misfit("transition", x, f"(state, state) = ({m}, {m}), to match `design`")
            return x

        return _stack(*self._choices(value, "transition", read), (m, m))

    def covariance(
        self, value: Matrix, argument: str, size: int, axis: str, keep_diagonal: bool = False
    ) -> TensorVariable:
        """(., ., size, size), from a matrix, a diagonal or one variance for all entries.

        With `keep_diagonal` it is (., ., 1, size), unless some regime has a full matrix.
        """

        def read(x: TensorVariable) -> TensorVariable:
            if x.type.shape[1:] not in ((), (size,), (size, size)):
                wanted = f"one variance, a diagonal ({size},) or ({axis}, {axis}) = {(size, size)}"
                raise _misfit(argument, x, wanted)
            if isinstance(x := folded(x), Constant):
                _check_covariances(x.data, argument)
            return x[:, None] if x.ndim == 1 else x

        table, choices = self._choices(value, argument, read)
        if keep_diagonal and all(x.ndim == 2 for x in choices):
            return _stack(table, [x[:, None] for x in choices], (1, size))
        full = [x if x.ndim == 3 else x[:, None] * np.eye(size) for x in choices]
        return _stack(table, full, (size, size))

    def _choices(
        self, value: Matrix, argument: str, read: Callable[[TensorVariable], TensorVariable]
    ) -> tuple[tuple[int, ...], list[TensorVariable]]:
        table, choices = tabulate(value, self.counts, argument)
        if argument.startswith("init_") and any(isinstance(x, ByTime) for x in choices):
            raise TypeError(f"`{argument}` belongs to the first date alone; remove by_time")
        return table, [read(dated(choice, self.n, argument)) for choice in choices]


def _stack(
    table: tuple[int, ...], choices: list[TensorVariable], core: tuple[int, ...]
) -> TensorVariable:
    shape = (max(x.type.shape[0] for x in choices), *core)
    choices = [folded(x if x.type.shape == shape else pt.broadcast_to(x, shape)) for x in choices]
    X = pt.stack(choices) if len(choices) > 1 else choices[0][None]
    return folded(X if len(table) == 1 else X.reshape((*table, *shape)))


def _misfit(argument: str, x: TensorVariable, wanted: str) -> ValueError:
    return ValueError(
        f"`{argument}` must be {wanted}, but has the shape {x.type.shape[1:]}. "
        "Mark what varies with cg.by_time(array) or cg.by_regime(a, b, ...)"
    )


def _check_covariances(S: np.ndarray, argument: str) -> None:
    """S is (dates,), (dates, size) or (dates, size, size)."""
    variances = np.diagonal(S, axis1=1, axis2=2) if S.ndim == 3 else S
    if (variances < 0).any():
        raise ValueError(f"`{argument}` holds the variance {variances.min():g}; give 0 or more")
    if S.ndim == 3:
        sd = np.sqrt(variances)
        scale = sd[:, :, None] * sd[:, None, :]
        if (abs(S - S.swapaxes(1, 2)) > MISFIT * scale).any():
            raise ValueError(f"`{argument}` is not symmetric; give the covariance, not its root")
        smallest = np.linalg.eigvalsh(S / np.where(scale > 0, scale, 1.0)).min()
        if smallest < -MISFIT or S[scale == 0].any():
            raise ValueError(f"`{argument}` is not positive semidefinite; give a covariance")
