"""Changes of single series as rows of an array, with dates as indices and kinds as codes."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import KINDS, OF_PATTERN, PASSING
from pymc_cgssm.events.intervals import NEAR
from pymc_cgssm.saved.columns import look_up
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX, SPREAD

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
        *((key, float) for key in ("magnitude", "relative", "duration")),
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


def for_each(row: Rows, equation: Equation, columns: Mapping[str, np.ndarray]) -> Rows:
    """An event's row for each of an equation's series, with their own values in some columns."""
    rows = row.repeat(len(series := equation.fields[INDEX]))
    for key, values in {**columns, "series": series}.items():
        rows[key] = values
    return with_magnitudes(rows, equation.fields[SPREAD])


def joined(parts: Iterable[Rows]) -> Rows:
    """All rows, in order of series and date."""
    rows = np.concatenate([new_rows(0), *parts])
    return rows[np.lexsort([rows["date"], rows["series"]])]


def is_kind(rows: Rows, *kinds: str) -> np.ndarray:
    """Which rows are of one of these kinds."""
    return np.array([kind in kinds for kind in KINDS])[rows["kind"]]


def is_near(rows: Rows, others: Rows, place: Ints) -> np.ndarray:
    """Whether the dates may be those of one change. `place` counts the observed dates."""
    overlaps = (rows["earliest"] <= others["latest"]) & (others["earliest"] <= rows["latest"])
    return overlaps | (np.abs(place[rows["date"]] - place[others["date"]]) <= NEAR)


def rival_pairs(rows: Rows, others: Rows, place: Ints) -> tuple[Ints, Ints]:
    """The places of rows, and of others, that may tell of one change in one series."""
    i, j = look_up(np.ascontiguousarray(rows["series"]), others["series"])
    a, b = rows[i], others[j]
    are_rivals = a["kind"] == b["kind"]
    for kinds in (("level", "slope", "shock"), ("level", *OF_PATTERN), PASSING):
        are_rivals |= is_kind(a, *kinds) & is_kind(b, *kinds)
    are_rivals &= is_near(a, b, place)
    return i[are_rivals], j[are_rivals]


def spanned_pairs(rows: Rows, others: Rows, position: Floats) -> tuple[Ints, Ints]:
    """The places of gradual changes of level, and of the others that are a piece of one."""
    i, j = look_up(np.ascontiguousarray(rows["series"]), others["series"])
    a, b = rows[i], others[j]
    is_piece = is_kind(a, "level") & (a["duration"] > NEAR) & lies_within(b, a, position)
    is_piece &= is_kind(b, "slope") | (is_kind(b, "level") & (a["size"] * b["size"] > 0))
    return i[is_piece], j[is_piece]


def lies_within(rows: Rows, spans: Rows, position: Floats) -> np.ndarray:
    """Whether some date of the rows lies where the others may unfold."""
    first, last = position[spans["earliest"]], position[spans["latest"]] + spans["duration"]
    return (first - NEAR <= position[rows["latest"]]) & (position[rows["earliest"]] <= last + NEAR)


def with_magnitudes(rows: Rows, spread: Floats) -> Rows:
    """Rows that have a size and a duration, in series of these sd, with their other measures."""
    rows["magnitude"] = rows["size"] * np.where(is_kind(rows, "slope"), rows["duration"], 1.0)
    rows["relative"] = rows["magnitude"] / spread
    return rows


def as_kind(rows: Rows, kind: str) -> Rows:
    """Gradual changes with their sizes per step if the kind is "slope", and else as a whole."""
    rows, is_other = rows.copy(), is_kind(rows, "slope") != (kind == "slope")
    factor = np.where(is_other, rows["duration"].clip(min=1), 1.0) ** (-1 if kind == "slope" else 1)
    rows["size"], rows["sd"] = rows["size"] * factor, rows["sd"] * factor
    rows["kind"][is_other] = KINDS.index(kind)
    rows["half_life"][is_other] = np.inf
    return rows
