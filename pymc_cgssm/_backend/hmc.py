"""What PyMC's NUTS wants of the function and the mass matrix that it is given."""

from collections.abc import Callable

import numpy as np
from pymc.step_methods.hmc import quadpotential


class LogpAndGradient:
    """Stands in for PyMC's `ValueGradFunction`, whose private members its integrator reads."""

    _raveled_inputs = True

    def __init__(self, function: Callable[[np.ndarray], list[np.ndarray]], dtype: str) -> None:
        self._pytensor_function, self.dtype = function, dtype
        self._extra_vars_shared: dict[str, object] = {}


class GradientAdaptation(quadpotential.QuadPotentialDiagAdaptExp):
    """PyMC's own fails to report its `sampling_state` once it has run, so it cannot run twice.

    Its running variances are left out of that state: every chain starts them anew.
    """

    _state_class = quadpotential.QuadPotentialDiagAdaptState
