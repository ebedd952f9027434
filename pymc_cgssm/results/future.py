"""Future regressors, treated as those of the fit were: matched by date, lagged and centred."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Data
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.kernels.factor.system import harmonics_at
from pymc_cgssm.saved.fitted import Fitted


def future_regressors(fit: Fitted, future: Calendar, given: Data | None) -> list[np.ndarray]:
    """The regressors (S or 1, steps, q) of the factors' terms and then the series', in future."""
    terms = fit.record["terms"] + fit.record.get("own", {}).get("terms", [])
    sources = [list(dict.fromkeys(source for source, _ in term["lags"] or ())) for term in terms]
    needed = [source for names in sources for source in names]
    if needed and given is None:
        raise ValueError(
            f"this fit has the regressors {needed}, so a forecast needs their values "
            f"{future.describe()}. Pass them as `regressors`"
        )
    if given is not None and not needed:
        raise ValueError("this fit has no regressors; leave `regressors` out")
    if needed:
        given = _relabelled(given, fit.calendar, future)
        table = align_regressors(given, future)
        by_position = not _has_names(given) or all(source.isdecimal() for source in needed)
        if by_position and table.shape[1] != len(needed):
            raise ValueError(f"`regressors` has {table.shape[1]} columns, but needs {needed}")
    found, used = [], 0
    for term, names in zip(terms, sources, strict=True):
        if term["frequencies"]:
            found.append(harmonics_at(future.position, term["frequencies"])[None])
            continue
        own = table.columns[used : used + len(names)] if by_position else names
        columns = dict(zip(names, own, strict=True))
        used += len(names)
        centre = fit.value(term["centre"])[:, None] if term["centre"] else np.zeros((1, 1, 1))
        past = pd.DataFrame((fit.regressors(term) + centre).mean(axis=0), columns=term["labels"])
        X = [
            table[label].to_numpy()
            if label in table and not by_position
            else _lagged(given, future, table, columns[source], lag, past, source)
            for label, (source, lag) in zip(term["labels"], term["lags"], strict=True)
        ]
        found.append(np.column_stack(X) - centre)
    return found


def _has_names(given: Data | None) -> bool:
    if isinstance(given, pd.Series) or (isinstance(given, xr.DataArray) and given.ndim == 1):
        return given.name is not None
    return isinstance(given, pd.DataFrame | xr.DataArray | xr.Dataset)


def _relabelled(given: Data | None, calendar: Calendar, future: Calendar) -> Data | None:
    """Beside undated data, a table whose rows count from 0 stands for the future."""
    if (
        isinstance(given, pd.DataFrame | pd.Series)
        and calendar.labels.equals(pd.RangeIndex(len(calendar)))
        and given.index.equals(pd.RangeIndex(len(future)))
    ):
        return given.set_axis(future.labels)
    return given


def _lagged(
    given: Data | None,
    future: Calendar,
    table: pd.DataFrame,
    column: str,
    lag: int,
    past: pd.DataFrame,
    source: str,
) -> np.ndarray:
    """A column at a lag. Values before the future come from the user, or else from the fit."""
    if column not in table:
        raise ValueError(f"`regressors` lacks {column!r}; it has {list(table.columns)}")
    if lag == 0:
        return table[column].to_numpy()
    try:
        return align_regressors(given, future, [lag])[f"{column}_lag{lag}"].to_numpy()
    except ValueError as error:
        # The fit's last rows will do if its lags ran over its own dates, not over finer ones.
        recent, earlier = past.get(source, ()), past[f"{source}_lag{lag}"].iloc[-1]
        if len(recent) <= lag or abs(recent.iloc[-1 - lag] - earlier) > 1e-9 * recent.std():
            raise ValueError(
                f"lag {lag} of {source!r} needs {lag} rows of `regressors` before "
                f"{future.describe(0)}. Give dated regressors that start earlier"
            ) from error
        return np.concatenate([recent.iloc[-lag:], table[column]])[: len(future)]
