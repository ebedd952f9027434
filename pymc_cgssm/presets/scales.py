"""Put the factors in units that the data set, and ask the search which components they need."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, stats

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.series.fit import WANDERS
from pymc_cgssm.patterns.reduction import Reduction
from pymc_cgssm.patterns.rotation import rotation
from pymc_cgssm.patterns.season import Season, remove_season, swing_grows
from pymc_cgssm.patterns.ties import calm_weights, least_noise
from pymc_cgssm.presets.volatility import MoveChanges, NoiseChange, move_changes, noise_change
from pymc_cgssm.search.priors import IS_SMOOTH, MEMORY
from pymc_cgssm.search.scene import Search
from pymc_cgssm.search.scores import Scores, changing_parts
from pymc_cgssm.search.shapes import JUMPS
from pymc_cgssm.search.trend import terms

OWN_MOVES = 10.0
"""A factor's moves are its own if their variance is so many times that of a score's error."""
CURVE = 0.4
"""A factor is a smooth curve if its moves have more autocorrelation."""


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
    changing: set[str]
    """Which of the kinds "seasonal" and "coefficient" the scores show."""
    wanders: bool
    """Whether the factors may wander."""
    are_walks: bool
    """Whether all look like random walks, with no sign of a slope that changes."""
    floor: Floats
    """The least noise of a factor that is a discrete series; 0 for any other."""
    weights: Floats
    """(n, k): above 1 where a discrete series scatters less than that floor."""
    noise_changes: list[NoiseChange | None]
    """One for each factor if each is a series, and else one for all the series."""
    move_changes: list[MoveChanges]
    is_smooth: bool
    """Whether what the series do not share is smooth, and so says little about their noise."""


def standardise(
    reduction: Reduction, search: Search, season: Season, periods: list[float]
) -> tuple[Reduction, Scales]:
    """Scale the factors, whose noise may follow the periods. EOFs are first rotated."""
    calendar, are_series = search.calendar, is_one_each(reduction)
    if reduction.is_rotatable and reduction.mixing.shape[1] > 1:
        reduction = reduction.mixed(rotation(reduction, calendar, season))
    scores, position = reduction.scores(), calendar.position
    anomalies = remove_season(scores, position, season)
    sd, step, spread, spike = np.array(list(map(_measure, scores.T, anomalies.T))).T
    if (X := search.settings.design.regressors).size:
        step = np.minimum(step, [_step_beside(y, X) for y in anomalies.T])
    changing, changes = changing_parts(scores, calendar, search.settings.design)
    if changing:  # what is left of such a change would pass for one of the noise
        anomalies = remove_season(scores - changes, position, season)
    found, _, observed = searched = Scores.search(anomalies, calendar)
    errors, weights = searched.errors, np.ones(scores.shape)
    is_curve = np.array(list(map(_is_curve, anomalies.T)))
    # Any series may wander. The cycle serves a pattern, unless that is nearly a random walk.
    is_walk = (MEMORY > WANDERS) & (are_series | (IS_SMOOTH & (MEMORY.max() == MEMORY)))
    walks = (found.noise @ is_walk > 0.5) & ~is_curve
    wanders = bool((~is_curve).any() if are_series else walks.any())
    are_walks = bool(walks.all() and not (terms(found)["shape"] >= JUMPS).any())

    floor, levels = np.zeros(len(sd)), [None] * len(sd)
    if are_series:
        floor = np.array(list(map(least_noise, scores.T, anomalies.T)))
        for i in np.flatnonzero(floor):
            weights[:, i] = calm_weights(scores[:, i])
        are_moves = (found.noise @ IS_SMOOTH > 0.5) & (floor == 0)
        noise = [
            None if is_left else noise_change(e, position[observed], periods)
            for e, is_left in zip(errors, are_moves | (floor > 0), strict=True)
        ]
        levels = list((reduction.offset + scores * reduction.loadings.diagonal()).T)
    else:
        counts, weight = reduction.residuals[0], search.date_weight
        by_date = np.where(weight > 0, weight, np.nan) ** -0.5
        is_told = reduction.counts.series >= 2 * len(sd) and not search.is_smooth
        noise = [noise_change(by_date, position, periods, is_shared=True) if is_told else None]
        information = np.median(reduction.evidence.A.diagonal(axis1=1, axis2=2)[counts > 0], axis=0)
        are_moves = step**2 * information > OWN_MOVES
    moves = [
        move_changes(y, level) if is_meant else MoveChanges()
        for y, level, is_meant in zip(anomalies.T, levels, are_moves & ~is_curve, strict=True)
    ]
    sizes = step / sd, spread / sd, spike / sd
    scales = Scales(
        *sizes,
        season,
        changing,
        wanders,
        are_walks,
        floor / sd,
        weights,
        noise,
        moves,
        search.is_smooth,
    )
    return reduction.mixed(np.diag(sd)), scales


def is_one_each(reduction: Reduction) -> bool:
    """Whether factor j is series j, for all j."""
    if reduction.counts.series != (k := reduction.mixing.shape[1]):
        return False
    return np.array_equal(reduction.loadings != 0, np.eye(k, dtype=bool))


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


def _is_curve(y: Floats) -> bool:
    ranks = stats.rankdata(np.diff(y[np.isfinite(y)]))
    ranks -= (len(ranks) + 1) / 2
    return bool(ranks[1:] @ ranks[:-1] > CURVE * ranks @ ranks)


def _step_beside(y: Floats, X: Floats) -> float:
    """A factor's usual change less the regressors' part, if they are few enough to tell."""
    seen = np.isfinite(y)
    if 4 * X.shape[1] >= seen.sum() - 1:
        return np.inf
    rest = y - X @ np.linalg.lstsq(np.diff(X[seen], axis=0), np.diff(y[seen]), rcond=None)[0]
    return max(_measure(rest, rest)[1], 1e-4 * float(np.nanstd(y)))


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
