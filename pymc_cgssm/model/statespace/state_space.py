"""Any conditionally Gaussian state space model (section 2 of the paper).

    x_0 ~ N(init_mean, init_cov)
    x_t = state_intercept + transition x_{t-1} + N(0, state_cov)
    y_t = obs_intercept + design x_t + N(0, obs_cov)

Each matrix may depend on the date t and on the regime at t.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw, inputs_of
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model import graphs
from pymc_cgssm.model.observed import read_observed
from pymc_cgssm.model.record import add_dim, write_record
from pymc_cgssm.model.roles import MarginalRV
from pymc_cgssm.model.state import StateRV
from pymc_cgssm.model.statespace.matrices import Matrix, SystemReader
from pymc_cgssm.model.statespace.ops import SimulateData, SimulateStates, marginal
from pymc_cgssm.model.statespace.regimes import RegimesRV


class StateSpaceInputs(NamedTuple):
    """The inputs of a `StateSpaceRV`."""

    state: TensorVariable  # (n, m)
    regime: TensorVariable  # (n,)
    dynamics: Dynamics
    measurement: Measurement
    dates: TensorVariable  # n: see `Observed.dates`


class StateSpaceRV(MarginalRV):
    """The data (n, p)."""

    title = "StateSpace"
    regime_count: int

    def logp(self, value: TensorVariable, x: StateSpaceInputs) -> TensorVariable:
        return marginal(x.dynamics, x.measurement, value, x.regime)


def StateSpace(
    name: str,
    *,
    regimes: TensorVariable | None = None,
    observed: graphs.Numeric,
    design: Matrix,
    obs_cov: Matrix,
    transition: Matrix,
    state_cov: Matrix,
    init_mean: Matrix,
    init_cov: Matrix,
    obs_intercept: Matrix = 0.0,
    state_intercept: Matrix = 0.0,
    dims: str | Sequence[str] | None = None,
    time: ArrayLike | None = None,
) -> TensorVariable:
    """Add a conditionally Gaussian state space model to the current PyMC model.

    This adds `name` (time, series) and `name_state` (time, state). Each matrix is a constant or any
    expression of PyMC variables, `by_time` of one, or `by_regime` of those. The regime and matrices
    at index t make the state at t from the state at t - 1, and the observation at t.

    A covariance is a matrix, a vector (its diagonal) or one variance for all entries. It may be
    singular, so long as that of each date's values given the earlier ones is not; logp is -inf
    where it is.

    Parameters
    ----------
    name : str
    regimes : TensorVariable, optional
        A `Regimes` variable, or None for a linear Gaussian model.
    observed : array_like, DataFrame or pm.Data
        (time, series) or (time,), NaN where missing. An array, a table or `pm.Data`.
    design : tensor_like, by_time or by_regime
        (series, state). For one series it may be (state,).
    obs_cov : tensor_like, by_time or by_regime
        Over the series. Give a diagonal as a vector: its cost is then linear in their number.
    transition : tensor_like, by_time or by_regime
        (state, state).
    state_cov : tensor_like, by_time or by_regime
        Over the states.
    init_mean, init_cov : tensor_like or by_regime
        The law of the state at index 0.
    obs_intercept, state_intercept : tensor_like, by_time or by_regime, default 0
        A vector, or one value for all entries.
    dims : sequence of str, optional
        Names for (time, series).
    time : array_like, optional
        Labels for the dates. By default those of a table, or the model's time coordinate. Each row
        of `observed` is one step, however far apart the labels lie.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    model, count = pm.modelcontext(None), _count_regimes(regimes)
    if dims is None and regimes is not None and not getattr(observed, "dims", None):
        has_own = isinstance(observed, Variable) and observed.name in model.named_vars_to_dims
        dims = None if has_own else model.named_vars_to_dims.get(regimes.name)
    data = read_observed(name, observed, dims, time)
    n, p = data.shape
    if regimes is not None and regimes.type.shape != (n,):
        raise ValueError(f"`regimes` has {regimes.type.shape[0]} dates, but `observed` has {n}")

    read = SystemReader(n, count)
    H = read.design(design, p)
    m = H.type.shape[3]
    measurement = Measurement(
        read.vector(obs_intercept, "obs_intercept", p, "series"),
        H,
        read.covariance(obs_cov, "obs_cov", p, "series", keep_diagonal=True),
    )
    dynamics = Dynamics(
        read.vector(state_intercept, "state_intercept", m, "state"),
        read.transition(transition, m),
        read.covariance(state_cov, "state_cov", m, "state"),
        read.vector(init_mean, "init_mean", m, "state"),
        read.covariance(init_cov, "init_cov", m, "state"),
    )
    if regimes is not None and graphs.depends_on([*dynamics, *measurement], [regimes]):
        raise ValueError(
            f"a matrix is computed from {regimes.name}, which the update of the regimes would not "
            "see. Give its value in each regime with cg.by_regime(a, b, ...)"
        )

    def sample_states(x: tuple[TensorVariable, ...], rng: Variable) -> Draw:
        rng, normals = draw(pt.random.normal, rng=rng, size=(n, m))
        return rng, pt.specify_shape(SimulateStates()(*x, normals), (n, m))

    def sample_data(x: StateSpaceInputs, rng: Variable) -> Draw:
        rng, normals = draw(pt.random.normal, rng=rng, size=(x.dates, p))
        y = pt.specify_shape(SimulateData()(*x.measurement, x.regime, x.state, normals), (n, p))
        return rng, y.astype(str(data.values.dtype))

    regime = pt.constant(np.zeros(n, np.int64)) if regimes is None else regimes
    state = model.register_rv(
        StateRV.build((*dynamics, regime), sample_states),
        f"{name}_state",
        dims=(data.dims[0], add_dim("state", range(m), name, strict=False)),
    )
    inputs = StateSpaceInputs(state, regime, dynamics, measurement, data.dates(name))
    y = StateSpaceRV.build(inputs, sample_data, regime_count=count or 1)
    y = model.register_rv(y, name, observed=data.tensor(name, constant=False), dims=data.dims)
    record = {
        "model": "StateSpace",
        "name": y.name,
        "regime": None if regimes is None else regimes.name,
        "regime_count": count,
        "dims": {"time": data.dims[0], "series": data.dims[1]},
        "calendar": data.calendar.to_record(),
    }
    write_record(name, record)

    if regimes is not None:
        model.named_vars_to_dims.setdefault(regimes.name, data.dims[:1])
    return y


def _count_regimes(regimes: TensorVariable | None) -> int | None:
    if regimes is None:
        return None
    if not isinstance(getattr(getattr(regimes, "owner", None), "op", None), RegimesRV):
        raise TypeError(
            "`regimes` must be the result of cg.Regimes(...), or None. For regimes that are "
            "known, give the matrices with cg.by_time"
        )
    if any(graphs.role_of(rv) == "state" for rv in graphs.children(regimes, pm.modelcontext(None))):
        raise ValueError(
            f"{regimes.name} already belongs to a StateSpace. For series that share their regimes, "
            "build one StateSpace that holds them all"
        )
    return int(inputs_of(regimes).first.type.shape[0])
