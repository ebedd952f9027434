"""Where, and by how much, an event changed the series, and how far they have recovered."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from pymc_cgssm.results.breaks import Event
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.lookup import choose_event
from pymc_cgssm.results.series import (
    Block,
    Summary,
    load,
    map_blocks,
    map_scene,
    moments,
    read_series,
)

CLEAR = 2.0
"""A share recovered is given where the change is at least this many sd."""


class Change(NamedTuple):
    """A change in the factors."""

    draws: np.ndarray  # (S, k, moved states)
    leverage: float
    """The variance that estimated loadings add to a complete series with noise of sd 1."""


def change_map(
    idata: Any,
    time: Any,
    *,
    recovered_by: Any = None,
    loading_error: bool = True,
    name: str | None = None,
) -> xr.Dataset:
    """The size of one event in every series, in the input's shape, coordinates and CRS.

    Parameters
    ----------
    time : a row of `find_breaks`, or a date within five observed dates of an event.
    recovered_by : a later date, by which to measure the recovery from a level break.
    loading_error : fixed loadings such as EOFs are estimates from the same noisy data, and `sd`
        allows for that. Pass False if yours are known. It has no effect on sampled loadings, or
        with no more series than factors.
    name : which `DynamicFactor`, if the model has several.

    Returns
    -------
    size, sd : the change in the data's units, given that the event happened. It is per step for a
        slope, and the root mean square over the season for a seasonal break.
    probability : that the event happened and moved the series in the direction of `size`.
    remaining, remaining_sd : with `recovered_by`, the trend then less the trend before the event.
    recovered : 1 - remaining / size. NaN where there is no clear change to recover from.

    Series without data are NaN. Constant series have a size, sd and probability of 0. The
    map of a lazy scene is lazy too.
    """
    fit = Fitted(idata, name)
    event, factor = choose_event(fit, time)
    usable, block = (np.arange(len(fit.regime)), None) if fit.is_scene else read_series(fit)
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

    k = len(fit.factor_labels)
    is_estimated = loading_error and (
        block is None or (len(block.loadings) == 1 and block.loadings.shape[1] > k)
    )
    spread = _loading_covariance(fit) if is_estimated else np.zeros((k, k))
    if block is not None:  # a factor that belongs to one series has no estimated loading
        is_shared = np.count_nonzero(block.loadings[0], axis=0) > 1
        spread *= np.outer(is_shared, is_shared)
    summarise = partial(
        change_summary,
        rows=rows,
        changes={key: _with_leverage(draws, spread) for key, draws in changes.items()},
        probability=event.probability,
    )
    constant = dict.fromkeys(("size", "sd", "probability"), 0.0)
    if recovered_by is not None:
        constant |= {"remaining": 0.0, "remaining_sd": 0.0, "recovered": np.nan}
    if block is None:
        result = map_scene(fit, summarise, constant)
    else:
        coverage = _coverage(fit) if is_estimated else np.ones(block.loadings.shape[1])
        result = xr.Dataset()
        for key, values in map_blocks(summarise, block, coverage).items():
            result[key] = fit.layout.unflatten(values, constant=constant[key])
    result.attrs = attrs
    for key in constant:
        if key in ("probability", "recovered"):
            result[key].attrs.pop("units", None)
        elif event.kind == "slope" and fit.grid.units:
            result[key].attrs["units"] = f"{fit.grid.units} per step"
    return result


def change_summary(
    block: Block,
    coverage: np.ndarray,
    *,
    rows: np.ndarray,
    changes: dict[str, Change],
    probability: float,
) -> Summary:
    """The variables of `change_map` for a block, whose draws `rows` are those of the changes.

    coverage (b,) is each series' mean weight over the observed dates, 0 where it is missing.
    """
    loadings, error = block.of_draws(rows).loadings, block.noise_variance / coverage
    size, sd = _mean_and_sd(loadings, changes["size"], error)
    ratio = np.abs(size) / np.maximum(sd, 1e-300)
    # The sign is judged among the draws that move the series at all.
    moved = _share_moved(loadings, changes["size"].draws)
    spread = np.sqrt((moved * sd**2 - (1 - moved) * size**2).clip(min=0))
    direction = np.where(size == 0, 0.0, moved * special.ndtr(abs(size) / spread.clip(min=1e-300)))
    summary = {"size": size, "sd": sd, "probability": probability * direction}
    if "remaining" in changes:
        remaining, remaining_sd = _mean_and_sd(loadings, changes["remaining"], error)
        recovered = 1 - remaining / np.where(ratio >= CLEAR, size, np.nan)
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


def _coverage(fit: Fitted) -> np.ndarray:
    """Each series' mean weight over the observed dates."""
    observed, (n, p) = fit.group("observed_data"), (len(fit.calendar), len(fit.layout.kept))
    if fit.name not in observed:
        return np.ones(p)
    total = np.isfinite(observed[fit.name].values)
    if fit.record["weights"]:
        total = total * fit.shaped(fit.record["weights"], n, p).mean(axis=0)
    return total.sum(axis=0).clip(min=1e-12) / fit.is_observed.sum()


def _later_date(fit: Fitted, event: Event, label: Any) -> int:
    if event.kind != "level":
        raise ValueError(f"`recovered_by` applies to a level break, and this is a {event.kind} one")
    later = fit.calendar.locate(label)
    if later < event.date:
        raise ValueError(
            f"`recovered_by` must not be before the event at {fit.calendar.describe(event.date)}, "
            f"but is {fit.calendar.describe(later)}"
        )
    return later
