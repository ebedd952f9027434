"""Between a pixel's row of state and the channels of its window."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, inlined, internal
from pymc_cgssm.kernels.monitor.state import (
    BASE,
    CLOUD,
    COEFFICIENTS,
    COUNTS,
    FADING,
    FILLED,
    HALF_LIFE,
    MIXING,
    MODEL,
    NOISE,
    POSITION,
    SEEN,
    SINCE,
    SPREAD,
    UNIT,
    USUAL,
    WANDER,
    WEIGHTS,
    WINDOW,
    Date,
    Form,
    Laws,
)
from pymc_cgssm.kernels.monitor.window import MEAN, STATIONARY, VARIANCE, WHITE, Window
from pymc_cgssm.kernels.series.bands import Conditional, condition, new_conditional

ABSENT = 1e-6
"""The weight of a channel that the bands at hand say nothing about."""


class Bands(NamedTuple):
    """The residuals of one pixel's window, each band in its own unit. The rest is scratch."""

    residual: Floats  # (B, W): NaN where missing
    filled: Floats  # (W, B): with what the others predict for those
    mixing: Floats  # (R, B)
    lifts: Floats  # (R, B): the bands' likeliest move, if a channel moves by 1
    variance: Floats  # (R,): what the scene's correlation gives each channel
    law: Conditional
    zero: Floats  # (B,)


@internal
def new_bands(form: Form) -> Bands:
    B, R, W, law = form.B, form.R, form.W + 1, new_conditional(form.B)
    law.is_seen[0] = -1.0
    mixing = np.zeros((R, B)), np.zeros((R, B)), np.zeros(R)
    return Bands(np.zeros((B, W)), np.zeros((W, B)), *mixing, law, np.zeros(B))


@inlined
def slot_at(form: Form, t: int) -> int:
    """Where in a row slot t starts."""
    return form.at[WINDOW] + t * (WEIGHTS + form.R + form.B)


@inlined
def _mix(bands: Bands, w: Window, laws: Laws, t: int) -> None:
    """Set the channels of date t, and lower their weights as `search.channels` does."""
    (R, B), is_whole = bands.mixing.shape, True
    for b in range(B):
        bands.filled[t, b] = bands.residual[b, t]
        is_whole &= not math.isnan(bands.residual[b, t])
    if not is_whole:
        condition(bands.law, bands.zero, laws.correlation, bands.residual, t)
        for b in range(B):
            bands.filled[t, b] = bands.law.mean[b]
    for c in range(R):
        total = left = 0.0
        for a in range(B):
            total += bands.mixing[c, a] * bands.filled[t, a]
            for b in range(0 if is_whole else B):
                left += bands.mixing[c, a] * bands.law.covariance[a, b] * bands.mixing[c, b]
        share = 1 - left / bands.variance[c]
        is_told = share > 0.1 and bands.variance[c] > ABSENT
        w.z[t, c] = total / share if is_told else 0.0
        w.weight[t, c] = w.weight[t, c] * share * share if is_told else ABSENT


@inlined
def _place(w: Window, row: np.ndarray, form: Form, laws: Laws, t: int, position: float) -> None:
    before = row[slot_at(form, t - 1) + POSITION] if t else row[form.at[COUNTS] + SINCE]
    w.gap[t] = position - before
    for c in range(form.R):
        log = laws.log_memory[int(row[form.at[MODEL] + c])]
        w.decay[t, c] = math.exp(log * w.gap[t]) if w.now[STATIONARY, c] else 0.0


@in_place
def read_window(bands: Bands, w: Window, row: np.ndarray, form: Form, laws: Laws) -> int:
    """Set the window's dates, and the filter as the settled past leaves it. Returns how many."""
    at, B, count = form.at, form.B, int(row[form.at[COUNTS] + FILLED])
    for c in range(form.R):
        g, variance = int(row[at[MODEL] + c]), 1e-300
        w.now[MEAN, c], w.now[VARIANCE, c] = row[at[WANDER] + c], row[at[SPREAD] + c]
        w.now[WHITE, c], w.now[STATIONARY, c] = laws.white[g], laws.stationary[g]
        for b in range(B):
            bands.mixing[c, b] = row[at[MIXING] + c * B + b]
        for a in range(B):
            bands.lifts[c, a] = 0.0
            for b in range(B):
                bands.lifts[c, a] += laws.correlation[a, b] * bands.mixing[c, b]
            variance += bands.lifts[c, a] * bands.mixing[c, a]
        bands.variance[c] = variance
        for b in range(B):
            bands.lifts[c, b] /= variance
    for t in range(count):
        slot = row[slot_at(form, t) :]
        for c in range(form.R):
            w.weight[t, c] = slot[WEIGHTS + c]
        for b in range(B):
            bands.residual[b, t] = slot[WEIGHTS + form.R + b]
        w.cloud[t] = slot[CLOUD]
        _place(w, row, form, laws, t, slot[POSITION])
        _mix(bands, w, laws, t)
    return count


@in_place
def new_date(
    bands: Bands, row: np.ndarray, form: Form, date: Date, values: Floats, weights: Floats, t: int
) -> float:
    """Set the residuals of date t from the pixel's values (B,). Returns their weight, or 0.

    A negative weight stands for the usual one.
    """
    at, counts, seen, variance = form.at, row[form.at[COUNTS] :], 0, 0.0
    left = 0.5 ** (date.position / counts[HALF_LIFE]) if counts[HALF_LIFE] else 0.0
    for b in range(form.B):
        bands.residual[b, t] = np.nan
        if weights[b] != 0 and row[at[UNIT] + b] > 0 and not math.isnan(values[b]):
            residual = values[b] - row[at[BASE] + b]
            residual = residual / row[at[UNIT] + b] - left * row[at[FADING] + b]
            for i in range(form.q):
                residual -= row[at[COEFFICIENTS] + b * form.q + i] * date.x[i]
            bands.residual[b, t] = min(max(residual, -1e12), 1e12)
            seen, variance = (
                seen + 1,
                variance + (counts[USUAL] / weights[b] if weights[b] > 0 else 1.0),
            )
    # The coefficients' errors add to the noise.
    return date.weight * seen / variance / (1 + form.q / counts[SEEN]) if seen else 0.0


@in_place
def add_date(
    bands: Bands,
    w: Window,
    row: np.ndarray,
    form: Form,
    laws: Laws,
    date: Date,
    t: int,
    weight: float,
) -> None:
    """Set the channels of `new_date`. Their weights before the mixing are left in `w.sorted`."""
    for c in range(form.R):
        log_sd = 0.0
        for i, wave in enumerate(date.waves):
            log_sd += wave * row[form.at[NOISE] + c * form.H + i]
        w.sorted[c] = w.weight[t, c] = weight * math.exp(-2 * log_sd)
    _place(w, row, form, laws, t, date.position)
    _mix(bands, w, laws, t)
