"""Price a change of every shape at every date, in O(n) a shape (de Jong and Penzer, 1998).

A change at τ has a signature s(t) that is 0 before τ. That of a jump is φ^(t - τ), where φ = 1 is a
lasting step. That of a ramp climbs from 0 to 1 and stays there, so it is the difference of two
bends b_τ(t) = the time since date τ - 1. With P the inverse covariance after the regressors are
integrated out, the likelihood of the size δ is exp(δ s'P y - δ² s'P s / 2).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, inlined, internal, kernel
from pymc_cgssm._backend.lanes import WIDE, exp_below_zero, load, store
from pymc_cgssm.kernels.series.noise import Gains, whiten_adjoint
from pymc_cgssm.kernels.series.regression import TOGETHER, LeastSquares, combine, store_together

BEND, ALPHA, BETA, GAMMA, LEVEL, SLOPE, MEMORY, START, SUMS = range(9)
ROWS = SUMS + TOGETHER
"""The rows of `Scan.by_date`, and their number."""


class Shapes(NamedTuple):
    """J jumps and then R ramps, K shapes in all. Both J and R are multiples of WIDE."""

    decay: Floats  # (n, J): the share of a jump that is left at the next date
    length: Ints  # (R,): the dates that a ramp climbs for, at most n
    slope: Floats  # (n, R): one over the time that it climbs for, if it starts on each date
    gap: Floats  # (n + 1,): the time since the date before, in steps


class Scan(NamedTuple):
    """The score s'P y and the information s'P s of one more change, and what led to them."""

    score: Floats  # (n, K)
    information: Floats  # (n, K)
    basis: Floats  # like `LeastSquares.design`: L'L times its orthonormal combinations
    transposed: Floats  # (C, WIDE); this and the rest are scratch
    amounts: Floats  # (C,)
    column: Floats  # (n,)
    ramps: Floats  # (R, n + WIDE): the information of the ramps, at a slope of 1
    by_date: Floats  # (ROWS, 2 n + WIDE), and 0 from date n on


@internal
def new_scans(r: LeastSquares, shapes: Shapes) -> Scan:
    """For regressions along a first axis. The results have that axis, and the scratch is shared."""
    (C, n), width, R = r.residual.shape, r.rows.shape[1], len(shapes.length)
    K = shapes.decay.shape[1] + R
    results = np.zeros((C, n, K)), np.full((C, n, K), 1e-9), np.empty(r.design.shape)
    scratch = np.empty((width, WIDE)), np.empty(width), np.empty(n), np.empty((R, n + WIDE))
    return Scan(*results, *scratch, np.zeros((ROWS, 2 * n + WIDE)))


@in_place
def scan_of(x: Scan, c: int) -> Scan:
    """One of those that lie along a first axis."""
    scratch = x.transposed, x.amounts, x.column, x.ramps, x.by_date
    return Scan(x.score[c], x.information[c], x.basis[c], *scratch)


@in_place
def set_signature(s: Floats, shapes: Shapes, date: int, shape: int) -> None:
    ramp = shape - shapes.decay.shape[1]
    value = 1.0 if ramp < 0 else 0.0
    for t in range(len(s)):
        if ramp >= 0 and date <= t < date + shapes.length[ramp]:
            value += shapes.gap[t] * shapes.slope[date, ramp]
        s[t] = value * (t >= date)
        if ramp < 0 and t >= date:
            value *= shapes.decay[t, shape]


@in_place
def _jump_information(information: Floats, gains: Gains, shapes: Shapes) -> None:
    """s'L'L s of the jumps. From any date on, it is a quadratic form in s and its estimate a."""
    (n, J), K = shapes.decay.shape, information.shape[1]
    for k in range(0, J, WIDE):
        ss = sa = aa = 0.0
        for t in range(n - 1, -1, -1):
            decay, precision = load(shapes.decay, t * J + k), gains.root[t] ** 2
            learns = gains.memory[t] * gains.gain[t]
            keeps, cross = gains.memory[t] - learns, decay * sa + learns * aa
            ss = precision + decay * (decay * ss + learns * sa) + learns * cross
            sa, aa = keeps * cross - precision, precision + keeps * keeps * aa
            store(information, t * K + k, ss)


@in_place
def _bend_information(rows: Floats, gains: Gains, gap: Floats) -> None:
    """Set b_t'L'L b_t, and what gives b_τ'L'L b_t for any earlier τ.

    That product is ALPHA b_τ(t) + BETA a + GAMMA, where a is the filter's estimate of b_τ at t.
    """
    ss = sa = aa = sb = ab = bb = 0.0
    for t in range(len(gains.root) - 1, -1, -1):
        precision, learns = gains.root[t] ** 2, gains.memory[t] * gains.gain[t]
        keeps, cross, rise = gains.memory[t] - learns, sa + learns * aa, gap[t + 1]
        bb += rise * (2.0 * sb + rise * ss)
        ab += rise * sa
        sb += rise * ss + learns * ab
        ab *= keeps
        ss += precision + learns * (sa + cross)
        sa, aa = keeps * cross - precision, precision + keeps * keeps * aa
        rows[ALPHA, t], rows[BETA, t] = gap[t] * ss + sb, gap[t] * sa + ab
        rows[GAMMA, t] = gap[t] * sb + bb
        rows[BEND, t] = gap[t] * rows[ALPHA, t] + rows[GAMMA, t]
    # The filter is linear, so its estimates of a constant and of the time give that of any bend.
    level = slope = memory = start = 0.0
    for t in range(len(gains.root)):
        rows[LEVEL, t], rows[SLOPE, t], rows[MEMORY, t], rows[START, t] = (
            level,
            slope,
            memory,
            start,
        )
        learns = gains.memory[t] * gains.gain[t]
        keeps, start = gains.memory[t] - learns, start + gap[t]
        level, slope = keeps * level + learns, keeps * slope + learns * start
        memory += math.log(keeps + 1e-20)
        rows[GAMMA, t] += rows[ALPHA, t] * start + rows[BETA, t] * rows[SLOPE, t]


@in_place
def _ramp_information(x: Scan, gains: Gains, shapes: Shapes) -> None:
    """(b_τ - b_t)'L'L (b_τ - b_t), for the first date t after each ramp."""
    rows = x.by_date
    _bend_information(rows, gains, shapes.gap)
    for k, length in enumerate(shapes.length):
        for first in range(0, len(x.column), WIDE):
            t, start = first + length, load(rows[START], first)
            kept = exp_below_zero(min(load(rows[MEMORY], t) - load(rows[MEMORY], first), 0.0))
            before = load(rows[SLOPE], first) - start * load(rows[LEVEL], first)
            product = load(rows[GAMMA], t) - start * load(rows[ALPHA], t)
            product -= load(rows[BETA], t) * (start * load(rows[LEVEL], t) + kept * before)
            store(x.ramps[k], first, load(rows[BEND], first) + load(rows[BEND], t) - 2.0 * product)


@in_place
def _sum_bends(sums: Floats, u: Floats, gap: Floats) -> None:
    """b_t'u for each date t."""
    later = total = 0.0
    for t in range(len(gap) - 2, -1, -1):
        later += u[t]
        total += gap[t] * later
        sums[t] = total


