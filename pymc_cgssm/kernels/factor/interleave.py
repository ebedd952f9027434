"""Many short rounds over the hyperparameters and the regimes of independent factors.

Scales and rates trade off against the number of passing events, so each can move only a little
while the other is held. A round costs a few passes of `banded`, and a call runs many of them:

1. a Metropolis update of each factor's own parameters, all factors at once;
2. a one-date sweep over the regimes;
3. a slice update of each parameter that the factors share, such as a rate.

The states are integrated out throughout. The priors are PyMC's, as instructions on a tape.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal, kernel
from pymc_cgssm._backend.lanes import NARROW, as_lanes, lane_of
from pymc_cgssm._backend.tape.machine import execute
from pymc_cgssm.kernels.factor.banded import (
    ABOVE,
    BELOW,
    DIAGONAL,
    QUIET,
    Dynamics,
    Record,
    Seen,
    run_filter,
    sweep,
)
from pymc_cgssm.kernels.factor.proposals import Proposals, adapt, propose
from pymc_cgssm.kernels.factor.system import (
    PARTNER,
    Structure,
    is_possible_row,
    over_span,
    start_of,
)

SLICE_WIDTH = 8.0
"""In posterior standard deviations."""
SHRINKS = 12
"""A slice update stays where it is after this many misses."""


class Priors(NamedTuple):
    """The model above the likelihood. All but the instructions and flags are register numbers."""

    registers: Floats
    instructions: Ints
    own: Ints  # those that depend on a factor's own parameters
    shared: Ints  # and on shared ones
    table: Ints  # (k, columns)
    probability: Ints  # (classes, k, R - 1): of each event
    terms: Ints  # (k + 1, any): of the log prior, by the factor whose own parameters they hold
    is_in_table: Ints  # (B,): whether a block of the proposals can change the likelihood


class Factors(NamedTuple):
    """The factors in G groups of four. Arrays of lanes have a last axis of NARROW."""

    structure: Structure
    target: Ints  # (R,): see `banded.sweep`
    classes: Ints  # (n,)
    row: Ints  # (n,): see `Dynamics.gap`
    root: Floats  # (G, n) lanes
    y: Floats  # (G, n) lanes
    regime: Floats  # (G, n) lanes
    bands: Floats  # (G, U + 1, 4, m) lanes; this and the rest are scratch
    jumps: Floats  # (G, R, m) lanes
    odds: Floats  # (G, classes, R) lanes
    gains: Floats  # (G, n, m + 2) lanes
    work: Floats  # (4, max(R, m)) lanes


class Randomness(NamedTuple):
    """The random numbers of all rounds."""

    kinds: Ints  # (rounds, tries): of proposal
    normals: Floats  # (rounds, tries, k, L + 1)
    uniforms: Floats  # (rounds, tries, k, 3)
    gammas: Floats  # (rounds, tries, k)
    exponentials: Floats  # (rounds, tries, k)
    sweeps: Floats  # (rounds or 0, G, n) lanes: uniforms
    slices: Floats  # (rounds, B - k, SHRINKS + 2): uniforms


@in_place
def _set_dynamics(f: Factors, i: int, row: Floats) -> None:
    """Write the state equation of factor i from its row of the parameter table."""
    states, events, _, spans = f.structure
    bands, jumps, lane = f.bands[i // NARROW], f.jumps[i // NARROW], i % NARROW
    for c in range(len(states)):
        for u in range(len(spans)):
            own, cross, variance = over_span(row, states[c], spans[u])
            bands[u, DIAGONAL, c, lane], bands[u, QUIET, c, lane] = own, variance
            if states[c, PARTNER] > c:
                bands[u, ABOVE, c, lane] = cross
            elif states[c, PARTNER] < c:
                bands[u, BELOW, c - 1, lane] = cross
        bands[len(spans), QUIET, c, lane] = start_of(row, states[c])
        for option in range(len(events)):
            jumps[option, c, lane] = row[events[option, c]] ** 2


@internal
def _group(f: Factors, g: int) -> tuple[Dynamics, Record]:
    record = Record(as_lanes(f.root[g]), as_lanes(f.y[g]), as_lanes(f.regime[g]))
    return Dynamics(as_lanes(f.bands[g]), as_lanes(f.jumps[g]), f.row), record


@internal
def _log_likelihoods(priors: Priors, f: Factors, seen: Seen, dates: int) -> Floats:
    """Each factor's, for what the registers hold. Gains are kept if `dates` is not 0."""
    k, columns = priors.table.shape
    found, row = np.zeros(k), np.zeros(columns)
    for i in range(k):
        for column in range(columns):
            row[column] = priors.registers[priors.table[i, column]]
        if is_possible_row(row, f.structure):
            _set_dynamics(f, i, row)
        else:
            found[i] = -np.inf
    for g in range(len(f.y)):
        dynamics, record = _group(f, g)
        values = run_filter(dynamics, record, seen, as_lanes(f.gains[g])[:dates])
        for i in range(g * NARROW, min(k, (g + 1) * NARROW)):
            found[i] += lane_of(values, i % NARROW)
    return found


@in_place
def _log_prior(priors: Priors, i: int) -> float:
    total = 0.0
    for term in priors.terms[i]:
        total += priors.registers[term]
    return total


