"""The series' own changes as one table, whether a second stage or the sampler found them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._format import SCENE
from pymc_cgssm.observation.own.priors import RAMP
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.intervals import LIKELY
from pymc_cgssm.results.own import OwnChanges
from pymc_cgssm.results.own_from_draws import read_draws
from pymc_cgssm.results.rows import KINDS, MEASURE, ROW, Rows, joined, new_rows, rival_pairs
from pymc_cgssm.results.shared_change import FIELDS, shared_changes


@dataclass(frozen=True, eq=False)
class OwnTable:
    """Rows and cells are in order of series and date."""

    rows: Rows
    """Their `kind` only says what the size measures. Read them through `of_kinds`."""
    by_kind: np.ndarray
    """(row, kind): the probability of each of `kinds`."""
    kinds: list[str]
    cells: Mapping[str, np.ndarray]
    """series, date, kind (a place in `kinds`) and probability."""
    holds: Literal["all", "missed", "added"]
    """All changes of these kinds, the factors' share included; those that the factors missed; or
    those that the model adds to the factors'."""
    noise: Rows = field(default_factory=lambda: new_rows(0))
    """Changes of variance, which add to those of the factors' fit."""

    def of_kinds(self, kinds: Sequence[str], threshold: float = 0.0) -> Rows:
        """The rows as changes of these kinds alone, each named by the likeliest that suits it."""
        codes = np.array([KINDS.index(kind) for kind in self.kinds])
        by_kind = self.by_kind * np.isin(self.kinds, kinds)
        suits = (MEASURE[codes] == MEASURE[self.rows["kind"], None]) & (by_kind > 0)
        probability = by_kind.sum(axis=1, dtype=float).clip(max=1)
        is_listed = suits.any(axis=1) & (probability >= threshold)
        rows = self.rows[is_listed]
        rows["kind"] = codes[(by_kind * suits)[is_listed].argmax(axis=1)]
        rows["probability"] = probability[is_listed]
        noise = self.noise[(self.noise["probability"] >= threshold) & ("variance" in kinds)]
        return joined([rows, noise]) if len(noise) else rows


def own_table(fit: Fitted) -> OwnTable | None:
    """None if the series have no dynamics of their own."""
    if "own" in fit.record:
        table = OwnTable(*read_draws(fit), "added")
        return table if table.kinds else None
    if fit.own is None:
        return None
    table = _of_second_stage(fit.own)
    if series_count(fit) > len(fit.factor_labels):
        count, kind = len(fit.own.noise.get("series", ())), KINDS.index("variance")
        return replace(table, noise=new_rows(count, kind=kind, half_life=np.nan, **fit.own.noise))
    equation = fit.series.read(FIELDS)
    known = joined(x.rows(equation) for x in shared_changes(fit, LIKELY, table.kinds))
    twice, _ = rival_pairs(table.rows, known, observed_place(fit))
    rows, by_kind = (np.delete(x, twice, axis=0) for x in (table.rows, table.by_kind))
    return replace(table, rows=rows, by_kind=by_kind, holds="missed")


def series_count(fit: Fitted) -> int:
    """How many series were fitted. No field of a scene is read."""
    return int(fit.record[SCENE]["series"] if SCENE in fit.record else len(fit.layout.kept))


def observed_place(fit: Fitted) -> Ints:
    """For each date, how many before it have data."""
    return np.cumsum(fit.is_observed) - fit.is_observed


def _of_second_stage(own: OwnChanges) -> OwnTable:
    columns = {key: own.rows[key] for key in ROW.names or () if key not in ("kind", "probability")}
    kind = np.where(own.rows["shape"] == RAMP, KINDS.index("slope"), KINDS.index("level"))
    rows = new_rows(len(kind), kind=kind, **columns)
    return OwnTable(rows, own.rows["probability"], own.kinds, own.cells, "all")
