"""The changes of all series, as the group `changes` of a fit keeps them (docs/format.md)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.heap import trim_heap
from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._format import KINDS as CODES
from pymc_cgssm.search import variance
from pymc_cgssm.search.changes import LIKELY, NEAR
from pymc_cgssm.search.group import Searched, SearchModel, variance_odds
from pymc_cgssm.search.pixels import Group, row_means, series_of
from pymc_cgssm.search.priors import REACH
from pymc_cgssm.search.rows import Columns, find_rows, time_scales
from pymc_cgssm.search.shapes import FORM, KINDS, SHOCK
from pymc_cgssm.search.trend import trends

ALL_KINDS = (*KINDS, "seasonal", "coefficient", "variance")
LEAST_CHANGE = 0.05
LEAST_CELL = 0.005
"""A less probable change, or date and kind of a change, is not kept."""
DATES = "date", "earliest", "latest"
SIZES = "series", "magnitude", "sd"
"""The columns in which the bands of a pixel differ."""
SINGLE = "probability", "sd", "relative", "duration", "half_life"
"""The columns that are kept in single precision."""


class Tables(NamedTuple):
    """The columns along each dimension. Series are flat indices, and dates count the calendar."""

    change: Columns
    cell: Columns
    term: Columns
    regime: Columns


def tabulate(
    group: Group,
    searched: Searched,
    learned: SearchModel,
    observed: Ints,
    is_wanted: np.ndarray,
    threads: int,
) -> Tables:
    """Those of the wanted bands of a group, whose dates are the `observed` ones."""
    rows = _merged(
        _mean_rows(searched, learned), _regime_rows(searched, learned), searched, learned
    )
    rows = _where(rows, rows["probability"].sum(axis=1) >= LEAST_CHANGE)
    row, place, kind = np.nonzero((shares := rows.pop("cells")) >= LEAST_CELL)
    cells = {"series": rows["series"][row], "date": rows["date"][row] + place - REACH}
    cells |= {"kind": kind.astype(np.int8), "probability": shares[row, place, kind]}

    noise = _variance_rows(group, searched, learned, rows, threads)
    rows = _by_band({key: np.concatenate([x, noise[key]]) for key, x in rows.items()}, SIZES)
    # A band that is missing around a change says nothing about its size.
    spread = 4 * group.sd[rows["series"]]
    rows["magnitude"] /= 1 + (group.width > 1) * (rows["sd"] / spread) ** 4
    is_slope = rows["measure"] == CODES.index("slope")
    per_step = np.where(is_slope, rows["duration"], 1.0)
    rows |= {"size": rows["magnitude"] / per_step, "sd": rows["sd"] / per_step}
    rows["probability"] = rows["probability"].clip(max=1)
    rows["relative"] = rows["magnitude"] / group.sd[rows["series"]]
    rows |= {key: rows[key].astype(np.float32) for key in SINGLE}
    rows["measure"] = rows["measure"].astype(np.int8)

    # A change that shows after dates without any data may have happened on those.
    on_calendar = dict.fromkeys(DATES, observed.astype(np.int32))
    on_calendar["earliest"] = np.append(0, observed[:-1] + 1).astype(np.int32)
    tables = []
    for table in rows, _by_band(cells, SIZES[:1]), *_terms(searched, learned):
        table = _where(table, is_wanted[table["series"]])
        table |= {key: on_calendar[key][table[key]] for key in DATES if key in table}
        tables.append(table | {"series": group.places[table["series"]]})
    return Tables(*tables)


def _where(columns: Columns, is_kept: np.ndarray) -> Columns:
    return {key: x[is_kept] for key, x in columns.items()}


def _by_band(columns: Columns, own: tuple[str, ...]) -> Columns:
    """A row for each band, given the columns that are (row, band)."""
    B = columns["series"].shape[1]
    return {key: x.ravel() if key in own else x.repeat(B, axis=0) for key, x in columns.items()}


def _terms(searched: Searched, learned: SearchModel) -> tuple[Columns, Columns]:
    """The jumps and ramps of each series' fit, and the changes of its coefficients."""
    changes, regimes, q = searched.series.changes, searched.regimes.likely, learned.fixed.shape[1]
    fitted, B = changes[changes["fit_size"] != 0], changes.shape[1]
    forms = learned.series.dates.forms(*(fitted[f"fit_{key}"] for key in ("date", "shape", "size")))
    terms = {"series": fitted["series"], "date": fitted["fit_date"]}
    counts = searched.series.counts[np.nonzero(changes["fit_size"])[0]]
    terms |= time_scales(counts.sum(axis=1, dtype=float), fitted["fit_shape"], forms)
    return terms | dict(zip(FORM, forms.T, strict=True)), {
        "series": series_of(regimes.pixel, B),
        "date": regimes.date().repeat(B),
        "coefficients": regimes.coefficients.reshape(-1, q) * (np.arange(q) > 0),
    }


def _mean_rows(searched: Searched, learned: SearchModel) -> Columns:
    found, more = searched.series, (0, len(ALL_KINDS) - len(KINDS))
    weather = found.coefficients[:, learned.fixed.shape[1] :] @ learned.weather.patterns.T
    trend = trends(found, searched.weights, learned.series)
    rows = find_rows(found, trend, weather, learned.series)
    return rows | {
        "measure": np.where(np.isnan(rows["half_life"]), *map(CODES.index, ("slope", "level"))),
        "probability": np.pad(rows["probability"], ((0, 0), more)),
        "cells": np.pad(rows["cells"], ((0, 0), (0, 0), more)),
    }