@internal
def _update_own(
    priors: Priors, f: Factors, seen: Seen, p: Proposals, u: Randomness, turn: int, tune: bool
) -> float:
    """Metropolis updates of all factors' own parameters. Returns how many were accepted."""
    q, k, width = priors.registers, len(priors.table), p.entries.shape[1]
    old, z, threshold, accepted = np.zeros((k, width)), np.zeros(width), np.zeros(k), 0.0
    current = _log_likelihoods(priors, f, seen, np.int64(0))
    for i in range(k):
        current[i] += _log_prior(priors, i)
    for trial in range(u.gammas.shape[1]):
        kind, normals = u.kinds[turn, trial], u.normals[turn, trial]
        uniforms, gammas = u.uniforms[turn, trial], u.gammas[turn, trial]
        for i in range(k):
            for j in range(p.size[i]):
                old[i, j] = q[p.entries[i, j]]
            ratio = propose(p, i, kind, q, normals[i], uniforms[i], gammas[i], z)
            threshold[i] = current[i] - ratio - u.exponentials[turn, trial, i]
        execute(priors.own, q)
        proposed = _log_likelihoods(priors, f, seen, np.int64(0))
        for i in range(k):
            proposed[i] += _log_prior(priors, i)
            is_accepted = threshold[i] < proposed[i] < np.inf
            if is_accepted:
                current[i], accepted = proposed[i], accepted + 1.0
            for j in range(0 if is_accepted else p.size[i]):
                q[p.entries[i, j]] = old[i, j]
            if tune:
                adapt(p, i, q, z)
    execute(priors.own, q)
    return accepted


@internal
def _update_regimes(priors: Priors, f: Factors, seen: Seen, uniforms: Floats) -> None:
    classes, k, events = priors.probability.shape
    for u in range(classes):
        for i in range(k):
            quiet = 1.0
            for e in range(events):
                quiet -= priors.registers[priors.probability[u, i, e]]
            for e in range(events):
                odds = priors.registers[priors.probability[u, i, e]] / max(quiet, 1e-300)
                f.odds[i // NARROW, u, e + 1, i % NARROW] = odds if f.target[e + 1] >= 0 else 0.0
    _log_likelihoods(priors, f, seen, len(f.row))
    for g in range(len(f.y)):
        (dynamics, record), work = _group(f, g), as_lanes(f.work)
        gains, odds, numbers = as_lanes(f.gains[g]), as_lanes(f.odds[g]), as_lanes(uniforms[g])
        sweep(dynamics, record, seen, gains, f.target, odds, f.classes, numbers, work)


@internal
def _shared_logp(priors: Priors, f: Factors, seen: Seen, counts: Floats, block: int) -> float:
    """The log-density of a shared parameter, given counts (classes, k, R) of the regimes."""
    execute(priors.shared, priors.registers)
    (classes, k, events), total = priors.probability.shape, 0.0
    for i in range(k + 1):
        total += _log_prior(priors, i)
    for u in range(classes):
        for i in range(k):
            quiet = 1.0
            for e in range(events):
                chance = priors.registers[priors.probability[u, i, e]]
                quiet -= chance if chance >= 0.0 else np.nan
                if counts[u, i, e + 1]:
                    total += counts[u, i, e + 1] * math.log(chance)
            if counts[u, i, 0] or not quiet >= 0.0:
                total += counts[u, i, 0] * math.log(quiet)
    if priors.is_in_table[block] and total > -np.inf:
        for value in _log_likelihoods(priors, f, seen, np.int64(0)):
            total += value
    return total


@internal
def _update_shared(
    priors: Priors, f: Factors, seen: Seen, p: Proposals, uniforms: Floats, tune: bool
) -> None:
    """Neal's (2003) slice sampler, from an interval of fixed width, for one entry at a time."""
    (classes, k, events), q, z = priors.probability.shape, priors.registers, np.zeros(1)
    counts = np.zeros((classes, k, events + 1))
    for t in range(1, len(f.classes)):
        for i in range(k):
            counts[f.classes[t], i, int(f.regime[i // NARROW, t, i % NARROW])] += 1.0
    current = 0.0
    for block in range(k, len(p.size)):
        u, entry = uniforms[block - k], p.entries[block, 0]
        if block == k or priors.is_in_table[block] != priors.is_in_table[block - 1]:
            current = _shared_logp(priors, f, seen, counts, block)
        level, start, width = current + math.log(u[0]), q[entry], SLICE_WIDTH * p.root[block, 0, 0]
        low, high = start - width * u[1], start + width * (1.0 - u[1])
        for uniform in u[2:]:
            q[entry] = low + uniform * (high - low)
            value = _shared_logp(priors, f, seen, counts, block)
            if level < value < np.inf:
                current = value
                break
            low, high = (q[entry], high) if q[entry] < start else (low, q[entry])
            q[entry] = start
        if tune:
            adapt(p, block, q, z)
    execute(priors.shared, q)


@kernel
def interleave(
    priors: Priors, f: Factors, seen: Seen, p: Proposals, u: Randomness, tune: bool
) -> float:
    """Update the parameters in the registers, and the regimes. Returns the share accepted.

    The first k blocks of the proposals are the factors' own entries. Each later block is one
    shared entry.
    """
    execute(priors.instructions, priors.registers)
    accepted = 0.0
    for turn in range(len(u.gammas)):
        accepted += _update_own(priors, f, seen, p, u, turn, tune)
        if len(u.sweeps):
            _update_regimes(priors, f, seen, u.sweeps[turn])
        _update_shared(priors, f, seen, p, u.slices[turn], tune)
    return accepted / u.gammas.size
