"""Any conditionally Gaussian state space model (section 2 of the paper).

    x_0 ~ N(init_mean, init_cov)
    x_t = state_intercept + transition x_{t-1} + N(0, state_cov)
    y_t = obs_intercept + design x_t + N(0, obs_cov)

Each matrix may depend on the date t and on the regime at t.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model import graphs
from pymc_cgssm.model.observed import Observed, read_observed
from pymc_cgssm.model.record import Record, add_dim, write_record
from pymc_cgssm.model.statespace.choices import Matrix
from pymc_cgssm.model.statespace.distribution import (
    StateSpaceInputs,
    StateSpaceRV,
    data_rv,
    state_rv,
)
from pymc_cgssm.model.statespace.formulas import Formulas
from pymc_cgssm.model.statespace.matrices import SystemReader
from pymc_cgssm.model.statespace.regimes import RegimesRV
from pymc_cgssm.model.statespace.start import first_state

Start = Literal["stationary", "diffuse"]


def StateSpace(
    name: str,
    *,
    regimes: TensorVariable | Sequence[TensorVariable] | None = None,
    observed: graphs.Numeric | None,
    obs_cov: Matrix,
    design: Matrix | None = None,
    transition: Matrix | None = None,
    state_cov: Matrix | None = None,
    init_mean: Matrix | None = None,
    init_cov: Matrix | None = None,
    init: Start | Sequence[Start] | None = None,
    obs_intercept: Matrix = 0.0,
    state_intercept: Matrix | None = None,
    states: Sequence[str] | None = None,
    dims: str | Sequence[str] | None = None,
    time: ArrayLike | None = None,
    shape: int | tuple[int, ...] | None = None,
) -> TensorVariable:
    """Add a conditionally Gaussian state space model to the current PyMC model.

    Each matrix is a constant or any expression of PyMC variables, `by_time` of one, or `by_regime`
    of those. The regimes and matrices at index t make the state at t from the state at t - 1, and
    the observation at t. Without `design` and the state's other arguments there is no state, as in
    a hidden Markov model or a switching regression.

    A covariance is a matrix, a vector (its diagonal) or one variance for all entries. It may be
    singular, so long as that of each date's values given the earlier ones is not; logp is -inf
    where it is.

    Parameters
    ----------
    name : str
        The model gains `name` (time, series) and, if there is a state, `name_state` (time, state).
    regimes : TensorVariable or list of TensorVariable, optional
        One `Regimes` variable, or several independent ones. None gives a linear Gaussian model.
    observed : array_like, DataFrame, pm.Data or None
        (time, series) or (time,), NaN where missing. With None the model can only be simulated.
    obs_cov : tensor_like, by_time or by_regime
        Over the series. Give a diagonal as a vector: its cost is then linear in their number.
    design : tensor_like, by_time or by_regime, optional
        (series, state). For one series it may be (state,).
    transition : tensor_like, by_time or by_regime, optional
        (state, state).
    state_cov : tensor_like, by_time or by_regime, optional
        Over the states.
    init_mean, init_cov : tensor_like or by_regime, optional
        The law of the state at index 0.
    init : {"stationary", "diffuse"}, or a list with one of them for each state, optional
        In place of those two. Stationary states start in the law that the first date's matrices
        would keep unchanged, and logp is -inf where there is none. Diffuse ones start with a sd
        of a thousand times the size of the data.
    obs_intercept, state_intercept : tensor_like, by_time or by_regime, default 0
        A vector, or one value for all entries.
    states : sequence of str, optional
        Labels for the states.
    dims : sequence of str, optional
        Names for (time, series).
    time : array_like, optional
        Labels for the dates. By default those of a table, or the model's time coordinate. Each row
        of `observed` is one step, however far apart the labels lie.
    shape : int or tuple of int, optional
        (time,) or (time, series), if `observed` is None. By default the lengths of `dims`, or else
        one series at the dates of `time` or `regimes`.

    Returns
    -------
    TensorVariable
        The data, (time, series).
    """
    model, variables = pm.modelcontext(None), _checked_regimes(regimes)
    counts = {K.name: int(inputs_of(K).first.type.shape[0]) for K in variables}
    data = _read_data(name, observed, variables, dims, time, shape)
    (n, p), read = data.shape, SystemReader(data.shape[0], counts)
    of_state = {"design": design, "transition": transition, "state_cov": state_cov}
    optional = init_mean, init_cov, init, state_intercept, states
    if all(x is None for x in (*of_state.values(), *optional)):
        lead = (1,) * (len(counts) + 1)
        H, vector, matrix = (pt.constant(np.zeros(lead + x)) for x in [(p, 0), (0,), (0, 0)])
        dynamics = Dynamics(vector, matrix, matrix, vector, matrix)
    elif missing := [key for key, x in of_state.items() if x is None]:
        raise TypeError(f"a model with a state needs {list(of_state)}, but lacks {missing}")
    else:
        H = read.design(design, p)
        m, intercept = H.type.shape[-1], 0.0 if state_intercept is None else state_intercept
        steps = (
            read.vector(intercept, "state_intercept", m, "state"),
            read.transition(transition, m),
            read.covariance(state_cov, "state_cov", m, "state"),
        )
        known = None if observed is None else data.values
        dynamics = Dynamics(*steps, *first_state(read, steps, H, known, init, init_mean, init_cov))
    measurement = Measurement(
        read.vector(obs_intercept, "obs_intercept", p, "series"),
        H,
        read.covariance(obs_cov, "obs_cov", p, "series", keep_diagonal=True),
    )
    for K in variables:
        laws = [x for other in variables for x in inputs_of(other)]
        if graphs.depends_on([*dynamics, *measurement, *laws], [K]):
            raise ValueError(
                f"a matrix is computed from {K.name}, which the update of the regimes would not "
                "see. Give its value in each regime with cg.by_regime(a, b, ...)"
            )

    state, sizes = pt.constant(np.zeros((n, 0))), tuple(counts.values())
    if m := H.type.shape[-1]:
        state_dims = data.dims[0], _state_dim(name, states, m)
        state = state_rv(dynamics, variables, sizes, n)
        state = model.register_rv(state, f"{name}_state", dims=state_dims)
    inputs = StateSpaceInputs(state, variables, dynamics, measurement, data.dates(name))
    values = None if observed is None else data.tensor(name, constant=False)
    y = data_rv(inputs, sizes, data.shape, str(data.values.dtype))
    y = model.register_rv(y, name, observed=values, dims=data.dims)
    write_record(name, _describe(name, y, inputs, data))
    for K in variables:
        model.named_vars_to_dims.setdefault(K.name, data.dims[:1])
    return y


def _checked_regimes(
    regimes: TensorVariable | Sequence[TensorVariable] | None,
) -> tuple[TensorVariable, ...]:
    if regimes is None:
        return ()
    variables = tuple(regimes) if isinstance(regimes, list | tuple) else (regimes,)
    for index, K in enumerate(variables):
        if not isinstance(getattr(getattr(K, "owner", None), "op", None), RegimesRV):
            raise TypeError(
                "`regimes` must be the result of cg.Regimes(...), a list of those, or None. For "
                "regimes that are known, give the matrices with cg.by_time"
            )
        if K in variables[:index]:
            raise ValueError(f"`regimes` lists {K.name} twice")
        users = graphs.children(K, pm.modelcontext(None))
        if any(isinstance(user.owner.op, StateSpaceRV) for user in users):
            raise ValueError(
                f"{K.name} already belongs to a StateSpace. For series that share their regimes, "
                "build one StateSpace that holds them all"
            )
    return variables


def _read_data(
    name: str,
    observed: graphs.Numeric | None,
    regimes: Sequence[TensorVariable],
    dims: str | Sequence[str] | None,
    time: ArrayLike | None,
    shape: int | tuple[int, ...] | None,
) -> Observed:
    """The data; without any, gaps in their place."""
    model = pm.modelcontext(None)
    if dims is None and regimes and not getattr(observed, "dims", None):
        has_own = isinstance(observed, Variable) and observed.name in model.named_vars_to_dims
        dims = None if has_own else model.named_vars_to_dims.get(regimes[0].name)
    if observed is not None and shape is not None:
        raise TypeError("`shape` is for observed=None; data have their own")
    if observed is None and shape is None:
        names = [dims] if isinstance(dims, str) else list(dims or ["time"])
        n, p, *_ = [len(model.coords.get(dim) or ()) for dim in names] + [0]
        n = np.size(time) if time is not None else regimes[0].type.shape[0] if regimes else n
        if not n:
            raise TypeError("with observed=None, give the number of dates as `shape`")
        shape = n, p or 1
    data = read_observed(name, observed if shape is None else np.full(shape, np.nan), dims, time)
    for K in regimes:
        if K.type.shape != data.shape[:1]:
            raise ValueError(
                f"`regimes` has {K.type.shape[0]} dates, but `observed` has {data.shape[0]}"
            )
    return data


def _state_dim(name: str, states: Sequence[str] | None, m: int) -> str:
    if states is None:
        return add_dim("state", range(m), name, strict=False)
    labels = [states] if isinstance(states, str) else [str(label) for label in states]
    if not len(labels) == len(set(labels)) == m:
        raise ValueError(f"`states` must be {m} different labels, to match `design`, not {labels}")
    return add_dim("state", labels, name)


def _describe(name: str, y: TensorVariable, x: StateSpaceInputs, data: Observed) -> Record:
    model, formulas = pm.modelcontext(None), Formulas(name)
    matrices = x.dynamics._asdict() | x.measurement._asdict()
    return {
        "model": "StateSpace",
        "name": y.name,
        "dims": {"time": data.dims[0], "series": data.dims[1]},
        "calendar": data.calendar.to_record(),
        "states": x.state.type.shape[1],
        "carries_over": y.owner.op.carries_over,
        "parameters": [rv.name for rv in model.free_RVs if rv is not y and not graphs.role_of(rv)],
        "regimes": [
            {"name": K.name, "count": count}
            | {key: formulas.add(law) for key, law in inputs_of(K)._asdict().items()}
            for K, count in zip(x.regimes, y.owner.op.counts, strict=True)
        ],
        "matrices": {key: formulas.add(X) for key, X in matrices.items()},
        "terms": formulas.terms,
    }
