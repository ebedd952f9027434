"""The Ops of a `StateSpace`. Their matrices are those of `kernels.statespace.system`."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm._backend.kernel_op import KernelOp
from pymc_cgssm._backend.likelihood_op import LikelihoodOp
from pymc_cgssm.kernels.statespace.chain import walk
from pymc_cgssm.kernels.statespace.posterior import DYNAMICS, EVERYTHING, VALUE, log_likelihood
from pymc_cgssm.kernels.statespace.reduction import Reduced, reduce, reduce_adjoint
from pymc_cgssm.kernels.statespace.system import (
    Dynamics,
    Measurement,
    simulate_data,
    simulate_states,
)

_DYNAMICS_NDIMS = (3, 4, 4, 3, 4)

# The adapters copy their inputs, so that the kernels meet one array layout and compile once.


class _ContiguousOp(KernelOp):
    """Outside the Numba back end, the adapter too meets one array layout."""

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        super().perform(node, [np.require(x, None, ["C", "W"]) for x in inputs], outputs)


class _LikelihoodOp(_ContiguousOp, LikelihoodOp):
    """Its first inputs are the dynamics."""

    def depth_for(self, gradients: int) -> int:
        if gradients > len(Dynamics._fields):
            return EVERYTHING
        return DYNAMICS if gradients else VALUE


@kernel
def _marginal(
    c: Floats,
    F: Floats,
    Q: Floats,
    a0: Floats,
    P0: Floats,
    g: Floats,
    H: Floats,
    R: Floats,
    y: Floats,
    regime: Ints,
    depth: Ints,
) -> tuple[Floats, ...]:
    (n, p), m = y.shape, c.shape[2]
    if n != len(regime) or p != H.shape[2]:
        raise ValueError("the data are not of the shape that the model was built for")
    dynamics = Dynamics(c.copy(), F.copy(), Q.copy(), a0.copy(), P0.copy())
    measurement, values = Measurement(g.copy(), H.copy(), R.copy()), y.copy()
    path, paths = regime.copy(), np.empty((1, n), np.int64)
    for t in range(n):
        paths[0, t] = max(path[t], 0)
    data = reduce(values, measurement, paths, m)
    value, d, mean, errors = log_likelihood(dynamics, data, path, depth.item())
    if len(errors):
        d_y, (d_g, d_H, d_R) = reduce_adjoint(values, measurement, path, m, mean, errors)
    else:
        d_g, d_H, d_R = np.zeros(g.shape), np.zeros(H.shape), np.zeros(R.shape)
        d_y = np.zeros((n, p))
    return np.array(value), d.c, d.F, d.Q, d.a0, d.P0, d_g, d_H, d_R, d_y


class Marginal(_LikelihoodOp):
    """(*dynamics, *measurement, y, regime, depth): log p(y | regime), y being NaN where missing."""

    function = _marginal
    input_dtypes: ClassVar = ("float64",) * 9 + ("int64",) * 2
    output_ndims: ClassVar = (0, *_DYNAMICS_NDIMS, 3, 4, 4, 2)


@kernel
def _reduced_marginal(
    c: Floats,
    F: Floats,
    Q: Floats,
    a0: Floats,
    P0: Floats,
    rows: Floats,
    constant: Floats,
    regime: Ints,
    depth: Ints,
) -> tuple[Floats, ...]:
    dynamics = Dynamics(c.copy(), F.copy(), Q.copy(), a0.copy(), P0.copy())
    data = Reduced(rows.copy(), constant.copy())
    value, d, _, _ = log_likelihood(dynamics, data, regime.copy(), depth.item())
    return np.array(value), d.c, d.F, d.Q, d.a0, d.P0


class ReducedMarginal(_LikelihoodOp):
    """(*dynamics, *reduced, regime, depth): the same from reduced data, at a cost free of p."""

    function = _reduced_marginal
    input_dtypes: ClassVar = ("float64",) * 7 + ("int64",) * 2
    output_ndims: ClassVar = (0, *_DYNAMICS_NDIMS)


def marginal(
    dynamics: Dynamics, measurement: Measurement, y: TensorVariable, regime: TensorVariable
) -> TensorVariable:
    """The log-likelihood with the states integrated out."""
    return Marginal().value(*dynamics, *measurement, y, regime)


@kernel
def _states(
    c: Floats, F: Floats, Q: Floats, a0: Floats, P0: Floats, regime: Ints, normals: Floats
) -> Floats:
    dynamics = Dynamics(c.copy(), F.copy(), Q.copy(), a0.copy(), P0.copy())
    return simulate_states(dynamics, regime.copy(), normals.copy())


class SimulateStates(_ContiguousOp):
    """(*dynamics, regime, normals) -> the states (n, m) that the normals drive."""

    function = _states
    input_dtypes: ClassVar = ("float64",) * 5 + ("int64", "float64")
    output_ndims: ClassVar = (2,)


@kernel
def _data(g: Floats, H: Floats, R: Floats, regime: Ints, x: Floats, normals: Floats) -> Floats:
    measurement = Measurement(g.copy(), H.copy(), R.copy())
    return simulate_data(measurement, regime.copy(), x.copy(), normals.copy())


class SimulateData(_ContiguousOp):
    """(*measurement, regime, states, normals) -> the data (n, p)."""

    function = _data
    input_dtypes: ClassVar = ("float64",) * 3 + ("int64", "float64", "float64")
    output_ndims: ClassVar = (2,)


@kernel
def _walk(first: Floats, table: Floats, uniforms: Floats) -> Floats:
    return walk(first.copy(), table.copy(), uniforms.copy()).astype(np.float64)


class Walk(_ContiguousOp):
    """(first, table, uniforms) -> the path of regimes of `kernels.statespace.chain.walk`."""

    function = _walk
    input_dtypes: ClassVar = ("float64",) * 3
    output_ndims: ClassVar = (1,)
