"""Redraw the factors' normal coefficients between the rounds of `interleave`.

Where a season has few dates, its harmonics and the events on those dates hold each other fast.
"""

from typing import NamedTuple

from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, Ints, in_place
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW
from pymc_cgssm._backend.stack import borrow_lanes
from pymc_cgssm.kernels.factor.banded import sum_products
from pymc_cgssm.kernels.factor.posterior import Factors, PriorArrays, filter_factors, group
from pymc_cgssm.kernels.factor.selection import draw_included


class Regression(NamedTuple):
    """q regressors, whose part is not in the data of `Factors`."""

    X: Floats  # (n, q)
    sd: Floats  # (k, q)
    coefficients: Floats  # (k, q)
    every: int
    """They are drawn once in so many rounds, or never if it is 0."""
    included: Ints  # (q,): ones
    products: Floats  # (q + 1, q + 1) lanes; this and the rest are scratch
    states: Floats  # (q + 1, m + 1) lanes
    change: Floats  # (q,) lanes
    work: Floats  # (2, q + 2, q)


@in_place
def _draw(x: Regression, i: int, rng: Generator, slots: int) -> None:
    """Draw the coefficients of factor i, and put their change in the lanes of its slots."""
    (k, q), beta, lane = x.sd.shape, x.coefficients[i], i % NARROW
    M, s, L, drawn = x.work[0, :q], x.work[0, q], x.work[1, :q], x.work[1, q]
    normals = x.work[0, q + 1]
    for a in range(q):
        s[a], normals[a] = x.products[q, a, lane], rng.standard_normal()
        for b in range(q):
            M[a, b] = x.products[max(a, b), min(a, b), lane]
            s[a] += M[a, b] * beta[b]
    draw_included(L, drawn, M, s, x.sd[i], x.included, normals)
    for a in range(q):
        for slot in range(i, slots, k):
            x.change[a, slot % NARROW] = drawn[a] - beta[a]
        beta[a] = drawn[a]


@in_place
def update_coefficients(
    priors: PriorArrays, f: Factors, form: Known, x: Regression, rng: Generator
) -> None:
    """Draw them given the regimes, with the states integrated out."""
    (k, q), n = x.sd.shape, len(f.row)
    filter_factors(priors, f, form, n)
    for g in range(len(f.y)):
        (dynamics, record), gains = group(f, g), borrow_lanes(f.gains[g])
        products, states = borrow_lanes(x.products), borrow_lanes(x.states)
        sum_products(products, dynamics, record, form, gains, x.X, states)
        for i in range(g * NARROW, min((g + 1) * NARROW, k)):
            _draw(x, i, rng, len(f.values))
        moves = borrow_lanes(x.change)
        for t in range(n):
            if record.root[t] != 0.0:
                total = 0.0
                for a in range(q):
                    total += x.X[t, a] * moves[a]
                record.y[t] -= record.root[t] * total
