"""Redraw the events of all factors together, on dates whose data cannot tell the factors apart.

On such a date the variable z of `evidence.separate` pins every factor where the data pin only some
mixtures, so an event could never pass from one factor to another. Here the date's z is integrated
out. Given the other dates' z, each factor has a normal law for its value on this date under each
regime. The regimes are drawn from those laws and the date's own evidence, and then z anew.

A log-likelihood that is quadratic in some shifts is held as their score s and information B.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal, kernel
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW
from pymc_cgssm._backend.stack import borrow_lanes
from pymc_cgssm._backend.tape.machine import execute
from pymc_cgssm.kernels.factor.banded import seen, transform
from pymc_cgssm.kernels.factor.banded_sweep import SHARPEST, backward_update
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.posterior import (
    Factors,
    PriorArrays,
    filter_factors,
    group,
    set_data,
    set_odds,
)
from pymc_cgssm.kernels.factor.selection import draw_included
from pymc_cgssm.kernels.linalg import add_scaled, assign, assign_matrix, dot

LOG_ODDS, MEAN, VARIANCE = range(3)
"""Fields of a factor's law under one regime. The mean is measured from the split's centre."""


class Split(NamedTuple):
    """The evidence before it was split, and what split it."""

    whole: Evidence
    centre: Floats  # (n, k): the factors that z was drawn from
    root: Floats  # (n, k, k): see `evidence.decoupling`
    dates: Ints  # those to redraw, from the last to the first


@inlined
def _gain(s: Floats, B: Floats, i: int, mean: float, variance: float) -> float:
    """In the log-likelihood, if shift i is given this mean and variance."""
    left, growth = s[i] - B[i, i] * mean, 1.0 + variance * B[i, i]
    return 0.5 * (mean * (s[i] + left) + variance * left * left / growth - math.log(growth))


@in_place
def _shift(s: Floats, B: Floats, i: int, mean: float, variance: float) -> None:
    """Make s and B fit such a shift. A negative variance takes one back."""
    share = variance / (1.0 + variance * B[i, i])
    add_scaled(s, -mean - share * (s[i] - B[i, i] * mean), B[i])
    for j in range(len(s)):
        if j != i:
            add_scaled(B[j], -share * B[j, i], B[i])
    add_scaled(B[i], -share * B[i, i], B[i])


@in_place
def _with_datum(s: Floats, B: Floats, r: Floats, N: Floats, gain: Floats, h: Floats) -> None:
    """s and B (m + 1,) for shifts of one factor's states and of its datum, whose loadings are h.

    r and N are those of the later dates.
    """
    m = len(r)
    s[m], B[m, m] = dot(gain[:m], r) - gain[m], gain[m + 1]
    for i in range(m):
        B[i, m] = dot(N[i], gain[:m])
        B[m, m] += gain[i] * B[i, m]
    for i in range(m):
        s[i] = r[i] - h[i] * s[m]
        for j in range(m):
            B[i, j] = N[i, j] - h[i] * B[j, m] - B[i, m] * h[j] + h[i] * h[j] * B[m, m]
    for i in range(m):
        B[i, m] = B[m, i] = B[i, m] - h[i] * B[m, m]


@in_place
def _set_laws(
    laws: Floats, s: Floats, B: Floats, f: Factors, i: int, t: int, regime: int, offset: float
) -> None:
    """Take factor i's event out of s and B, and set its laws (R, 3) without its datum.

    That datum lies `offset` from the centre. An event of several states stays, as does a sharp one.
    """
    g, lane, m = i // NARROW, i % NARROW, len(s) - 1
    state, root = f.target[regime], f.root[g, t, lane]
    V = f.jumps[g, regime, state, lane]
    is_free = t > 0 and (not regime or (state >= 0 and (1 - V * B[state, state]) * SHARPEST > 1))
    if is_free and regime:
        _shift(s, B, state, 0.0, -V)
    for option in range(len(laws)):
        state, odds, V = max(f.target[option], 0), 1.0 * (option == regime), 0.0
        if is_free:
            V = f.jumps[g, option, state, lane] if option else 0.0
            odds = f.odds[g, f.classes[t], option, lane] if option else 1.0
            odds *= not option or f.target[option] >= 0
        share = V / (1.0 + V * B[state, state])
        score, precision = s[m] - share * B[m, state] * s[state], B[m, m] - share * B[m, state] ** 2
        laws[option, LOG_ODDS] = -np.inf
        if odds > 0 and 1.0 + V * B[state, state] < SHARPEST:
            gain = _gain(s, B, state, 0.0, V) + 0.5 * score**2 / precision
            laws[option, LOG_ODDS] = gain + math.log(odds / math.sqrt(precision))
            laws[option, MEAN] = offset + score / (precision * root)
            laws[option, VARIANCE] = max(1 / precision - 1, 0.0) / root**2
    if not is_free:
        laws[regime, LOG_ODDS] = np.inf


@in_place
def _switch(s: Floats, B: Floats, laws: Floats, regime: Ints, i: int, option: int) -> None:
    if option != regime[i]:
        old, new, regime[i] = laws[i, regime[i]], laws[i, option], option
        _shift(s, B, i, new[MEAN] - old[MEAN], new[VARIANCE] - old[VARIANCE])


@in_place
def _place_event(
    s: Floats,
    B: Floats,
    laws: Floats,
    regime: Ints,
    first: int,
    stop: int,
    none: float,
    rng: Generator,
) -> None:
    """Give one of these factors that are quiet an event, or none, which has these log odds."""
    best, factor, chosen = none - math.log(rng.standard_exponential()), first, 0
    for i in range(first, stop):
        for option in range(1, laws.shape[1] if regime[i] == 0 else 0):
            new, old = laws[i, option], laws[i, 0]
            if new[LOG_ODDS] > -np.inf:
                value = _gain(s, B, i, new[MEAN] - old[MEAN], new[VARIANCE] - old[VARIANCE])
                value += new[LOG_ODDS] - old[LOG_ODDS] - math.log(rng.standard_exponential())
                if value > best:
                    best, factor, chosen = value, i, option
    if chosen:
        _switch(s, B, laws, regime, factor, chosen)


@internal
def _draw_regimes(A: Floats, score: Floats, laws: Floats, regime: Ints, rng: Generator) -> None:
    """Redraw each factor's regime, and then move events between factors.

    A and the score are the date's evidence. A factor whose regime has infinite odds keeps it.
    """
    k, s, B, quiet = len(regime), score.copy(), A.copy(), np.int64(0)
    for i in range(k):
        _shift(s, B, i, laws[i, regime[i], MEAN], laws[i, regime[i], VARIANCE])
    for i in range(k):
        if laws[i, regime[i], LOG_ODDS] < np.inf:
            _switch(s, B, laws, regime, i, quiet)
            _place_event(s, B, laws, regime, i, i + 1, 0.0, rng)
    for _ in range(k):
        i = int(k * rng.random())
        if regime[i] and laws[i, regime[i], LOG_ODDS] < np.inf:
            _switch(s, B, laws, regime, i, quiet)
            _place_event(s, B, laws, regime, quiet, k, -np.inf, rng)


@internal
def _draw_split(
    A: Floats, score: Floats, root: Floats, laws: Floats, regime: Ints, rng: Generator
) -> tuple[Floats, Floats]:
    """Draw the factors, as measured from the centre, and then their score with z added."""
    k, s = len(regime), score.copy()
    x, mean, sd, normals = np.empty(k), np.empty(k), np.empty(k), np.empty(k)
    for i in range(k):
        mean[i], sd[i] = laws[i, regime[i], MEAN], math.sqrt(laws[i, regime[i], VARIANCE])
        normals[i] = rng.standard_normal()
        add_scaled(s, -mean[i], A[i])
    draw_included(np.empty((k, k)), x, A, s, sd, np.ones(k, np.int64), normals)
    for i in range(k):
        add_scaled(s, -x[i], A[i])
        add_scaled(s, rng.standard_normal(), root[i])
        x[i] += mean[i]
    return x, s


@internal
def _redraw_date(
    f: Factors,
    form: Known,
    split: Split,
    evidence: Evidence,
    regime: Ints,
    t: int,
    r: Floats,
    N: Floats,
    rng: Generator,
) -> None:
    """Redraw date t's regime (k,) and its z, and carry r and N over its observation."""
    k, m, (A, b, centre) = len(regime), len(form), split.whole
    s, B, laws = np.empty((k, m + 1)), np.empty((k, m + 1, m + 1)), np.zeros((k, len(f.target), 3))
    score, h = b[t].copy(), np.empty(m)
    for i in range(k):
        g, lane = i // NARROW, i % NARROW
        add_scaled(score, centre[t, i] - split.centre[t, i], A[t, i])
        if f.root[g, t, lane] > 0:
            for c in range(m):
                h[c] = f.root[g, t, lane] * seen(form, c)
            _with_datum(s[i], B[i], r[g, :, lane], N[g, :, :, lane], f.gains[g, t, :, lane], h)
            offset = evidence.b[t, i] / evidence.A[t, i, i]
            _set_laws(laws[i], s[i], B[i], f, i, t, regime[i], offset)
        else:
            for option in range(len(f.target)):
                laws[i, option, LOG_ODDS] = np.inf if option == regime[i] else -np.inf
    _draw_regimes(A[t], score, laws, regime, rng)
    x, score = _draw_split(A[t], score, split.root[t], laws, regime, rng)
    for i in range(k):
        g, lane, state = i // NARROW, i % NARROW, f.target[regime[i]]
        if f.root[g, t, lane] > 0:
            old, evidence.b[t, i] = evidence.b[t, i], score[i] + evidence.A[t, i, i] * x[i]
            _shift(s[i], B[i], m, (evidence.b[t, i] - old) / f.root[g, t, lane], 0.0)
            if regime[i] and laws[i, regime[i], LOG_ODDS] < np.inf:
                _shift(s[i], B[i], state, 0.0, f.jumps[g, regime[i], state, lane])
            assign(r[g, :, lane], s[i, :m])
            assign_matrix(N[g, :, :, lane], B[i, :m, :m])


