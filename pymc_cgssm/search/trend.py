"""Each series' trend, which is its changes and its wander; and which changes last in it."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import WANDERS
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.search.changes import LIKELY
from pymc_cgssm.search.errors import Wander
from pymc_cgssm.search.priors import MEMORY, SearchPriors
from pymc_cgssm.search.shapes import SHOCK, Dates

DWARFS, FEW_SHIFTS = 6.0, 20
"""A walk's largest shift is seldom so many times its median one; twice that among so few."""
KEPT = 0.4
"""A change persists if the trend keeps this share of it."""


def terms(found: Found) -> np.ndarray:
    """The likely changes that are a part of the fit, series by series."""
    changes = found.changes
    return changes[(changes["probability"] >= LIKELY) & (changes["fit_size"] != 0)]


def wander_of(found: Found, priors: SearchPriors) -> Wander:
    return Wander(
        priors.dates.position,
        priors.freedom,
        found.noise.argmax(axis=1),
        found.scale,
        priors.date_weight,
    )


def trends(found: Found, weights: Floats, priors: SearchPriors) -> Floats:
    """(p, n), without the line."""
    wander = wander_of(found, priors).smooth(found.residual, weights)[0]
    return wander + priors.dates.path(found.changes, len(wander))


def shift(trend: Floats, series: Ints, start: Floats, end: Floats, dates: Dates) -> Floats:
    """The median of some series' trend after an end, less that before a start.

    Both are taken over twice the passing time.
    """
    at, offsets = dates.position, np.linspace(0, 2 * dates.passing, 9) - 1e-9
    before, after = (
        np.median(trend[series[:, None], np.searchsorted(at, x).clip(max=len(at) - 1)], axis=1)
        for x in (start[:, None] - offsets - 2e-9, end[:, None] + offsets)
    )
    return after - before


def along(trend: Floats, series: Ints, sizes: Floats) -> Floats:
    """(e, n): the trend of some pixels' series (e, R), in the direction of these sizes."""
    direction = sizes / (np.linalg.norm(sizes, axis=1, keepdims=True) + 1e-300)
    return np.einsum("ec,ect->et", direction, trend[series])


def persists(changes: np.ndarray, trend: Floats, dates: Dates) -> np.ndarray:
    """Whether the trend keeps each change (e, R). One that is not in the fit goes by its shape."""
    date, shape = (changes[f"fit_{x}"][:, 0] for x in ("date", "shape"))
    size, start, duration, _ = dates.forms(
        date, shape, np.linalg.norm(changes["fit_size"], axis=1)
    ).T
    end = np.maximum(start + duration, dates.position[date])
    trend = along(trend, changes["series"], changes["fit_size"])
    is_kept = shift(trend, np.arange(len(size)), start, end, dates) > KEPT * size
    return np.where(size != 0, is_kept, dates.kinds[changes["shape"][:, 0]] != SHOCK)


def shifts(trend: Floats, series: Ints, dates: Dates) -> Floats:
    """(series, .): the size of each one's `shift`, at every passing time of the record."""
    at = np.arange(
        dates.position[0] + dates.passing / 2, dates.position[-1] + dates.passing, dates.passing
    )
    everywhere = np.tile(at, len(series))
    found = shift(trend, series.repeat(len(at)), everywhere, everywhere, dates)
    return np.abs(found).reshape(len(series), len(at))


def shifts_once(found: Found, weights: Floats, priors: SearchPriors) -> Ints:
    """The series whose wander is no random walk, since one of its shifts dwarfs the usual one.

    A change that unfolds slowly, in a series that is smooth anyway, can pass for such a walk.
    """
    wander = wander_of(found, priors)
    chosen = np.flatnonzero(MEMORY[wander.model] > WANDERS)
    wander = wander._replace(model=wander.model[chosen], scale=wander.scale[chosen])
    path = wander.smooth(found.residual[chosen], weights[chosen])[0]
    sizes = shifts(path, np.arange(len(chosen)), priors.dates)
    ratio = DWARFS * (1 + FEW_SHIFTS / sizes.shape[1])
    return chosen[sizes.max(axis=1) > ratio * np.median(sizes, axis=1)]
