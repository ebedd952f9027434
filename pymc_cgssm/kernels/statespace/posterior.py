"""The marginal likelihood with its gradients, and the exact draw of the states."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, kernel
from pymc_cgssm.kernels.statespace.kalman import run_filter, smooth
from pymc_cgssm.kernels.statespace.reduction import Reduced
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement, roots, simulate_states

VALUE, DYNAMICS, EVERYTHING = range(3)
"""How deep the gradient goes: nowhere, into the state equation, or into the rows too."""


@kernel
def zero_dynamics(like: Dynamics) -> Dynamics:
    """Room for a gradient."""
    c, F, Q, a0, P0 = like
    return Dynamics(
        np.zeros(c.shape),
        np.zeros(F.shape),
        np.zeros(Q.shape),
        np.zeros(a0.shape),
        np.zeros(P0.shape),
    )


@kernel
def zero_measurement(like: Measurement) -> Measurement:
    """Room for a gradient."""
    return Measurement(np.zeros(like.g.shape), np.zeros(like.H.shape), np.zeros(like.R.shape))


@kernel
def log_likelihood(
    dynamics: Dynamics, data: Reduced, regime: Ints, depth: int
) -> tuple[float, Dynamics, Floats, Floats]:
    """log p(y | regime), its gradient for the dynamics, and the mean and errors of `smooth`.

    What `depth` leaves out is zero or empty. So is all of it when the value is -inf.
    """
    _, n, q, width = data.rows.shape
    gradient = zero_dynamics(dynamics)
    value, run = run_filter(dynamics, data, regime)
    if not (roots(dynamics.Q)[1] and roots(dynamics.P0)[1]):
        value = -np.inf
    depth = depth if value > -np.inf else VALUE
    errors = np.zeros((n if depth == EVERYTHING else 0, q, width - 1 + q))
    if depth == VALUE:
        return value, gradient, np.empty((0, width - 2)), errors
    mean = smooth(dynamics, data.rows, regime, run, np.ones(n), gradient, errors)
    return value, gradient, mean, errors


def draw_states(dynamics: Dynamics, data: Reduced, regime: Ints, normals: Floats) -> Floats | None:
    """States (n, m) given the data, from standard normals (n, m + q); None if those are impossible.

    A path of zero mean from the prior is moved by the smoothed mean of what it leaves unexplained
    (Durbin and Koopman, 2002). No covariance is inverted, so any of them may be singular.
    """
    n, m = len(regime), dynamics.c.shape[2]
    centred = dynamics._replace(c=np.zeros((1, 1, m)), a0=np.zeros((1, 1, m)))
    x = simulate_states(centred, regime, normals[:, :m].copy())
    path = np.minimum(regime, len(data.rows) - 1), np.arange(n)
    rows = data.rows[path]
    rows[..., m] -= np.einsum("tjm,tm->tj", rows[..., :m], x)
    rows[..., m] -= (rows[..., m + 1] == 1) * normals[:, m:]
    value, run = run_filter(dynamics, Reduced(rows[None], data.constant[path][None]), regime)
    if value == -np.inf or np.isnan(x[0, 0]):
        return None
    nothing = np.empty((0, 0, 0))
    no_gradient = dynamics._replace(c=nothing)
    return x + smooth(dynamics, rows[None], regime, run, np.ones(n), no_gradient, nothing)
