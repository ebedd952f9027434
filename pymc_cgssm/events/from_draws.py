"""Turn the draws of a `DynamicFactor(own=...)` into the rows and cells of a table."""

from collections.abc import Iterator

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._format import LASTING, PASSING
from pymc_cgssm.events.intervals import Jumps, gather
from pymc_cgssm.events.rows import KINDS, ROW, Rows, is_kind, new_rows, with_magnitudes
from pymc_cgssm.saved.columns import Columns
from pymc_cgssm.saved.estimates import SPREAD
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.own_draws import OwnDraws
from pymc_cgssm.search.table import LEAST_CELL, LEAST_CHANGE

BATCH_VALUES = 2**21
"""About the most draws x dates x series that are held at once."""


def read_draws(fit: Fitted) -> tuple[Columns, list[str], Columns]:
    """The first three fields of a `ChangeTable`."""
    own, flat = OwnDraws(fit), fit.layout.kept
    kinds, found, cells = list(dict.fromkeys(own.kinds)), [], []
    codes = np.array([0, *map(KINDS.index, own.kinds)], np.int8)
    width = max(1, BATCH_VALUES // (fit.chains * fit.draws * len(fit.calendar)))
    for first in range(0, len(flat), width):
        batch = slice(first, first + width)
        regime, jumps = own.regime(batch), own.jumps(batch)
        half_lives = np.full((len(codes), *regime.shape[::2]), np.nan)
        for r in np.flatnonzero(codes == KINDS.index("shock")):
            half_lives[r] = own.half_life(batch, int(r))
        for j, series in enumerate(flat[batch]):
            kind = codes[regime[..., j]]
            half_life = np.take_along_axis(half_lives[..., j].T, regime[..., j], axis=1)
            for row, shares in _changes(kind, jumps[..., j], half_life, fit.is_observed):
                row["series"] = series
                found.append((row, [shares.get(name, 0.0) for name in kinds]))
            share = np.array([(kind == KINDS.index(x)).mean(axis=0) for x in kinds], ndmin=2).T
            date, place = np.nonzero(share >= LEAST_CELL)
            cells.append((np.full(len(date), series), date, place, share[date, place]))
    rows = np.concatenate([new_rows(0), *(row for row, _ in found)])
    by_kind = np.reshape([shares for _, shares in found], (len(rows), len(kinds)))
    position = fit.calendar.position
    rows["duration"] = is_kind(rows, "slope") * (position[-1] + 1 - position[rows["date"]])
    rows = with_magnitudes(rows, fit.series.field(SPREAD)[np.searchsorted(flat, rows["series"])])
    order = np.lexsort([rows["date"], rows["series"]])
    columns = {key.replace("kind", "measure"): rows[key][order] for key in ROW.names or ()}
    names, parts = ("series", "date", "kind", "probability"), zip(*cells, strict=True)
    by_date = dict(zip(names, map(np.concatenate, parts), strict=True))
    return (
        Columns.of_arrays(columns | {"probability": by_kind[order]}),
        kinds,
        Columns.of_arrays(by_date),
    )


def _changes(
    kind: np.ndarray, jump: Floats, half_life: Floats, is_observed: np.ndarray
) -> Iterator[tuple[Rows, dict[str, float]]]:
    """Each change of one series, with the probability of each kind. The arrays are (S, n)."""
    observed = np.flatnonzero(is_observed)
    for family in (LASTING, PASSING):
        has_kind = {name: kind == KINDS.index(name) for name in family}
        has_break = np.any(list(has_kind.values()), axis=0)
        if has_break.any(axis=1).mean() < LEAST_CHANGE:
            continue
        is_level = 2 * (kind == KINDS.index("level")).sum(axis=0) > has_break.sum(axis=0)
        mean = Jumps((jump * has_break).mean(axis=0)[:, None], is_level)
        for dates, _ in gather(
            has_break[..., None], is_observed, LEAST_CHANGE, mean if family == LASTING else None
        ):
            # A draw with breaks of several kinds counts for the first: a level, if it has one.
            happened = np.array([x[:, dates].any(axis=1) for x in has_kind.values()])
            shares = (happened & (happened.cumsum(axis=0) == 1)).mean(axis=1)
            name, draws = family[shares.argmax()], happened[shares.argmax()]
            inside = np.ix_(draws, dates)
            jumps, shown = jump[inside] * has_kind[name][inside], np.searchsorted(observed, dates)
            row = new_rows(
                1,
                date=int(np.bincount(observed[shown], np.abs(jumps).sum(0) + 1e-300).argmax()),
                earliest=dates[0],
                latest=dates[-1],
                kind=KINDS.index(name),
                size=jumps.sum(axis=1).mean(),
                sd=jumps.sum(axis=1).std(),
                half_life=np.inf if name == "level" else np.nan,
            )
            if name == "shock":
                row["half_life"] = np.nanmedian(half_life[inside])
            yield row, dict(zip(family, shares, strict=True))
