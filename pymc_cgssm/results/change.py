"""Where, and by how much, an event changed the series, and how far they have recovered."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm.results.breaks import Event
from pymc_cgssm.results.equation import Equation, Summary
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.lookup import choose_event
from pymc_cgssm.results.saved import InferenceData
from pymc_cgssm.results.series import load, moments

LEAST_SDS = 2.0
"""A share recovered is given where the change is at least this many sd."""


class Change(NamedTuple):
    """A change in the factors."""

    draws: np.ndarray  # (S, k, moved states)
    leverage: float
    """The variance that estimated loadings add to a complete series with noise of sd 1."""


def change_map(
    idata: InferenceData,
    time: object,
    *,
    recovered_by: object = None,
    loading_error: bool = True,
    split: str | None = None,
    name: str | None = None,
) -> xr.Dataset:
    """The size of one event in every series, in the input's shape, coordinates and CRS.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    time : Series or date
        A row of `find_breaks`, or a date within five observed dates of an event.
    recovered_by : date, optional
        A later date, by which to measure the recovery from a level break.
    loading_error : bool
        Fixed loadings such as EOFs are estimates from the same noisy data, and `sd` allows for
        that. Pass False if yours are known. It has no effect on sampled loadings, or with no more
        series than factors.
    split : str, optional
        A dimension such as "band". Each of its labels gets variables of its own, as `size_red`, so
        that `.rio.to_raster` can write the whole result as one GeoTIFF.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    Dataset
        Series without data are NaN. Constant series have a size, sd and probability of 0. The map
        of a lazy scene is lazy too.

        - `size`, `sd`: the change in the data's units, given that the event happened. It is per
          step for a slope, and the root mean square over the season for a seasonal break.
        - `probability`: that the event happened and moved the series in the direction of `size`.
        - `remaining`, `remaining_sd`: with `recovered_by`, the trend then less that before.
        - `recovered`: 1 - remaining / size. NaN where there is no clear change to recover from.
    """
    fit = Fitted(idata, name)
    event, factor = choose_event(fit, time)
    usable = fit.series.draws
    rows = np.flatnonzero(np.isin(usable, event.draws))
    if not len(rows):
        raise ValueError("none of the draws that have loadings has this event; sample longer")
    changes = {"size": event.jump[np.isin(event.draws, usable)]}
    attrs = {
        "time": fit.calendar.describe(event.date),
        "kind": event.kind,
        "event_probability": event.probability,
    }
    if recovered_by is not None:
        later = _later_date(fit, event, recovered_by)
        trend = fit.path("trend")[usable[rows]]
        remaining = trend[:, later] - trend[:, event.before, np.arange(len(event.before))]
        if factor is not None:
            remaining *= np.arange(remaining.shape[1]) == factor
        changes["remaining"] = remaining[..., None]
        attrs["recovered_by"] = fit.calendar.describe(later)

    is_estimated = fit.series.is_estimated & loading_error
    spread = _loading_covariance(fit) * np.outer(is_estimated, is_estimated)
    summarise = partial(
        change_summary,
        rows=rows,
        changes={key: _with_leverage(draws, spread) for key, draws in changes.items()},
        probability=event.probability,
    )
    constant = dict.fromkeys(("size", "sd", "probability"), 0.0)
    if recovered_by is not None:
        constant |= {"remaining": 0.0, "remaining_sd": 0.0, "recovered": np.nan}
    result = fit.series.map(summarise, constant, fields=["coverage"])
    result.attrs = attrs
    for key in constant:
        if key in ("probability", "recovered"):
            result[key].attrs.pop("units", None)
        elif event.kind == "slope" and fit.series.grid.units:
            result[key].attrs["units"] = f"{fit.series.grid.units} per step"
    return result if split is None else _split(result, split)


def _split(result: xr.Dataset, dim: str) -> xr.Dataset:
    if dim not in result.dims:
        raise ValueError(f"`split` must be one of the dimensions {list(result.dims)}, not {dim!r}")
    if len(set(labels := result[dim].values.astype(str))) < len(labels):
        raise ValueError(f"`split` needs distinct labels along {dim!r}, and these repeat")
    parts = [(key, i, label) for key in result for i, label in enumerate(labels)]
    variables = {f"{key}_{label}": result[key].variable[{dim: i}] for key, i, label in parts}
    return result.drop_dims(dim).assign(variables)


def change_summary(
    equation: Equation,
    *,
    rows: np.ndarray,
    changes: dict[str, Change],
    probability: float,
) -> Summary:
    """The variables of `change_map` for some series, whose draws `rows` are the changes'."""
    loadings = equation.of_draws(rows).loadings
    error = equation.noise_variance / equation.fields["coverage"]
    size, sd = _mean_and_sd(loadings, changes["size"], error)
    ratio = np.abs(size) / np.maximum(sd, 1e-300)
    # The sign is judged among the draws that move the series at all.
    moved = _share_moved(loadings, changes["size"].draws)
    spread = np.sqrt((moved * sd**2 - (1 - moved) * size**2).clip(min=0))
    direction = np.where(size == 0, 0.0, moved * special.ndtr(abs(size) / spread.clip(min=1e-300)))
    summary = {"size": size, "sd": sd, "probability": probability * direction}
    if "remaining" in changes:
        remaining, remaining_sd = _mean_and_sd(loadings, changes["remaining"], error)
        recovered = 1 - remaining / np.where(ratio >= LEAST_SDS, size, np.nan)
        summary |= {"remaining": remaining, "remaining_sd": remaining_sd, "recovered": recovered}
    return summary


def _share_moved(loadings: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each series, the share of the draws with a jump in a factor that it loads on."""
    patterns, counts = np.unique(jumps.any(axis=2), axis=0, return_counts=True)
    return (loadings.any(axis=0) @ patterns.T) @ counts / len(jumps)


def _mean_and_sd(
    loadings: np.ndarray, change: Change, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    parts = change.draws.transpose(2, 0, 1)
    if len(parts) == 1:
        (mean,), (variance,) = moments(loadings, parts)
    else:  # the cosines and sines of a season
        sizes = np.sqrt(sum(load(loadings, part) ** 2 for part in parts) / 2)
        mean, variance = sizes.mean(axis=1), sizes.var(axis=1)
    return mean, np.sqrt(variance + change.leverage * error)


def _loading_covariance(fit: Fitted) -> np.ndarray:
    """(F'F)⁻¹: the covariance of a regression of a series with noise of sd 1 on the factors."""
    factors = fit.path().mean(axis=0)[fit.is_observed]
    factors -= factors.mean(axis=0)
    return np.linalg.pinv(factors.T @ factors, hermitian=True)


def _with_leverage(draws: np.ndarray, covariance: np.ndarray) -> Change:
    squares = float(np.einsum("sic,ij,sjc->", draws, covariance, draws)) / len(draws)
    return Change(draws, squares if draws.shape[2] == 1 else squares / 2)


def _later_date(fit: Fitted, event: Event, label: object) -> int:
    if event.kind != "level":
        raise ValueError(f"`recovered_by` applies to a level break, and this is a {event.kind} one")
    later = fit.calendar.locate(label)
    if later < event.date:
        raise ValueError(
            f"`recovered_by` must not be before the event at {fit.calendar.describe(event.date)}, "
            f"but is {fit.calendar.describe(later)}"
        )
    return later