@in_place
def _project(out: Floats, x: Scan, shapes: Shapes, first: int, stop: int) -> None:
    """Set s'u, where u is the scan's column, for all shapes on some dates of out (n, K)."""
    (n, J), K, sums = shapes.decay.shape, out.shape[1], x.by_date[SUMS]
    for k in range(0, J, WIDE):
        total = 0.0
        for t in range(n - 1, first - 1, -1):
            total = load(shapes.decay, t * J + k) * total + x.column[t]
            store(out, t * K + k, total)
    _sum_bends(sums, x.column, shapes.gap)
    for t in range(first, stop):
        ramps, later = out[t, J:], sums[t:]
        for k in range(K - J):
            ramps[k] = (later[0] - later[np.uint64(shapes.length[k])]) * shapes.slope[t, k]


@inlined
def _square(x: float) -> float:
    return x * x


@in_place
def _subtract_explained(x: Scan, shapes: Shapes, i: int) -> None:
    """Take from the information what the basis explains by its TOGETHER columns from i on."""
    (n, J), K, U, j = shapes.decay.shape, x.score.shape[1], x.basis[i // WIDE], i % WIDE
    for k in range(0, J, WIDE):
        a = b = c = d = 0.0
        for t in range(n - 1, -1, -1):
            decay = load(shapes.decay, t * J + k)
            a, b = decay * a + U[t, j], decay * b + U[t, j + 1]
            c, d = decay * c + U[t, j + 2], decay * d + U[t, j + 3]
            left = load(x.information, t * K + k) - a * a - b * b - c * c - d * d
            store(x.information, t * K + k, left)
    # The same as `_sum_bends`, for four columns whose sums do not wait for each other.
    sums = x.by_date[SUMS:]
    one, two, three, four = sums[0], sums[1], sums[2], sums[3]
    e = f = g = h = u = v = w = z = 0.0
    for t in range(n - 1, -1, -1):
        gap = shapes.gap[t]
        e, f, g, h = e + U[t, j], f + U[t, j + 1], g + U[t, j + 2], h + U[t, j + 3]
        u, v, w, z = u + gap * e, v + gap * f, w + gap * g, z + gap * h
        one[t], two[t], three[t], four[t] = u, v, w, z
    for t in range(0, n, WIDE):
        a, b, c, d = load(one, t), load(two, t), load(three, t), load(four, t)
        for k, length in enumerate(shapes.length):
            end = t + length
            first = _square(a - load(one, end)) + _square(b - load(two, end))
            second = _square(c - load(three, end)) + _square(d - load(four, end))
            store(x.ramps[k], t, load(x.ramps[k], t) - first - second)


@in_place
def _orthonormalise(x: Scan, r: LeastSquares, c: int, block: int) -> None:
    """Set a block of the basis to the whitened columns, combined as `rows` says."""
    for i in range((block + 1) * WIDE):
        for j in range(WIDE):
            x.transposed[i, j] = r.rows[block * WIDE + j, i] if block * WIDE + j <= c else 0.0
    for t in range(0, len(r.residual), TOGETHER):
        first = second = third = fourth = 0.0
        for source in range(block + 1):
            W = r.whitened[source, t:]
            for j in range(WIDE):
                amount = load(x.transposed, (source * WIDE + j) * WIDE)
                first, second = first + W[0, j] * amount, second + W[1, j] * amount
                third, fourth = third + W[2, j] * amount, fourth + W[3, j] * amount
        store_together(x.basis[block, t:], np.int64(0), first, second, third, fourth)


@in_place
def scan(x: Scan, r: LeastSquares, c: int, shapes: Shapes) -> None:
    """For a fit on c columns. No information falls below the rounding error of its terms."""
    for block in range(c // WIDE + 1):
        _orthonormalise(x, r, c, block)
        whiten_adjoint(x.basis[block], r.gains)
    (n, J), K, last = shapes.decay.shape, x.score.shape[1], x.basis[c // WIDE, :, c % WIDE]
    for t in range(n):
        x.column[t], last[t] = last[t], 0.0
    _jump_information(x.information, r.gains, shapes)
    _ramp_information(x, r.gains, shapes)
    for t in range(n):
        for k in range(t * K, t * K + J, WIDE):
            store(x.score, k, 1e-9 * load(x.information, k) + 1e-200)
    for i in range(0, c, TOGETHER):
        _subtract_explained(x, shapes, i)
    for t in range(n):
        for k in range(t * K, t * K + J, WIDE):
            store(x.information, k, max(load(x.information, k), load(x.score, k)))
        ramps, least = x.information[t, J:], 1e-12 * x.by_date[BEND, t] + 1e-200
        for k in range(K - J):
            ramps[k] = max(x.ramps[k, t], least) * shapes.slope[t, k] ** 2
    _project(x.score, x, shapes, np.int64(0), n)


@in_place
def scan_without(
    out: tuple[Floats, Floats],
    x: Scan,
    r: LeastSquares,
    c: int,
    i: int,
    shapes: Shapes,
    first: int,
    stop: int,
) -> None:
    """Set `out`, the score and the information, on some dates, were column i left out."""
    amounts, variance, K = x.amounts, 0.0, x.score.shape[1]
    for j in range(len(r.rows)):
        amounts[j] = r.rows[j, i] if i <= j < c else 0.0
        variance += amounts[j] ** 2
    combine(x.column, x.basis, amounts, i, c)
    _project(out[0], x, shapes, first, stop)
    size, precision = -r.rows[c, i], 1 / variance
    for at in range(first * K, stop * K, WIDE):
        overlap = load(out[0], at)
        store(out[0], at, load(x.score, at) + overlap * precision * size)
        store(out[1], at, load(x.information, at) + overlap * precision * overlap)


@kernel
def add_paths(total: Floats, position: Floats, series: Ints, date: Ints, forms: Floats) -> None:
    """Add each change to its row of total (p, n).

    forms (e, 4) are the size, the position where it starts to climb, the time that it climbs for,
    and the half-life. A bend has a half-life of NaN, and climbs on after that time.
    """
    for e in range(len(series)):
        size, start, duration, half_life = forms[e, 0], forms[e, 1], forms[e, 2], forms[e, 3]
        for t in range(date[e], len(position)):
            share = (position[t] - start) / duration if duration > 0 else 1.0
            if not math.isnan(half_life):
                share = min(share, 1.0) * 0.5 ** ((position[t] - position[date[e]]) / half_life)
            total[series[e], t] += size * share
