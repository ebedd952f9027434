"""Settle how much of an event belongs to the weather, by the series that it left alone.

A step in a pattern is known only roughly from the pattern itself, and the error moves every series
by its loading. But if some series did not change at all, one value brings them all to zero.
"""

from dataclasses import replace

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.observation.own.changes import Changes, Search
from pymc_cgssm.observation.own.find import Group, Learned
from pymc_cgssm.observation.own.shared import SharedEvent, is_part

LEAST_ZEROS = 0.15
"""The share of the series that must be brought to zero. Each pattern needs two."""
STARTS = 30


def settled(
    removed: Changes, event: SharedEvent, group: Group, learned: Learned, found: Search, count: int
) -> Changes:
    """What was `removed` from the `count` patterns, with this event's sizes settled."""
    rows = np.flatnonzero(is_part(removed, event))
    shapes, p = learned.dates.shapes, len(found.scale)
    if event.kind == "slope" or not len(rows):
        return removed
    clearest = removed[rows[[np.argmax(np.abs(removed.size / removed.sd)[rows])]]]
    unit = replace(clearest, series=np.zeros(1, np.int64), size=np.ones(1))
    signature, X = unit.path(shapes, 1)[0], learned.design
    contrast = signature - X @ np.linalg.lstsq(X, signature, rcond=None)[0]
    parts = found.changes[is_part(found.changes, event)]
    values = np.nan_to_num(found.residual + parts.path(shapes, p))
    information = (group.weights @ contrast**2).clip(min=1e-12)
    sizes = (group.weights * values) @ contrast / information
    slowness = learned.series_model.log_information[unit.shape[0]]
    variance = (
        found.scale**2 / information * np.exp(slowness.max() - slowness)[found.noise.argmax(1)]
    )
    loadings = found.coefficients[:, X.shape[1] - count + removed.series[rows]]
    if (result := _most_zeros(sizes, variance, found.scale, loadings, removed.sd[rows])) is None:
        return removed
    size, sd = removed.size.copy(), removed.sd.copy()
    size[rows], sd[rows] = size[rows] + result[0], result[1]
    return replace(removed, size=size, sd=sd)


def _most_zeros(
    sizes: Floats, variance: Floats, scale: Floats, loadings: Floats, prior_sd: Floats
) -> tuple[Floats, Floats] | None:
    """The likeliest c (k,), with its sd, if sizes + loadings c are 0 in some series. Else None.

    The other series have changed by much the same in units of their scale, or by anything.
    """
    (p, k), rng, best, found = loadings.shape, np.random.default_rng(0), -np.inf, None
    sizes, variance, loadings = sizes / scale, variance / scale**2, loadings / scale[:, None]
    for c in prior_sd * rng.normal(size=(STARTS, k)):
        is_zero = np.exp(-0.5 * (sizes + loadings @ c) ** 2 / variance)
        for _ in range(15):
            now, is_moved = sizes + loadings @ c, 1 - is_zero + 1e-9
            mean = np.average(now, weights=is_moved)
            spread = max(np.average((now - mean) ** 2 - variance, weights=is_moved), mean**2 / 100)
            unchanged = _normal(now, variance)
            changed = 0.5 * _normal(now - mean, spread + variance) + 0.05 / np.sqrt(1 + variance)
            is_zero = unchanged / (unchanged + changed)
            weighted = loadings.T * (is_zero / variance)
            covariance = np.linalg.inv(weighted @ loadings + np.diag(prior_sd**-2))
            c = -covariance @ weighted @ sizes
        value = np.log(unchanged + changed).sum() - 0.5 * ((c / prior_sd) ** 2).sum()
        is_enough = is_zero.sum() >= max(LEAST_ZEROS * p, 2 * k + 1)
        if value > best and is_enough and (np.abs(c) < 3 * prior_sd).all():
            best, found = value, (c, np.sqrt(covariance.diagonal()))
    return found


def _normal(x: Floats, variance: Floats) -> Floats:
    return np.exp(-0.5 * x**2 / variance) / np.sqrt(2 * np.pi * variance)
