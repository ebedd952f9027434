"""The probability of each series' own events by date, spread out from the sparse cells."""

from importlib.util import find_spec

import numpy as np

from pymc_cgssm.events.intervals import LIKELY, NEAR
from pymc_cgssm.events.shared_change import series_of_factors
from pymc_cgssm.events.table import ChangeTable, change_table
from pymc_cgssm.saved import scene
from pymc_cgssm.saved.columns import Columns
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.fitted import Fitted

MOST_IN_MEMORY = 2**25
"""A result with more values is lazy, if Dask is installed."""


def series_probability(fit: Fitted) -> tuple[np.ndarray, list[str]]:
    """The probabilities (date, series, kind) of all the input's series, and the kinds."""
    table, direct = change_table(fit), series_of_factors(fit)
    if table is None and direct is None:
        raise ValueError(
            'the series of this fit have no events of their own, so by="series" has nothing to '
            'show. Use by="factor", or fit them with cg.fit(own=True) or DynamicFactor(own=...)'
        )
    blank = fit.series.map(_zeros, {"blank": 0.0})["blank"].data.reshape(-1)
    if direct is not None and (table is None or table.holds == "missed"):
        return _of_factors(fit, table, direct, blank)
    assert table is not None
    shape = len(fit.calendar), len(blank), len(table.dated_kinds)
    if not find_spec("dask") or (
        fit.name in fit.group("observed_data") and np.prod(shape) <= MOST_IN_MEMORY
    ):
        return _dense(table.cells, 0, shape, blank), table.dated_kinds
    import dask
    import dask.array as da

    width, parts = max(1, scene.CHUNK_VALUES // (shape[0] * max(shape[2], 1))), []
    starts = np.arange(0, len(blank), width)
    cells = dask.delayed(table.cells, traverse=False)
    for i, piece in enumerate(da.asarray(blank).rechunk(width).to_delayed(optimize_graph=False)):
        part = shape[0], min(width, len(blank) - i * width), shape[2]
        task = dask.delayed(_dense)(cells, starts[i], part, piece)
        parts.append(da.from_delayed(task, part, np.float32))
    return da.concatenate(parts, axis=1), table.dated_kinds


def _zeros(equation: Equation) -> Summary:
    return {"blank": np.zeros(equation.loadings.shape[1])}


def _dense(
    table: Columns, first: int, shape: tuple[int, int, int], blank: np.ndarray
) -> np.ndarray:
    """The cells of the series from `first` on. `blank` is NaN for those without data, else 0."""
    values = np.zeros((shape[0], len(blank), shape[2]), np.float32)
    cells = table.read(first + np.arange(len(blank)))
    np.add.at(values, (cells["date"], cells["series"] - first, cells["kind"]), cells["probability"])
    values += blank[:, None]
    return values.clip(max=1, out=values)


def _of_factors(
    fit: Fitted, table: ChangeTable | None, series: np.ndarray, blank: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Each factor is a series. Around a probable change that it missed, the search speaks."""
    kinds = list(dict.fromkeys([*fit.kinds, *([] if table is None else table.dated_kinds)]))
    values = np.zeros((len(fit.calendar), len(blank), len(kinds)), np.float32)
    for index, kind in enumerate(kinds):
        values[:, series, index] = fit.happened(kind).mean(axis=0)
    if table is not None:
        own, place = _dense(table.cells, 0, values.shape, blank), fit.observed_place
        for row in table.of_kinds(table.dated_kinds, LIKELY):
            first, last = place[row["earliest"]] - NEAR, place[row["latest"]] + NEAR
            around = (first <= place) & (place <= last)
            for index, kind in enumerate(table.dated_kinds):
                values[around, row["series"], kinds.index(kind)] = own[around, row["series"], index]
    return values + blank[:, None].astype(np.float32), kinds
