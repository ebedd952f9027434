"""The priors and likelihoods that `interleave` works on: a tape, and factors on SIMD lanes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW, lane_of
from pymc_cgssm._backend.stack import borrow_lanes
from pymc_cgssm.kernels.factor.banded import (
    ABOVE,
    BELOW,
    DIAGONAL,
    QUIET,
    Dynamics,
    Record,
    draw_path,
    run_filter,
)
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.system import (
    DAMPING,
    PARTNER,
    TURNS,
    Structure,
    is_possible_row,
    over_span,
    start_of,
)


class PriorArrays(NamedTuple):
    """The model above the likelihood. All but the instructions and flags are register numbers."""

    registers: Floats
    instructions: Ints
    own: Ints  # those that depend on a factor's own parameters
    shared: Ints  # and on shared ones
    table: Ints  # (k, columns + 1): the last column multiplies the variance of the noise
    probability: Ints  # (classes, k, R - 1): of each event
    terms: Ints  # (k + 1, any): of the log prior, by the factor whose own parameters they hold
    twin: Ints  # (k,): the first factor with the same `probability`
    is_in_table: Ints  # (B,): whether a block of the proposals can change the likelihood


class Factors(NamedTuple):
    """The factors in G groups of four. Arrays of lanes have a last axis of NARROW.

    A slot is one lane of one group. Few factors are repeated in their group.
    """

    structure: Structure
    target: Ints  # (R,): see `banded_sweep.sweep`
    classes: Ints  # (n,)
    class_sizes: Ints  # (classes,): without the first date
    row: Ints  # (n,): see `Dynamics.gap`
    root: Floats  # (G, n) lanes
    y: Floats  # (G, n) lanes
    regime: Floats  # (G, n) lanes
    noise: Floats  # (G,) lanes; this and the rest are scratch
    bands: Floats  # (G, U + 1, 4, m) lanes
    jumps: Floats  # (G, R, m) lanes
    turns: Floats  # (G, J, 2) lanes
    odds: Floats  # (G, classes, R) lanes
    gains: Floats  # (G, n, m + 2) lanes
    work: Floats  # (2 m + 5, max(R, m)) lanes
    values: Floats  # (slots,): each slot's log-density
    counts: Floats  # (classes, k, R): of the regimes
    parameters: Floats  # (columns,): a row of the table
    held: Floats  # (slots, m, 3): the damping, frequency and scale that `bands` were made of
    blocks: Floats  # (slots + 1, L + 2): `interleave` leaves each factor's log-density in column L


@in_place
def set_dynamics(priors: PriorArrays, f: Factors, i: int, slot: int) -> None:
    """Put factor i, as the registers have it, in a slot. Its value starts at 0, or at -inf."""
    for column in range(len(f.parameters)):
        f.parameters[column] = priors.registers[priors.table[i, column]]
    _set_row(f, f.parameters, slot)
    f.noise[slot // NARROW, slot % NARROW] = f.parameters[-1]


@in_place
def _set_row(f: Factors, row: Floats, slot: int) -> None:
    states, events, _, spans, _ = f.structure
    f.values[slot] = 0.0 if is_possible_row(row, f.structure) else -np.inf
    bands, jumps, lane = f.bands[slot // NARROW], f.jumps[slot // NARROW], slot % NARROW
    f.noise[slot // NARROW, lane] = 1.0
    for c in range(len(states) if f.values[slot] == 0.0 else 0):
        held, is_new = f.held[slot, c], False
        for field in range(3):
            value = row[states[c, DAMPING + field]]
            is_new, held[field] = is_new or value != held[field], value
        for u in range(len(spans) if is_new else 0):
            own, cross, variance = over_span(row, states[c], spans[u])
            bands[u, DIAGONAL, c, lane], bands[u, QUIET, c, lane] = own, variance
            if states[c, PARTNER] > c:
                bands[u, ABOVE, c, lane] = cross
            elif states[c, PARTNER] < c:
                bands[u, BELOW, c - 1, lane] = cross
        bands[len(spans), QUIET, c, lane] = start_of(row, states[c])
        for option in range(len(events)):
            jumps[option, c, lane] = row[events[option, c]] ** 2
    for j, column in enumerate(states[0, TURNS:]):
        turn = f.turns[slot // NARROW, j]
        turn[0, lane], turn[1, lane] = row[column], row[column + 1] ** 2


@in_place
def group(f: Factors, g: int) -> tuple[Dynamics, Record]:
    data = borrow_lanes(f.root[g]), borrow_lanes(f.y[g]), borrow_lanes(f.regime[g])
    record = Record(*data, borrow_lanes(f.noise)[g])
    bands, jumps = borrow_lanes(f.bands[g]), borrow_lanes(f.jumps[g])
    return Dynamics(bands, jumps, borrow_lanes(f.turns[g]), f.row), record


@in_place
def _add_group(f: Factors, form: Known, g: int, dates: int) -> None:
    dynamics, record = group(f, g)
    values = run_filter(dynamics, record, form, borrow_lanes(f.gains[g])[:dates])
    for lane in range(min(NARROW, len(f.values) - g * NARROW)):
        f.values[g * NARROW + lane] += lane_of(values, lane)


@in_place
def add_likelihoods(f: Factors, form: Known, dates: int) -> None:
    """Add to each slot's value, and keep the gains of so many dates: none or all."""
    for g in range(len(f.y)):
        _add_group(f, form, g, dates)


