"""The random variables of a `StateSpace`: its states, and its data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw
from pymc_cgssm.kernels.statespace.joint import Joint
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model.roles import MarginalRV
from pymc_cgssm.model.state import StateRV
from pymc_cgssm.model.statespace.ops import SimulateData, SimulateStates, marginal

Paths = tuple[TensorVariable, ...]
"""(n,) for each regime variable."""


class StateSpaceInputs(NamedTuple):
    """The inputs of a `StateSpaceRV`. The matrices are those of `kernels.statespace.joint`."""

    state: TensorVariable  # (n, m)
    regimes: Paths
    dynamics: Dynamics
    measurement: Measurement
    dates: TensorVariable  # n: see `Observed.dates`


class StateSpaceRV(MarginalRV):
    """The data (n, p)."""

    title = "StateSpace"
    counts: tuple[int, ...]
    """The number of regimes of each regime variable."""
    n: int
    carries_over: bool
    """Whether a state can tie the values of different dates together."""

    def logp(self, value: TensorVariable, x: StateSpaceInputs) -> TensorVariable:
        dynamics, measurement, regime = given_regimes(x, self.counts, self.n)
        return marginal(dynamics, measurement, value, regime)


def _paths(regimes: Paths, counts: Sequence[int], n: int) -> list[TensorVariable]:
    """At least one path. The later ones serve as indices, and so must stay in range."""
    later = [pt.clip(K, 0, count - 1) for K, count in zip(regimes[1:], counts[1:], strict=True)]
    return [regimes[0], *later] if regimes else [pt.constant(np.zeros(n, np.int64))]


def given_regimes(
    x: StateSpaceInputs, counts: Sequence[int], n: int
) -> tuple[Dynamics, Measurement, TensorVariable]:
    """The matrices and the one path of regimes that the kernels take."""
    joint, paths = Joint.first(counts), _paths(x.regimes, counts, n)
    return joint.dynamics(x.dynamics, paths), joint.measurement(x.measurement, paths), paths[0]


def state_rv(dynamics: Dynamics, regimes: Paths, counts: Sequence[int], n: int) -> TensorVariable:
    """The states (n, m)."""
    shape = n, pt.as_tensor(dynamics.c).type.shape[-1]

    def sample(x: tuple[Dynamics, Paths], rng: Variable) -> Draw:
        rng, normals = draw(pt.random.normal, rng=rng, size=shape)
        paths = _paths(x[1], counts, n)
        states = SimulateStates()(*Joint.first(counts).dynamics(x[0], paths), paths[0], normals)
        return rng, pt.specify_shape(states, shape)

    return StateRV.build((dynamics, regimes), sample)


def data_rv(
    inputs: StateSpaceInputs, counts: tuple[int, ...], shape: tuple[int, int], dtype: str
) -> TensorVariable:
    """The data (n, p)."""

    def sample(x: StateSpaceInputs, rng: Variable) -> Draw:
        rng, normals = draw(pt.random.normal, rng=rng, size=(x.dates, shape[1]))
        _, measurement, regime = given_regimes(x, counts, shape[0])
        y = SimulateData()(*measurement, regime, x.state, normals)
        return rng, pt.specify_shape(y, shape).astype(dtype)

    links = inputs.dynamics.F, inputs.measurement.H
    carries_over = not any(isinstance(X, Constant) and not X.data.any() for X in links)
    return StateSpaceRV.build(inputs, sample, counts=counts, n=shape[0], carries_over=carries_over)
