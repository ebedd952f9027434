"""Kim's (1994) filter, with a longer memory: what was known at each date, from the data so far.

The exact filter needs one Gaussian for each of the R^t paths. This one keeps a Gaussian for each
history of the last few regimes, and merges those that differ only before that by their moments. So
it is exact if the data so far and those last regimes settle the law of the state.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, in_place, internal, kernel
from pymc_cgssm.kernels.linalg import add_scaled, clear, combine_rows, dot, log_sum
from pymc_cgssm.kernels.statespace.kalman import belief_height, predict, update
from pymc_cgssm.kernels.statespace.reduction import Reduced
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement, at


@in_place
def _add_forecast(
    moments: Floats,
    belief: Floats,
    measurement: Measurement,
    k: int,
    t: int,
    share: float,
    line: Floats,
) -> None:
    """Mix a belief's forecast into the means and variances (2, p), of which it takes a share."""
    g, H, R = at(measurement.g, k, t), at(measurement.H, k, t), at(measurement.R, k, t)
    m = belief.shape[1]
    for j in range(len(g)):
        combine_rows(line, H[j], belief[1 : m + 1])
        gap = g[j] + dot(H[j], belief[0]) - moments[0, j]
        variance = dot(H[j], line) + R[min(j, len(R) - 1), j]
        moments[0, j] += share * gap
        moments[1, j] = (1.0 - share) * (moments[1, j] + share * gap * gap) + share * variance


@in_place
def _merge(out: Floats, beliefs: Floats, log_weights: Floats) -> float:
    """The belief with the moments of a mixture. Returns the logarithm of the total weight."""
    total, m = log_sum(log_weights), out.shape[1]
    for row in range(len(out)):
        clear(out[row])
        for c in range(len(beliefs)):
            if log_weights[c] == -np.inf:
                continue
            weight = math.exp(log_weights[c] - total)
            add_scaled(out[row], weight, beliefs[c, row])
            for j in range(m if 1 <= row <= m else 0):
                gaps = (beliefs[c, 0, row - 1] - out[0, row - 1]) * (beliefs[c, 0, j] - out[0, j])
                out[row, j] += weight * gaps
    return total


@kernel
def mixture_filter(
    dynamics: Dynamics,
    measurement: Measurement,
    data: Reduced,
    log_first: Floats,
    log_table: Floats,
    memory: int,
) -> tuple[Floats, Floats]:
    """P(regime at t | data up to t) (n, R), and the moments (n, 2, p) of y_t given earlier data.

    The moments are each series' mean and variance. `memory`, at least 1, is the number of past
    regimes that are kept apart. All is NaN from a date whose data have no density.
    """
    (_, n, q, width), p = data.rows.shape, measurement.g.shape[2]
    R, m, height = len(log_first), width - 2, belief_height(data.rows)
    histories = R**memory  # a history is a number in base R, whose last digit is the latest regime
    beliefs, log_weights = np.zeros((histories, height, m)), np.full(histories, -np.inf)
    ahead, log_ahead = np.empty((histories, R, height, m)), np.empty((histories, R))
    gains, work = np.empty((q, width)), np.empty((2, m))
    probability, moments = np.zeros((n, R)), np.zeros((n, 2, p))
    log_weights[0] = 0.0
    for t in range(n):
        mass = 0.0
        for h in range(histories):
            for k in range(R):
                weight = at(log_table, h % R, t)[k] if t else log_first[k]
                oldest, history = divmod(h * R + k, histories)
                weight, belief = weight + log_weights[h], ahead[history, oldest]
                if weight > -np.inf:
                    predict(belief, beliefs[h], dynamics, k, t, work)
                    prior = math.exp(weight)
                    if prior > 0.0:
                        mass += prior
                        _add_forecast(moments[t], belief, measurement, k, t, prior / mass, work[0])
                    weight += data.constant[min(k, len(data.constant) - 1), t]
                    weight += update(belief, at(data.rows, k, t), gains, work)
                log_ahead[history, oldest] = weight
        for h in range(histories):
            log_weights[h] = _merge(beliefs[h], ahead[h], log_ahead[h])
        density = log_sum(log_weights)
        if not math.isfinite(density):
            probability[t:], moments[t:] = np.nan, np.nan
            break
        for h in range(histories):
            log_weights[h] -= density
            probability[t, h % R] += math.exp(log_weights[h])
    return probability, moments


@internal
def _date(X: Floats, t: int) -> Floats:
    t = min(t, X.shape[1] - 1)
    return X[:1, t : t + 1].copy()


@kernel
def forecast_moments(
    dynamics: Dynamics, measurement: Measurement, last: Floats, steps: int
) -> Floats:
    """The moments (steps, 2, p) of the values that follow a belief (1 + m, m), in regime 0.

    Date 0 of the matrices is the first of those steps.
    """
    c, F, Q, a0, P0 = dynamics
    belief, moments = last.copy(), np.zeros((steps, 2, measurement.g.shape[2]))
    work = np.empty((2, last.shape[1]))
    for t in range(steps):
        step = Dynamics(_date(c, t), _date(F, t), _date(Q, t), a0, P0)
        predict(belief, belief.copy(), step, 0, 1, work)
        _add_forecast(moments[t], belief, measurement, 0, t, 1.0, work[0])
    return moments
