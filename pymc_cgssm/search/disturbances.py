"""Which shocks are disturbances, such as a fire, and which are ordinary, such as blooms."""

import numpy as np
import xarray as xr
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.patterns.weather import RECURRENT
from pymc_cgssm.search.changes import LIKELY

RECURRING = 1 / 3
"""Shocks recur if this share of them befall series that have another."""


def disturbances(
    changes: xr.Dataset, axes: Axes, count: int, position: Floats, passing: float
) -> list[tuple[int, int, int]]:
    """The spells in which shocks are disturbances: each one's sign, first date and last date.

    All are, unless shocks recur. Then it takes a spell in which most of the `count` series have
    one, as in a drought, and such spells must not recur themselves. The shock of a pixel
    with several bands has no sign.
    """
    is_shock = changes["probability"].sel(kind="shock").values >= LIKELY
    series, date, size = (changes[key].values[is_shock] for key in ("series", "date", "size"))
    if axes.bands > 1:
        series, date = np.unique([axes.split(series)[0], date], axis=1)
        size, count = np.zeros(len(date)), count // axes.bands
    each, n = np.unique(series, return_counts=True)[1], len(position)
    if each[each > 1].sum() <= RECURRING * each.sum() + 2:
        return [(sign, 0, n - 1) for sign in (-1, 1)]
    first, stop = np.searchsorted(position, [position - passing, position + passing])
    found = []
    for sign in (-1, 1):
        whose, when = series[sign * size >= 0], date[sign * size >= 0]
        is_new = (np.diff(whose, prepend=-1) != 0) | (
            np.diff(position[when], prepend=0) > 2 * passing
        )
        before = np.bincount(when[is_new] + 1, minlength=n + 1).cumsum()
        spells = ndimage.find_objects(
            ndimage.label(before[stop] - before[first] > (1 - RECURRING) * count)[0]
        )
        found += [(sign, x.start, x.stop - 1) for (x,) in spells if len(spells) < RECURRENT]
    return found
