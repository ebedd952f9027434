"""The prior of the paths, as a tape from its parameters to a table of the factors' kind."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, internal
from pymc_cgssm._backend.tape.machine import execute

# Columns of the table, after those of 0 and 1. The season's frequencies follow.
INIT, SIZE, DAMPING, SCALE, SEASON, FREQUENCIES = range(2, 8)


class Prior(NamedTuple):
    """The tape, with the registers of its results and of the E entries that move."""

    registers: Floats
    instructions: Ints
    table: Ints  # (g, columns)
    rate: Ints  # (g,): of the breaks, per step
    terms: Ints  # of the entries' log prior
    entries: Ints  # (E,)
    log_step: Floats  # (E,): of each entry's random walk
    turns: Floats  # (E,): how often that has adapted
    spans: Floats  # (n,): the time before each date


class Parameters(NamedTuple):
    """What the entries make of the prior."""

    table: Floats  # (g, columns)
    rate: Floats  # (g,)
    log_prior: float
    """That of the entries; -inf if they are impossible."""


@internal
def evaluate(prior: Prior) -> Parameters:
    """For the entries as the registers have them."""
    q, table, rate = prior.registers, np.empty(prior.table.shape), np.empty(len(prior.rate))
    execute(prior.instructions, q)
    total, is_possible = 0.0, True
    for term in prior.terms:
        total += q[term]
    for i in range(len(table)):
        rate[i] = q[prior.rate[i]]
        for column in range(table.shape[1]):
            table[i, column] = q[prior.table[i, column]]
            is_possible &= 0 <= table[i, column] < np.inf
        is_possible &= 0 <= rate[i] < 1 and table[i, DAMPING] < 1
    return Parameters(table, rate, total if is_possible and total < np.inf else -np.inf)


@in_place
def log_odds(rate: float, span: float) -> float:
    """Those of a break within a span."""
    return math.log(math.expm1(-span * math.log1p(-rate)) + 1e-300)


@in_place
def height(path: Floats, t: int, i: int) -> float:
    """h of group i at date t."""
    total = 0.0
    for part in range(path.shape[2]):
        total += path[t, i, part]
    return total


@in_place
def next_break(level: Floats, first: int) -> int:
    """The first date after this one on which a level (n,) is new, or n."""
    for t in range(first + 1, len(level)):
        if level[t] != level[first]:
            return t
    return len(level)
