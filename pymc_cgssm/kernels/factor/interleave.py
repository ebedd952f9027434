"""Many short rounds over the hyperparameters and the regimes of independent factors.

Scales and rates trade off against the number of passing events, so each can move only a little
while the other is held. A round costs a few passes of `banded`, and a call runs many of them:

1. a Metropolis update of each factor's own parameters, all factors at once;
2. a one-date sweep over the regimes;
3. a slice update of each parameter that the factors share, such as a rate;
4. in some rounds, a draw of the season's coefficients.

The states are integrated out throughout. The priors are PyMC's, as instructions on a tape.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW
from pymc_cgssm._backend.stack import borrow_lanes
from pymc_cgssm._backend.tape.machine import execute
from pymc_cgssm.kernels.factor.banded_sweep import sweep
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.posterior import (
    Factors,
    PriorArrays,
    add_likelihoods,
    filter_factors,
    group,
    log_prior,
    set_data,
    set_dynamics,
    set_odds,
)
from pymc_cgssm.kernels.factor.proposals import FREEDOM, Proposals, adapt, is_drawn_whole, propose
from pymc_cgssm.kernels.factor.regression import Regression, update_coefficients
from pymc_cgssm.kernels.linalg import clear

SLICE_WIDTH = 8.0
"""In posterior standard deviations."""
SHRINKS = 12
"""A slice update stays where it is after this many misses."""


class Trials(NamedTuple):
    """The kinds of proposal in one round, and their random numbers."""

    kinds: Ints  # (tries,)
    normals: Floats  # (tries, k, L + 1)
    uniforms: Floats  # (tries, k, 4)
    gammas: Floats  # (tries, k)


@in_place
def _draw_trials(u: Trials, rng: Generator) -> None:
    """All are drawn beforehand, so that it makes no difference how many are tried at once."""
    for trial, kind in enumerate(u.kinds):
        for i in range(u.gammas.shape[1]):
            for j in range(u.normals.shape[2]):
                u.normals[trial, i, j] = rng.standard_normal()
            for j in range(u.uniforms.shape[2]):
                u.uniforms[trial, i, j] = rng.random()
            u.gammas[trial, i] = rng.standard_gamma(FREEDOM / 2) if is_drawn_whole(kind) else 1.0


@in_place
def _swap(q: Floats, entries: Ints, values: Floats) -> None:
    for j in range(len(entries)):
        q[entries[j]], values[j] = values[j], q[entries[j]]


@in_place
def _update_own(
    priors: PriorArrays, f: Factors, form: Known, p: Proposals, u: Trials, tune: bool
) -> float:
    """Metropolis updates of all factors' own parameters. Returns how many were accepted.

    Spare lanes try the next proposals ahead. Those count if all before them are rejected.
    """
    q, k, width = priors.registers, len(priors.table), p.entries.shape[1]
    proposed, current, threshold = f.blocks, f.blocks[:, width], f.blocks[:, width + 1]
    z, accepted, done, tries = f.blocks[-1], 0.0, 0, len(u.kinds)
    filter_factors(priors, f, form, np.int64(0))
    for i in range(k):
        current[i] = f.values[i] + log_prior(priors, i)
    while done < tries:
        ahead = min(len(f.values) // k, tries - done)
        for step in range(ahead):
            trial, first = done + step, step * k
            kind, normals = u.kinds[trial], u.normals[trial]
            uniforms, gammas = u.uniforms[trial], u.gammas[trial]
            for i in range(k):
                for j in range(p.size[i]):
                    proposed[first + i, j] = q[p.entries[i, j]]
                ratio = propose(p, i, kind, q, normals[i], uniforms[i], gammas[i], z)
                threshold[first + i] = current[i] - ratio + math.log(uniforms[i, 3])
            execute(priors.own, q)
            for i in range(k):
                set_dynamics(priors, f, i, first + i)
                f.values[first + i] += log_prior(priors, i)
                _swap(q, p.entries[i, : p.size[i]], proposed[first + i])
        add_likelihoods(f, form, np.int64(0))
        before = accepted
        for first in range(0, ahead * k, k):
            done += 1
            for i in range(k):
                if threshold[first + i] < f.values[first + i] < np.inf:
                    current[i], accepted = f.values[first + i], accepted + 1.0
                    _swap(q, p.entries[i, : p.size[i]], proposed[first + i])
                if tune:
                    adapt(p, i, q, z)
            if accepted > before:
                break
    execute(priors.own, q)
    return accepted


@in_place
def _update_regimes(
    priors: PriorArrays, f: Factors, form: Known, uniforms: Floats, rng: Generator
) -> None:
    """uniforms (n + 4, min(k, 4)) is scratch."""
    k = len(priors.table)
    set_odds(priors, f)
    filter_factors(priors, f, form, len(f.row))
    for g in range(len(f.y)):
        for t in range(len(f.row)):
            for lane in range(uniforms.shape[1]):
                uniforms[t, lane] = rng.random() if g * NARROW + lane < k else 0.0
        (dynamics, record), work = group(f, g), borrow_lanes(f.work)
        gains, odds = borrow_lanes(f.gains[g]), borrow_lanes(f.odds[g])
        sweep(dynamics, record, form, gains, f.target, odds, f.classes, uniforms, work)
    for slot in range(k, len(f.values) // k * k):
        for t in range(len(f.row)):
            f.regime[0, t, slot] = f.regime[0, t, slot - k]


@in_place
def _shared_logp(priors: PriorArrays, f: Factors, form: Known, counts: Floats, block: int) -> float:
    """The log-density of a shared parameter, given counts (classes, k, R) of the regimes."""
    execute(priors.shared, priors.registers)
    (classes, k, events), total = priors.probability.shape, 0.0
    for i in range(k + 1):
        total += log_prior(priors, i)
    for u in range(classes):
        for i in range(k):
            if priors.twin[i] != i:
                continue
            quiet = 1.0
            for e in range(events):
                chance = priors.registers[priors.probability[u, i, e]]
                quiet -= chance if chance >= 0.0 else np.nan
                if counts[u, i, e + 1]:
                    total += counts[u, i, e + 1] * math.log(chance)
            if counts[u, i, 0] or not quiet >= 0.0:
                total += counts[u, i, 0] * math.log(quiet)
    if priors.is_in_table[block] and total > -np.inf:
        filter_factors(priors, f, form, np.int64(0))
        for value in f.values[:k]:
            total += value
    return total


@in_place
def _update_shared(
    priors: PriorArrays, f: Factors, form: Known, p: Proposals, rng: Generator, tune: bool
) -> None:
    """Neal's (2003) slice sampler, from an interval of fixed width, for one entry at a time."""
    (classes, k, _), q, z = priors.probability.shape, priors.registers, f.blocks[0]
    counts = f.counts
    for c in range(classes):
        for i in range(k):
            clear(counts[c, i])
        for i in range(k):
            counts[c, priors.twin[i], 0] += f.class_sizes[c]
    for g in range(len(f.regime)):
        regime = borrow_lanes(f.regime[g])
        for t in range(1, len(regime)):
            for i in range(g * NARROW, min((g + 1) * NARROW, k) if regime[t] != 0.0 else 0):
                row = counts[f.classes[t], priors.twin[i]]
                row[0] -= 1.0
                row[int(f.regime[g, t, i % NARROW])] += 1.0
    current = 0.0
    for block in range(k, len(p.size)):
        entry = p.entries[block, 0]
        if block == k or priors.is_in_table[block] != priors.is_in_table[block - 1]:
            current = _shared_logp(priors, f, form, counts, block)
        level, start = current + math.log(rng.random()), q[entry]
        width = SLICE_WIDTH * p.root[block, 0, 0]
        low = start - width * rng.random()
        high = low + width
        for _ in range(SHRINKS):
            q[entry] = low + rng.random() * (high - low)
            value = _shared_logp(priors, f, form, counts, block)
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
    priors: PriorArrays,
    f: Factors,
    form: Known,
    evidence: Evidence,
    regime: Ints,
    x: Regression,
    p: Proposals,
    kinds: Ints,
    rng: Generator,
    tune: bool,
    with_sweeps: bool,
) -> float:
    """Update the registers, the regimes and the coefficients. Returns the share accepted.

    The first k blocks of the proposals are the factors' own entries. Each later block is one
    shared entry. `kinds` (rounds, tries) are those of the proposals.
    """
    execute(priors.instructions, priors.registers)
    set_data(f, evidence, regime, len(f.values))
    (rounds, tries), (n, k), accepted = kinds.shape, regime.shape, 0.0
    room = (
        np.empty((tries, k, p.entries.shape[1] + 1)),
        np.empty((tries, k, 4)),
        np.empty((tries, k)),
    )
    uniforms = np.zeros((n + NARROW, min(k, NARROW)))
    for turn in range(rounds):
        if x.every and (turn + 1) % x.every == 0:
            update_coefficients(priors, f, form, x, rng)
        trials = Trials(kinds[turn], *room)
        _draw_trials(trials, rng)
        accepted += _update_own(priors, f, form, p, trials, tune)
        if with_sweeps:
            _update_regimes(priors, f, form, uniforms, rng)
        _update_shared(priors, f, form, p, rng, tune)
    for t in range(len(regime)):
        for i in range(regime.shape[1]):
            regime[t, i] = int(f.regime[i // NARROW, t, i % NARROW])
    return accepted / (kinds.size * k)
