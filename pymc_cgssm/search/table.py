"""The changes of all series, as the group `changes` of a fit keeps them (docs/format.md)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._format import KINDS as CODES
from pymc_cgssm.search import variance
from pymc_cgssm.search.changes import LIKELY, NEAR
from pymc_cgssm.search.group import Group, Searched, SearchModel, variance_odds
from pymc_cgssm.search.rows import Columns, find_rows
from pymc_cgssm.search.shapes import FORM, KINDS
from pymc_cgssm.search.trend import trends

LEAST_CHANGE = 0.05
LEAST_CELL = 0.005
"""A less probable change, or date and kind of a change, is not kept."""
DATES = "date", "earliest", "latest"
SINGLE = "probability", "sd", "relative", "duration", "half_life"
"""The columns that are kept in single precision."""


class Tables(NamedTuple):
    """The columns along each dimension. Series are flat indices, and dates count the calendar."""

    change: Columns
    cell: Columns
    term: Columns


def tabulate(
    group: Group, searched: Searched, learned: SearchModel, observed: Ints, is_wanted: np.ndarray
) -> Tables:
    """Those of the wanted series of a group, whose dates are the `observed` ones."""
    found, dates = searched.series, learned.series.dates
    weather = found.coefficients[:, learned.fixed.shape[1] :] @ learned.weather.patterns.T
    rows = find_rows(
        found, trends(found, searched.weights, learned.series), weather, learned.series
    )
    rows = _where(rows, rows["probability"].sum(axis=1) >= LEAST_CHANGE)
    row, place, kind = np.nonzero((shares := rows.pop("cells")) >= LEAST_CELL)
    cells = {
        "series": rows["series"][row],
        "date": rows["date"][row] + place - shares.shape[1] // 2,
    }
    cells |= {"kind": kind.astype(np.int8), "probability": shares[row, place, kind]}

    is_slope = np.isnan(rows["half_life"])
    per_step = np.where(is_slope, rows["duration"], 1.0)
    rows |= {"size": rows["magnitude"] / per_step, "sd": rows["sd"] / per_step}
    rows["measure"] = np.where(is_slope, CODES.index("slope"), CODES.index("level"))
    rows["probability"] = np.pad(rows["probability"].clip(max=1), ((0, 0), (0, 1)))
    noise = _variance_rows(group, searched, learned, rows)
    rows = {key: np.concatenate([x, noise[key]]) for key, x in rows.items()}
    rows["relative"] = rows["magnitude"] / group.sd[rows["series"]]
    rows |= {key: rows[key].astype(np.float32) for key in SINGLE}
    rows["measure"] = rows["measure"].astype(np.int8)

    fitted = found.changes[found.changes["fit_size"] != 0]
    forms = dates.forms(*(fitted[f"fit_{key}"] for key in ("date", "shape", "size")))
    terms = {"series": fitted["series"], "date": fitted["fit_date"]}
    # A change that shows after dates without any data may have happened on those.
    on_calendar = dict.fromkeys(DATES, observed.astype(np.int32))
    on_calendar["earliest"] = np.append(0, observed[:-1] + 1).astype(np.int32)
    tables = []
    for table in rows, cells, terms | dict(zip(FORM, forms.T, strict=True)):
        table = _where(table, is_wanted[table["series"]])
        table |= {key: on_calendar[key][table[key]] for key in DATES if key in table}
        tables.append(table | {"series": group.places[table["series"]]})
    return Tables(*tables)


def _where(columns: Columns, is_kept: np.ndarray) -> Columns:
    return {key: x[is_kept] for key, x in columns.items()}


def _variance_rows(
    group: Group, searched: Searched, learned: SearchModel, means: Columns
) -> Columns:
    """The change that each series' own errors show in its noise, shared with others or not.

    One that comes with a lasting change in the mean is a part of that.
    """
    found, position = searched.series, learned.series.dates.position
    seasonal = variance.precision(
        searched.noise * [0, 0, *[1] * learned.waves.shape[1]], position, learned.waves
    )
    errors = found.score * np.sqrt(group.weights * seasonal / searched.weights.clip(min=1e-300))
    noise = variance.noise_changes(errors, variance_odds(learned.series))
    its = noise[means["series"]]
    is_part = (its["earliest"] - NEAR <= means["latest"]) & (
        means["earliest"] <= its["latest"] + NEAR
    )
    is_part &= means["probability"] @ (np.array([*KINDS, ""]) != "shock") >= LIKELY
    noise["probability"][means["series"][is_part]] = 0
    series = np.flatnonzero(noise["probability"] >= LEAST_CHANGE)
    noise, sizes = noise[series], np.abs(found.residual[series]) * np.sqrt(group.weights[series])
    is_later = np.arange(len(position)) >= noise["date"][:, None]
    typical = np.nanmean(sizes / np.exp(is_later * noise["log_ratio"][:, None]), axis=1)
    before = np.sqrt(np.pi / 2 * group.mean_weight[series]) * typical
    size = before * np.expm1(noise["log_ratio"])
    return {key: noise[key] for key in DATES} | {
        "series": series,
        "probability": np.outer(noise["probability"], np.arange(len(KINDS) + 1) == len(KINDS)),
        "measure": np.full(len(series), CODES.index("variance")),
        "size": size,
        "magnitude": size,
        "sd": np.maximum(before, before + size) * noise["sd"],
        "duration": np.zeros(len(series)),
        "half_life": np.full(len(series), np.nan),
    }


def as_dataset(parts: list[Tables], kinds: list[str]) -> xr.Dataset:
    """All rows, in order of series and date. `probability` is by kind."""
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for dim, tables in zip(Tables._fields, zip(*parts, strict=True), strict=True):
        whole = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
        order, prefix = np.lexsort([whole["date"], whole["series"]]), f"{dim}_" * (dim != "change")
        variables |= {prefix + key: ((dim, "kind")[: x.ndim], x[order]) for key, x in whole.items()}
    return xr.Dataset(variables, {"kind": kinds})
