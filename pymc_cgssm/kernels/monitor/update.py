"""Take a new date into the state of many pixels, and say which may have changed."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, kernel
from pymc_cgssm.kernels.monitor.channels import (
    ABSENT,
    Bands,
    add_date,
    new_bands,
    new_date,
    read_window,
    slot_at,
)
from pymc_cgssm.kernels.monitor.state import (
    CLOUD,
    COEFFICIENTS,
    COUNTS,
    END,
    FILLED,
    MIXING,
    POSITION,
    SEEN,
    SETTLED,
    SINCE,
    SPREAD,
    UNIT,
    WANDER,
    WEIGHTS,
    WINDOW,
    Date,
    Form,
    Laws,
)
from pymc_cgssm.kernels.monitor.window import (
    ERROR,
    MEAN,
    SIZE,
    STATIONARY,
    VARIANCE,
    WHITE,
    Window,
    filter_without_change,
    fit_step,
    log_bayes_factor,
    new_window,
    screen,
)

PIXEL, EVIDENCE, POOLED, GAP, ONSET, COUNT, SIZES = range(7)
"""The columns of a suspicion. EVIDENCE is the logarithm of the sum over the onsets of the Bayes
factor times the time since the value before, and POOLED the part of it that neighbours may share.
The rest are those of the likeliest onset: that time, its position, the values since, the size in
each band (B,), their new levels (B,) in their units, and the size in each channel (R,)."""
PER_DATE, ONCE = 0.25, math.log(0.1)
"""A cloud may cover a whole patch. So no date multiplies POOLED by more than this over the rate of
clouds; and what the size of a change costs."""
REMEMBERED = 500.0
"""Beyond so many values the counts stay, so that the coefficients never stop learning."""


@in_place
def _cloud_density(w: Window, date: Date, t: int) -> float:
    """That of date t as a cloud, over the chance that it is none."""
    R, total, volume = w.now.shape[1], 0.0, 1.0
    for c in range(R):
        sd = math.sqrt(w.ahead[1, t, c] + w.now[WHITE, c] / w.weight[t, c])
        w.now[ERROR, c], volume = (w.z[t, c] - w.ahead[0, t, c]) / sd, volume * sd
    for k, nu in enumerate(date.cloud_freedom):
        square = 0.0
        for a in range(R):
            white = 0.0
            for c in range(R):
                white += date.cloud_root[k, a, c] * (w.now[ERROR, c] - date.cloud_mean[k, c])
            square += white * white
        total += date.cloud_height[k] * (1 + square / nu) ** (-0.5 * (nu + R))
    return date.cloud_rate / (1 - date.cloud_rate) * total / volume


@in_place
def _enter(
    bands: Bands, w: Window, row: np.ndarray, form: Form, laws: Laws, date: Date, t: int
) -> None:
    """Put the date of `add_date` in the window. The season and the loadings learn from it."""
    slot, counts = row[slot_at(form, t) :], row[form.at[COUNTS] :]
    for c in range(form.R):
        slot[WEIGHTS + c], decay = w.sorted[c], w.decay[t, c]
        w.ahead[0, t, c] = decay * w.now[MEAN, c]
        w.ahead[1, t, c] = w.now[STATIONARY, c] * (1 - decay**2) + decay**2 * w.now[VARIANCE, c]
    slot[POSITION], slot[CLOUD] = date.position, _cloud_density(w, date, t)
    w.cloud[t], counts[FILLED] = slot[CLOUD], t + 1
    filter_without_change(w, t, t + 1, laws.freedom)
    counts[SEEN], leverage = counts[SEEN] + (counts[SEEN] < REMEMBERED), counts[SEEN]
    for i in range(form.q):
        leverage += date.gain[i] * date.x[i] ** 2
    for b in range(form.B):
        slot[WEIGHTS + form.R + b] = error = bands.residual[b, t]
        for c in range(form.R):
            error -= bands.lifts[c, b] * w.ahead[0, t, c]
        error = min(max(error, -4.0), 4.0) * min(w.trust[0, t], 1.0) / leverage
        for i in range(0 if math.isnan(bands.residual[b, t]) else form.q):
            row[form.at[COEFFICIENTS] + b * form.q + i] += error * date.gain[i] * date.x[i]


@in_place
def _settle(bands: Bands, w: Window, row: np.ndarray, form: Form, count: int) -> None:
    """Close the oldest date, after the filter has run. The line and the noise learn from it."""
    at, counts, R, B = form.at, row[form.at[COUNTS] :], form.R, form.B
    trust, position = min(w.trust[0, 0], 1.0), row[slot_at(form, 0) + POSITION]
    counts[SETTLED], counts[SINCE] = counts[SETTLED] + (counts[SETTLED] < REMEMBERED), position
    for c in range(R):
        precision = 1 / (w.ahead[1, 0, c] + w.now[WHITE, c] / w.weight[0, c])
        gain, error = (
            w.ahead[1, 0, c] * precision * min(2 * trust, 1.0),
            w.z[0, c] - w.ahead[0, 0, c],
        )
        row[at[WANDER] + c] = w.ahead[0, 0, c] + gain * error
        row[at[SPREAD] + c] = (1 - gain) * w.ahead[1, 0, c]
        # The score of the logarithm of a Student scale.
        score = min(w.trust[0, 0] * error * error * precision, 6.0) - min(2 * trust, 1.0)
        step = (w.weight[0, c] > ABSENT) * score / (counts[SETTLED] + 10)
        for b in range(B):
            row[at[MIXING] + c * B + b] *= math.exp(-step)
    # These are the gains of least squares, as if the dates were evenly spaced.
    level, slope = max(1 / counts[SETTLED], 4 / (counts[SEEN] + 4)), 6 / (counts[SEEN] + 4) ** 2
    spacing = max((row[slot_at(form, count - 1) + POSITION] - position) / (count - 1), 1.0)
    for b in range(B):
        error = 0.0 if math.isnan(bands.residual[b, 0]) else trust * bands.residual[b, 0]
        lift, climb = level * error, slope * error / spacing
        row[at[COEFFICIENTS] + b * form.q] += lift - climb * position
        row[at[COEFFICIENTS] + b * form.q + 1] += climb
        for c in range(R):
            row[at[WANDER] + c] -= bands.mixing[c, b] * lift * (w.ahead[1, 0, c] > 0)
        for t in range(1, count):
            slot = row[slot_at(form, t) :]
            slot[WEIGHTS + R + b] -= lift + climb * (slot[POSITION] - position)
    for i in range(at[WINDOW], at[END] - WEIGHTS - R - B):
        row[i] = row[i + WEIGHTS + R + B]
    for i in range(at[END] - WEIGHTS - R - B, at[END]):
        row[i] = 0.0
    counts[FILLED] = count - 1


@in_place
def _describe(
    out: Floats, bands: Bands, w: Window, row: np.ndarray, form: Form, t: int, n: int
) -> None:
    """Set the columns of a step on date t, after `fit_step`."""
    B, R = form.B, form.R
    out[GAP], out[ONSET], out[COUNT] = w.gap[t], row[slot_at(form, t) + POSITION], n - t
    sizes, levels = out[SIZES:], out[SIZES + B :]
    for b in range(B):
        total = weights = 1e-300
        for i in range(t, n):
            weight = (w.trust[1, i] + 1e-9) * (1e-6 if math.isnan(bands.residual[b, i]) else 1.0)
            total, weights = total + weight * bands.filled[i, b], weights + weight
        sizes[b] = levels[b] = total / weights
    for c in range(R):
        out[SIZES + 2 * B + c] = wander = w.now[SIZE, c]
        for b in range(B):
            wander -= bands.mixing[c, b] * levels[b]
        for b in range(B if bands.variance[c] > ABSENT else 0):
            sizes[b] += bands.lifts[c, b] * wander
    for b in range(B):
        sizes[b] *= row[form.at[UNIT] + b] if row[form.at[UNIT] + b] > 0 else np.nan


@in_place
def _suspect(
    out: Floats,
    bands: Bands,
    w: Window,
    row: np.ndarray,
    form: Form,
    laws: Laws,
    date: Date,
    count: int,
) -> bool:
    """Set the pixel's row of suspicion, if it is worth one."""
    counts, least = row[form.at[COUNTS] :], screen(w, count)
    doubt = max(1 / counts[SETTLED], 2 / counts[SEEN]) + date.swing
    most = math.log(PER_DATE / date.usual_rate)
    total, pooled, best, onset = 0.0, 1e-300, 0.0, 0
    for t in range(count):
        if w.squares[t] >= least:
            log_factor = min(log_bayes_factor(w, laws, t, count, doubt), 600.0)
            odds = w.gap[t] * math.exp(log_factor)
            pooled += w.gap[t] * math.exp(min(log_factor, ONCE + most * (count - t)))
            total += odds
            if odds > best:
                best, onset = odds, t
    if total <= w.gap[onset]:
        return False
    fit_step(w, onset, count, laws.freedom)
    out[EVIDENCE], out[POOLED] = math.log(total), math.log(pooled)
    _describe(out, bands, w, row, form, onset, count)
    return True


