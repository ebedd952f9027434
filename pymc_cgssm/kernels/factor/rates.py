"""The prior of the events. `xp` is `numpy` for arrays, or `pytensor.tensor` for graphs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_cgssm._backend.jit import Floats


def over_spans(xp: Any, rates: Any, spans: Floats, kinds: Sequence[str], simultaneous: bool) -> Any:
    """Event probabilities (U, k, R - 1) over spans (U,), from those of one step (1 or U, k, R - 1).

    An outlier belongs to an observation and keeps its probability. Other events come with time:
    if a step passes without one with probability s, a span does with s ** span.
    """
    timed = np.array([kind != "outlier" for kind in kinds], dtype=float)
    axis = 2 if simultaneous else (1, 2)
    outlier = (rates * (1 - timed)).sum(axis, keepdims=True)
    hazard = (rates * timed).sum(axis, keepdims=True) / (1 - outlier) + 1e-100
    growth = -xp.expm1(spans[:, None, None] * xp.log1p(-hazard)) / hazard
    return rates * (timed * growth + (1 - timed))


def pick_events(
    xp: Any, probability: Any, uniforms: Any, shape: tuple[int, ...], simultaneous: bool
) -> Any:
    """Regimes (n, k) from uniforms (n, k) and event probabilities of shape (n, k, R - 1)."""
    n, k, R = shape
    if simultaneous:
        option = (uniforms[:, :, None] >= xp.cumsum(probability, axis=2)).sum(2)
    else:
        passed = uniforms[:, :1] >= xp.cumsum(probability.reshape((n, k * R)), axis=1)
        option = passed.sum(1)[:, None] - R * np.arange(k)
    return xp.where((option >= 0) & (option < R), option + 1, 0)