@in_place
def _go_back(f: Factors, form: Known, r: Floats, N: Floats, start: int, stop: int) -> None:
    """Carry r and N back from date `start`, until only the observation of `stop` is lacking."""
    for g in range(len(f.y)):
        (dynamics, record), gains = group(f, g), borrow_lanes(f.gains[g])
        score, information = borrow_lanes(r[g]), borrow_lanes(N[g])
        for t in range(start - 1, stop - 1, -1):
            if t + 1 < len(gains):
                transform(score, information, dynamics.bands[dynamics.gap[t + 1]], form, True)
            if t > stop and record.root[t] != 0.0:
                backward_update(score, information, record.root[t], gains[t], form)


@kernel
def redraw_sparse_dates(
    priors: PriorArrays,
    f: Factors,
    form: Known,
    split: Split,
    evidence: Evidence,
    regime: Ints,
    rng: Generator,
) -> None:
    """Update the regimes (n, k), and b of the split evidence about the states, in place."""
    execute(priors.instructions, priors.registers)
    set_data(f, evidence, regime, len(f.values))
    set_odds(priors, f)
    filter_factors(priors, f, form, len(regime))
    groups, m, start = len(f.y), len(form), len(regime)
    r, N = np.zeros((groups, m, NARROW)), np.zeros((groups, m, m, NARROW))
    for t in split.dates:
        _go_back(f, form, r, N, start, t)
        _redraw_date(f, form, split, evidence, regime[t], t, r, N, rng)
        start = t
