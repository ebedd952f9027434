"""Small scenes for the lazy path, and a way to count what is read of them."""

import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr
from scipy import signal

from pymc_cgssm.data.simulate import simulate_scene

BRIEF = {"draws": 30, "tune": 30, "chains": 1, "compute_convergence_checks": False}
TILED = BRIEF | {"tile": 8, "progressbar": False}
SMALL_BLOCKS = {"array.chunk-size": "100kB"}
"""With this, the scenes here are cut into several blocks, and one date per chunk is shuffled."""


def weathered(n, *shape, seed=0):
    """Unit noise, and common weather of the same size."""
    rng = np.random.default_rng(seed)
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=n))
    return np.multiply.outer(weather, rng.uniform(0.5, 1.5, shape)) + rng.normal(size=(n, *shape))


def stepped(shape=(20, 18), dates=50, missing=0.1):
    """A scene with an empty pixel, a constant one and an empty date; and its step's date."""
    scene = simulate_scene(shape, dates, size=5, share=0.3, missing=missing, seed=1)
    ndvi = scene["ndvi"].assign_attrs(units="NDVI")
    ndvi[:, 0, 0], ndvi[:, 0, 1] = np.nan, 0.25
    ndvi[3] = np.nan
    return ndvi, scene.attrs["change_time"]


def patched():
    """Four tiles: two with a step in a patch, one empty and one with a bad value; and the steps."""
    ndvi = simulate_scene((16, 14), 40, change="none")["ndvi"]
    change = 0 * ndvi.isel(time=0, drop=True)
    change[2:5, 1:4], change[11:14, 10:13] = -0.4, 0.3
    ndvi[12:] += change.clip(max=0)
    ndvi[27:] += change.clip(min=0)
    ndvi[:, :8, 8:], ndvi[5, 9, 1] = np.nan, np.inf
    return ndvi, change


def cleared():
    """A forest of 30 m pixels that loses 20 of them in 2016, and 12 beside those and 2 in 2018."""
    rng, dates = np.random.default_rng(0), pd.date_range("2014", periods=84, freq="MS")
    y = 0.7 + 0.1 * np.sin(np.arange(84) * np.pi / 6)[:, None, None] + 0.03 * weathered(84, 14, 16)
    y[29:, 2:6, 2:7] -= 0.3
    y[52:, 2:6, 7:10] -= 0.3
    y[55:, [10, 11], [12, 13]] -= 0.3
    y[rng.random(y.shape) < 0.2] = np.nan
    coords = {"time": dates, "y": 4e6 - 30 * np.arange(14), "x": 5e5 + 30 * np.arange(16)}
    return xr.DataArray(y, coords, name="ndvi").rio.write_crs("EPSG:32633")


class Reads:
    """Notes each chunk that is read in a file, so that it counts across processes."""

    def __init__(self, folder):
        self.path = folder / "reads"
        self.path.touch()

    def watch(self, array):
        path, self.chunks = self.path, array.data.npartitions

        def note(block):
            with path.open("ab") as file:
                file.write(b".")
            return block

        return array.copy(data=array.data.map_blocks(note, meta=array.data._meta))

    @property
    def passes(self):
        return self.path.stat().st_size / self.chunks
