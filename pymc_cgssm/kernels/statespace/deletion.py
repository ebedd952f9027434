"""The density of each date's values given those of all other dates."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm.kernels.linalg import assign_matrix, log_sum
from pymc_cgssm.kernels.statespace.kalman import belief_height, predict, update
from pymc_cgssm.kernels.statespace.reduction import Reduced
from pymc_cgssm.kernels.statespace.system import Dynamics, at


@kernel
def leave_one_out(
    dynamics: Dynamics,
    data: Reduced,
    future: Floats,
    log_first: Floats,
    log_table: Floats,
    regime: Ints,
) -> Floats:
    """log p(y_t | y_-t, regime_-t) (n,), with the states and the date's own regime summed out.

    Each regime is weighed as in `sweep`, once with the date's values and once without.
    """
    _, n, q, width = data.rows.shape
    R, m = len(log_first), width - 2
    shape = (belief_height(data.rows), m)
    past, present, ahead = np.empty(shape), np.empty((R, shape[0], m)), np.empty(shape)
    gains, work = np.empty((max(q, 2 * m), width)), np.empty((2, m))
    without, within, density = np.empty(R), np.empty(R), np.empty(n)
    for t in range(n):
        for k in range(R):
            prior = at(log_table, regime[t - 1], t)[k] if t else log_first[k]
            prior += at(log_table, k, t + 1)[regime[t + 1]] if t + 1 < n else 0.0
            predict(present[k], past, dynamics, k, t, work)
            assign_matrix(ahead, present[k])
            without[k] = prior + update(ahead, future[t], gains, work)
            within[k] = prior + data.constant[min(k, len(data.constant) - 1), t]
            within[k] += update(present[k], at(data.rows, k, t), gains, work)
            assign_matrix(ahead, present[k])
            within[k] += update(ahead, future[t], gains, work)
        density[t] = log_sum(within) - log_sum(without)
        assign_matrix(past, present[regime[t]])
    return density
