"""The Ops of a `StateSpace`. Their matrices are those of `kernels.statespace.system`."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm._backend.kernel_op import KernelOp, is_connected
from pymc_cgssm._backend.likelihood_op import LikelihoodOp
from pymc_cgssm.kernels.statespace.chain import walk
from pymc_cgssm.kernels.statespace.hamilton import summed_likelihood
from pymc_cgssm.kernels.statespace.posterior import (
    DYNAMICS,
    EVERYTHING,
    VALUE,
    log_likelihood,
    zero_measurement,
)
from pymc_cgssm.kernels.statespace.reduction import Reduced, reduce, reduce_adjoint
from pymc_cgssm.kernels.statespace.stationary import stationary_law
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
    e, d_y = zero_measurement(measurement), np.zeros((n, p))
    if len(errors):
        reduce_adjoint(values, measurement, path, mean, errors, np.ones(n), e, d_y)
    return np.array(value), d.c, d.F, d.Q, d.a0, d.P0, e.g, e.H, e.R, d_y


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


@kernel
def _summed_marginal(
    c: Floats,
    F: Floats,
    Q: Floats,
    a0: Floats,
    P0: Floats,
    g: Floats,
    H: Floats,
    R: Floats,
    y: Floats,
    first: Floats,
    table: Floats,
    depth: Ints,
) -> tuple[Floats, ...]:
    dynamics = Dynamics(c.copy(), F.copy(), Q.copy(), a0.copy(), P0.copy())
    measurement, law, steps = Measurement(g.copy(), H.copy(), R.copy()), first.copy(), table.copy()
    value, d, e, d_y, d_first, d_table = summed_likelihood(
        dynamics, measurement, y.copy(), np.log(law), np.log(steps), depth.item() != VALUE
    )
    for gradient, probability in (d_first, law), (d_table.ravel(), steps.ravel()):
        for i in range(len(gradient)):
            if gradient[i] != 0.0:
                gradient[i] /= probability[i]
    return np.array(value), d.c, d.F, d.Q, d.a0, d.P0, e.g, e.H, e.R, d_y, d_first, d_table


class SummedMarginal(_LikelihoodOp):
    """(*dynamics, *measurement, y, first, table, depth): log p(y), where no state carries over."""

    function = _summed_marginal
    input_dtypes: ClassVar = ("float64",) * 11 + ("int64",)
    output_ndims: ClassVar = (*Marginal.output_ndims, 1, 3)


def marginal(
    dynamics: Dynamics, measurement: Measurement, y: TensorVariable, regime: TensorVariable
) -> TensorVariable:
    """The log-likelihood with the states integrated out."""
    return Marginal().value(*dynamics, *measurement, y, regime)


@kernel
def _stationary(c: Floats, F: Floats, Q: Floats) -> tuple[Floats, Floats]:
    return stationary_law(c.copy(), F.copy(), Q.copy())


class Stationary(_ContiguousOp):
    """(c, F, Q) -> the a and P of `stationary_law`."""

    function = _stationary
    input_dtypes: ClassVar = ("float64",) * 3
    output_ndims: ClassVar = (2, 3)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        c, F, Q = super().make_node(*inputs).inputs
        return Apply(self, [c, F, Q], [c.type(), Q.type()])

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """The gradients for c and Q solve the same equations, with F' for F."""
        F, (a, P) = inputs[1], outputs
        d_a, d_P = (
            pt.specify_shape(d if is_connected(d) else pt.zeros_like(x), x.type.shape)
            for d, x in zip(cotangents, outputs, strict=True)
        )
        d_c, d_Q = self(d_a, F.mT, d_P)
        from_P = _product(_product(d_Q, F), P.mT) + _product(_product(d_Q.mT, F), P)
        return [d_c, d_c[:, :, None] * a[:, None] + from_P, d_Q]


def _product(A: TensorVariable, B: TensorVariable) -> TensorVariable:
    """A @ B for stacks of small matrices, without a loop in Python."""
    return (A[..., None] * B[:, None]).sum(2)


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
