"""What the search's errors say about noise that changes. The model is only offered that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.factor.system import harmonics_at
from pymc_cgssm.search import variance

OFFERED = 0.2
"""A change of variance that is so probable is put to the sampler."""
DOUBT = 8.0
"""A wave in the noise must have so many times the variance that chance gives it."""
SPELLS = 2.0, 1.3
"""The `variance.spells` from which noise comes in spells: alone, and beside a wave or a change."""
MOST_TURNS = 3
"""The most changes in the size of one factor's moves."""


class NoiseChange(NamedTuple):
    """What was seen of noise that changes."""

    periods: tuple[float, ...]
    """Those that it follows."""
    has_clusters: bool = True
    """Whether it may vary in spells too, beyond its season and one lasting change."""
    calm: float = 1.0
    """Its size where it is least, as a share of its usual size."""


class MoveChanges(NamedTuple):
    """What was seen of a factor whose moves change in size."""

    dates: tuple[int, ...] = ()
    calm: float = 1.0
    """As in `NoiseChange`."""


def noise_change(
    errors: Floats, position: Floats, periods: Sequence[float], is_shared: bool = False
) -> NoiseChange | None:
    """How the size of some errors (n,) changes, if it seems to.

    If they are `shared`, they are the sd of many series by date. Those show the slightest wave or
    spell clearly, so only large waves count.
    """
    errors, position = errors[None, np.isfinite(errors)], position[np.isfinite(errors)]
    if len(position) < 2 * variance.SIDE + 2:
        return None
    (change,), followed, steady = variance.noise_changes(errors), [], errors.copy()
    if is_lasting := change["probability"] >= OFFERED:
        steady[:, change["date"] :] /= np.exp(change["log_ratio"])
    for period in (x for x in periods if 2 < x <= np.ptp(position) / 3):
        waves = harmonics_at(position, [2 * np.pi / period])
        amplitudes = variance.seasonal_noise(steady, waves, DOUBT)
        if np.linalg.norm(amplitudes) > is_shared * variance.MATERIAL:
            followed.append(period)
            steady /= np.exp(variance.seasonal_noise(steady, waves, 0.0) @ waves.T)
    is_changing = bool(is_lasting or followed)
    has_clusters = bool(variance.spells(steady)[0] > SPELLS[is_changing])
    if is_shared:
        return NoiseChange(tuple(followed)) if is_changing else None
    parts = np.array_split(np.abs(errors[0]), min(6, len(position) // variance.SIDE))
    return (
        NoiseChange(tuple(followed), has_clusters, _calm(parts))
        if is_changing or has_clusters
        else None
    )


def move_changes(y: Floats, level: Floats | None) -> MoveChanges:
    """Where the moves of a factor without its season seem to change in size for good.

    Moves that only follow a positive `level`, as those of a price do, have not changed.
    """
    dates = np.flatnonzero(np.isfinite(y))
    moves, dates = np.diff(y[dates]), dates[1:]
    if len(dates) < 3 * variance.SIDE:
        return MoveChanges()
    sizes, edges = (
        np.abs(moves - ndimage.median_filter(moves, 15, mode="mirror"))[None],
        [0, len(dates)],
    )
    if level is not None and (level[dates] > 0).all():
        sizes = np.vstack([sizes, sizes / level[dates]])
    while len(edges) - 2 < MOST_TURNS:
        found = [variance.noise_changes(x) for x in np.split(sizes, edges[1:-1], axis=1)]
        best = int(np.argmax([x["probability"].min() for x in found]))
        if found[best]["probability"].min() < OFFERED:
            break
        edges.insert(best + 1, edges[best] + found[best]["date"][0])
    parts = np.split(sizes[0], edges[1:-1])
    return MoveChanges(tuple(dates[edges[1:-1]].tolist()), _calm(parts) if edges[2:] else 1.0)


def _calm(parts: list[Floats]) -> float:
    """The mean size in the calmest part, over that in all."""
    return max(min(x.mean() for x in parts) / (np.concatenate(parts).mean() or 1.0), 0.01)