def _regime_rows(searched: Searched, learned: SearchModel) -> Columns:
    """The magnitude is the root mean square change, with the sign of the change in the mean."""
    regimes, (e, B, _) = searched.regimes, searched.regimes.coefficients.shape
    kinds = np.array([part.kind for part in learned.parts], str)[regimes.part]
    date, (earliest, latest) = regimes.date(), regimes.interval
    probability = (kinds[:, None] == np.array(ALL_KINDS)) * regimes.probability[:, None]
    around = date[:, None] + np.arange(2 * REACH + 1)
    cells = np.take_along_axis(np.pad(regimes.by_date, ((0, 0), (REACH, REACH))), around, axis=1)
    size = (regimes.coefficients[..., 1:] @ learned.fixed[:, 1:].T).std(axis=2)
    return dict(zip(DATES, (date, earliest, latest), strict=True)) | {
        "series": series_of(regimes.pixel, B).reshape(e, B),
        "probability": probability,
        "cells": (cells[..., None] * probability[:, None]).astype(np.float32),
        "measure": np.array([CODES.index(kind) for kind in kinds], int),
        "magnitude": np.copysign(size, regimes.coefficients[..., 0]),
        "sd": regimes.sd,
        "duration": np.zeros(e),
        "half_life": np.full(e, np.inf),
    }


def _merged(means: Columns, regimes: Columns, searched: Searched, learned: SearchModel) -> Columns:
    """A likely regime and a change of level at about its date are one row, of the larger's kind."""
    dates, rows = (
        learned.series.dates,
        {key: np.concatenate([x, regimes[key]]) for key, x in means.items()},
    )
    chance, pixel = rows["probability"].sum(axis=1), rows["series"][:, 0]
    size = np.linalg.norm(rows["magnitude"] / searched.series.scale[rows["series"]], axis=1)
    first, last = (
        dates.position[rows["earliest"]],
        dates.position[rows["latest"]] + rows["duration"],
    )
    is_lasting = (rows["probability"][:, SHOCK] < chance / 2) & (chance >= LIKELY)
    order = np.argsort(pixel, kind="stable")
    for own in np.flatnonzero(is_lasting & (np.arange(len(pixel)) >= len(means["date"]))):
        near = order[slice(*np.searchsorted(pixel, pixel[own] + np.arange(2), sorter=order))]
        is_near = np.maximum(first[near] - last[own], first[own] - last[near]) <= dates.passing
        near = near[is_near & is_lasting[near] & (near < own)]
        if not len(near):
            continue
        other = near[size[near].argmax()]
        main, part = (own, other) if size[own] > size[other] else (other, own)
        if main == own:
            whole = np.hypot(*rows["magnitude"][[own, other]])
            rows["magnitude"][own] = np.copysign(whole, rows["magnitude"][other])
        for key in "probability", "cells":
            rows[key][main] *= max(chance[own], chance[other]) / chance[main]
        rows["probability"][part], is_lasting[part] = 0, False
    return rows


def _variance_rows(
    group: Group, searched: Searched, learned: SearchModel, means: Columns, threads: int
) -> Columns:
    """The change that each pixel's own errors show in its noise, shared with others or not.

    One that comes with another lasting change is a part of that.
    """
    found, position, B = searched.series, learned.series.dates.position, group.width
    seasonal = variance.precision(
        searched.noise * [0, 0, *[1] * learned.waves.shape[1]], position, learned.waves
    )
    errors = found.score * np.sqrt(group.weights * seasonal / searched.weights.clip(min=1e-300))
    noise = variance.noise_changes(errors, variance_odds(learned.series), B, threads)
    its = noise[means["series"][:, 0]]
    is_part = (its["earliest"] - NEAR <= means["latest"]) & (
        means["earliest"] <= its["latest"] + NEAR
    )
    is_part &= means["probability"] @ (np.array(ALL_KINDS) != "shock") >= LIKELY
    noise["probability"][means["series"][is_part]] = 0
    series = np.flatnonzero(noise["probability"] >= LEAST_CHANGE)
    noise, sizes = noise[series], np.abs(found.residual[series]) * np.sqrt(group.weights[series])
    is_later = np.arange(len(position)) >= noise["date"][:, None]
    typical = row_means(sizes / np.exp(is_later * noise["log_ratio"][:, None]))
    before = np.sqrt(np.pi / 2 * group.mean_weight[series]) * typical
    size, each = before * np.expm1(noise["log_ratio"]), noise[::B]
    return {key: each[key] for key in DATES} | {
        "series": series.reshape(-1, B),
        "probability": np.outer(each["probability"], np.array(ALL_KINDS) == "variance"),
        "measure": np.full(len(each), CODES.index("variance")),
        "magnitude": size.reshape(-1, B),
        "sd": (np.maximum(before, before + size) * noise["sd"]).reshape(-1, B),
        "duration": np.zeros(len(each)),
        "half_life": np.full(len(each), np.nan),
    }


def as_dataset(parts: list[Tables], kinds: Sequence[str]) -> xr.Dataset:
    """All rows, in order of series and date. `probability` is by kind.

    The parts are emptied, so that a large scene's table is not held twice.
    """
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for dim, tables in zip(Tables._fields, zip(*parts, strict=True), strict=True):
        if not tables[0]:
            continue
        order = np.lexsort([np.concatenate([x[key] for x in tables]) for key in ("date", "series")])
        dims = dim, "fixed_regressor" if dim == "regime" else "kind"
        for key in list(tables[0]):
            column = np.concatenate([table.pop(key) for table in tables])[order]
            variables[key if dim == "change" else f"{dim}_{key}"] = dims[: column.ndim], column
        trim_heap()
    return xr.Dataset(variables, {"kind": list(kinds)})
