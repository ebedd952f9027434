"""The paper's hierarchical model: many series driven by a few factors that break.

y_t = offset + loadings f_t + N(0, noise² / weights_t),    f_t = the sum of the components
"""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import as_cube
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.weights import align_weights
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.distribution import FactorInputs, FactorRV
from pymc_cgssm.model.factor.latents import add_factors
from pymc_cgssm.model.factor.loadings import check_anchors
from pymc_cgssm.model.factor.regimes import BreakRate
from pymc_cgssm.model.graphs import LABELLED, Numeric, as_float, broadcast, require, shape_of
from pymc_cgssm.model.observed import Observed, read_observed
from pymc_cgssm.model.record import Record, store, write_record


def DynamicFactor(
    name: str,
    dynamics: Component,
    *,
    loadings: Numeric,
    noise: Numeric,
    break_rate: BreakRate,
    observed: Numeric | Panel,
    offset: Numeric = 0.0,
    weights: Numeric | None = None,
    simultaneous: bool = True,
    dims: str | Sequence[str] | None = None,
    time: ArrayLike | Calendar | None = None,
) -> TensorVariable:
    """Add a dynamic factor model with breaks to the current PyMC model.

    Every numeric argument may be a constant or any expression of PyMC variables.

    Parameters
    ----------
    name : str
        The model gains `name`, `name_regime` (time, factor; 0 is no event) and `name_state`
        (time, factor, state).
    dynamics : Component
        A sum of components, such as ``Trend(...) + Cycle(...)``.
    loadings : tensor_like
        (series, factor).
    noise : tensor_like
        The sd of each series' own noise: one value, or (series,).
    break_rate : tensor_like or mapping of str to tensor_like
        The prior probability of an event per step, split evenly over the regimes; or the rate of
        each kind of event. A rate is one value, (time,) or (time or 1, factor). One with labels is
        aligned by them.
    observed : array_like, DataFrame or pm.Data
        (time, series), NaN where missing.
    offset : tensor_like, default 0
        One value, or (series,).
    weights : tensor_like, optional
        The relative precision of each value, broadcast to (time, series). 0 means missing.
    simultaneous : bool, default True
        If True each factor has its own events at `break_rate`. If False `break_rate` is shared out
        over the factors, and at most one has an event per date, as in the paper.
    dims : sequence of str, optional
        Names for (time, series).
    time : array_like, optional
        The dates. By default those of a table, or the model's time coordinate. The time between
        them enters the transition and the break rate.

    Returns
    -------
    TensorVariable
        The observed variable.
    """
    if not isinstance(dynamics, Component):
        raise TypeError(f"`dynamics` must be a component such as Trend(), not {type(dynamics)}")
    model = pm.modelcontext(None)
    data = read_observed(name, observed, dims, time)
    p = data.shape[1]
    if isinstance(observed, LABELLED) and isinstance(weights, LABELLED):
        weights = align_weights(weights, as_cube(observed)).values.reshape(data.shape)
    given = {
        "loadings": as_float(loadings, "loadings", first=data.dims[1]),
        "noise": as_float(noise, "noise"),
        "offset": as_float(offset, "offset"),
    }
    found = shape_of(given["loadings"])
    if len(found) != 2 or found[0] != p or found[1] < 1:
        raise ValueError(f"`loadings` must be (series, factor) with {p} series, not {found}")
    require(given["noise"], lambda x: x > 0, "noise", "positive")
    k = found[1]
    equation = {
        "weights": _weights(weights, data),
        "offset": broadcast(given["offset"], (p,), "offset", "(series,)"),
        "loadings": broadcast(given["loadings"], (p, k), "loadings", "(series, factor)"),
        "noise": broadcast(given["noise"], (p,), "noise", "(series,)"),
    }

    latents = add_factors(name, dynamics, data, k, break_rate, simultaneous)
    record = _describe_series(name, data, latents.builder.dim, given)
    record["weights"] = None if weights is None else store(f"{name}_weights", equation["weights"])
    inputs, dtype = (
        FactorInputs(latents.factors, **equation, dates=data.dates(name)),
        str(data.values.dtype),
    )
    y = FactorRV.build(inputs, lambda x, rng: x.sample(rng, dtype), **latents.attributes)
    values = data.tensor(name, constant=all(isinstance(x, Constant) for x in equation.values()))
    y = model.register_rv(y, name, observed=values, dims=data.dims)
    write_record(name, record | latents.describe(data))
    check_anchors(inputs.loadings, data.values, inputs.weights, model)
    return y


def _weights(weights: Numeric | None, data: Observed) -> TensorVariable:
    if weights is None:
        return pt.constant(np.empty((0, 0)))
    tensor = as_float(weights, "weights", first=data.dims[0])
    require(tensor, lambda x: x >= 0, "weights", "0 or more")
    if tensor.ndim == 1 and data.shape[1] == 1:
        tensor = as_float(tensor[:, None], "weights")
    return broadcast(tensor, data.shape, "weights", "(time, series)")


def _describe_series(
    name: str, data: Observed, factor_dim: str, given: dict[str, TensorVariable]
) -> Record:
    """The part of the record (docs/format.md) that is about the series."""
    description, arrays = data.layout.to_record()
    axes: dict[str, tuple[str, ...]] = {"loadings": (data.dims[1], factor_dim)}
    axes |= {key: data.dims[1:] for key, x in given.items() if shape_of(x) == data.shape[1:]}
    return {key: store(f"{name}_{key}", x, axes.get(key)) for key, x in given.items()} | {
        "layout": description,
        "layout_arrays": {
            key: pm.Data(f"{name}_layout_{key}", array).name for key, array in arrays.items()
        },
    }
