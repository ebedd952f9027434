"""The evidence for a step on each date of a pixel's window (Shiryaev, 1963; Roberts, 1966).

Each date is a cloud or an ordinary value with Student errors. The filter weighs the two as it goes.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, inlined, internal
from pymc_cgssm.kernels.monitor.state import Form, Laws

WORTH, OUTSHONE = 5.0, 14.0
"""An onset is priced if its bounded χ² is this large, plus 2 for each channel, and so near the
largest."""
TURNS = 3
MEAN, VARIANCE, RESPONSE, SIZE, SCORE, INFORMATION, WHITE, STATIONARY, ERROR, ROWS = range(10)
"""The rows of `Window.now`, and their number."""


class Window(NamedTuple):
    """The open values of one pixel, as channels of unit noise. The rest is scratch."""

    z: Floats  # (W, R)
    weight: Floats  # (W, R)
    decay: Floats  # (W, R): the AR coefficient from the date before
    cloud: Floats  # (W,): the density of each date's values as a cloud
    gap: Floats  # (W,): the time since the date before
    ahead: Floats  # (2, W, R): the AR parts' mean and variance given the earlier dates
    density: Floats  # (W,): of each date without a change
    trust: Floats  # (2, W): the weight of each date, without a change and under the last one tried
    squares: Floats  # (W,): the bounded χ² of a step from each date
    now: Floats  # (ROWS, R)
    sorted: Floats  # (W,)
    height: float
    """The density of an ordinary error of 0."""


@internal
def new_window(form: Form, laws: Laws) -> Window:
    W, R, nu = form.W + 1, form.R, laws.freedom
    height = math.exp(math.lgamma((nu + R) / 2) - math.lgamma(nu / 2)) / (nu * math.pi) ** (R / 2)
    data = np.zeros((W, R)), np.ones((W, R)), np.zeros((W, R)), np.zeros(W), np.zeros(W)
    null = np.zeros((2, W, R)), np.zeros(W), np.zeros((2, W)), np.zeros(W)
    return Window(*data, *null, np.zeros((ROWS, R)), np.zeros(W), height)


@inlined
def predict(w: Window, t: int) -> None:
    """Carry the filter on to date t."""
    now = w.now
    for c in range(now.shape[1]):
        decay = w.decay[t, c]
        now[MEAN, c], now[RESPONSE, c] = decay * now[MEAN, c], decay * now[RESPONSE, c]
        now[VARIANCE, c] = now[STATIONARY, c] + decay**2 * (now[VARIANCE, c] - now[STATIONARY, c])


@inlined
def _root_power(x: float, power: int, factor: float) -> float:
    """The root of `factor` times x to a whole power, which is quicker than a logarithm."""
    while power:
        factor, x, power = factor * (x if power & 1 else 1.0), x * x, power >> 1
    return math.sqrt(factor)


@inlined
def observe(w: Window, t: int, nu: float) -> tuple[float, float]:
    """Take in date t less the SIZE. Returns its density, and the weight that it gets."""
    now, R, square, volume = w.now, w.now.shape[1], 0.0, 1.0
    for c in range(R):
        F = now[VARIANCE, c] + now[WHITE, c] / w.weight[t, c]
        now[ERROR, c] = w.z[t, c] - now[SIZE, c] - now[MEAN, c]
        square, volume = square + now[ERROR, c] ** 2 / F, volume * F
    ordinary = w.height * _root_power(nu / (nu + square), int(nu) + R, 1 / volume)
    density = ordinary + w.cloud[t] + 1e-100
    trust = ordinary / density * (nu + R) / (nu + square)
    for c in range(R):
        precision = 1 / (now[VARIANCE, c] + now[WHITE, c] / w.weight[t, c])
        gain, shown = now[VARIANCE, c] * precision * min(2 * trust, 1.0), 1 - now[RESPONSE, c]
        now[SCORE, c] += trust * precision * shown * now[ERROR, c]
        now[INFORMATION, c] += trust * precision * shown * shown
        now[MEAN, c] += gain * now[ERROR, c]
        now[RESPONSE, c] += gain * shown
        now[VARIANCE, c] -= gain * now[VARIANCE, c]
    return density, trust


@in_place
def filter_without_change(w: Window, first: int, stop: int, nu: float) -> None:
    """Over some dates, from the MEAN and VARIANCE of the date before."""
    for t in range(first, stop):
        predict(w, t)
        for c in range(w.now.shape[1]):
            w.ahead[0, t, c], w.ahead[1, t, c] = w.now[MEAN, c], w.now[VARIANCE, c]
            w.now[SIZE, c] = 0.0
        w.density[t], w.trust[0, t] = observe(w, t, nu)


@in_place
def screen(w: Window, count: int) -> float:
    """Set the bounded χ² of each onset, by the search's scan. Returns the least worth pricing."""
    R, largest = w.now.shape[1], 0.0
    for t in range(count):
        square = w.squares[t] = 0.0
        for c in range(R):
            F = w.ahead[1, t, c] + w.now[WHITE, c] / w.weight[t, c]
            square += (w.z[t, c] - w.ahead[0, t, c]) ** 2 / F
        w.sorted[t] = min((2 + math.sqrt(R)) / math.sqrt(square + 1e-300), 1.0)
    for c in range(R):
        later = score = ss = sa = aa = 0.0
        for t in range(count - 1, -1, -1):
            precision = 1 / (w.ahead[1, t, c] + w.now[WHITE, c] / w.weight[t, c])
            decay = w.decay[t + 1, c] if t + 1 < count else 0.0
            learns = decay * w.ahead[1, t, c] * precision * min(2 * w.trust[0, t], 1.0)
            keeps, cross = decay - learns, sa + learns * aa
            u = w.sorted[t] * precision * (w.z[t, c] - w.ahead[0, t, c])
            score, later = score + u - learns * later, keeps * later + u
            ss += precision + learns * (sa + cross)
            sa, aa = keeps * cross - precision, precision + keeps * keeps * aa
            w.squares[t] += score * score / ss
            largest = max(largest, w.squares[t])
    return max(WORTH + 2 * R, largest - OUTSHONE)


