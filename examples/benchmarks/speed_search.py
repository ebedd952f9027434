"""The CPU time per pixel of searching each series for its changes, beside that of COLD.

    OMP_NUM_THREADS=1 python examples/benchmarks/speed_search.py mohinora.nc --python PYTHON

Clearings are laid over the top left corner of an NDVI cube (time, y, x), which is mirrored where a
larger one is asked for. The search learns from a sample of bounded size and then visits all
pixels, so a large scene costs what that visit does. The factors' sampler is not timed.
"""

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd
import series_peers
import xarray as xr
from harness import show
from series_scores import with_clearings
from threadpoolctl import threadpool_limits

from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.presets.options import Options
from pymc_cgssm.presets.search import prepare
from pymc_cgssm.search import passes
from pymc_cgssm.search.neighbours import HALO


def search_seconds(cube: xr.DataArray) -> tuple[float, float, float]:
    """The CPU time of all that a fit does, of its learning, and of searching every pixel.

    A fit whose sample is the whole scene keeps the learning's last search. So the first can be
    less than the sum of the others.
    """
    panel, clock = as_panel(cube), [time.process_time()]
    with threadpool_limits(1):
        blocks, search, _, _ = prepare(panel, Options("auto", None, False), {}, threads=1)
        clock.append(time.process_time())
        search.everywhere(blocks)
        clock.append(time.process_time())
        learned, observed = search.learned, search.sample.observed
        work = partial(
            passes.search_block,
            learned=learned,
            axes=panel.layout.axes,
            observed=observed,
            threads=1,
        )
        blocks.map("Searching each series", work, passes.field_shapes(learned), HALO)
        clock.append(time.process_time())
    learning, rest, searching = np.diff(clock)
    return learning + rest, learning, searching


def measure(whole: xr.DataArray, side: int, dates: int, python: str | None) -> dict[str, float]:
    more = [(0, 0), *((0, max(side - size, 0)) for size in whole.shape[1:])]
    values = np.pad(whole.values[:dates], more, "symmetric")[:, :side, :side]
    cube = xr.DataArray(values, {"time": whole["time"].values[:dates]}, ("time", "y", "x"))
    cube, each = with_clearings(cube, 1)[0], 1e6 / side**2
    total, learning, searching = search_seconds(cube)
    row = {"pixels": side**2, "dates": len(cube), "learning s": learning}
    row |= {"search µs": each * searching, "with learning µs": each * total}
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
    search_seconds(ndvi[:50, :6, :6])  # load the kernels
    cases = [(side, 268) for side in given.sides] + [(given.sides[0], n) for n in given.dates]
    show(pd.DataFrame([measure(ndvi, *case, given.python) for case in cases]), 2)
