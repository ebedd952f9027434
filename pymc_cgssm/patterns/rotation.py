"""Mix the EOFs into factors that suit the model, which takes them to be independent."""

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.patterns.reduction import Reduction
from pymc_cgssm.patterns.season import Season, remove_season

ALIKE = 6.0
"""Two variances of N values may be equal if their logarithms differ by less than this / √N."""
LOUDER = 4.0
"""A pattern may take on some of another's if the other's variance is this many times its own."""
SPARSER = 0.8
"""It does so if that brings the median series' loading below this share of what it was."""
LEAST_EIGENVALUE = 0.4
"""Of the correlation of the factors' errors. Below it they mix slowly when updated apart."""


def rotation(reduction: Reduction, calendar: Calendar, season: Season) -> Floats:
    """The mixture (k, k) that decorrelates errors and ordinary changes, then localises.

    This parts a quiet direction, in which a small break stands out, from the weather.
    """
    information, axes = np.linalg.eigh(reduction.evidence.A.mean(axis=0))
    whitening = axes / np.sqrt(information.clip(min=1e-12 * information[-1]))
    reduction = reduction.mixed(whitening)
    anomalies = remove_season(reduction.scores(), calendar.position, season)
    anomalies = anomalies[np.isfinite(anomalies).all(axis=1)]
    if len(anomalies) <= 2 * len(axes) + 1:
        return whitening
    variance, axes = _axes_of_change(anomalies)
    axes = axes @ _localising(reduction.sample @ axes, variance)
    total = reduction.sums.total @ reduction.mixing @ axes
    return whitening @ axes * np.where(total < 0, -1, 1)


def _axes_of_change(anomalies: Floats) -> tuple[Floats, Floats]:
    """The variances and the principal axes of the changes, leaving out the exceptional ones."""
    ordinary = changes = np.diff(anomalies, axis=0)
    for _ in range(4):
        metric = np.linalg.pinv(ordinary.T @ ordinary, hermitian=True)
        distance = ((changes @ metric) * changes).sum(axis=1)
        ordinary = changes[distance <= 4 * np.median(distance)]
    variance, axes = (part[..., ::-1] for part in np.linalg.eigh(ordinary.T @ ordinary))
    # Where the variances are too alike to tell the axes apart, gather what lasts into few of them.
    smooth = ndimage.median_filter(anomalies, (5, 1), mode="mirror")
    smooth -= smooth.mean(axis=0)
    is_apart = variance[1:] < np.exp(-ALIKE / np.sqrt(len(ordinary))) * variance[:-1]
    for tied in np.split(np.arange(len(axes)), 1 + np.flatnonzero(is_apart)):
        lasting = smooth @ axes[:, tied]
        axes[:, tied] = axes[:, tied] @ np.linalg.eigh(lasting.T @ lasting)[1][:, ::-1]
    return variance, axes


def _localising(patterns: Floats, variance: Floats) -> Floats:
    """The mixture (k, k) of orthogonal patterns (series, k) that brings most series to zero.

    Made orthogonal to the weather, a flood's pattern has the river falling and all else rising. The
    data hardly say how much weather belongs in it, so we take the share that leaves the rest alone.
    """
    k = len(variance)
    shear = np.zeros((k, k))
    for i, pattern in enumerate(patterns.T):
        louder = variance > LOUDER * abs(variance[i])
        if louder.any() and len(pattern) >= 10 * louder.sum():
            share = _fit_to_majority(patterns[:, louder], pattern)
            left = pattern - patterns[:, louder] @ share
            if np.median(np.abs(left)) < SPARSER * np.median(np.abs(pattern)):
                shear[louder, i] = -share
    while True:
        mixture = np.eye(k) + shear
        mixture /= np.linalg.norm(mixture, axis=0)
        if np.linalg.eigvalsh(mixture.T @ mixture)[0] >= LEAST_EIGENVALUE:
            return mixture
        shear *= 0.9


def _fit_to_majority(X: Floats, y: Floats) -> np.ndarray:
    """Regression by least absolute deviations, refined by Tukey's biweight."""
    weight = np.ones(len(y))
    for turn in range(30):
        share = np.linalg.lstsq((X.T * weight) @ X, (X.T * weight) @ y, rcond=None)[0]
        miss = np.abs(y - X @ share)
        miss /= np.median(miss) + 1e-12 * np.abs(y).max() + 1e-300
        weight = 1 / (miss + 0.05) if turn < 15 else (1 - (miss / 4) ** 2).clip(min=0) ** 2
    return share