@in_place
def _median(w: Window, c: int, first: int, stop: int) -> float:
    for t in range(stop - first):
        i, value = t, w.z[first + t, c]
        while i and w.sorted[i - 1] > value:
            w.sorted[i] = w.sorted[i - 1]
            i -= 1
        w.sorted[i] = value
    return 0.5 * (w.sorted[(stop - first) // 2] + w.sorted[(stop - first - 1) // 2])


@in_place
def fit_step(w: Window, first: int, stop: int, nu: float) -> float:
    """Set the SIZE and INFORMATION of a step on date `first`. Returns its log-likelihood ratio."""
    now, R, gain = w.now, w.now.shape[1], 0.0
    for c in range(R):
        now[SIZE, c] = _median(w, c, first, stop) - w.ahead[0, first, c]
    for turn in range(TURNS):
        for c in range(R):
            now[SIZE, c] += now[SCORE, c] / (now[INFORMATION, c] + 1e-9) if turn else 0.0
            now[MEAN, c], now[VARIANCE, c] = w.ahead[0, first, c], w.ahead[1, first, c]
            now[RESPONSE, c] = now[SCORE, c] = now[INFORMATION, c] = 0.0
        gain = 1.0
        for t in range(first, stop):
            if t > first:
                predict(w, t)
            density, w.trust[1, t] = observe(w, t, nu)
            gain = min(gain * (density / w.density[t]), 1e200)
    return math.log(gain + 1e-300)


@in_place
def log_bayes_factor(w: Window, laws: Laws, first: int, stop: int, doubt: float) -> float:
    """That of a step on date `first`, by Laplace's method. `doubt` is the variance of the level."""
    gain, now, total = fit_step(w, first, stop, laws.freedom), w.now, 1e-300
    for i, share in enumerate(laws.size_share):
        square, shares = 0.0, 1.0
        for c in range(now.shape[1]):
            ratio = 1 / (1 + now[INFORMATION, c] * laws.size_sd[i, c] ** 2)
            square += (now[SIZE, c] - laws.size_mean[i, c]) ** 2 * now[INFORMATION, c] * ratio
            shares *= ratio
        total += share * math.sqrt(shares) * math.exp(-0.5 * square) if square < 80 else 0.0
    # Without a change the level may be a little off too, which takes a share of the gain.
    square = 1e-300
    for size in now[SIZE]:
        square += size * size
    spread = 1 + doubt * 2 * max(gain, 0.0) / square
    return min(gain, gain / spread + 0.5 * math.log(spread)) + math.log(total)
