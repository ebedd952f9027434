"""The one table of the series' changes, whether the search or the sampler found them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._format import KINDS
from pymc_cgssm.events.from_draws import read_draws
from pymc_cgssm.events.intervals import LIKELY
from pymc_cgssm.events.rows import MEASURE, ROW, Rows, joined, new_rows, rival_pairs, spanned_pairs
from pymc_cgssm.events.shared_change import FIELDS, shared_changes
from pymc_cgssm.saved.columns import Columns
from pymc_cgssm.saved.fitted import Fitted


@dataclass(frozen=True, eq=False)
class ChangeTable:
    """Rows and cells are in order of series and date."""

    columns: Columns
    """Those of a `ROW`, but with `probability` by kind, and the `measure` in place of the kind."""
    kinds: list[str]
    cells: Columns
    """series, date, kind (a place in `kinds`) and probability."""
    holds: Literal["all", "missed", "added"]
    """All changes of these kinds, the factors' share included; those that the factors missed; or
    those that the model adds to the factors'."""
    lists_variance: bool = True
    """Not for counts, whose variance follows their mean."""

    @property
    def dated_kinds(self) -> list[str]:
        """The kinds that have cells."""
        return [kind for kind in self.kinds if kind != "variance"]

    def of_kinds(
        self, kinds: Sequence[str], threshold: float = 0.0, index: Ints | None = None
    ) -> Rows:
        """The rows of all or some series as changes of these kinds alone.

        Each is named by the likeliest kind that suits it.
        """
        columns = self.columns.read(index)
        kinds = [kind for kind in kinds if self.lists_variance or kind != "variance"]
        codes = np.array([KINDS.index(kind) for kind in self.kinds])
        by_kind = columns["probability"] * np.isin(self.kinds, kinds)
        suits = (MEASURE[codes] == MEASURE[columns["measure"], None]) & (by_kind > 0)
        probability = by_kind.sum(axis=1, dtype=float).clip(max=1)
        is_listed = suits.any(axis=1) & (probability >= threshold)
        rows = _rows({key: x[is_listed] for key, x in columns.items()})
        rows["kind"] = codes[(by_kind * suits)[is_listed].argmax(axis=1)]
        rows["probability"] = probability[is_listed]
        return rows


def change_table(fit: Fitted) -> ChangeTable | None:
    """None if the series have no changes but the factors'."""
    if "own" in fit.record:
        columns, kinds, cells = read_draws(fit)
        return ChangeTable(columns, kinds, cells, "added") if kinds else None
    if (search := fit.search) is None:
        return None
    table = ChangeTable(search.changes, search.kinds, search.cells, "all", fit.family is None)
    if fit.has_more_series or fit.series.grid.axes.bands > 1:  # factors date each band apart
        return table
    return _beside_the_factors(fit, table, search.patterns.size > 0)


def covers(fit: Fitted, table: ChangeTable | None, kind: str) -> bool:
    """Whether the table holds the series' share in the factors' events of a kind."""
    if table is None or table.holds != "all":
        return False
    return kind in (table.kinds if fit.record["version"] > 2 else table.dated_kinds)


def _beside_the_factors(fit: Fitted, table: ChangeTable, has_weather: bool) -> ChangeTable:
    """Where each series is a factor, the sampler has the word on its changes.

    The search adds those that take the weather to be seen, and the gradual ones that the sampler
    cuts into pieces.
    """
    columns, equation, place = table.columns.read(), fit.series.read(FIELDS), fit.observed_place
    known = joined(x.rows(equation) for x in shared_changes(fit, LIKELY, table.dated_kinds))
    rows = _rows(columns)
    is_kept = (rows["kind"] != KINDS.index("variance")) & has_weather
    is_known = np.isin(np.arange(len(rows)), rival_pairs(rows, known, place)[0])
    is_kept &= ~is_known
    pieces = np.bincount(spanned_pairs(rows, known, fit.calendar.position)[0], minlength=len(rows))
    is_kept |= (pieces > 1) & is_known & (columns["probability"].sum(axis=1) >= LIKELY)
    kept = Columns.of_arrays({key: x[is_kept] for key, x in columns.items()})
    return replace(table, columns=kept, holds="missed")


def _rows(columns: dict[str, np.ndarray]) -> Rows:
    """Their `kind` is what their size measures, and they have no probability yet."""
    given = {key: columns[key] for key in ROW.names or () if key not in ("kind", "probability")}
    return new_rows(len(columns["series"]), kind=columns["measure"], **given)
