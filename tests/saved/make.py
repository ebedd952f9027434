"""Write this PyMC version's saved fits, and a monitor: `python -m tests.saved.make`.

The files stand for fits that users have on disk, so none is ever written again. Those without
"format" in their name are of format 1.
"""

import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import rioxarray  # noqa: F401
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm._format import FORMAT_VERSION
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.monitor.store import MONITOR_FORMAT
from pymc_cgssm.sampling import trace
from tests.banded import CLEARING, banded
from tests.fits import QUIET, unshared


def to_zarr(idata, path):
    (idata if isinstance(idata, xr.DataTree) else idata.to_datatree()).to_zarr(path)


def monitored():
    """A scene with bands, and the dates on which a monitor starts and is saved.

    One patch is cleared before the save, and another just before it, too late for an alert.
    """
    scene = banded(31, (5, 6), 5, missing=0, varies=0)
    scene[95:, :, :2, :2] += 9 * CLEARING[:, None, None]
    scene[102:, :, 3:, 4:] += 9 * CLEARING[:, None, None]
    return scene, 92, 103


def write_monitor():
    stem = Path(__file__).with_name(f"monitor_format{MONITOR_FORMAT}")
    if stem.with_suffix(".tar.xz").exists():
        return
    scene, start, stop = monitored()
    monitor = cg.Monitor(unshared(scene[:start]), band="swir1")
    monitor.update(scene[start:stop])
    with tempfile.TemporaryDirectory() as folder:
        monitor.save(f"{folder}/monitor.zarr")
        shutil.make_archive(str(stem), "xztar", folder)


def write_fit():
    scene = simulate_flood((6, 8), 52, regressors=1, missing=0.05).rio.write_crs("EPSG:32755")
    ndvi = scene["ndvi"].astype("float32").assign_attrs(units="1")
    ndvi[:, 0, 0], ndvi[:, 0, 1] = np.nan, 0.25
    ndvi[12:, 5, 7] -= 0.3  # a change of one pixel's own
    settings = {"regressors": scene["regressors"], "lags": 1, "weights": np.ones(52), "factors": 2}
    with mock.patch.object(trace, "LONG", 20):  # summarise the noise, as for a large scene
        idata = cg.fit(ndvi, draws=20, tune=200, chains=2, random_seed=0, **settings, **QUIET)
    stem = Path(__file__).with_name(f"pymc{pm.__version__[0]}_format{FORMAT_VERSION}")
    if stem.with_suffix(".tar.xz").exists():
        raise FileExistsError(stem)
    with tempfile.TemporaryDirectory() as folder:
        idata.to_netcdf(f"{folder}/fit.nc")
        to_zarr(idata, f"{folder}/fit.zarr")
        shutil.make_archive(str(stem), "xztar", folder)


if __name__ == "__main__":
    write_monitor()
    write_fit()
