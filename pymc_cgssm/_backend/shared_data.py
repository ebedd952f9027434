"""The storage behind a `pm.Data`."""

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.link.basic import Container


class _Unmasked(Container):
    def _store(self, value: np.ndarray) -> None:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(self.type.dtype), np.nan)
        Container.__set__(self, value)

    data = value = property(Container.__get__, _store)


def keep_gaps_as_nan(data: SharedVariable) -> None:
    """From now on, store masked values as NaN.

    `pm.set_data` turns NaN into a masked array, which no function compiled by Numba accepts.
    """
    if data.dtype.startswith("float"):
        data.container.__class__ = _Unmasked
        data.set_value(data.get_value(borrow=True), borrow=True)


def stored_array(data: SharedVariable) -> np.ndarray:
    """The very array that a `pm.Data` holds. `pm.set_data` swaps it for another."""
    return data.container.storage[0]
