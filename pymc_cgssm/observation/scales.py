"""Put the factors in units that the data set, so that the default priors need none."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.observation.reduction import Reduction
from pymc_cgssm.observation.rotation import rotation
from pymc_cgssm.observation.season import (
    Period,
    Season,
    choose_season,
    pattern_changes,
    remove_season,
)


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


def standardise(
    reduction: Reduction, calendar: Calendar, period: Period
) -> tuple[Reduction, Scales]:
    """Choose the season and scale the factors. EOFs are first turned to be nearly independent."""
    season = choose_season(reduction.scores(), calendar, period)
    if reduction.is_rotatable and reduction.mixing.shape[1] > 1:
        reduction = reduction.mixed(rotation(reduction, calendar, season))
    scores = reduction.scores()
    anomalies = remove_season(scores, calendar.position, season)
    sd, step, spread, spike = np.array(list(map(_measure, scores.T, anomalies.T))).T
    changes = pattern_changes(scores, calendar.position, season)
    return reduction.mixed(np.diag(sd)), Scales(step / sd, spread / sd, spike / sd, season, changes)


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
