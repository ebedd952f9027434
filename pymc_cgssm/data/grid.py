"""Where an image's pixels lie. xarray's tools take x and y for centres; stackstac gives corners."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

_TOLERANCE = 1e-3
"""In pixels."""


def _in_pixels(array: xr.DataArray) -> dict[str, tuple[np.ndarray, float]]:
    """x and y in pixels from the origin of the attribute `transform`, and the pixel's size."""
    try:
        width, shear, left, tilt, height, top = map(float, tuple(array.attrs["transform"])[:6])
    except (KeyError, TypeError, ValueError):
        return {}
    axes = {"x": (left, width), "y": (top, height)}
    has_axes = all(x in array.coords and array[x].dtype.kind in "iuf" for x in axes)
    if shear or tilt or not (width and height and has_axes):
        return {}
    return {x: ((array[x].to_numpy() - at) / size, size) for x, (at, size) in axes.items()}


def _strides(array: xr.DataArray) -> np.ndarray:
    """The least distance between pixels along each axis, in those of `transform`."""
    gaps = (np.abs(np.diff(pixels.ravel())) for pixels, _ in _in_pixels(array).values())
    return np.array([x.min() for x in gaps if len(x)])


def keeps_resolution(array: xr.DataArray) -> bool:
    """Whether `transform` still has the pixels' size, which it has not after `coarsen`."""
    return bool((np.abs(_strides(array) - 1) < _TOLERANCE).all())


def to_centres(array: xr.DataArray) -> dict[str, float]:
    """What to add to x and y, if they are the corners of the pixels of `transform`."""
    axes = _in_pixels(array)
    # The mean of an even number of centres is a corner too.
    is_odd = (np.abs(_strides(array) % 2 - 1) < _TOLERANCE).all()
    is_corner = all((np.abs(x - x.round()) < _TOLERANCE).all() for x, _ in axes.values())
    return {name: size / 2 for name, (_, size) in axes.items()} if is_odd and is_corner else {}


def grid_doubts(array: xr.DataArray) -> Iterator[str]:
    """What to warn of, if x and y are or may be corners."""
    if not {"x", "y"} <= set(array.dims):
        return
    cure = 'With stackstac, pass `xy_coords="center"`.'
    if shift := to_centres(array):
        yield (
            "The coordinates x and y are the pixels' corners, as the attribute `transform` shows. "
            f"Results have the centres, x {shift['x']:+g} and y {shift['y']:+g}, so that maps lie "
            f"on the scene; they do not align with these data by label. {cure}"
        )
    elif "spec" in array.attrs and not keeps_resolution(array):
        yield (
            "These data come from stackstac, whose x and y are the pixels' corners by default, "
            "and were resampled since. They were read as centres, so maps may be off by half an "
            f"original pixel. {cure} If you did, silence this with `del data.attrs['spec']`."
        )
