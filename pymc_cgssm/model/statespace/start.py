"""The law of the first state: given, stationary or diffuse."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.statespace.choices import Matrix
from pymc_cgssm.model.statespace.matrices import SystemReader, folded
from pymc_cgssm.model.statespace.ops import Stationary

DIFFUSE = 1e6
"""A diffuse state's variance, as a multiple of the mean square of the data."""
FARTHEST = 1e7
"""Beyond this ratio of that mean square to the data's squared changes, rounding would show."""


def first_state(
    read: SystemReader,
    steps: Sequence[TensorVariable],
    H: TensorVariable,
    y: np.ndarray | TensorVariable | None,
    init: str | Sequence[str] | None,
    init_mean: Matrix | None,
    init_cov: Matrix | None,
) -> tuple[TensorVariable, TensorVariable]:
    """a0 and P0, given the c, F and Q of the state equation as `steps`."""
    m = H.type.shape[-1]
    if (init is None) != (init_mean is not None) or (init is None) != (init_cov is not None):
        raise TypeError(
            'give the first state either by `init_mean` and `init_cov`, or by init="stationary" or '
            'init="diffuse"'
        )
    if init is None:
        mean = read.vector(init_mean, "init_mean", m, "state")
        return mean, read.covariance(init_cov, "init_cov", m, "state")
    kinds = [init] * m if isinstance(init, str) else list(init)
    if len(kinds) != m or not set(kinds) <= {"stationary", "diffuse"}:
        raise ValueError(
            f'`init` must be "stationary", "diffuse", or a list with one of them for each of the '
            f"{m} states, not {init!r}"
        )
    is_diffuse = np.array(kinds) == "diffuse"
    if not is_diffuse.any():
        return _stationary(*steps)
    variances = is_diffuse * _diffuse_variances(H, y)
    if is_diffuse.all():
        return first_state(read, steps, H, y, None, 0.0, variances)
    own, (c, F, Q) = np.flatnonzero(~is_diffuse), steps
    if isinstance(F, Constant) and F.data[..., own, :][..., is_diffuse].any():
        raise ValueError("a state that `transition` ties to a diffuse one is not stationary")
    a, P = _stationary(c[..., own], _block(F, own), _block(Q, own))
    place, kept = (np.cumsum(~is_diffuse) - 1).clip(min=0), 1.0 - is_diffuse
    lead = a.type.shape[:-1]
    a, P = a[..., place] * kept, _block(P, place) * np.outer(kept, kept) + np.diag(variances)
    return folded(pt.specify_shape(a, (*lead, m))), folded(pt.specify_shape(P, (*lead, m, m)))


def _block(X: TensorVariable, index: Ints) -> TensorVariable:
    shape = *X.type.shape[:-2], len(index), len(index)
    return pt.specify_shape(X[..., index, :][..., index], shape)


def _stationary(
    c: TensorVariable, F: TensorVariable, Q: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """For each regime of the first date, the law that its matrices would keep unchanged."""
    m, parts = F.type.shape[-1], (c[..., :1, :], F[..., :1, :, :], Q[..., :1, :, :])
    lead = (*np.broadcast_shapes(*(X.type.shape[: c.ndim - 2] for X in (c, F, Q))), 1)
    cores, count = [(m,), (m, m), (m, m)], int(np.prod(lead))
    a, P = Stationary()(
        *(
            pt.broadcast_to(X, lead + core).reshape((count, *core))
            for X, core in zip(parts, cores, strict=True)
        )
    )
    a, P = folded(a.reshape((*lead, m))), folded(P.reshape((*lead, m, m)))
    if isinstance(P, Constant) and np.isnan(P.data).any():
        raise ValueError(
            "`transition` has an eigenvalue of size 1 or more, so the state is not stationary. "
            'Use init="diffuse" for such states, or give `init_mean` and `init_cov`'
        )
    return a, P


def _diffuse_variances(H: TensorVariable, y: np.ndarray | TensorVariable | None) -> Floats:
    """(m,): for each state, a variance that would dwarf the data."""
    if y is None:
        raise ValueError("a diffuse state cannot be simulated; give `init_mean` and `init_cov`")
    values = np.array(y if isinstance(y, np.ndarray) else y.eval(mode=INTERPRETED), float)
    series = [x[~np.isnan(x)] for x in values.T]
    size = max((np.mean(x**2) for x in series if len(x)), default=0.0) or 1.0
    change = max((np.mean(np.diff(x) ** 2) for x in series if len(x) > 1), default=0.0)
    if size > FARTHEST * change > 0:
        raise ValueError(
            "the data lie too far from 0, against their changes, for a diffuse start to be "
            "computed precisely. Subtract their mean, or give `init_mean` and `init_cov`"
        )
    m = H.type.shape[-1]
    squares = (H.data**2).reshape(-1, m).mean(0) if isinstance(H, Constant) else np.ones(m)
    return DIFFUSE * size / np.where(squares > 0, squares, 1.0)
