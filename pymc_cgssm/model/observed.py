"""Observed data in a hand-written model: checked, labelled, and kept from PyMC's imputation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.shared_data import keep_gaps_as_nan
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.graphs import has_named_dims
from pymc_cgssm.model.record import add_dim


@dataclass
class Observed:
    """Values (time, series), an array or the user's own `pm.Data`, with their dimensions."""

    values: np.ndarray | TensorVariable
    shape: tuple[int, int]
    dims: tuple[str, str]
    calendar: Calendar
    layout: Layout

    def dates(self, name: str) -> TensorVariable:
        """The number of dates, as a tensor that raises once `pm.set_data` has changed the shape."""
        n = pt.constant(np.int64(self.shape[0]))
        if not isinstance(self.values, Variable):
            return n
        message = (
            f"{name} was built for data of the shape {self.shape}, and cannot be resized. Build it "
            "again with rows of NaN for the new dates, or use cg.forecast"
        )
        return CheckAndRaise(ValueError, message)(n, pt.eq(self.values.shape, self.shape).all())

    def tensor(self, name: str, constant: bool) -> TensorVariable:
        """The values as a tensor, without a copy.

        PyTensor folds a constant away when all else is constant too. Otherwise it would compile it
        into every function, so the values go in a shared variable.
        """
        if isinstance(self.values, Variable):
            return self.values
        if constant:
            return pt.constant(self.values, name=name)
        return pytensor.shared(self.values, name=name, borrow=True, shape=self.shape)


def read_observed(
    name: str,
    observed: Any,
    dims: str | Sequence[str] | None = None,
    time: ArrayLike | Calendar | None = None,
) -> Observed:
    """Check the data, and add their dimensions to the model unless it has them."""
    model = pm.modelcontext(None)
    series: Any = None
    if isinstance(observed, Panel):
        values, time, series = observed.values, observed.calendar, observed.layout.labels
    elif isinstance(observed, SharedVariable):
        values = _checked(observed.get_value(borrow=True))
        dims = dims or model.named_vars_to_dims.get(observed.name)
    elif isinstance(observed, Variable) and not isinstance(observed, Constant):
        raise TypeError("`observed` must be an array, a table or pm.Data, not an expression")
    else:
        values = _checked(observed.data if isinstance(observed, Constant) else observed)
        if isinstance(observed, xr.DataArray):
            dims, observed = dims or tuple(map(str, observed.dims)), observed.to_pandas()
        if isinstance(observed, pd.DataFrame | pd.Series) and time is None:
            time = observed.index
        if isinstance(observed, pd.DataFrame):
            series = [c if isinstance(c, int | float) else str(c) for c in observed.columns]

    n, p = values.shape
    names = [dims] if isinstance(dims, str) else list(dims or ())
    time_dim, series_dim = names + ["time", "series"][len(names) :]
    if time is None and len(known := model.coords.get(time_dim) or ()) == n:
        time = pd.Index(known)
    calendar = _calendar(np.arange(n) if time is None else time, n)
    series = np.arange(p) if series is None else series
    dims = (
        add_dim(time_dim, calendar.coordinate, name, strict=False),
        add_dim(series_dim, series, name, strict=False),
    )
    if isinstance(observed, SharedVariable):
        keep_gaps_as_nan(observed)
        tensor = observed.values if has_named_dims(observed) else observed
        values = (tensor if tensor.ndim == 2 else tensor[:, None]).astype(str(values.dtype))
    elif pytensor.config.floatX == "float32":
        values = values.astype(np.float32, copy=False)
    if isinstance(observed, Panel):
        return Observed(values, (n, p), dims, calendar, observed.layout)
    labels = {dims[1]: list(model.coords.get(dims[1]) or series)}
    layout = Layout.from_cube(xr.DataArray(np.empty((0, p)), labels, dims))
    return Observed(values, (n, p), dims, calendar, replace(layout, kept=np.arange(p)))


def _calendar(time: ArrayLike | Calendar, n: int) -> Calendar:
    calendar = time if isinstance(time, Calendar) else Calendar.from_labels(time)
    if not isinstance(time, Calendar) and not calendar.labels.equals(pd.Index(time)):
        raise ValueError(
            "the dates of `observed` must be distinct and in order, oldest first. "
            "Sort them, or use `build_model`, which does"
        )
    if len(calendar.position) != n:
        raise ValueError(f"`time` has {len(calendar.position)} dates, but `observed` has {n}")
    return calendar


def _checked(data: Any) -> np.ndarray:
    """(time, series) floats with NaN where missing, each series contiguous."""
    try:
        if isinstance(data, pd.DataFrame | pd.Series):
            single = all(dtype == "float32" for dtype in pd.DataFrame(data).dtypes)
            data = data.to_numpy(dtype=np.float32 if single else float, na_value=np.nan)
        data = np.ma.asarray(data.values if isinstance(data, xr.DataArray) else data)
        values = np.ma.filled(
            data if data.dtype == np.float32 else np.ma.asarray(data, float), np.nan
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"`observed` must hold numbers, with NaN where missing: {error}") from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"`observed` must be (time, series), not {values.shape}. "
            "Flatten an image stack, or use `build_model`, which does"
        )
    if np.isinf(values).any():
        date, series = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"`observed` is infinite at date {date}, series {series}; use NaN")
    return np.asfortranarray(values)
