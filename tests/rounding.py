"""How far two floating-point routes to one number may differ.

A relative tolerance alone is wrong where terms cancel: the error goes with the size of the terms,
not of the result, and which way they round depends on the processor (FMA, SIMD width).
"""

import numpy as np


def rounding(operations, terms):
    """The bound for two routes of so many operations each, on terms no larger than these."""
    return operations * np.finfo(float).eps * np.nanmax(np.abs(terms))
