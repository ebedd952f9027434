"""Put the factors in units that the data set, so that the default priors need none."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.observation.reduction import Reduction
from pymc_cgssm.observation.rotation import rotation
from pymc_cgssm.observation.season import (
    Period,
    Season,
    choose_season,
    pattern_changes,
    remove_season,
    swing_grows,
)
from pymc_cgssm.observation.treatment import calm_weights, least_noise, stuck_values, warn_of_stuck
from pymc_cgssm.observation.volatility import (
    MoveChanges,
    NoiseChange,
    move_changes,
    noise_change,
    shared_noise_change,
)
from pymc_cgssm.observation.walks import find_walks

OWN_MOVES = 10.0
"""A factor's moves are its own if their variance is so many times that of a score's error."""
PERSISTS = 0.8
"""Residuals are smooth if they have more autocorrelation, as their signs show it."""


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
    wanders: bool
    """Whether some factor looks like a random walk."""
    are_walks: bool
    """Whether all do, with no sign of a slope that changes."""
    floor: Floats
    """The least noise of a factor that is a discrete series; 0 for any other."""
    stuck: np.ndarray
    """(n, k): where a factor that is a series only repeats its last value."""
    weights: Floats
    """(n, k): above 1 where a discrete series scatters less than that floor."""
    noise_changes: list[NoiseChange | None]
    """One for each factor if each is a series, and else one for all the series."""
    move_changes: list[MoveChanges]


def standardise(
    reduction: Reduction, calendar: Calendar, period: Period
) -> tuple[Reduction, Scales]:
    """Choose the season and scale the factors. EOFs are first turned to be nearly independent."""
    scores, position, are_series = reduction.scores(), calendar.position, is_one_each(reduction)
    stuck = np.column_stack([stuck_values(y) & are_series for y in scores.T])
    season = choose_season(np.where(stuck, np.nan, scores), calendar, period)
    if reduction.is_rotatable and reduction.mixing.shape[1] > 1:
        reduction = reduction.mixed(rotation(reduction, calendar, season))
    scores = np.where(stuck, np.nan, reduction.scores())
    anomalies = remove_season(scores, position, season)
    sd, step, spread, spike = np.array(list(map(_measure, scores.T, anomalies.T))).T
    changes = pattern_changes(scores, position, season)
    periods = [] if period is None else sorted({*season, *calendar.natural_periods})
    walks = find_walks(anomalies, are_series, len(reduction.layout.shape) > 1)
    weights = np.ones(scores.shape)
    if are_series:
        floor = np.array(list(map(least_noise, scores.T, anomalies.T)))
        for i in np.flatnonzero(floor):
            weights[:, i] = calm_weights(scores[:, i])
        noise = [
            None if least else noise_change(y, position, periods)
            for y, least in zip(anomalies.T, floor, strict=True)
        ]
        levels = list((reduction.offset + scores * reduction.loadings.diagonal()).T)
        are_moves = (floor == 0) & [change is None for change in noise]
        warn_of_stuck(stuck, reduction.layout.labels, calendar)
    else:
        counts, _, small, _ = reduction.residuals
        is_told = reduction.counts.series >= 2 * len(sd) and not residuals_persist(reduction)
        floor = np.zeros(len(sd))
        noise = [shared_noise_change(small, counts, position, periods) if is_told else None]
        information = np.median(reduction.evidence.A.diagonal(axis1=1, axis2=2)[counts > 0], axis=0)
        levels = [None] * len(sd)
        are_moves = step**2 * information > OWN_MOVES
    are_moves &= ~walks.is_smooth  # those of a smooth curve are its slope
    moves = [
        move_changes(y, level) if is_meant else MoveChanges()
        for y, level, is_meant in zip(anomalies.T, levels, are_moves, strict=True)
    ]
    sizes = step / sd, spread / sd, spike / sd
    scales = Scales(*sizes, season, changes, *walks[:2], floor / sd, stuck, weights, noise, moves)
    return reduction.mixed(np.diag(sd)), scales


def is_one_each(reduction: Reduction) -> bool:
    """Whether factor j is series j, for all j."""
    if reduction.counts.series != (k := reduction.mixing.shape[1]):
        return False
    return np.array_equal(reduction.loadings != 0, np.eye(k, dtype=bool))


def residuals_persist(reduction: Reduction) -> bool:
    """Whether what the factors leave of the series is smooth, and so says little about noise."""
    counts, *_, same_sign = reduction.residuals.sum(axis=1)
    return bool(np.sin(np.pi / 2 * same_sign / counts) > PERSISTS)


def warn_of_growth(reduction: Reduction, calendar: Calendar, season: Season, advice: str) -> None:
    """Say which series in memory would be better as logarithms. Many are judged by their mean."""
    offset, loadings, names = reduction.offset, reduction.loadings, ["The series"]
    if not is_one_each(reduction):
        offset, loadings = (x.mean(axis=0, keepdims=True) for x in (offset, loadings))
        names = ["The mean series"]
    elif len(offset) > 1:
        names = [f"Series {label}" for label in reduction.layout.labels]
    scores = reduction.scores()
    for name, level, row in zip(names, offset, loadings, strict=True):
        y = level + scores[:, row != 0] @ row[row != 0]
        if swing_grows(y, calendar.position, season):
            warnings.warn(
                f"{name} has a seasonal swing that grows with its level. The model adds a fixed "
                f"season, and may take the growth for breaks. {advice}",
                DataWarning,
                stacklevel=5,
            )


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
