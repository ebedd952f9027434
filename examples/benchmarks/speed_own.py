"""The CPU time per pixel of finding each series' own changes, beside that of COLD.

    OMP_NUM_THREADS=1 python examples/benchmarks/speed_own.py mohinora.nc --python PYTHON

Clearings are laid over the top left corner of an NDVI cube (time, y, x), which is mirrored where a
larger one is asked for. The stage learns from a sample of bounded size and then searches all
pixels, so a large scene costs what the search does. The factors' sampler is not timed.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import series_peers
import xarray as xr
from harness import show
from series_scores import with_clearings
from threadpoolctl import threadpool_limits

from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.observation.own import stage
from pymc_cgssm.observation.own.shared import Shared

PERIOD, HARMONICS = 23, 4


def stage_seconds(cube: xr.DataArray) -> tuple[float, float]:
    """The CPU time of the whole stage, and that of its learning."""
    panel, learn, seconds = as_panel(cube), stage.learn, []
    angles = 2 * np.pi * np.outer(panel.calendar.position, np.arange(1, HARMONICS + 1)) / PERIOD
    waves, is_observed = (
        np.hstack([np.cos(angles), np.sin(angles)]),
        np.isfinite(panel.values).any(1),
    )

    def timed(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        start, result = time.process_time(), function(*args, **options)
        seconds.append(time.process_time() - start)
        return result

    with threadpool_limits(1), mock.patch.object(stage, "learn", partial(timed, learn)):
        no_factors = Shared(np.zeros((len(waves), 1)), [])
        timed(stage.own_stage, panel, panel.values.shape[1], is_observed, waves, no_factors, {})
    return seconds[1], seconds[0]


def measure(whole: xr.DataArray, side: int, dates: int, python: str | None) -> dict[str, float]:
    more = [(0, 0), *((0, max(side - size, 0)) for size in whole.shape[1:])]
    values = np.pad(whole.values[:dates], more, "symmetric")[:, :side, :side]
    cube = xr.DataArray(values, {"time": whole["time"].values[:dates]}, ("time", "y", "x"))
    cube, each = with_clearings(cube, 1)[0], 1e6 / side**2
    total, learning = stage_seconds(cube)
    row = {"pixels": side**2, "dates": len(cube), "learning s": learning}
    row |= {"search µs": each * (total - learning), "with learning µs": each * total}
    if python:
        Y, times = cube.values.reshape(len(cube), -1), cube.indexes["time"]
        some = Y[:, :: 1 + side**2 // 2500]  # COLD takes each pixel alone
        seconds = series_peers.run(python, "pyxccd", some, times, name="COLD", scale=1e4)[1]
        row["COLD µs"] = 1e6 * seconds / some.shape[1]
        row["search / COLD"] = row["search µs"] / row["COLD µs"]
        row["with learning / COLD"] = row["with learning µs"] / row["COLD µs"]
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a NetCDF file with the variable ndvi, every 16 days")
    parser.add_argument("--python", help="one that has pyxccd; without it COLD is left out")
    parser.add_argument("--sides", type=int, nargs="+", default=[48, 96, 192], help="on 268 dates")
    parser.add_argument(
        "--dates", type=int, nargs="*", default=[134, 536], help="at the first side"
    )
    given = parser.parse_args()
    ndvi = xr.load_dataset(given.path)["ndvi"]
    stage_seconds(ndvi[:50, :6, :6])  # load the kernels
    cases = [(side, 268) for side in given.sides] + [(given.sides[0], n) for n in given.dates]
    show(pd.DataFrame([measure(ndvi, *case, given.python) for case in cases]), 2)