@kernel
def update(
    state: np.ndarray,
    values: Floats,
    weights: Floats,
    form: Form,
    laws: Laws,
    date: Date,
    out: Floats,
) -> int:
    """Take in values and weights (pixel, B), in place. Returns how many rows of `out` it wrote."""
    bands, w, found = new_bands(form), new_window(form, laws), 0
    for j in range(len(state)):
        row = state[j]
        if row[form.at[COUNTS] + SEEN] == 0:
            continue
        count = read_window(bands, w, row, form, laws)
        filter_without_change(w, np.int64(0), count, laws.freedom)
        weight = new_date(bands, row, form, date, values[j], weights[j], count)
        if weight > 0:
            add_date(bands, w, row, form, laws, date, count, weight)
            _enter(bands, w, row, form, laws, date, count)
            count += 1
        if _suspect(out[found], bands, w, row, form, laws, date, count):
            out[found, PIXEL] = j
            found += 1
        if count == form.W:
            _settle(bands, w, row, form, count)
    return found


@kernel
def prediction_errors(
    state: np.ndarray, values: Floats, weights: Floats, form: Form, laws: Laws, date: Date
) -> tuple[Floats, Floats]:
    """Each channel's error (pixel, R) on a new date, and its variance; NaN where there is none."""
    bands, w = new_bands(form), new_window(form, laws)
    errors, variances = np.full((len(state), form.R), np.nan), np.ones((len(state), form.R))
    for j in range(len(state)):
        row = state[j]
        if row[form.at[COUNTS] + SEEN] == 0:
            continue
        t = read_window(bands, w, row, form, laws)
        weight = new_date(bands, row, form, date, values[j], weights[j], t)
        if weight > 0:
            add_date(bands, w, row, form, laws, date, t, weight)
            filter_without_change(w, np.int64(0), t + 1, laws.freedom)
            for c in range(form.R):
                errors[j, c] = w.z[t, c] - w.ahead[0, t, c] if w.weight[t, c] > ABSENT else np.nan
                variances[j, c] = w.ahead[1, t, c] + w.now[WHITE, c] / w.weight[t, c]
    return errors, variances
