"""Series that repeat their values: stuck sensors, coarse readings, zeros and ones, small counts.

Left alone, the model would take the commonest value for the level, with no noise around it, and
every other value for an event.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import ndimage, special, stats

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.calendar import Calendar

LONG = 8
"""So many repeats in a row make a run."""
TIES = 0.15
"""The share of repeats from which a series counts as discrete."""
STRETCH = 30
"""The fewest values from which a noise level is judged."""
CALMER = 5.0
"""The z-score from which a discrete series is calmer on one side of a date, and the most weight
that its values get there."""
DOUBT = 6.0
"""That date may be any whose squared z-score is at most so much below the best."""


def _changes(y: Floats) -> Floats:
    """The differences of a series without gaps, exactly 0 where a value repeats."""
    changes = np.diff(y)
    return changes * (np.abs(changes) > 1e-9 * np.ptp(y))


def stuck_values(y: Floats) -> np.ndarray:
    """Where (n,) a series that otherwise moves at every date goes on repeating its last value.

    A run at the series' lowest or highest value, or one reached by a jump, is taken to be real:
    something was switched off, or ran at its limit. So is one among readings that are coarse
    enough to repeat.
    """
    seen, stuck = np.flatnonzero(np.isfinite(y)), np.zeros(len(y), dtype=bool)
    if len(y := y[seen]) < STRETCH:
        return stuck
    changes = _changes(y)
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(changes == 0)[0])]
    runs, is_outside = [x for x in runs if x.stop - x.start >= LONG], np.ones(len(changes), bool)
    for run in runs:
        is_outside[run] = False
    others = changes[is_outside]
    if len(others) < 20 or np.mean(others == 0) > TIES:
        return stuck
    for run in runs:
        before, after = changes[max(run.start - 5, 0) : run.start], changes[run.stop :][:5]
        is_amid_noise = max(np.count_nonzero(before), np.count_nonzero(after)) >= 4
        is_limit = min(y.max() - y[run.start], y[run.start] - y.min()) <= 1e-9 * np.ptp(y)
        has_jumped = (np.abs(before[-1:]) > 5 * np.median(np.abs(others))).any()
        near = slice(max(run.start - STRETCH, 0), run.stop + STRETCH)
        is_coarse = np.sum(changes[near][is_outside[near]] == 0) > TIES * is_outside[near].sum()
        stuck[seen[1:][run]] = is_amid_noise and not (is_limit or has_jumped or is_coarse)
    return stuck


def stuck_in_table(values: np.ndarray) -> np.ndarray:
    """`stuck_values` for each column of values (n, p)."""
    stuck = np.zeros(values.shape, dtype=bool)
    for j in np.flatnonzero((values[1:] == values[:-1]).sum(axis=0) >= LONG):
        stuck[:, j] = stuck_values(values[:, j])
    return stuck


def warn_of_stuck(stuck: np.ndarray, labels: pd.Index, calendar: Calendar) -> None:
    """Say which series are stuck (n, p), and when. Of many, only the first few are named."""
    columns = np.flatnonzero(stuck.any(axis=0))
    for j in columns[:LONG]:
        series = f"Series {labels[j]}" if len(labels) > 1 else "The series"
        first, last = (calendar.describe(t) for t in np.flatnonzero(stuck[:, j])[[0, -1]])
        more = f" So do {len(columns) - LONG} more series." * (len(columns) > LONG)
        warnings.warn(
            f"{series} seems stuck: {stuck[:, j].sum()} values from {first} to {last} only repeat "
            f"the one before.{more} They are treated as missing. Set them to NaN to silence this.",
            DataWarning,
            stacklevel=6,
        )


def least_noise(y: Floats, anomalies: Floats) -> float:
    """The sd below which a discrete series' noise must not fall; 0 for any other series.

    It is that of the series' white part where it is noisiest, and at least that of its rounding.
    """
    y, anomalies = y[np.isfinite(y)], anomalies[np.isfinite(y)]
    if len(y) < 2 * LONG:
        return 0.0
    changes = _changes(y)
    sizes = np.abs(changes[changes != 0])
    if max(np.mean(x == 0) for x in _thirds(changes)) < TIES or len(sizes) < 4:
        return 0.0
    limit = 5 * np.median(sizes)
    white = min(_white_variance(x.clip(-limit, limit)) for x in (changes, np.diff(anomalies)))
    is_rounded = len(sizes) >= LONG and np.mean(sizes < 1.01 * sizes.min()) > 0.75
    floor = np.sqrt(max(0.8 * white, is_rounded * sizes.min() ** 2 / 12))
    return float(floor) if floor > 0.4 * np.abs(changes).mean() else 0.0


def calm_weights(y: Floats) -> Floats:
    """A discrete series' precision (n,) beside that where it is noisiest.

    Its scatter goes with its mean, so after a step it is often much smaller or larger.
    """
    seen, weights = np.flatnonzero(np.isfinite(y)), np.ones(len(y))
    scores = np.abs(_split_scores(np.abs(changes := _changes(y[seen]))))
    if scores.max() > CALMER:
        split = int(scores.argmax()) + 1
        before, after = map(_white_variance, np.split(changes, [split]))
        # A chance run beside the step looks calm too, so doubtful dates get no more weight.
        likely = np.flatnonzero(scores**2 > scores.max() ** 2 - DOUBT) + 1
        calm = slice(seen[likely[0]]) if before < after else slice(seen[likely[-1]] + 1, None)
        weights[calm] = np.clip(max(before, after) / (min(before, after) + 1e-300), 1, CALMER)
    return weights


def _split_scores(sizes: Floats) -> Floats:
    """The z-score of a difference in mean after each of the first n - 1 sizes, by their ranks."""
    n, left = len(sizes), np.arange(1, len(sizes))
    x = special.ndtri(0.5 + stats.rankdata(sizes) / (2 * n + 2))
    scores = ((x - x.mean()) / (x.std() or 1.0)).cumsum()[:-1] / np.sqrt(left * (n - left) / n)
    return scores * (np.minimum(left, n - left) >= STRETCH / 2)


def _white_variance(changes: Floats) -> float:
    """White noise makes each change undo the one before, which steps and drift do not."""
    return max(0.0, *(float(x.mean()) for x in _thirds(-changes[1:] * changes[:-1])))


def _thirds(x: Floats) -> list[Floats]:
    """Or fewer parts, of a short series."""
    return np.array_split(x, np.clip(len(x) // STRETCH, 1, 3))
