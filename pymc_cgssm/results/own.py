"""The reader of what the second stage found in each series."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import OWN, OWN_RECORD
from pymc_cgssm.kernels.series.scan import add_changes
from pymc_cgssm.observation.own.priors import shapes
from pymc_cgssm.results.saved import Record, Saved


def own_terms(fit: Saved, regressors: Sequence[Floats], n: int) -> Floats:
    """The stage's terms (n, q), from each of the factors' terms on those dates."""
    scaled = [
        X if term["frequencies"] else X / fit.value(term["regressors"])[0].std(axis=0)
        for X, term in zip(regressors, fit.record["terms"], strict=True)
    ]
    return np.column_stack([np.empty((n, 0)), *scaled])


@dataclass(frozen=True, eq=False)
class OwnChanges:
    """The group `own`. Its rows and cells are in order of series, which is a flat index."""

    rows: dict[str, np.ndarray]
    """series, date, earliest, latest, shape, probability (row, kind), size, sd and half_life."""
    cells: dict[str, np.ndarray]
    """series, date, kind and probability."""
    noise: dict[str, np.ndarray]
    """Changes of variance: series, date, earliest, latest, probability, size and sd."""
    kinds: list[str]
    patterns: Floats
    """(date, pattern); NaN on dates without data."""
    date_weight: Floats
    record: Record
    span: float

    @classmethod
    def read(cls, fit: Saved) -> "OwnChanges | None":
        """None if the fit has had no second stage."""
        if not (group := fit.group(OWN)):
            return None
        rows, cells, noise = (
            {str(key).removeprefix(prefix): x.values for key, x in group.items() if dim in x.dims}
            for dim, prefix in (("change", ""), ("cell", "cell_"), ("noise_change", "noise_"))
        )
        shared = group["patterns"].values, group["date_weight"].values
        kinds, record = group["kind"].values.tolist(), json.loads(group.attrs[OWN_RECORD])
        return cls(rows, cells, noise, kinds, *shared, record, fit.calendar.position[-1] + 1)

    def of_series(self, index: np.ndarray) -> tuple[Ints, Ints]:
        """The rows of the series at these flat indices, and for each its place in `index`."""
        ends = np.searchsorted(self.rows["series"], np.add.outer([0, 1], index.astype(np.int64)))
        counts = ends[1] - ends[0]
        place = np.arange(len(index)).repeat(counts)
        return np.arange(counts.sum()) + (ends[1] - counts.cumsum())[place], place

    def path(self, index: np.ndarray, position: Floats) -> Floats:
        """(series, date): what their probable changes add to the series at these flat indices.

        `position` are the calendar's, and may go on into the future.
        """
        rows, place = self.of_series(index)
        is_probable = self.rows["probability"][rows].sum(axis=1) >= 0.5
        rows, total = rows[is_probable], np.zeros((len(index), len(position)))
        date, shape = (self.rows[key][rows].astype(np.int64) for key in ("date", "shape"))
        size = self.rows["size"][rows].astype(float)
        add_changes(total, shapes(position, self.span), place[is_probable], date, shape, size)
        return total
