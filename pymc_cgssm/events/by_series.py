"""Every change of every series: its own, and its share of the factors' events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.events.rows import Rows, joined, new_rows, rival_pairs, spanned_pairs
from pymc_cgssm.events.shared_change import FIELDS, Loaded, shared_changes
from pymc_cgssm.events.table import ChangeTable, change_table, covers
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted

BATCH = 2048
"""For how many series at a time the factors' events are worked out."""


def batches(fit: Fitted) -> Iterator[Equation]:
    """The equation of all series, a part at a time."""
    whole = fit.series.read(FIELDS)
    for first in range(0, whole.loadings.shape[1], BATCH):
        yield whole.of_series(slice(first, first + BATCH))


@dataclass(frozen=True, eq=False)
class SeriesChanges:
    """The changes of some kinds that are at least as probable as a threshold."""

    table: ChangeTable | None
    kinds: Sequence[str]
    threshold: float
    shared: list[Loaded]
    place: Ints
    position: Floats

    @classmethod
    def find(cls, fit: Fitted, threshold: float, kinds: Sequence[str]) -> "SeriesChanges":
        table = change_table(fit)
        loaded = [kind for kind in kinds if not covers(fit, table, kind)]
        shared = shared_changes(fit, threshold, loaded)
        return cls(table, kinds, threshold, shared, fit.observed_place, fit.calendar.position)

    def everywhere(self, fit: Fitted) -> Rows:
        """All rows. The series' estimates are read only if there are events to load on them."""
        return joined(map(self.of, batches(fit))) if self.shared else self._listed(None)

    def of(self, equation: Equation) -> Rows:
        """The rows of some series, whose equation has the `FIELDS` and an increasing index."""
        own = self._listed(equation.fields[INDEX])
        if not self.shared:
            return own
        shared = joined(change.rows(equation) for change in self.shared)
        shared = np.delete(shared, spanned_pairs(own, shared, self.position)[1])
        return self._merged(own, shared[shared["probability"] >= self.threshold])

    @property
    def adds(self) -> bool:
        """Whether the table's changes add to the factors'. If not, they tell of the same thing."""
        return self.table is not None and self.table.holds == "added"

    def _listed(self, index: Ints | None) -> Rows:
        return self.table.of_kinds(self.kinds, self.threshold, index) if self.table else new_rows(0)

    def _merged(self, own: Rows, shared: Rows) -> Rows:
        """Of two rows about one change, the more probable stays."""
        rows, (i, j) = np.concatenate([own, shared]), rival_pairs(own, shared, self.place)
        pairs = np.array([i, len(own) + j])
        if self.adds:
            pairs = pairs[:, own["kind"][i] == shared["kind"][j]]
        stays, goes = np.where(np.greater_equal(*rows["probability"][pairs]), pairs, pairs[::-1])
        if self.adds:
            P, size, sd = (rows[key][goes] for key in ("probability", "size", "sd"))
            for key in "size", "magnitude", "relative":
                np.add.at(rows[key], stays, P * rows[key][goes])
            np.hypot.at(rows["sd"], stays, np.sqrt(P * (sd**2 + (1 - P) * size**2)))
        return joined([np.delete(rows, goes)])
