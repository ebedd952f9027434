"""Hamilton's (1989) filter: the regimes summed out, exactly, where no state carries over.

With F = 0, a date's values depend on that date's regime alone, and the model is a hidden Markov
chain. Its prior is the logarithm of that of `chain.walk`. The recursions stay with logarithms, so
that a regime which the data have all but ruled out can still come back.
"""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.linalg import log_sum
from pymc_cgssm.kernels.statespace.chain import pick
from pymc_cgssm.kernels.statespace.kalman import belief_height, predict, run_filter, smooth, update
from pymc_cgssm.kernels.statespace.posterior import zero_dynamics, zero_measurement
from pymc_cgssm.kernels.statespace.reduction import Reduced, reduce_adjoint, reduce_all
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement, at, roots


@in_place
def _forward(
    dynamics: Dynamics,
    data: Reduced,
    log_first: Floats,
    log_table: Floats,
    predicted: Floats,
    filtered: Floats,
    beliefs: Floats,
    gains: Floats,
    work: Floats,
) -> float:
    (n, R), total = filtered.shape, 0.0
    for t in range(n):
        for k in range(R):
            if t == 0 or len(log_table) == 1:
                predicted[t, k] = at(log_table, 0, t)[k] if t else log_first[k]
                continue
            for i in range(R):  # filtered[t] is free until the next loop
                filtered[t, i] = filtered[t - 1, i] + at(log_table, i, t)[k]
            predicted[t, k] = log_sum(filtered[t])
        for k in range(R):
            predict(beliefs[0], beliefs[1], dynamics, k, t, work)
            filtered[t, k] = predicted[t, k] + data.constant[min(k, len(data.constant) - 1), t]
            filtered[t, k] += update(beliefs[0], at(data.rows, k, t), gains, work)
        density = log_sum(filtered[t])
        if not math.isfinite(density):
            return -np.inf
        total += density
        for k in range(R):
            filtered[t, k] -= density
    return total


@kernel
def filter_regimes(
    dynamics: Dynamics, data: Reduced, log_first: Floats, log_table: Floats
) -> tuple[float, Floats, Floats]:
    """log p(y), and the logarithms (n, R) of each regime's probability before and after its date.

    It stops early at -inf.
    """
    _, n, q, width = data.rows.shape
    predicted, filtered = np.empty((n, len(log_first))), np.zeros((n, len(log_first)))
    beliefs = np.zeros((2, belief_height(data.rows), width - 2))
    gains, work = np.empty((q, width)), np.empty((2, width - 2))
    value = _forward(
        dynamics, data, log_first, log_table, predicted, filtered, beliefs, gains, work
    )
    is_valid = roots(dynamics.Q)[1] and roots(dynamics.P0)[1]
    return value if is_valid else -np.inf, predicted, filtered


@kernel
def draw_regimes(filtered: Floats, log_table: Floats, uniforms: Floats) -> Ints:
    """A path (n,) from its posterior, drawn from the last date to the first."""
    n, R = filtered.shape
    regime, weights = np.zeros(n, np.int64), np.empty(R)
    for t in range(n - 1, -1, -1):
        for k in range(R):
            step = at(log_table, k, t + 1)[regime[t + 1]] if t + 1 < n else 0.0
            weights[k] = filtered[t, k] + step
        total = log_sum(weights)
        for k in range(R):
            weights[k] = math.exp(weights[k] - total)
        regime[t] = pick(weights, uniforms[t])
    return regime


@in_place
def _backward(
    predicted: Floats, filtered: Floats, log_table: Floats, smoothed: Floats, counts: Floats
) -> None:
    """Add the probabilities given all data to smoothed (R, n), and the expected moves to counts."""
    n, R = filtered.shape
    for k in range(R):
        smoothed[k, n - 1] = math.exp(filtered[n - 1, k])
    for t in range(n - 1, 0, -1):
        for k in range(R):
            if len(log_table) == 1:
                smoothed[k, t - 1] = math.exp(filtered[t - 1, k])
                at(counts, 0, t)[k] += smoothed[k, t]
                continue
            for i in range(R if smoothed[k, t] > 0.0 else 0):
                came_from = filtered[t - 1, i] + at(log_table, i, t)[k] - predicted[t, k]
                both = smoothed[k, t] * math.exp(came_from)
                smoothed[i, t - 1] += both
                at(counts, i, t)[k] += both


@kernel
def summed_likelihood(
    dynamics: Dynamics,
    measurement: Measurement,
    y: Floats,
    log_first: Floats,
    log_table: Floats,
    differentiate: bool,
) -> tuple[float, Dynamics, Measurement, Floats, Floats, Floats]:
    """log p(y), and its gradients for the five leading arguments. They are zero if it is -inf.

    By Fisher's identity, each date's gradient in each regime counts with that regime's smoothed
    probability. The gradient for F is not complete: this holds at F = 0 only.
    """
    data = reduce_all(y, measurement)
    (_, n, q, width), R = data.rows.shape, len(log_first)
    value, predicted, filtered = filter_regimes(dynamics, data, log_first, log_table)
    d_dynamics, d_measurement = zero_dynamics(dynamics), zero_measurement(measurement)
    d_y, counts, smoothed = np.zeros(y.shape), np.zeros(log_table.shape), np.zeros((R, n))
    if differentiate and value > -np.inf:
        _backward(predicted, filtered, log_table, smoothed, counts)
        path = np.empty(n, np.int64)
        for k in range(R):
            for t in range(n):  # Where k is impossible, any regime with a density stands in.
                path[t] = k
                while filtered[t, path[t]] == -np.inf:
                    path[t] = (path[t] + 1) % R
            run, errors = run_filter(dynamics, data, path)[1], np.zeros((n, q, width - 1 + q))
            mean = smooth(dynamics, data.rows, path, run, smoothed[k], d_dynamics, errors)
            reduce_adjoint(y, measurement, path, mean, errors, smoothed[k], d_measurement, d_y)
    return value, d_dynamics, d_measurement, d_y, smoothed[:, 0].copy(), counts
