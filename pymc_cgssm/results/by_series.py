"""Every change of every series: its own, and its share of the factors' events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.results.equation import Equation
from pymc_cgssm.results.estimates import INDEX
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.own_table import observed_place, own_table
from pymc_cgssm.results.rows import Rows, joined, look_up, new_rows, rival_pairs
from pymc_cgssm.results.shared_change import FIELDS, Loaded, shared_changes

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

    own: Rows
    own_series: Ints
    """That column of `own`, contiguous, so that searching it copies nothing."""
    shared: list[Loaded]
    threshold: float
    place: Ints
    adds: bool
    """Whether own changes add to the factors'. If not, the two are accounts of the same thing."""

    @classmethod
    def find(cls, fit: Fitted, threshold: float, kinds: Sequence[str]) -> "SeriesChanges":
        table, own = own_table(fit), new_rows(0)
        if table is not None:
            own = table.of_kinds(kinds, threshold)
            kinds = [kind for kind in kinds if table.holds != "all" or kind not in table.kinds]
        shared, adds = shared_changes(fit, threshold, kinds), bool(table and table.holds == "added")
        return cls(own, own["series"].copy(), shared, threshold, observed_place(fit), adds)

    def everywhere(self, fit: Fitted) -> Rows:
        """All rows. The series' estimates are read only if there are events to load on them."""
        return joined(map(self.of, batches(fit))) if self.shared else self.own

    def of(self, equation: Equation) -> Rows:
        """The rows of some series, whose equation has the `FIELDS` and an increasing index."""
        own = self.own[look_up(self.own_series, equation.fields[INDEX])[0]]
        if not self.shared:
            return own
        shared = joined(change.rows(equation) for change in self.shared)
        return self._merged(own, shared[shared["probability"] >= self.threshold])

    def _merged(self, own: Rows, shared: Rows) -> Rows:
        """Of two rows about one change, the more probable stays."""
        rows, (i, j) = np.concatenate([own, shared]), rival_pairs(own, shared, self.place)
        pairs = np.array([i, len(own) + j])
        if self.adds:
            pairs = pairs[:, own["kind"][i] == shared["kind"][j]]
        stays, goes = np.where(np.greater_equal(*rows["probability"][pairs]), pairs, pairs[::-1])
        if self.adds:
            P, size, sd = (rows[key][goes] for key in ("probability", "size", "sd"))
            np.add.at(rows["size"], stays, P * size)
            np.hypot.at(rows["sd"], stays, np.sqrt(P * (sd**2 + (1 - P) * size**2)))
        return joined([np.delete(rows, goes)])
