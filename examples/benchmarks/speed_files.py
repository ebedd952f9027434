"""The default `fit` of each cube and table in a folder, beside Rbeast, and whether seeds agree.

    python examples/benchmarks/speed_files.py FOLDER
    python examples/benchmarks/speed_files.py FOLDER --parts chile gnss --peer-series 100000

Each file is fitted with two seeds. The first fit also compiles and loads the kernels, so the second
is the one timed. Rbeast fits each series on its own, so its time is scaled up from a random sample
of them. It gets a yearly season where the dates allow one, and the values on an even grid.

An event is unmatched if one seed gives it a probability of 0.6 or more, and the other has none of
0.4 within two dates of its interval.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import xarray as xr
from harness import quiet_fit, show
from speed_fit import CORES, seconds

import pymc_cgssm as cg
from pymc_cgssm.data import as_panel
from pymc_cgssm.data.panel import Panel

BANDS = "ndvi", "ndmi", "vh"
BAND_OF = {"brazil": "swir1"}
LABELS = "_points", "_log", "_flags"
"""Tables whose names end so hold labels, and no series."""


def read(path: Path) -> xr.DataArray | pd.DataFrame:
    if path.suffix == ".csv":
        return pd.read_csv(path)
    data = xr.load_dataset(path)
    return data[next(x for x in (BAND_OF.get(path.stem), *BANDS, *data) if x in data)]


def peer_seconds(panel: Panel, most: int) -> float:
    p, per_year = panel.values.shape[1], panel.calendar.spacing.per_year or 0
    sample = panel.values[:, np.random.default_rng(0).permutation(p)[:most]]
    steps = panel.calendar.position.round().astype(int)
    even = pd.DataFrame(sample).groupby(steps).mean().reindex(range(steps[-1] + 1))
    cube, period = even.to_numpy().T.copy(), per_year if per_year >= 4 else None
    if len(cube) == 1:
        return seconds(lambda: peers.beast(cube[0], period)) * p
    return seconds(lambda: peers.beast_cube(cube, period, CORES)) * p / len(cube)


def unmatched(one: pd.DataFrame, other: pd.DataFrame, dates: pd.Index) -> int:
    def spans(events: pd.DataFrame) -> tuple[np.ndarray, ...]:
        return tuple(dates.get_indexer(events[end]) for end in ("earliest", "latest"))

    (first, last), (start, end) = spans(one[one["probability"] >= 0.6]), spans(other)
    return int((~((first[:, None] <= end + 2) & (last[:, None] >= start - 2)).any(axis=1)).sum())


def measure(path: Path, most: int) -> dict[str, object]:
    data = read(path)
    with warnings.catch_warnings(action="ignore"):
        panel = as_panel(data)
    before = cg.find_breaks(quiet_fit(data, 1, cores=CORES), 0.4)
    start = time.perf_counter()
    idata = quiet_fit(data, 2, cores=CORES, compute_convergence_checks=True)
    ours, theirs = time.perf_counter() - start, peer_seconds(panel, most)
    events, dates, posterior = cg.find_breaks(idata, 0.4), panel.calendar.labels, idata.posterior
    return {
        "series x dates": "{1} x {0}".format(*panel.values.shape),
        "fit, s": ours,
        "sampling, s": posterior.attrs["sampling_time"],
        "Rbeast, s": theirs,
        "fit / Rbeast": ours / theirs,
        "iterations": posterior.sizes["draw"] * posterior.attrs["thinning"],
        "settled": not any(x.startswith("The chains") for x in cg.diagnose(idata).problems),
        "events": int((events["probability"] >= 0.5).sum()),
        "unmatched": unmatched(events, before, dates) + unmatched(before, events, dates),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", help="names of files, without their endings")
    parser.add_argument("--peer-series", type=int, default=128, help="the most that Rbeast fits")
    arguments = parser.parse_args()
    found = sorted([*arguments.folder.glob("*.nc"), *arguments.folder.glob("*.csv")])
    paths = {path.stem: path for path in found if not path.stem.endswith(LABELS)}
    if unknown := set(arguments.parts or ()) - set(paths):
        parser.error(f"the folder has no {sorted(unknown)}, but {list(paths)}")
    rows = {}
    for name in arguments.parts or paths:
        rows[name] = measure(paths[name], arguments.peer_series)
        print(name, rows[name], flush=True)
    show(pd.DataFrame.from_dict(rows, orient="index"), 2)
