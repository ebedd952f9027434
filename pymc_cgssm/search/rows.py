"""From the terms of a series' fit to changes as a person would count them.

A drop over three dates may be fitted as a jump and a ramp, and a flood as a fall and a rise. Such
terms make one row, which is described by the path that they add up to.
"""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.summary import TAIL, Found
from pymc_cgssm.patterns.weather import RECURRENT
from pymc_cgssm.search.changes import LIKELY, NEAR, in_fit
from pymc_cgssm.search.priors import SearchPriors
from pymc_cgssm.search.shapes import HALF_LIVES, JUMPS, KINDS, LENGTHS, LEVEL, SHOCK, SLOPE, Dates
from pymc_cgssm.search.trend import along, persists, shift, shifts

BEYOND = 3.0
"""So many times the usual shift in a series' trend is more than a swing."""
DWARFED = 4.0
"""A term is dwarfed by one that is so many times as large."""
Columns = dict[str, np.ndarray]


def find_rows(found: Found, trend: Floats, weather: Floats, priors: SearchPriors) -> Columns:
    """The rows of a search. `series`, `magnitude` and `sd` are (row, band), `probability` is
    (row, kind), and `cells` are (row, date, kind)."""
    changes, dates, unit = found.changes.copy(), priors.dates, found.scale[found.changes["series"]]
    for key in "size", "sd", "fit_size":  # so that the bands can be compared
        changes[key] /= unit
    first, trend, weather = changes[:, 0], *(x / found.scale[:, None] for x in (trend, weather))
    forms = dates.forms(first["date"], first["shape"], first["size"])
    by_kind = found.cells.sum(axis=1, dtype=float)
    by_kind *= (first["probability"] / (by_kind.sum(axis=1) + 1e-300))[:, None]
    rows = {key: first[key].copy() for key in ("date", "earliest", "latest")}
    rows |= {key: changes[key].copy() for key in ("series", "sd")}
    rows |= {"magnitude": changes["size"].copy(), "duration": forms[:, 2], "half_life": forms[:, 3]}
    rows |= {"probability": by_kind, "cells": found.cells.copy(), "of_term": by_kind.copy()}
    # A step that the wander soon undoes is a shock, whatever the terms that fit it.
    _make_shocks(rows, ~persists(changes, trend, dates) & (by_kind.argmax(axis=1) == LEVEL), dates)

    terms = np.flatnonzero(in_fit(changes))
    terms = terms[np.lexsort([first["fit_date"][terms], first["series"][terms]])]
    joins = _joins(changes[terms], dates)
    is_part = np.append(joins, False) | np.append(False, joins) if len(terms) else joins
    number = np.cumsum(np.append(True, ~joins)[: len(terms)][is_part]) - 1
    terms = terms[is_part]
    leads = terms[_leading(changes[terms], number)]
    for key, values in _describe(changes[terms], number, len(leads), dates).items():
        rows[key][leads] = values
    cells = rows["cells"][leads].sum(axis=2, keepdims=True)
    rows["cells"][leads] = cells * (rows["probability"][leads] > 0)[:, None]
    rows = {key: np.delete(x, np.setdiff1d(terms, leads), axis=0) for key, x in rows.items()}
    _make_shocks(rows, _are_swings(rows, trend, weather, dates), dates)
    is_ruled_out = ~priors.is_possible[rows["date"], rows["probability"].argmax(axis=1)]
    rows["probability"][is_ruled_out] = rows.pop("of_term")[is_ruled_out]
    return rows | {key: rows[key] * found.scale[rows["series"]] for key in ("magnitude", "sd")}


def time_scales(odds: Floats, shape: Ints, forms: Floats) -> Columns:
    """95% intervals of each jump's half-life and each ramp's duration, from the odds (e, shape).

    Each shape stands for the time scales that are nearer to it than to the next, in logarithms.
    """
    is_ramp, every = shape >= JUMPS, np.arange(len(shape))
    odds = np.where(is_ramp[:, None], odds[:, JUMPS:], odds[:, :JUMPS])
    odds[every, shape % JUMPS] += 1e-300
    below = (odds := odds / odds.sum(axis=1, keepdims=True)).cumsum(axis=1)
    lengths = np.nan_to_num(LENGTHS, posinf=LENGTHS[-2] * np.sqrt(2))
    unit, own = forms[:, 2] / lengths[shape % JUMPS], np.where(is_ramp, forms[:, 2], forms[:, 3])
    bounds = []
    for share in TAIL, 1 - TAIL:
        k = (below >= share).argmax(axis=1)
        within = 0.5 - (below[every, k] - share) / odds[every, k]
        bounds.append(np.where(is_ramp, unit * lengths[k], HALF_LIVES[k]) * 2 ** (within / 2))
    lower, upper = np.minimum(bounds[0], own), np.maximum(bounds[1], own)
    return {"lower": lower.astype(np.float32), "upper": upper.astype(np.float32)}


