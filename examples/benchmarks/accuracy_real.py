"""Breaks per series in real data, beside COLD, S-CCD, nrt and Rbeast.

    python examples/benchmarks/accuracy_real.py FOLDER --peers COLD S-CCD nrt --python PYTHON

The folder holds the data of the parts that are run:

clearings
    mohinora.nc: MODIS `ndvi` of a forest. Clearings are laid over 48 x 48 pixels, on the first and
    on the last 268 dates.
myanmar
    myanmar.nc: Sentinel-1 `vh` in dB. myanmar_points.csv: reference points, with their flat
    position `series`, whether they `changed`, and the `date`. The dips fade, so shocks count.
gnss
    gnss.csv: weekly positions, in columns such as P229_N. gnss_log.csv: the `unit`, `date` and
    `why` of antenna swaps and earthquakes. Changes of level count.
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import series_peers
import xarray as xr
from harness import quiet_fit, show
from series_scores import clearing_scores, log_scores, point_scores, with_clearings

import pymc_cgssm as cg

DATES, WINDOW = 268, ("2015-12-01", "2018-03-31")
Found = Iterator[tuple[str, pd.DataFrame, float]]
"""Each method's name, breaks and CPU seconds."""


def ours(data: Any, kinds: list[str] | None, seed: int, given: argparse.Namespace) -> Found:
    if not given.only_peers:
        start = time.process_time()
        idata = quiet_fit(data, seed, draws=given.draws, tune=given.tune)
        found = cg.find_breaks(idata, by="series", kinds=kinds)
        seconds = time.process_time() - start
        yield "pymc_cgssm", found, seconds
        yield "pymc_cgssm at 0.99", found[found["probability"] >= 0.99], seconds


def theirs(
    Y: np.ndarray, times: pd.Index, calls: dict[str, dict[str, Any]], given: argparse.Namespace
) -> Found:
    """The chosen peers among `calls`, whose names begin with that of the peer."""
    for name, options in calls.items():
        if name.split()[0] in given.peers:
            yield name, *series_peers.run(given.python, Y=Y, times=times, **options)
    if "Rbeast" in given.peers:
        found, seconds = series_peers.run(sys.executable, "rbeast", Y, times)
        yield "Rbeast", found, seconds
        yield "Rbeast at 0.99", found[found["probability"] >= 0.99], seconds


def clearings(given: argparse.Namespace) -> Iterator[dict[str, Any]]:
    whole = xr.load_dataset(given.folder / "mohinora.nc")["ndvi"][:, : given.side, : given.side]
    calls = {name: {"peer": "pyxccd", "name": name, "scale": 1e4} for name in ("COLD", "S-CCD")}
    whole = 1.4 - whole if given.mirror else whole
    for dates in given.dates:
        for seed in range(1, given.seeds + 1):
            cube, truth = with_clearings(
                whole[:DATES] if dates == "first" else whole[-DATES:], seed
            )
            times, Y = cube.indexes["time"], cube.values.reshape(DATES, -1)
            for name, found, seconds in (
                *ours(cube, None, seed, given),
                *theirs(Y, times, calls, given),
            ):
                row = {"method": name, "dates": dates, "seed": seed}
                yield row | clearing_scores(found, times, truth) | {"CPU s": seconds}


def myanmar(given: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The peers take each pixel alone, so they are run on the reference points only."""
    cube = xr.load_dataset(given.folder / "myanmar.nc")["vh"]
    points = pd.read_csv(given.folder / "myanmar_points.csv", parse_dates=["date"])
    pixels, packing = points["series"].to_numpy(), {"peer": "pyxccd", "scale": 100, "offset": 40}
    calls = {
        **{name: packing | {"name": name} for name in ("COLD", "S-CCD")},
        **{f"{x} conse=3": packing | {"name": x, "conse": 3} for x in ("COLD", "S-CCD")},
        **{f"nrt {x}": {"peer": "nrt", "name": x, "start": WINDOW[0]} for x in ("CCDC", "MoSum")},
    }
    for name, found, seconds in ours(cube, ["level", "shock"], 1, given):
        yield {"method": name} | point_scores(found, points, WINDOW) | {"CPU s": seconds}
    Y = cube.values.reshape(len(cube), -1)[:, pixels]
    for name, found, _ in theirs(Y, cube.indexes["time"], calls, given):
        yield {"method": name} | point_scores(
            found.assign(series=pixels[found["series"]]), points, WINDOW
        )


def gnss(given: argparse.Namespace) -> Iterator[dict[str, Any]]:
    table = pd.read_csv(given.folder / "gnss.csv", index_col=0, parse_dates=True)
    log = pd.read_csv(given.folder / "gnss_log.csv", parse_dates=["date"])
    others = [
        (name, found.assign(series=table.columns[found["series"]]), seconds)
        for name, found, seconds in theirs(table.values, table.index, {}, given)
    ]
    for name, found, seconds in *ours(table, ["level"], 1, given), *others:
        yield {"method": name} | log_scores(found, table.index, log) | {"CPU s": seconds}


PARTS = {"clearings": clearings, "myanmar": myanmar, "gnss": gnss}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--dates", nargs="+", choices=["first", "last"], default=["first", "last"])
    parser.add_argument("--seeds", type=int, default=5, help="of the clearings")
    parser.add_argument("--side", type=int, default=48, help="of the scene with clearings")
    parser.add_argument(
        "--peers", nargs="+", choices=["COLD", "S-CCD", "nrt", "Rbeast"], default=[]
    )
    parser.add_argument("--python", default=sys.executable, help="one that has pyxccd and nrt")
    parser.add_argument("--mirror", action="store_true", help="turn the forest's drops into rises")
    parser.add_argument("--only-peers", action="store_true")
    parser.add_argument("--draws", type=int, default=150, help="per chain")
    parser.add_argument("--tune", type=int, default=50)
    given = parser.parse_args()
    for part in given.parts:
        print(part, flush=True)
        show(rows := pd.DataFrame(PARTS[part](given)))
        if "seed" in rows and given.seeds > 1:
            show(rows.drop(columns="seed").groupby(["method", "dates"], sort=False).mean())
