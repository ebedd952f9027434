"""Update the paths, their breaks and their parameters, given the factors.

The log of each date's residual sd is h plus a log chi-square error. With that error as a mixture of
normals, h is a conditionally Gaussian model of its own (Giordani and Kohn, 2008), and the factors'
filter serves it, with a group on each lane. The breaks and parameters move with h integrated out,
in random order, which makes the moves reversible. Then h is drawn, and one Metropolis-Hastings test
of the whole removes the mixture's error.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_cgssm._backend.jit import Floats, in_place, internal, kernel
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW
from pymc_cgssm.kernels.factor.posterior import Factors, draw_from_table, filter_group
from pymc_cgssm.kernels.linalg import assign
from pymc_cgssm.kernels.volatility import breaks
from pymc_cgssm.kernels.volatility.mixture import Mixture, pick, running_odds
from pymc_cgssm.kernels.volatility.prior import Parameters, Prior, evaluate, height

BREAK_MOVES = 4
"""The mean number of births, deaths and shifts of a break, per group and update."""
PARAMETER_MOVES = 3
"""And of steps in each entry of the parameters."""


@in_place
def _set_errors(errors: Floats, log_sd: Floats, counts: Floats, path: Floats) -> None:
    """log_sd - h, in the order of the cells (n, g) that have values."""
    j = 0
    for t in range(len(counts)):
        for i in range(counts.shape[1]):
            if counts[t, i] > 0:
                errors[j], j = log_sd[t, i] - height(path, t, i), j + 1


@internal
def _observe(
    f: Factors, mixture: Mixture, log_sd: Floats, counts: Floats, path: Floats, rng: Generator
) -> float:
    """Draw each cell's component, and put the data on the lanes. Returns the log ratio."""
    errors, j = np.empty(len(mixture.counts)), 0
    _set_errors(errors, log_sd, counts, path)
    odds, log_ratio = running_odds(mixture, errors)
    for t in range(len(counts)):
        for i in range(counts.shape[1]):
            at, root, mean = (i // NARROW, t, i % NARROW), 0.0, 0.0
            if counts[t, i] > 0:
                c = pick(odds[:, j], rng.random())
                root, mean, j = math.sqrt(mixture.precision[c, j]), mixture.mean[c, j], j + 1
            f.root[at], f.y[at] = root, root * (log_sd[t, i] - mean)
            f.regime[at] = t > 0 and path[t, i, 0] != path[t - 1, i, 0]
    return log_ratio


@internal
def _move_breaks(
    prior: Prior,
    now: Parameters,
    f: Factors,
    form: Known,
    births: Floats,
    fits: Floats,
    rng: Generator,
) -> None:
    """One proposal in each group. `fits` (g,) holds their log-likelihoods."""
    g = len(fits)
    dates, gains = np.zeros((g, 2), np.int64), np.empty(g)
    for first in range(0, g, NARROW):
        regime, groups = f.regime[first // NARROW], range(first, min(first + NARROW, g))
        is_new = False
        for i in groups:
            own = regime[:, i - first]
            lost, gained, gains[i] = breaks.propose(own, births[i], prior.spans, now.rate[i], rng)
            dates[i, 0], dates[i, 1], own[gained], own[lost] = lost, gained, gained > 0, 0.0
            is_new |= lost + gained > 0
        if is_new:
            filter_group(f, form, now.table, first // NARROW)
        for i in groups if is_new else range(0):
            if gains[i] + f.values[i] - fits[i] > -rng.standard_exponential():
                fits[i] = f.values[i]
            else:
                regime[dates[i, 0], i - first], regime[dates[i, 1], i - first] = dates[i, 0] > 0, 0


@internal
def _log_gain(
    prior: Prior, now: Parameters, new: Parameters, f: Factors, form: Known, fits: Floats
) -> float:
    """That of new parameters, with the likelihood of each group's breaks. Updates `fits`."""
    gain, filtered = new.log_prior - now.log_prior, -1
    for i in range(len(fits) if gain > -np.inf else 0):
        if new.rate[i] != now.rate[i]:
            has_break = f.regime[i // NARROW, :, i % NARROW]
            gain += breaks.log_prior(has_break, prior.spans, new.rate[i])
            gain -= breaks.log_prior(has_break, prior.spans, now.rate[i])
        for column in range(new.table.shape[1]):
            if new.table[i, column] != now.table[i, column]:
                if filtered != i // NARROW:
                    filtered = i // NARROW
                    filter_group(f, form, new.table, filtered)
                gain, fits[i] = gain + f.values[i] - fits[i], f.values[i]
    return gain


@internal
def _draw(now: Parameters, f: Factors, form: Known, path: Floats, rng: Generator) -> Floats:
    """New paths, given the data and the breaks on the lanes."""
    x, drawn = draw_from_table(f, form, now.table, rng), np.zeros(path.shape)
    lone = 2 - len(form) % 2  # the level, and any cluster; then come the season's pairs
    for t in range(len(path)):
        for i in range(path.shape[1]):
            for c in range(lone):
                drawn[t, i, c] = x[t, i, c]
            for c in range(lone, len(form), 2):
                drawn[t, i, lone] += x[t, i, c]
    return drawn


@kernel
def update_paths(
    prior: Prior,
    f: Factors,
    form: Known,
    mixture: Mixture,
    counts: Floats,
    squares: Floats,
    path: Floats,
    rng: Generator,
    tune: bool,
) -> Floats:
    """The new paths, for residuals with these counts and sums of squares (n, g) at h = 0.

    The entries in the registers move too.
    """
    (n, g), q, now = counts.shape, prior.registers, evaluate(prior)
    log_sd, births, fits, before = np.empty((n, g)), np.empty((g, n)), np.empty(g), q.copy()
    for i in range(g):
        breaks.redate(path, i, counts, squares, prior.spans, now.rate[i], rng)
        last = 0.0
        for t in range(n):
            if counts[t, i] > 0:
                last = 0.5 * math.log(max(squares[t, i], 1e-300) / counts[t, i])
            log_sd[t, i] = last
        assign(births[i], breaks.birth_chances(log_sd[:, i]))
    log_ratio = _observe(f, mixture, log_sd, counts, path, rng)
    for lanes in range(len(f.y)):
        filter_group(f, form, now.table, lanes)
    assign(fits, f.values)

    steps = PARAMETER_MOVES * len(prior.entries)
    for _ in range(steps + BREAK_MOVES):
        choice = int((steps + BREAK_MOVES) * rng.random())
        if choice >= steps:
            _move_breaks(prior, now, f, form, births, fits, rng)
            continue
        e = choice // PARAMETER_MOVES
        old, new_fits = q[prior.entries[e]], fits.copy()
        q[prior.entries[e]] += math.exp(prior.log_step[e]) * rng.standard_normal()
        new = evaluate(prior)
        is_accepted = _log_gain(prior, now, new, f, form, new_fits) > -rng.standard_exponential()
        if is_accepted:
            now, fits = new, new_fits
        else:
            q[prior.entries[e]] = old
        if tune:
            prior.turns[e] += 1
            prior.log_step[e] += (is_accepted - 0.44) / math.sqrt(prior.turns[e])

    drawn, errors = _draw(now, f, form, path, rng), np.empty(len(mixture.counts))
    _set_errors(errors, log_sd, counts, drawn)
    # Far from the data the mixture's tails are too light, and the test would hold a chain at its
    # start. So it begins when the tuning ends.
    if tune or running_odds(mixture, errors)[1] - log_ratio > -rng.standard_exponential():
        return drawn
    assign(q, before)
    return path
