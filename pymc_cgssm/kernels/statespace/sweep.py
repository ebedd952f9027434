"""The regimes given the data, with the states integrated out (the paper's Algorithm 2)."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm.kernels.linalg import assign_matrix
from pymc_cgssm.kernels.statespace.chain import pick
from pymc_cgssm.kernels.statespace.kalman import belief_height, predict, update
from pymc_cgssm.kernels.statespace.reduction import Reduced
from pymc_cgssm.kernels.statespace.system import Dynamics, at


@kernel
def sweep(
    dynamics: Dynamics,
    data: Reduced,
    future: Floats,
    log_first: Floats,
    log_table: Floats,
    regime: Ints,
    uniforms: Floats,
    pairs: bool,
) -> tuple[Floats, bool]:
    """Redraw `regime` (n,) in place, from the first date to the last.

    Date t is drawn from its full conditional or, with `pairs`, jointly with date t + 1. A
    candidate's weight is its prior, times the filter's forecast of its dates, times the filter's
    forecast of `future`, which comes from `look_back` and depends on later regimes only. The prior
    is the logarithm of that of `chain.walk`.

    Returns the conditional probabilities (n, R, R or 1) that were drawn from, and False if at some
    date no candidate was possible.
    """
    _, n, q, width = data.rows.shape
    R, m, last = len(log_first), width - 2, len(data.constant) - 1
    shape = (belief_height(data.rows), m)
    past, present, ahead = np.empty(shape), np.empty((R, shape[0], m)), np.empty(shape)
    gains, work = np.empty((max(q, 2 * m), width)), np.empty((2, m))
    partners = R if pairs else 1
    weights = np.full((n, R * partners), -np.inf)
    for t in range(n):
        end, weight, best = t + 1 if pairs and t + 1 < n else t, weights[t], -np.inf
        for k in range(R):
            head = at(log_table, regime[t - 1], t)[k] if t else log_first[k]
            head += data.constant[min(k, last), t]
            if head > -np.inf:
                predict(present[k], past, dynamics, k, t, work)
                head += update(present[k], at(data.rows, k, t), gains, work)
            for j in range(R if end > t else 1):
                total = head
                if end > t:
                    total += at(log_table, k, end)[j] + data.constant[min(j, last), end]
                if end + 1 < n:
                    total += at(log_table, j if end > t else k, end + 1)[regime[end + 1]]
                if not total > -np.inf:
                    continue
                if end > t:
                    predict(ahead, present[k], dynamics, j, end, work)
                    total += update(ahead, at(data.rows, j, end), gains, work)
                else:
                    assign_matrix(ahead, present[k])
                total += update(ahead, future[end], gains, work)
                weight[k * partners + j], best = total, max(best, total)
        if best == -np.inf:
            return weights.reshape(n, R, partners), False
        total = 0.0
        for i in range(len(weight)):
            weight[i] = math.exp(weight[i] - best)
            total += weight[i]
        for i in range(len(weight)):
            weight[i] /= total
        regime[t], partner = divmod(pick(weight, uniforms[t]), partners)
        if end > t:
            regime[end] = partner
        assign_matrix(past, present[regime[t]])
    return weights.reshape(n, R, partners), True
