"""Fit series whose changes have known dates and shapes, such as each band of a pixel."""

import math

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints, in_place, kernel
from pymc_cgssm.kernels.series.fit import Model, first_fit
from pymc_cgssm.kernels.series.pixel import Pixel, channel, place, start
from pymc_cgssm.kernels.series.regression import regress
from pymc_cgssm.kernels.series.summary import Found, record_fit, variance_of


@in_place
def _fit(s: Pixel, model: Model, out: Found, j: int, row: int, stop: int) -> None:
    m: int = np.int64(0)  # type: ignore[assignment]
    while row + m < stop and out.changes[row + m, 0].fit_size != 0:
        change = out.changes[row + m, 0]
        place(s, model, m, change.fit_date, change.fit_shape)
        m += 1
    for c in s.live:
        s.noise[c] = first_fit(channel(s, c), model, m)
    record_fit(s, m, out, j, row)
    inflation = (model.noise.freedom + 3) / (model.noise.freedom + 1)
    for e in range(stop - row):
        change, slot, count = out.changes[row + e, 0], min(e, m), m + (e >= m)
        place(s, model, slot, change.date, change["shape"])
        for c in s.live:
            one, own = channel(s, c), out.changes[row + e, c]
            regress(one.fit, s.q + count, one.y, one.precision)
            own["size"] = -one.fit.rows[s.q + count, s.q + slot]
            own.sd = out.scale[j + c] * math.sqrt(inflation * variance_of(one, count, s.q + slot))
        place(s, model, slot, change.fit_date, change.fit_shape)


@kernel
def fit_given(
    values: Floats, weights: Floats, X: Floats, ends: Ints, model: Model, out: Found
) -> None:
    """Write the fits of b pixels, and the size and sd of each change in each channel.

    The data are as for `search`. `out` holds the changes of pixel j from ends[j] to ends[j + 1]:
    first those of its fit, whose `fit_size` is not 0 in the first channel.
    """
    for j in range(len(values)):
        s = start(values[j], weights[j], X[j % len(X)], model)
        _fit(s, model, out, j * len(s.y), ends[j], ends[j + 1])
