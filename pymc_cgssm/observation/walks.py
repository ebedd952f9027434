"""A quick look at whether factors wander. It only offers that to the model, which decides."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats

WANDERS = 0.25, 4.0
"""The shares of an ordinary change that may last in what is taken for a random walk."""
IMAGE_WANDERS = 0.8
"""The least in an image's patterns. Below it the cycle serves, and a walk only slows the chains."""
STRAIGHT = 1.6
"""Of plain random walks, 99% have a smaller share. A larger one hints at a slope that changes."""
RUN = 4.0
"""So does a short run of changes whose sum has this z-score, as 3% of walks of 300 do."""
FEW_STEPS, SWINGS = 3, 1.25
"""Less its likeliest steps, a series has slow swings if means over a sixteenth of it vary so many
times as much as shorter means suggest. White noise has about 0.7."""


class Walks(NamedTuple):
    """What the factors without their season look like."""

    wanders: bool
    """Whether some factor looks like a random walk."""
    are_walks: bool
    """Whether all do, with no sign of a slope that changes."""
    is_smooth: np.ndarray
    """(k,): which are smooth curves."""


def find_walks(anomalies: Floats, are_series: bool, is_image: bool) -> Walks:
    """Look at factors (n, k). A series' own noise may hide a walk, so it gets a second look."""
    columns = [y[np.isfinite(y)] for y in anomalies.T]
    share = np.array(list(map(_lasting_share, columns)))
    is_hidden = np.array([are_series and _has_swings(y) for y in columns])
    least = IMAGE_WANDERS if is_image and not are_series else WANDERS[0]
    wanders = ((is_hidden | (share > least)) & (share < WANDERS[1])).any()
    are_walks = ((is_hidden | (share > WANDERS[0])) & (share < STRAIGHT)).all()
    are_walks = are_walks and all(_steepest_run(y) < RUN for y in columns)
    return Walks(bool(wanders), bool(are_walks), share >= WANDERS[1])


def _ordinary_changes(y: Floats) -> Floats:
    """The changes about their median, with any step cut down to the size of the largest others."""
    changes = np.diff(y) - np.median(np.diff(y))
    limit = 3.5 * np.sqrt(np.pi / 2) * np.abs(changes).mean()
    return changes.clip(-limit, limit)


def _steepest_run(y: Floats) -> float:
    """The largest z-score of a sum of 4, 8 or 16 changes in a row."""
    changes = _ordinary_changes(y)
    path, sd = changes.cumsum(), np.sqrt(np.pi / 2) * np.abs(changes).mean()
    return max(np.abs(path[k:] - path[:-k]).max() / np.sqrt(k) for k in (4, 8, 16)) / sd


def _lasting_share(y: Floats) -> float:
    """How much of an ordinary change lasts, by a variance ratio over a sixteenth of the record.

    It is 0 for noise about steps, 1 for a random walk, and far more for a smooth curve.
    """
    if len(y) < 20:
        return 0.0
    changes, lag = _ordinary_changes(y), max(len(y) // 16, 4)
    path = (changes - changes.mean()).cumsum()
    return float((np.var(path[lag:] - path[:-lag]) / (changes.var() + 1e-300) - 1) / (lag - 1))


def _has_swings(y: Floats) -> bool:
    """Whether slow swings are left beside a line and a few steps."""
    if (width := len(y) // 16) < 4:
        return False
    t = np.arange(len(y))
    X = np.column_stack([np.ones(len(y)), t / len(y)])
    for _ in range(FEW_STEPS + 1):
        basis = np.linalg.qr(X)[0]
        rest = y - basis @ (basis.T @ y)
        explained = (basis.cumsum(axis=0)[:-1] ** 2).sum(axis=1)
        gain = rest.cumsum()[:-1] ** 2 / (t[1:] - explained + 1e-6)
        X = np.column_stack([X, t > gain.argmax()])
    slow, quick = (ndimage.uniform_filter1d(rest, w).var() * w for w in (width, width // 4))
    return bool(slow > SWINGS * quick and rest.std() > 1e-6 * y.std())
