"""The reader of what the search found in each series."""

import json
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import SEARCH_RECORD
from pymc_cgssm.saved.columns import Columns, look_up
from pymc_cgssm.saved.record import Record
from pymc_cgssm.search.shapes import FORM, paths


@dataclass(frozen=True, eq=False)
class SavedSearch:
    """The groups `changes` and `search`. Series are flat indices, and dates count the calendar."""

    changes: Columns
    cells: Columns
    terms: Columns
    """The jumps and ramps of each series' fit, one or more of which make a change."""
    regimes: Columns | None
    """The changes of each series' coefficients. Formats before 4 have none."""
    kinds: list[str]
    patterns: Floats
    """(date, pattern): the weather; NaN on dates without data."""
    date_weight: Floats
    record: Record

    @classmethod
    def of(cls, changes: xr.Dataset, search: xr.Dataset) -> "SavedSearch":
        return cls(
            Columns.along(changes, "change"),
            Columns.along(changes, "cell"),
            Columns.along(changes, "term"),
            Columns.along(changes, "regime") if "regime" in changes.dims else None,
            changes["kind"].values.tolist(),
            search["patterns"].values,
            search["date_weight"].values,
            json.loads(search.attrs[SEARCH_RECORD]),
        )

    def terms_of(self, index: Ints) -> tuple[Ints, Ints, Floats]:
        """The terms of these series: each one's place in `index`, its date, and its `FORM`."""
        terms = self.terms.read(index)
        rows, place = look_up(terms["series"], index)
        return place, terms["date"][rows], np.column_stack([terms[key][rows] for key in FORM])

    def regime_sums(self, index: Ints, q: int) -> Floats:
        """(series, q): what all their changes add to the coefficients of the `Design`."""
        total = np.zeros((len(index), q))
        if self.regimes is not None:
            regimes = self.regimes.read(index)
            rows, place = look_up(regimes["series"], index)
            np.add.at(total, place, regimes["coefficients"][rows])
        return total

    def regime_path(self, index: Ints, X: Floats, known: Ints | None = None) -> Floats:
        """(series, date): what new coefficients add, given the `Design` on some dates.

        The fit's dates are the rows `known` of X; by default the first.
        """
        total = np.zeros((len(index), len(X)))
        if self.regimes is not None:
            regimes = self.regimes.read(index)
            rows, place = look_up(regimes["series"], index)
            date = regimes["date"][rows, None]
            is_later = np.arange(len(X)) >= (date if known is None else known[date])
            np.add.at(total, place, regimes["coefficients"][rows] @ X.T * is_later)
        return total

    def path(self, index: Ints, position: Floats) -> Floats:
        """(series, date): what their changes add. The positions may go on into the future."""
        return paths(len(index), position, *self.terms_of(index))
