"""What stands for a missing value while patterns are estimated.

Not the series' mean: the pattern of a series that has moved away from it would jump back for the
length of each gap. A series keeps its own level there, and moves with the others about it.
"""

import numpy as np
from scipy import signal

from pymc_cgssm._backend.jit import Floats

ROUNDS = 12


def local_level(values: Floats, precision: Floats | None, memory: float | None = None) -> Floats:
    """The weighted mean (n, p) of the values near each date, whose weight fades over `memory`.

    By default that is a twentieth of the record, as for what the model takes to be passing.
    """
    decay = np.exp(-1 / (memory or max(len(values) / 20, 1.5)))

    def around(x: Floats) -> Floats:
        before, after = (signal.lfilter([1], [1, -decay], rows) for rows in (x.T, x.T[:, ::-1]))
        return (before + after[:, ::-1]).T - x

    if precision is None:
        return around(values) / around(np.ones((len(values), 1)))
    return around(precision * values) / (around(precision) + 1e-300)


def fill_gaps(centred: Floats, precision: Floats, loadings: Floats, spectrum: Floats) -> Floats:
    """Values (n, p) whose gaps hold what the other series suggest, plus the level of the rest.

    `loadings` and `spectrum` are the leading axes and all variances of the series' covariance. A
    value of less than its series' usual precision counts as partly missing.
    """
    usual = precision.sum(axis=0) / np.count_nonzero(precision, axis=0).clip(min=1)
    share = (precision / usual.clip(min=1e-300)).clip(max=1)
    variance = spectrum[: loadings.shape[1]].clip(min=1e-300)
    gain = (1 - 2 * max(np.median(spectrum), 0) / variance).clip(min=0) / len(loadings)
    # A pattern that one series carries alone keeps this start, so it is taken from close by.
    guess = local_level(centred, share, max(2.0, len(centred) / 500))
    for _ in range(ROUNDS):
        common = ((guess + share * (centred - guess)) @ loadings * gain) @ loadings.T
        guess = common + local_level(centred - common, share)
    return guess + share * (centred - guess)


def row_medians(x: Floats) -> Floats:
    """That of each row without its NaN; 0 if nothing is left."""
    counts, x = np.isfinite(x).sum(axis=1, keepdims=True), np.sort(x, axis=1)
    middle = np.hstack([(counts - 1).clip(min=0) // 2, counts // 2])
    return np.nan_to_num(np.take_along_axis(x, middle, axis=1).mean(axis=1))