@in_place
def filter_group(f: Factors, form: Known, table: Floats, g: int) -> None:
    """Set the values of group g to the log-likelihoods for their rows of a table."""
    for i in range(g * NARROW, min((g + 1) * NARROW, len(table))):
        _set_row(f, table[i], i)
    _add_group(f, form, g, np.int64(0))


@in_place
def filter_factors(priors: PriorArrays, f: Factors, form: Known, dates: int) -> None:
    """Set each factor's value to its log-likelihood, for what the registers hold."""
    for i in range(len(priors.table)):
        set_dynamics(priors, f, i, i)
    add_likelihoods(f, form, dates)


@in_place
def set_odds(priors: PriorArrays, f: Factors) -> None:
    """Those of each event against none, as the registers have them."""
    classes, k, events = priors.probability.shape
    for u in range(classes):
        for i in range(k):
            quiet = 1.0
            for e in range(events):
                quiet -= priors.registers[priors.probability[u, i, e]]
            for e in range(events):
                odds = priors.registers[priors.probability[u, i, e]] / max(quiet, 1e-300)
                f.odds[i // NARROW, u, e + 1, i % NARROW] = odds


@in_place
def log_prior(priors: PriorArrays, i: int) -> float:
    total = 0.0
    for term in priors.terms[i]:
        total += priors.registers[term]
    return total


@in_place
def set_data(f: Factors, evidence: Evidence, regime: Ints, slots: int) -> None:
    """Give so many slots their factor's diagonal evidence, as y = root f + N(0, 1), and regimes."""
    (n, k), (A, b, centre) = regime.shape, evidence
    for t in range(n):
        for i in range(k):
            root = math.sqrt(A[t, i, i])
            y = root * centre[t, i] + b[t, i] / root if root > 0.0 else 0.0
            for slot in range(i, slots, k):
                at = slot // NARROW, t, slot % NARROW
                f.root[at], f.y[at], f.regime[at] = root, y, regime[t, i]


@in_place
def _draw_groups(f: Factors, form: Known, normals: Floats, x: Floats) -> None:
    for g in range(len(f.y)):
        (dynamics, record), gains = group(f, g), borrow_lanes(f.gains[g])
        draw_path(dynamics, record, form, gains, normals[g], x[:, g * NARROW : (g + 1) * NARROW])


@internal
def draw_from_table(f: Factors, form: Known, table: Floats, rng: Generator) -> Floats:
    """The states (n, k, m) given the data on the lanes, which this uses up."""
    (G, n, _), k = f.y.shape, len(table)
    x, normals = (
        np.empty((n, k, len(form))),
        np.zeros((G, n + NARROW, len(form) + 1, min(k, NARROW))),
    )
    for i in range(k):
        _set_row(f, table[i], i)
        for t in range(n):
            for c in range(len(form) + 1):
                normals[i // NARROW, t, c, i % NARROW] = rng.standard_normal()
    _draw_groups(f, form, normals, x)
    return x


@kernel
def draw_states(
    f: Factors, form: Known, table: Floats, regime: Ints, evidence: Evidence, rng: Generator
) -> Floats:
    """The states (n, k, m) given diagonal evidence."""
    set_data(f, evidence, regime, len(table))
    return draw_from_table(f, form, table, rng)
