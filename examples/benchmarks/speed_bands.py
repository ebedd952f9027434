"""The CPU time per pixel of the search and of the monitor on five bands, beside S-CCD.

    OMP_NUM_THREADS=1 python examples/benchmarks/speed_bands.py brazil.nc --python PYTHON

Brazil's 470 pixels are repeated, with a little noise. PYTHON has pyxccd and zeit-cdts. With
`--large`, a monitor of so many pixels takes two dates on Dask's synchronous scheduler instead, and
the peak memory of that one process is shown.
"""

import argparse
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from score_run import BANDS

import pymc_cgssm as cg

QUIET = {"shared": False, "cores": 1, "quiet": True, "compute_convergence_checks": False}
PEERS = """
import sys, time, numpy as np, xarray as xr, pyxccd, zeit
cube = xr.load_dataarray(sys.argv[1]) * 1e4
start = time.process_time()
zeit.sccd(cube.expand_dims("y", 2).rename(series="x"), detection_bands=[0, 1, 2, 3, 4],
          tmask_bands=[0, 3], n_jobs=1)
search, seconds, count = (time.process_time() - start) / cube.shape[2], 0.0, 0
days = np.array([x.toordinal() for x in cube.indexes["time"]])
for y in cube.values.transpose(2, 0, 1)[:470]:
    seen = np.isfinite(y).all(axis=1)
    t, y = days[seen], y[seen].round().astype(np.int64)
    state = pyxccd.sccd_detect_flex(t[:-1], y[:-1], 0 * t[:-1], 20)
    start = time.process_time()
    pyxccd.sccd_update_flex(state, t[-1:], y[-1:], 0 * t[-1:], 20)
    seconds, count = seconds + time.process_time() - start, count + 1
print(search, seconds / count)
"""


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def repeated(cube: xr.DataArray, pixels: int) -> xr.DataArray:
    more = cube[..., np.arange(pixels) % cube.shape[2]].drop_vars("series")
    return more + np.random.default_rng(0).normal(0, 0.001, more.shape)


def compare(cube: xr.DataArray, pixels: int, python: str | None) -> None:
    cg.Monitor(cg.fit(cube[:150, :, :20], **QUIET)).update(cube[150:153, :, :20])  # the kernels
    scene, is_past = repeated(cube, pixels), cube["time"].dt.year < 2005
    one, five = (seconds(lambda x=x: cg.fit(x, **QUIET)) / pixels for x in (scene[:, 3], scene))
    monitor, new = cg.Monitor(cg.fit(scene[is_past], **QUIET), "swir1"), scene[~is_past]
    update = seconds(lambda: [monitor.update(image) for image in new]) / pixels / len(new)
    print(f"search: one band {1e3 * one:.2f} ms, five {1e3 * five:.2f} ms, ratio {five / one:.1f}")
    print(f"update: {1e6 * update:.1f} µs")
    if python:
        with tempfile.TemporaryDirectory() as folder:
            scene.to_netcdf(path := Path(folder) / "scene.nc", engine="scipy")
            output = subprocess.run([python, "-c", PEERS, path], check=True, capture_output=True)
        search, step = map(float, output.stdout.split()[-2:])
        print(f"zeit's S-CCD: {1e3 * search:.2f} ms, ratio {five / search:.1f}")
        print(f"pyxccd's S-CCD update: {1e6 * step:.0f} µs, ratio {update / step:.3f}")


def large(cube: xr.DataArray, pixels: int) -> None:
    """To spare the fit, the state of the 470 pixels is repeated, in a store."""
    import dask
    import dask.array as da

    from pymc_cgssm.monitor.blocks import BLOCK

    def many(x: xr.DataArray) -> xr.DataArray:
        block = x[..., np.arange(BLOCK) % x.shape[-1]].values
        return xr.DataArray(
            da.concatenate([da.from_array(block, -1)] * (pixels // BLOCK), -1), dims=x.dims
        )

    cube = cube.drop_vars("series")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        cg.fit(cube[:-2].chunk(), store=f"{folder}/fit.zarr", **QUIET)
        fit = xr.open_datatree(f"{folder}/fit.zarr").load()
        fields = fit["scene"].to_dataset()
        fit["scene"] = xr.Dataset({key: many(x) for key, x in fields.items()}, fields.coords)
        constants, count = fit["constant_data"].to_dataset(), pixels // BLOCK * BLOCK
        text = constants["y_record"].item().replace("[5,470]", f"[5,{count}]")
        text = text.replace('"series":2350', f'"series":{5 * count}')
        fit["constant_data"] = constants.assign_coords(y_record=[text])
        monitor = cg.Monitor(fit, "swir1", scratch=folder)
        new = many(cube[-2:]).assign_coords(cube[-2:].coords)
        cost = seconds(lambda: monitor.update(new)) / count / 2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{count} pixels: {1e6 * cost:.1f} µs an update, in {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--python")
    parser.add_argument("--pixels", type=int, default=28_000)
    parser.add_argument("--large", type=int, metavar="PIXELS")
    given = parser.parse_args()
    brazil = (
        xr.load_dataset(given.path)[BANDS["brazil"]].to_dataarray("band").transpose("time", ...)
    )
    large(brazil, given.large) if given.large else compare(brazil, given.pixels, given.python)
