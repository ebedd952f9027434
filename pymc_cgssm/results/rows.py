"""Changes of single series as rows of an array, with dates as indices and kinds as codes."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._format import LASTING, PASSING
from pymc_cgssm.results.intervals import NEAR

KINDS = ("none", *LASTING, *PASSING, "variance")
"""What the codes of `kind` stand for, here and in maps."""
JUMPS = ("level", "outlier", "shock")
"""The kinds whose size is how far the series jumped."""
MEASURE = np.array([KINDS.index("level" if kind in JUMPS else kind) for kind in KINDS])
"""By code: equal for kinds whose sizes measure the same thing."""
Z = 1.96
"""A 95% interval reaches so many sd to each side."""
ROW = np.dtype(
    [
        ("series", np.int64),
        *((key, np.int32) for key in ("date", "earliest", "latest", "kind")),
        *((key, float) for key in ("probability", "size", "sd", "half_life")),
    ]
)
Rows: TypeAlias = np.ndarray
"""An array of `ROW`. `series` is a flat index in the input."""


def new_rows(count: int, **columns: np.ndarray | float) -> Rows:
    """Rows with these columns, and 0 in the others."""
    rows = np.zeros(count, ROW)
    for key, values in columns.items():
        rows[key] = values
    return rows


def for_each(row: Rows, series: Ints, columns: Mapping[str, np.ndarray]) -> Rows:
    """An event's row for each of these series, with their own values in some columns."""
    rows = row.repeat(len(series))
    for key, values in {**columns, "series": series}.items():
        rows[key] = values
    return rows


def joined(parts: Iterable[Rows]) -> Rows:
    """All rows, in order of series and date."""
    rows = np.concatenate([new_rows(0), *parts])
    return rows[np.lexsort([rows["date"], rows["series"]])]


def is_kind(rows: Rows, *kinds: str) -> np.ndarray:
    """Which rows are of one of these kinds."""
    return np.array([kind in kinds for kind in KINDS])[rows["kind"]]


def look_up(series: Ints, index: Ints) -> tuple[Ints, Ints]:
    """Where each of `index` occurs in the increasing `series`: pairs of places in the two."""
    first, last = (np.searchsorted(series, index, side) for side in ("left", "right"))
    place = np.arange(len(index)).repeat(last - first)
    return np.arange(len(place)) + (last - np.cumsum(last - first))[place], place


def is_near(rows: Rows, others: Rows, place: Ints) -> np.ndarray:
    """Whether the dates may be those of one change. `place` counts the observed dates."""
    overlaps = (rows["earliest"] <= others["latest"]) & (others["earliest"] <= rows["latest"])
    return overlaps | (np.abs(place[rows["date"]] - place[others["date"]]) <= NEAR)


def rival_pairs(rows: Rows, others: Rows, place: Ints) -> tuple[Ints, Ints]:
    """The places of rows, and of others, that may tell of one change in one series."""
    i, j = look_up(np.ascontiguousarray(rows["series"]), others["series"])
    a, b = rows[i], others[j]
    are_rivals = a["kind"] == b["kind"]
    for kinds in (("level", "slope", "shock"), PASSING):
        are_rivals |= is_kind(a, *kinds) & is_kind(b, *kinds)
    are_rivals &= is_near(a, b, place)
    return i[are_rivals], j[are_rivals]
