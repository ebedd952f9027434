"""The arithmetic that the lanes do without the maths library."""

import numba
import numpy as np

from pymc_cgssm._backend.lanes import WIDE, exp_below_zero, load, store


@numba.njit
def exponentials(x):
    alone, together = np.empty_like(x), np.empty_like(x)
    for i in range(len(x)):
        alone[i] = exp_below_zero(x[i])
    for i in range(0, len(x), WIDE):
        store(together, i, exp_below_zero(load(x, i)))
    return alone, together


def test_exp_is_right_down_to_its_cutoff_and_0_below():
    x = np.append(np.linspace(-63.999, 0, 9996), [-64.001, -800, -1e300, -np.inf])
    # Relative errors: 9e-15 from the series' 12 terms, 1e-14 from reducing x, and a few eps.
    for found in exponentials(x):
        np.testing.assert_allclose(found, np.exp(x) * (x > -64), rtol=3e-14)
