"""The second stage from end to end: learn on a sample, then search all series."""

import json
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage
from threadpoolctl import threadpool_limits

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import OWN_RECORD
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.observation.own import passes
from pymc_cgssm.observation.own.find import Group
from pymc_cgssm.observation.own.learn import Lesson, learn
from pymc_cgssm.observation.own.neighbours import HALO, SURE
from pymc_cgssm.observation.own.patterns import LEAVE_OUT
from pymc_cgssm.observation.own.priors import (
    KINDS,
    SIZE_MEAN,
    SIZE_SD,
    Dates,
    shape_kinds,
)
from pymc_cgssm.observation.own.shared import Shared
from pymc_cgssm.observation.own.table import as_dataset

WHOLE = 2560
"""Up to so many series are all learned from."""
SAMPLE = (2048, 8192)
"""Of more, a hundredth is, within these bounds."""
SHARED = 0.15
"""A date on which this share of the series change, and at least three, is left to the factors."""


class OwnStage(NamedTuple):
    """What the stage adds to a fit."""

    changes: xr.Dataset
    fields: xr.Dataset
    note: str


def base_design(position: Floats, span: float, terms: Floats) -> Floats:
    """A constant, a line and the terms (n, q), at these positions."""
    return np.column_stack([np.ones(len(position)), position / span - 0.5, terms])


def _dates(calendar: Calendar, observed: Ints, allowed: Mapping[str, np.ndarray]) -> Dates:
    span, mask = calendar.position[-1] + 1, np.ones((len(calendar), len(KINDS)))
    for kind, is_allowed in allowed.items():
        mask[:, KINDS.index(kind)] = is_allowed
    return Dates(calendar.position[observed], span, mask[observed][:, shape_kinds(span)].copy())


def _most_changes(n: int, p: int) -> int:
    """In one series. The search's cost grows with their square."""
    return int(np.clip(n // 6, 1, 40 if p <= LEAVE_OUT else 12))


def own_stage(
    blocks: Blocks,
    count: int,
    is_observed: np.ndarray,
    terms: Floats,
    factors: Shared,
    allowed: Mapping[str, np.ndarray],
    threads: int = 1,
) -> OwnStage:
    """Find each series' own changes.

    Parameters
    ----------
    blocks, count, is_observed
        The data, the number of their usable series, and which dates have any value.
    terms : (date, term)
        The season's waves and the regressors.
    factors
        Their path and their events.
    allowed
        For some kinds of change, the dates on which they may happen.
    threads
        How many may search one block.
    """
    calendar, observed = blocks.calendar, np.flatnonzero(is_observed)
    share = 1.0 if count <= WHOLE else float(np.clip(count / 100, *SAMPLE)) / count
    sample = blocks.sum("Own changes: sample  ", partial(passes.sample, share=share))
    values, weights, index = sample.joined()
    weights = None if weights is None else weights[observed]
    group = Group.of(values[observed], weights, index, blocks.layout.shape)
    dates, place = (
        _dates(calendar, observed, allowed),
        np.searchsorted(observed, range(len(calendar))),
    )
    place = place.clip(1, len(observed) - 1)
    events = [
        x._replace(date=place[x.date], first=place[x.first], last=place[x.last])
        for x in factors.events
    ]
    factors = Shared(factors.path[observed], events)
    base, most = (
        base_design(calendar.position, dates.span, terms),
        _most_changes(len(observed), count),
    )
    lesson = learn(group, dates, base[observed], factors, most=most, threads=threads)

    learned, patterns = lesson.learned, lesson.patterns
    k = patterns.values.shape[1]
    work = partial(
        passes.search,
        learned=learned,
        observed=observed,
        removed=patterns.removed,
        count=k,
        threads=threads,
    )
    rows, fields = blocks.map("Own changes: search  ", work, passes.field_shapes(learned), HALO)
    changes = as_dataset(rows)
    whole = np.full((len(calendar), k), np.nan)
    whole[observed] = patterns.values
    weight = np.zeros(len(calendar))
    weight[observed] = learned.series.date_weight
    changes = changes.assign(
        patterns=(("own_date", "pattern"), whole), date_weight=("own_date", weight)
    )
    changes.attrs[OWN_RECORD] = json.dumps(_record(lesson))
    full = int((np.unique(changes["series"], return_counts=True)[1] >= most).sum())
    note = (
        f"Each series' own changes were found in a second stage, given {k} weather "
        f"pattern{'s' * (k != 1)}, with priors learned from {len(index)} series."
    ) + f" {full} series have the most changes that it looks for, {most}." * (full > 0)
    return OwnStage(changes, fields, note)


def _record(lesson: Lesson) -> dict[str, object]:
    """What was learned, as far as results need it."""
    priors, fit = lesson.learned.series, lesson.patterns.fit
    lasting = priors.changes[shape_kinds(lesson.learned.dates.span) == 0, :-2]
    return {
        "freedom": priors.freedom,
        "changes": priors.changes.tolist(),
        "lasting_rate": float(lasting.sum()) / lesson.learned.dates.span,
        "lasting_square": float(
            np.average((SIZE_MEAN**2 + SIZE_SD**2)[:-2], weights=lasting.sum(axis=0))
        ),
        "pattern_model": fit.noise.argmax(axis=1).tolist(),
        "pattern_scale": fit.scale.tolist(),
    }


def lone_steps(
    values: np.ndarray, weights: np.ndarray | None, calendar: Calendar, terms: Floats
) -> Floats:
    """What the sure lasting changes that few series share add to values (n, p)."""
    observed, p = np.flatnonzero(~np.isnan(values).all(axis=1)), values.shape[1]
    weights = None if weights is None else weights[observed]
    group = Group.of(values[observed], weights, np.arange(p), (p,))
    dates, n = _dates(calendar, observed, {}), len(observed)
    base = base_design(dates.position, dates.span, terms[observed])
    rounds = ((1, 0.6), (3, 0.0))[: 1 + (p <= LEAVE_OUT)]
    with threadpool_limits(1, "blas") as limits:  # the search takes the threads that BLAS had
        threads = limits.get_original_num_threads()["blas"] or 1
        lesson = learn(group, dates, base, None, rounds, _most_changes(n, p), threads)
    changes = lesson.found.series.changes
    together = ndimage.convolve1d(
        np.bincount(changes.date, changes.probability, n), np.ones(5), mode="constant"
    )
    is_lone = together[changes.date] < max(SHARED * p, 2.5)
    is_lasting = shape_kinds(dates.span)[changes.shape] != KINDS.index("shock")
    steps = np.zeros(values.shape)
    steps[observed] = (
        changes[is_lone & is_lasting & (changes.probability >= SURE)].path(dates.shapes, p).T
    )
    return steps
