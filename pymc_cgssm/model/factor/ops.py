"""The factor model's marginal likelihood as two Ops: `Project`, then `Likelihood`.

Only `Project` sees the p series. Samplers that move state parameters alone keep its outputs fixed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm._backend.kernel_op import KernelOp, is_connected
from pymc_cgssm._backend.likelihood_op import LikelihoodOp
from pymc_cgssm._backend.random_variables import Draw
from pymc_cgssm.kernels.factor import factors, vectorised
from pymc_cgssm.kernels.factor.evidence import Evidence, group_size
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.kernels.factor.system import Structure, simulate_states

_STRUCTURE = ("int64", "int64", "int64", "float64", "float64")

# The adapters below copy their small inputs, so that the kernels meet one array layout and
# compile once.


@kernel
def _project(
    y: np.ndarray, weights: np.ndarray, offset: Floats, loadings: Floats, noise: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    n, p = y.shape
    if not len(offset) == len(loadings) == len(noise) == p:
        raise ValueError("the data, offset, loadings and noise differ in their number of series")
    if weights.size and weights.shape != (n, p):
        raise ValueError("the data and the weights differ in shape")
    by_series = np.ascontiguousarray(y.T), np.ascontiguousarray(weights.T)
    evidence, constant = project(Series(*by_series, offset.copy(), loadings.copy()), noise.copy())
    return evidence.A, evidence.b, evidence.centre, np.array(constant)


class Project(KernelOp):
    """(y, weights, offset, loadings, noise) -> (A, b, centre, constant).

    y is (n, p), NaN where missing. weights is (n, p), or (0, 0) for none. The log-likelihood of
    the factors is the constant plus the quadratic of `Evidence`. That sum is the same for
    any centre, so gradients hold the centre fixed.
    """

    function = _project
    input_dtypes = (None, None, "float64", "float64", "float64")
    output_ndims = (3, 2, 2, 0)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        y, weights, offset, loadings, noise = inputs
        centre = outputs[2]
        d_A, d_b, _, d_c = (
            g if is_connected(g) else pt.zeros_like(out)
            for g, out in zip(cotangents, outputs, strict=True)
        )
        weighted = weights.type.shape != (0, 0)
        seen = ~pt.isnan(y) & (weights > 0) if weighted else ~pt.isnan(y)
        precision = pt.switch(seen, weights if weighted else 1.0, 0.0) / noise**2
        e = pt.switch(seen, y - offset - centre @ loadings.T, 0.0)
        n, (p, k) = y.shape[0], loadings.shape
        flat_d_A = (d_A + d_A.transpose(0, 2, 1)).reshape((n, k * k))
        products = (loadings[:, :, None] * loadings[:, None, :]).reshape((p, k * k))
        along = d_b @ loadings.T
        d_e = precision * (along - d_c * e)
        d_precision = 0.5 * flat_d_A @ products.T + e * (along - 0.5 * d_c * e)
        d_log_precision = precision * d_precision + 0.5 * d_c * seen
        d_loadings = ((precision.T @ flat_d_A).reshape((p, k, k)) * loadings[:, None, :]).sum(-1)
        d_loadings += (precision * e).T @ d_b - d_e.T @ centre
        d_weights = d_log_precision / pt.switch(seen, weights, 1.0) if weighted else weights * 0.0
        return [d_e, d_weights, -d_e.sum(0), d_loadings, -2.0 * d_log_precision.sum(0) / noise]


@kernel
def _likelihood(
    table: Floats,
    A: Floats,
    b: Floats,
    centre: Floats,
    regime: Ints,
    states: Ints,
    events: Ints,
    gap: Ints,
    spans: Floats,
    Z: Floats,
    depth: Ints,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    if not regime.shape == b.shape == centre.shape == (len(gap), len(table)):
        raise ValueError("the data, regimes and dynamics differ in their dates or factors")
    structure = Structure(states.copy(), events.copy(), gap.copy(), spans.copy(), Z.copy())
    evidence = Evidence(A.copy(), b.copy(), centre.copy())
    value, d_table, d_A, d_b, d_centre = factors.log_likelihood(
        table.copy(), structure, regime.copy(), evidence, depth.item()
    )
    return np.array(value), d_table, d_A, d_b, d_centre


class Likelihood(LikelihoodOp):
    """(table, A, b, centre, regime, *structure, depth) -> the value and its four gradients."""

    function = _likelihood
    input_dtypes = ("float64",) * 4 + ("int64", *_STRUCTURE, "int64")
    output_ndims = (0, 2, 3, 2, 2)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], outputs: Sequence[list]) -> None:
        """As the kernel does, but on SIMD lanes where they apply."""
        table, A, b, centre, regime, *structure = (np.array(x, order="C") for x in inputs[:-1])
        depth, shape = inputs[-1], (len(structure[2]), len(table))
        fits = regime.shape == b.shape == centre.shape == shape
        if depth == factors.EVERYTHING or not fits or group_size(A) > 1:
            return super().perform(node, inputs, outputs)
        arguments = table, Structure(*structure), regime, Evidence(A, b, centre)
        value, gradient = vectorised.log_likelihood(*arguments, bool(depth))
        for slot, result in zip(outputs, (value, gradient, A[:0], b[:0], b[:0]), strict=True):
            slot[0] = np.array(result)

    def depth_for(self, gradients: int) -> int:
        return (factors.VALUE, factors.PARAMETERS, factors.EVERYTHING)[min(gradients, 2)]


@kernel
def _simulate(
    normals: Floats,
    table: Floats,
    regime: Ints,
    states: Ints,
    events: Ints,
    gap: Ints,
    spans: Floats,
    Z: Floats,
) -> Floats:
    structure = Structure(states.copy(), events.copy(), gap.copy(), spans.copy(), Z.copy())
    return simulate_states(table.copy(), structure, regime.copy(), normals.copy())


class Simulate(KernelOp):
    """(normals, table, regime, *structure) -> the states (n, k, d) that the normals drive."""

    function = _simulate
    input_dtypes = ("float64", "float64", "int64", *_STRUCTURE)
    output_ndims = (3,)


class StateInputs(NamedTuple):
    """The inputs of the states of k factors."""

    table: TensorVariable  # (k, columns)
    regime: TensorVariable  # (n, k)
    structure: Structure

    def sample(self, rng: Variable) -> Draw:
        """The states (n, k, d) from their prior."""
        shape = (*self.regime.type.shape, pt.as_tensor(self.structure.states).type.shape[0])
        rng, normals = draw(pt.random.normal, rng=rng, size=shape)
        state = Simulate()(normals, self.table, self.regime, *self.structure)
        return rng, pt.specify_shape(state, shape)
