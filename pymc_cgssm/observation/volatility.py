"""A quick look at whether the noise changes. It only offers that to the model, which decides."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special, stats

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.factor.system import harmonics_at

SIDE = 15
"""The fewest values on each side of a change in the noise."""
CLEAR = 3.5
"""A z-score that is worth following up."""
MATERIAL = np.log(1.4)
"""Many series show the slightest change in their noise clearly. It must be so large in log sd."""
MOST_TURNS = 3
"""The most changes in the size of one factor's moves."""
SMALL = 0.5
"""The noise of many series is judged by the share of residuals below so many sd. Unlike their
squares, that hardly moves when a part of a scene changes."""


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


def split_scores(x: Floats) -> Floats:
    """The z-score of a difference in mean after each of the first n - 1 values, by their ranks."""
    n, left = len(x), np.arange(1, len(x))
    scores = _size_scores(x).cumsum()[:-1] / np.sqrt(left * (n - left) / n)
    return scores * (np.minimum(left, n - left) >= SIDE)


def cluster_score(x: Floats) -> float:
    """The z-score of large values of x following large ones, within ten dates."""
    scores, lags = _size_scores(x), range(1, 11)
    return float(sum(scores[lag:] @ scores[:-lag] for lag in lags) / np.sqrt(len(lags) * len(x)))


def _size_scores(x: Floats) -> Floats:
    """x by rank, as the sizes of normal values would be, with mean 0 and sd 1."""
    scores = special.ndtri(0.5 + stats.rankdata(x) / (2 * len(x) + 2))
    return (scores - scores.mean()) / (scores.std() or 1.0)


def _swing(x: Floats, position: Floats, period: float) -> float:
    """The amplitude of x's wave at a period; 0 unless it is clear."""
    if period <= 2 or np.ptp(position) < 3 * period:
        return 0.0
    X = harmonics_at(position, [2 * np.pi / period])
    X -= X.mean(axis=0)
    waves = np.linalg.lstsq(X, np.column_stack([x, _size_scores(x)]))[0]
    is_clear = np.sum((X @ waves[:, 1]) ** 2) > (CLEAR + 0.5) ** 2
    return float(is_clear * np.sqrt(2) * (X @ waves[:, 0]).std())


def noise_change(y: Floats, position: Floats, periods: Sequence[float]) -> NoiseChange | None:
    """How the noise of one series without its season changes, if it seems to.

    What varies in a smooth series is the size of its moves, which is for `move_changes`.
    """
    at, y = position[np.isfinite(y)][1:], y[np.isfinite(y)]
    if len(y) < 3 * SIDE:
        return None
    changes = special.ndtri(stats.rankdata(np.diff(y)) / len(y))
    if changes[1:] @ changes[:-1] > -0.2 * changes @ changes:
        return None
    e = y - ndimage.median_filter(y, 21, mode="mirror")
    e = e.clip(*np.quantile(e, [0.01, 0.99]))
    sizes = np.abs(e[1:] - e[:-1] * (e[1:] @ e[:-1]) / (e @ e + 1e-300))
    followed = tuple(period for period in periods if _swing(sizes, at, period))
    splits = np.abs(split_scores(sizes))
    if not followed and max(splits.max(), cluster_score(sizes)) < CLEAR:
        return None
    X = harmonics_at(at, [2 * np.pi / period for period in followed])
    X = np.column_stack([X, np.ones(len(at)), at > at[splits.argmax()]])
    logs = np.log(sizes + 0.05 * sizes.mean())
    has_clusters = cluster_score(logs - X @ np.linalg.lstsq(X, logs)[0]) > 1 or (
        not followed and splits.max() < CLEAR + 2  # a spell can make so faint a split
    )
    calmest = min(x.mean() for x in np.array_split(sizes, min(6, len(sizes) // SIDE)))
    return NoiseChange(followed, bool(has_clusters), max(float(calmest / sizes.mean()), 0.01))


def move_changes(y: Floats, level: Floats | None) -> MoveChanges:
    """Where the ordinary moves of a factor without its season seem to change in size for good.

    Moves that only follow a positive `level`, as those of a price do, have not changed.
    """
    dates = np.flatnonzero(np.isfinite(y))
    changes = np.diff(y[dates])
    if len(changes) < 3 * SIDE:
        return MoveChanges()
    sizes = np.abs(changes - ndimage.median_filter(changes, 15, mode="mirror"))
    sizes = sizes.clip(max=np.quantile(sizes, 0.98))
    edges, views = [0, len(sizes)], [sizes]
    if level is not None and (level[dates] > 0).all():
        views.append(sizes / level[dates[1:]])
    while len(edges) - 2 < MOST_TURNS:
        score, place = max(_best_split(views, *ends) for ends in itertools.pairwise(edges))
        if score < CLEAR + 0.5:
            break
        edges = sorted([*edges, place])
    calmest = min(sizes[a:b].mean() for a, b in itertools.pairwise(edges)) / (sizes.mean() or 1.0)
    return MoveChanges(tuple(dates[1:][edges[1:-1]].tolist()), max(float(calmest), 0.01))


def _best_split(views: list[Floats], first: int, stop: int) -> tuple[float, int]:
    """Its least z-score in these views of the sizes, or 0 if they differ too little; its place."""
    scores = np.min([np.abs(split_scores(sizes[first:stop])) for sizes in views], axis=0)
    place = first + int(scores.argmax()) + 1
    low, high = np.sort([[x[first:place].mean(), x[place:stop].mean()] for x in views]).T
    return float(scores.max() * ((high > np.exp(MATERIAL) * low) & (low > 0)).all()), place


def shared_noise_change(
    small: Floats, counts: Floats, position: Floats, periods: Sequence[float]
) -> NoiseChange | None:
    """How the noise of many series changes, given how many residuals of each date are small."""
    is_seen = counts > 0.25 * np.median(counts[counts > 0])
    if is_seen.sum() < 2 * SIDE + 2:
        return None
    share, at = (small[is_seen] + 0.5) / (counts[is_seen] + 1), position[is_seen]
    log_sd = np.log(SMALL / special.ndtri(0.5 + share / 2))
    log_sd = log_sd.clip(*np.quantile(log_sd, [0.05, 0.95]))
    scores = np.abs(split_scores(log_sd))
    before, after = np.split(log_sd, [scores.argmax() + 1])
    swings = {period: _swing(log_sd, at, period) for period in periods}
    is_lasting = scores.max() > CLEAR + 1 and abs(after.mean() - before.mean()) > MATERIAL
    if not is_lasting and max(swings.values(), default=0) < MATERIAL:
        return None
    return NoiseChange(tuple(period for period in periods if swings[period]))
