"""The paper's hierarchical model: many series driven by a few factors that break.

y_t = offset + loadings f_t + u_t + N(0, noise² / weights_t)

The factors f_t are a sum of components. So, optionally, is each series' own part u_t.
For counts, offset + loadings f_t is the log or the logit of their rate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cube import as_cube
from pymc_cgssm.data.families import as_counts, check_family
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.weights import align_exposure, align_weights
from pymc_cgssm.model.factor.components import Component
from pymc_cgssm.model.factor.counts import CountInputs, CountRV, read_alpha, read_exposure
from pymc_cgssm.model.factor.distribution import FactorInputs, FactorRV, Own, VolatileFactorRV
from pymc_cgssm.model.factor.latents import add_factors
from pymc_cgssm.model.factor.loadings import check_anchors
from pymc_cgssm.model.factor.own import add_own
from pymc_cgssm.model.factor.regimes import BreakRate
from pymc_cgssm.model.factor.volatility import Volatility, add_volatility
from pymc_cgssm.model.graphs import LABELLED, Numeric, as_float, broadcast, require, shape_of
from pymc_cgssm.model.observed import Observed, read_observed
from pymc_cgssm.model.record import Record, store, write_record


def DynamicFactor(
    name: str,
    dynamics: Component,
    *,
    loadings: Numeric,
    noise: Numeric | None = None,
    break_rate: BreakRate,
    observed: Numeric | Panel,
    offset: Numeric = 0.0,
    weights: Numeric | None = None,
    family: str | None = None,
    exposure: Numeric | None = None,
    alpha: Numeric | None = None,
    own: Component | None = None,
    own_break_rate: BreakRate | None = None,
    volatility: Volatility | None = None,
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
        The sd of each series' own noise: one value, or (series,). Counts have none.
    break_rate : tensor_like or mapping of str to tensor_like
        The prior probability of an event per step, split evenly over the regimes; or the rate of
        each kind of event. A rate is one value, (time,) or (time or 1, factor). One with labels is
        aligned by them.
    observed : array_like, DataFrame or pm.Data
        (time, series), NaN where missing.
    offset : tensor_like, default 0
        One value or (series,); or, to vary by date, (time, series) or (time, 1).
    weights : tensor_like, optional
        The relative precision of each value, broadcast to (time, series). 0 means missing.
    family : {"poisson", "negative_binomial", "binomial"}, optional
        `observed` holds counts, and the factors and `offset` add up to the log of their rate, or
        to the logit of a binomial share (docs/counts.md). By default the data are Gaussian.
    exposure : tensor_like, default 1
        The population or the trials behind each count, broadcast to (time, series).
    alpha : tensor_like, optional
        As in `pm.NegativeBinomial`: one value, or (series,). By default the model gains
        `name_alpha`.
    own : Component, optional
        Dynamics that each series has for itself. A parameter is one value, or one per series. The
        model gains `name_own_regime` (time, series) and `name_own_state` (time, series, state).
        ``Regression(X, coefficients)`` here gives each series coefficients of its own.
    own_break_rate : tensor_like or mapping of str to tensor_like, optional
        As `break_rate`, for the events of `own` in each series. A rate is one value, (series,) or
        (time, series or 1).
    volatility : Volatility, optional
        How the noise changes with time. The model then gains `name_volatility`.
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
    check_family(family, exposure, weights)
    _check_arguments(family, noise=noise, own=own, volatility=volatility, alpha=alpha)
    model = pm.modelcontext(None)
    read_as = observed.family if isinstance(observed, Panel) else None
    if isinstance(observed, Panel) and read_as and family:
        exposure = observed.weights if exposure is None else exposure
        observed = replace(observed, values=as_counts(observed.values, observed.weights))
    data = read_observed(name, observed, dims, time)
    p = data.shape[1]
    if isinstance(observed, LABELLED) and isinstance(weights, LABELLED):
        weights = align_weights(weights, as_cube(observed)).values.reshape(data.shape)
    if isinstance(observed, LABELLED) and isinstance(exposure, LABELLED):
        exposure = align_exposure(exposure, as_cube(observed)).values.reshape(data.shape)
    given = {
        "loadings": as_float(loadings, "loadings", first=data.dims[1]),
        "noise": as_float(0.0 if noise is None else noise, "noise"),
        "offset": _offset(offset, observed, data),
    }
    found = shape_of(given["loadings"])
    if len(found) != 2 or found[0] != p or found[1] < 1:
        raise ValueError(f"`loadings` must be (series, factor) with {p} series, not {found}")
    require(given["noise"], lambda x: (x > 0) | (family is not None), "noise", "positive")
    k, is_dated = found[1], given["offset"].ndim > 1
    equation = {
        "weights": _weights(weights, data),
        "offset": broadcast(
            given["offset"],
            data.shape[-1 - is_dated :],
            "offset",
            "(time, series)" if is_dated else "(series,)",
        ),
        "loadings": broadcast(given["loadings"], (p, k), "loadings", "(series, factor)"),
        "noise": broadcast(given["noise"], (p,), "noise", "(series,)"),
    }

    if family is not None:
        counts = read_exposure(exposure, family, data), read_alpha(name, alpha, family, data)

    latents = add_factors(name, dynamics, data, k, break_rate, simultaneous)
    attributes = latents.attributes
    own_inputs: Own | tuple[()] = ()
    record: Record = {"series_count": p}
    if read_as:
        record["family"] = {"name": read_as, "is_linked": False}
    if is_dated:
        dated, given["offset"] = given["offset"], as_float(0.0, "offset")
        axes = data.dims if shape_of(dated) == data.shape else None
        record["dated_offset"] = store(f"{name}_dated_offset", dated, axes)
    record |= _describe_series(name, data, latents.builder.dim, given)
    record["weights"] = None if weights is None else store(f"{name}_weights", equation["weights"])
    if own is not None:
        own_inputs, more, record["own"] = add_own(
            name, own, own_break_rate, equation["offset"], data
        )
        attributes |= more
        equation["offset"] = equation["offset"] + own_inputs.dynamics.path()
    elif own_break_rate is not None:
        raise ValueError("`own_break_rate` is for the events of `own`; give that too")
    inputs = FactorInputs(latents.factors, **equation, dates=data.dates(name), own=own_inputs)
    if volatility is not None:
        if own is not None:
            raise ValueError("a model cannot have both `own` and `volatility`; leave one out")
        scale, record["volatility"] = add_volatility(name, volatility, data)
        inputs = inputs._replace(volatility=scale)
    kind, dtype = FactorRV if volatility is None else VolatileFactorRV, str(data.values.dtype)
    if family is None:
        y = kind.build(inputs, lambda x, rng: x.sample(rng, dtype), **attributes)
    else:
        x = CountInputs(latents.factors, inputs.offset, inputs.loadings, *counts, inputs.dates)
        y = CountRV.build(
            x, lambda x, rng: x.sample(rng, family, dtype), family=family, **attributes
        )
        record["weights"] = None if exposure is None else store(f"{name}_exposure", x.exposure)
        record["family"] = {
            "name": family,
            "is_linked": True,
            "alpha": store(f"{name}_alpha", x.alpha),
        }
    values = data.tensor(name, constant=all(isinstance(x, Constant) for x in equation.values()))
    y = model.register_rv(y, name, observed=values, dims=data.dims)
    write_record(name, record | latents.describe(data))
    check_anchors(inputs.loadings, data.values, inputs.weights, model)
    return y


def _check_arguments(family: str | None, **given: object) -> None:
    """Raise for one that the family needs and lacks, or has no use for."""
    if family is None and given["noise"] is None:
        raise TypeError("DynamicFactor needs `noise`, the sd of Gaussian data, or a `family`")
    if family != "negative_binomial" and given["alpha"] is not None:
        raise ValueError('`alpha` is for family="negative_binomial"')
    cures = {
        "noise": 'For more scatter, use "negative_binomial" or add an Irregular',
        "own": "For dynamics of each series, make each a factor, with loadings=np.eye(series)",
        "volatility": "Their variance follows their mean",
    }
    for key, cure in cures.items():
        if family is not None and given[key] is not None:
            raise ValueError(f"counts take no `{key}`. {cure}")


def _offset(offset: Numeric, observed: Numeric | Panel, data: Observed) -> TensorVariable:
    """A matrix if it varies by date, whose rows are then the dates."""
    if isinstance(offset, pd.DataFrame) and isinstance(observed, pd.DataFrame | pd.Series):
        if not observed.index.isin(offset.index).all():
            raise ValueError("`offset` lacks dates that `observed` has; give a value for each")
        same = isinstance(observed, pd.DataFrame) and set(offset) == set(observed)
        offset = offset.loc[observed.index, observed.columns if same else offset.columns]  # type: ignore[union-attr]
    tensor, (n, p) = as_float(offset, "offset", first=data.dims[0]), data.shape
    if shape_of(tensor) == (n,) and n not in (1, p):
        if p > 1:
            raise ValueError(
                f"a 1-D `offset` runs over the {p} series, but has {n} values. For one value per "
                "date, give the shape (time, 1)"
            )
        return as_float(tensor[:, None], "offset")
    return tensor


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
