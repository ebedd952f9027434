"""Simulated scenes with several bands."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

YEAR = 23
BANDS = ["green", "red", "nir", "swir1", "swir2"]
CLEARING = np.array([0.3, 0.5, -0.6, 1.0, 0.8])
"""How a change of size 1 moves the bands, in units of their own noise."""
HAZE = np.array([1.0, 0.9, 0.6, 0.4, 0.3])


def banded(seed, shape=(12, 12), years=8, clouds=0.05, missing=0.15, varies=0.25):
    """A calm scene (time, band, ...) whose bands have noise of sd 1, haze, weather and clouds.

    The season's size and timing differ from year to year, in the scene and in each pixel.
    """
    rng, n, p = np.random.default_rng(seed), YEAR * years, int(np.prod(shape))
    year, green = np.arange(n) // YEAR, np.array([-0.2, -0.5, 1.0, -0.4, -0.5])[:, None]
    size, lag = varies * (rng.normal(size=(2, years, 1)) + rng.normal(size=(2, years, p)))[:, year]
    angle = 2 * np.pi * np.arange(n)[:, None] / YEAR + lag / 2
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=n))[:, None]
    plants = 3 * (1 + size) * (np.cos(angle) + 0.3 * np.sin(2 * angle))
    plants += weather * rng.uniform(0.7, 1.3, p)
    haze = rng.normal(size=(n, 1)) + 1.5 * rng.normal(size=(n, p))
    y = (
        rng.normal(size=(n, len(BANDS), p))
        + green * plants[:, None]
        + HAZE[:, None] * haze[:, None]
    )
    cloud = (rng.random((n, 1, p)) < clouds) * rng.exponential(15, (n, 1, p))
    y += cloud * (HAZE[:, None] + 0.3 * rng.normal(size=y.shape))
    y[np.broadcast_to(rng.random((n, 1, p)) < missing, y.shape)] = np.nan
    dates = pd.Timestamp("2010") + pd.to_timedelta(np.round(365.25 / YEAR * np.arange(n)), "D")
    dims = ("time", "band", *(("y", "x") if len(shape) > 1 else ("site",)))
    return xr.DataArray(y.reshape(n, -1, *shape), {"time": dates, "band": BANDS}, dims)


def with_steps(scene, dates, sizes):
    """Each pixel steps on its date (p,) by its sizes (p, band). A date past the end is none."""
    is_later = np.arange(len(scene))[:, None, None] >= dates
    return scene + (is_later * np.transpose(sizes)).reshape(scene.shape)