def _are_swings(rows: Columns, trend: Floats, weather: Floats, dates: Dates) -> np.ndarray:
    """In a pixel that keeps having shocks, a change lasts only if it outlasts them.

    Two passing times after its end, it must still shift the pixel by more than is usual.
    """
    pixel, is_shock = rows["series"][:, 0], rows["probability"][:, SHOCK] >= LIKELY
    is_swing = (np.bincount(pixel, is_shock)[pixel] >= RECURRENT) & ~is_shock
    start, duration = dates.position[rows["date"][is_swing]] - 1, rows["duration"][is_swing]
    end, every = start + duration + 2 * dates.passing, np.arange(len(start))
    own, seen = (
        along(x, rows["series"][is_swing], rows["magnitude"][is_swing])
        for x in (trend, trend + weather)
    )
    least = np.minimum(*(shift(x, every, start, end, dates) for x in (own, seen)))
    is_swing[is_swing] = least < BEYOND * np.median(shifts(seen, every, dates), axis=1)
    return is_swing


def _make_shocks(rows: Columns, chosen: np.ndarray, dates: Dates) -> None:
    for key in "probability", "cells":
        rows[key][chosen] = (
            rows[key][chosen].sum(axis=-1, keepdims=True) * np.eye(len(KINDS))[SHOCK]
        )
    rows["half_life"][chosen] = np.fmin(rows["half_life"][chosen], dates.passing)


def _leading(terms: np.ndarray, number: np.ndarray) -> np.ndarray:
    """The place of the term that dates each row: its first that is not dwarfed by another."""
    sizes, largest = np.linalg.norm(terms["fit_size"], axis=1), np.zeros(len(terms))
    np.maximum.at(largest, number, sizes)
    large = np.flatnonzero(sizes >= largest[number] / DWARFED)
    return large[np.unique(number[large], return_index=True)[1]]


def _forms(terms: np.ndarray, dates: Dates) -> Floats:
    """Those of terms (e, R), with the length of each one's sizes."""
    size = np.linalg.norm(terms["fit_size"], axis=1)
    return dates.forms(terms["fit_date"][:, 0], terms["fit_shape"][:, 0], size)


def _joins(terms: np.ndarray, dates: Dates) -> np.ndarray:
    """Whether each term but the first carries on the one before, undoes it, or is lost in it.

    What a term undoes is all that is left of the run of terms before it.
    """
    size, start, duration, half_life = _forms(terms, dates).T
    end = np.maximum(start + duration, dates.position[terms["fit_date"][:, 0]])
    wait, is_slow = start[1:] - end[:-1], duration > dates.passing
    is_next, is_alike = np.diff(terms["series"][:, 0]) == 0, is_slow[1:] == is_slow[:-1]
    step = terms["fit_size"][1:]
    is_same_way = (step * terms["fit_size"][:-1]).sum(axis=1) > 0
    carries_on = is_next & (wait < NEAR) & is_alike & (is_same_way | ~is_slow[1:])
    run = np.cumsum(np.append(False, ~carries_on))[: len(terms)]
    then = np.searchsorted(dates.position, np.maximum(start[1:], end[:-1]))
    paths = _paths(terms, run, run.max(initial=-1) + 1, dates)
    left = paths[run[:-1], :, then.clip(max=len(dates.position) - 1)]
    amount = np.linalg.norm(left, axis=1)
    undoes = (left * step).sum(axis=1) < -0.5 * amount * size[1:]
    undoes &= (wait < dates.passing) & (size[1:] < 2 * amount)
    undoes &= is_alike | (wait > -NEAR)
    is_lost = (wait < 0) & ~np.isnan(half_life[:-1]) & (size[1:] < size[:-1] / DWARFED)
    return carries_on | (is_next & (undoes | is_lost))


def _paths(terms: np.ndarray, number: Ints, count: int, dates: Dates) -> Floats:
    """(count, R, n): the sum of the terms (e, R) that belong to each `number`."""
    numbered, R = terms.copy(), terms.shape[1]
    numbered["series"] = number[:, None] * R + np.arange(R)
    return dates.path(numbered, count * R).reshape(count, R, len(dates.position))


def _describe(terms: np.ndarray, number: np.ndarray, count: int, dates: Dates) -> Columns:
    """Some columns of `count` rows, from the terms (e, R) that belong to each `number`."""
    at, forms, every, R = dates.position, _forms(terms, dates), np.arange(count), terms.shape[1]
    path, date = _paths(terms, number, count, dates), terms["fit_date"][:, 0]
    first, sizes = _leading(terms, number), np.linalg.norm(path, axis=1)
    peak = sizes.argmax(axis=1)
    is_gone = (sizes < sizes[every, peak, None] / 2) & (at > at[peak, None])
    reached = (sizes >= 0.9 * sizes[every, peak, None]).argmax(axis=1)
    half_life = np.where(is_gone.any(axis=1), at[is_gone.argmax(axis=1)] - at[reached], np.inf)
    climbs_on = reached >= len(at) - 1 - (len(at) - date[first]) // 5
    climbs_on &= np.bincount(number, np.isnan(forms[:, 3]), count) > 0
    kind = np.select([climbs_on, half_life <= dates.passing], [SLOPE, SHOCK], LEVEL)
    probability, sd = np.zeros(count), np.zeros((count, R))
    np.maximum.at(probability, number, terms["probability"][:, 0])
    np.maximum.at(sd, number, terms["sd"])
    duration = at[np.where(climbs_on, peak, reached)] - forms[first, 1]
    return {
        "magnitude": path[every, :, peak],
        "duration": duration * (reached > date[first]),
        "half_life": np.where(climbs_on, np.nan, half_life),
        "probability": np.eye(len(KINDS))[kind] * probability[:, None],
        "sd": sd,
    }
