"""Put the factors in units that the data set, so that the default priors need none."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.jit import Floats
from pymc_cgssm.presets.reduction import Reduction
from pymc_cgssm.presets.season import Season, choose_season, pattern_changes, remove_season

ALIKE = 6.0
"""Two variances of N values may well be equal if their logarithms differ by less than this / √N."""


@dataclass(frozen=True)
class Scales:
    """What the scores say about each factor (k,). Without its season and spikes, it has sd 1."""

    step: Floats
    """The usual size of the change from one date to the next."""
    spread: Floats
    """The sd with season and spikes."""
    spike: Floats
    """The largest spike."""
    season: Season
    season_changes: bool


def standardise(reduction: Reduction, calendar: Calendar, period: Any) -> tuple[Reduction, Scales]:
    """Choose the season and scale the factors. EOFs are first turned to be nearly independent."""
    season = choose_season(reduction.scores(), calendar, period)
    if reduction.description == "EOFs" and reduction.loadings.shape[1] > 1:
        reduction = _turn(reduction, calendar, season)
    scores = reduction.scores()
    anomalies = remove_season(scores, calendar.position, season)
    sd, step, spread, spike = np.array(list(map(_measure, scores.T, anomalies.T))).T
    changes = pattern_changes(scores, calendar.position, season)
    return reduction.mixed(np.diag(sd)), Scales(step / sd, spread / sd, spike / sd, season, changes)


def _turn(reduction: Reduction, calendar: Calendar, season: Season) -> Reduction:
    """Make the factors' errors uncorrelated, and their ordinary changes too, as the model assumes.

    This also parts a quiet direction, in which a small break stands out, from the weather.
    """
    information, axes = np.linalg.eigh(reduction.evidence.A.mean(axis=0))
    reduction = reduction.mixed(axes / np.sqrt(information.clip(min=1e-12 * information[-1])))
    anomalies = remove_season(reduction.scores(), calendar.position, season)
    anomalies = anomalies[np.isfinite(anomalies).all(axis=1)]
    changes = np.diff(anomalies, axis=0)
    if len(changes) <= 2 * len(axes):
        return reduction
    ordinary = changes
    for _ in range(4):
        metric = np.linalg.pinv(ordinary.T @ ordinary, hermitian=True)
        distance = ((changes @ metric) * changes).sum(axis=1)
        ordinary = changes[distance <= 4 * np.median(distance)]
    variance, axes = (part[..., ::-1] for part in np.linalg.eigh(ordinary.T @ ordinary))
    # Where the variances are too alike to tell the axes apart, gather what lasts into few of them.
    smooth = ndimage.median_filter(anomalies, (5, 1), mode="mirror")
    smooth -= smooth.mean(axis=0)
    alike = np.exp(-ALIKE / np.sqrt(len(ordinary)))
    for tied in np.split(
        np.arange(len(axes)), 1 + np.flatnonzero(variance[1:] < alike * variance[:-1])
    ):
        lasting = smooth @ axes[:, tied]
        axes[:, tied] = axes[:, tied] @ np.linalg.eigh(lasting.T @ lasting)[1][:, ::-1]
    return reduction.mixed(axes * np.where(reduction.loadings.sum(axis=0) @ axes < 0, -1, 1))


def _measure(scores: Floats, anomalies: Floats) -> tuple[float, float, float, float]:
    """One factor's sd without season and spikes, usual change, whole sd, and largest spike."""
    y, spread = anomalies[np.isfinite(anomalies)], float(np.nanstd(scores)) or 1.0
    if len(y) < 3:
        return spread, spread, spread, spread
    smooth = ndimage.median_filter(y, 5, mode="mirror")
    rough = np.abs(y - smooth)
    limit = 5 * np.median(rough[rough > 0]) if rough.any() else 0.0
    y = smooth + np.clip(y - smooth, -limit, limit)
    sd, changes = max(y.std(), 1e-6 * spread), np.diff(y)
    # By the mean size, not the median, so that flat stretches cannot bring it to 0.
    step = np.sqrt(np.pi / 2) * np.abs(changes - np.median(changes)).mean()
    return sd, max(step, 1e-4 * sd), spread, rough.max()
