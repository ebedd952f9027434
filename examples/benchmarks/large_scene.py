"""Fit and map simulated scenes of growing size on a small Dask cluster (docs/dask.md).

    OMP_NUM_THREADS=1 python examples/benchmarks/large_scene.py

Each scene is written to a temporary Zarr store as MODIS packs it (int16; at most 2 GB by
default), and opened as a user would. A pass is counted by the chunks that are really read.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood

DATES, CHUNK, NOISE = 268, 128, 0.03
MODIS_PIXELS = 4800**2
SMALL = simulate_flood((8, 8), DATES)
"""Gives the dates, the flood's date and its recovery."""


def flood(y: Any, x: Any) -> Any:
    """The flood's first effect at places from 0 to 1."""
    river = 0.5 + 0.2 * np.sin(2.4 * np.pi * y) + 0.05 * np.sin(6 * np.pi * y)
    return -0.25 * (1 - ((x - river) / 0.14) ** 2).clip(0, None)


def clearing_dates(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The date on which each pixel is cleared, or DATES. Patches are 5 x 5, and 61 apart."""
    date = 30 + (37 * (row // 61) + 101 * (column // 61)) % (DATES - 60)
    return np.where((row % 61 < 5) & (column % 61 < 5), date, DATES)


def simulate_block(side: int, paths: np.ndarray, missing: float, block_info: Any) -> np.ndarray:
    """Mean, season, weather and flood, each with its own map; clearings; and noise."""
    _, rows, columns = block_info[None]["array-location"]
    y, x = np.meshgrid(np.arange(*rows) / side, np.arange(*columns) / side, indexing="ij")
    maps = [
        0.55 + 0.07 * np.sin(9 * x + 4 * y),
        0.12 + 0.035 * np.cos(7 * y - 3 * x),
        0.017 * np.sin(11 * x * y + 1),
        0.02 + 0.007 * np.cos(13 * x + 8 * y),
        flood(y, x),
    ]
    rng = np.random.default_rng([rows[0], columns[0]])
    block = np.tensordot(paths, maps, axes=(0, 0)).astype(np.float32)
    cleared = clearing_dates(np.arange(*rows)[:, None], np.arange(*columns))
    block[np.arange(DATES)[:, None, None] >= cleared] -= 3 * NOISE
    block += NOISE * rng.standard_normal(block.shape, np.float32)
    if missing:
        block[rng.random(block.shape, np.float32) < missing] = np.nan
    return block


def write_scene(path: Path, side: int, missing: float, by_date: bool) -> None:
    angle, weather = 2 * np.pi * np.arange(DATES) / 23, np.random.default_rng(0).normal(size=DATES)
    for t in range(1, DATES):
        weather[t] = 0.7 * weather[t - 1] + 0.714 * weather[t]
    season = np.cos(angle) + 0.25 * np.cos(2 * angle - 1)
    paths = np.array([np.ones(DATES), season, np.sin(angle), weather, SMALL["profile"]])
    chunks = da.core.normalize_chunks((DATES, CHUNK, CHUNK), (DATES, side, side))
    meta = np.empty((0, 0, 0), np.float32)
    values = da.map_blocks(simulate_block, side, paths, missing, chunks=chunks, meta=meta)
    if by_date:
        values = values.rechunk((1, side, side), method="p2p")
    place = np.arange(side) / side
    coords = {"time": SMALL["time"], "y": place, "x": place}
    scene = xr.Dataset({"ndvi": (("time", "y", "x"), values)}, coords)
    packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -3000}
    scene.to_zarr(path, encoding={"ndvi": packing}, zarr_format=2)


def note_read(block: np.ndarray, log: Path) -> np.ndarray:
    with log.open("ab") as file:
        file.write(b".")
    return block


def peak_memory() -> float:
    """The most that this process has held, in GB."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


class Meter:
    """Measures stages on one scene, as rows of the table."""

    def __init__(self, client: Client, folder: Path, rows: list[dict[str, Any]]) -> None:
        self.client, self.rows, self.log = client, rows, folder / "reads"
        self.log.touch()
        ndvi = xr.open_zarr(folder / "scene.zarr")["ndvi"]
        self.ndvi = ndvi.copy(data=ndvi.data.map_blocks(note_read, self.log, meta=ndvi.data._meta))

    def _now(self) -> np.ndarray:
        workers = sum(self.client.run(time.process_time).values())
        passes = self.log.stat().st_size / self.ndvi.data.npartitions
        return np.array([passes, time.perf_counter(), workers, sum(os.times()[:4])])

    @contextmanager
    def stage(self, name: str, pixels: int | None = None) -> Iterator[None]:
        pixels, start = pixels or self.ndvi[0].size, self._now()
        yield
        passes, wall, workers, here = self._now() - start
        row = {"pixels": pixels, "stage": name, "passes": passes, "wall s": wall}
        row |= {"worker CPU s": workers, "client CPU s": here, "µs/pixel": 1e6 * workers / pixels}
        row["worker GB"] = max(self.client.run(peak_memory).values())
        self.rows.append(row | {"client GB": peak_memory()})
        print(f"{pixels} pixels, {name}: {wall:.1f} s", flush=True)


def judge_clearings(found: xr.Dataset) -> str:
    """Away from the river: the clearings dated within two steps, and the calm pixels marked."""
    dates = clearing_dates(*np.ogrid[: found.sizes["y"], : found.sizes["x"]])
    is_dry = flood(found["y"].values[:, None], found["x"].values) == 0
    error = abs(found["date"].values - SMALL["time"].values[dates.clip(max=DATES - 1)])
    dated = (error <= np.timedelta64(32, "D"))[is_dry & (dates < DATES)].mean()
    marked = (found["changes"].values > 0)[is_dry & (dates == DATES)].mean()
    return f"Cleared pixels dated: {dated:.2%}. Calm pixels marked: {marked:.3%}.\n"


def measure(meter: Meter, folder: Path, sampling: dict[str, Any], everything: bool) -> bool:
    """Run the stages, and say whether the flood was found."""
    ndvi, date = meter.ndvi, SMALL.attrs["change_time"]
    with meter.stage("mean"):
        ndvi.mean().compute()
    with meter.stage("fit"):
        cg.fit(ndvi, store=folder / "fit.zarr", quiet=True, **sampling)
    idata = xr.open_datatree(folder / "fit.zarr")
    with meter.stage("change_map"):
        cg.change_map(idata, date).to_zarr(folder / "map.zarr", zarr_format=2)
    with meter.stage("break_map"):
        cg.break_map(idata).to_zarr(folder / "breaks.zarr", zarr_format=2)
    if everything:
        with meter.stage("predict"):
            cg.predict(idata).to_zarr(folder / "predicted.zarr", zarr_format=2)
        corner = ndvi[:, :64, ndvi.sizes["x"] // 2 - 64 :][..., :128]
        with meter.stage("fit_tiles", corner[0].size):
            cg.fit_tiles(corner, 64, progressbar=False, **sampling)

    events, size = cg.find_breaks(idata), xr.open_zarr(folder / "map.zarr")["size"]
    place = (xr.DataArray(da.from_array(size[dim].values, CHUNK), dims=dim) for dim in size.dims)
    truth, posterior = flood(*place), idata["posterior"].attrs
    error, correlation = float(((size - truth) ** 2).mean() ** 0.5), float(xr.corr(size, truth))
    print(posterior["cgssm_choices"], events.to_string(max_rows=10), sep="\n")
    print(f"Sampling took {posterior['sampling_time']:.0f} s. The flood is on {date}, 0.25 deep.")
    print(f"Its map: correlation {correlation:.3f}, rms error {error:.3f}.")
    print(judge_clearings(xr.load_dataset(folder / "breaks.zarr", engine="zarr")), flush=True)
    return bool(((events["time"] == date) & (events["kind"] == "level")).any())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sides", type=int, nargs="+", default=[512, 1024, 2048])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", default="1.5GB", help="the limit of each worker")
    parser.add_argument("--missing", type=float, default=0.0, help="the share of missing values")
    parser.add_argument("--by-date", action="store_true", help="store one date per chunk")
    parser.add_argument("--draws", type=int, default=400, help="per chain, after half as many")
    parser.add_argument("--brief", action="store_true", help="leave out predict and fit_tiles")
    parser.add_argument("--trim", action="store_true", help="keep Dask's slow setting of malloc")
    parser.add_argument("--folder", help="where the temporary stores go")
    args = parser.parse_args()
    sampling = {"draws": args.draws, "tune": args.draws // 2, "chains": 2, "random_seed": 0}
    rows: list[dict[str, Any]] = []
    found = []
    if not args.trim:
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    cluster = LocalCluster(
        n_workers=args.workers,
        threads_per_worker=1,
        memory_limit=args.memory,
        host="127.0.0.1",
        dashboard_address=None,
    )
    with cluster, Client(cluster) as client:
        client.run(lambda: cg.build_model(SMALL["ndvi"]) and None)  # import and load the kernels
        processes = client.run(os.getpid)
        for side in args.sides:
            with tempfile.TemporaryDirectory(dir=args.folder) as name:
                write_scene(Path(name) / "scene.zarr", side, args.missing, args.by_date)
                everything = side == min(args.sides) and not args.brief
                meter = Meter(client, Path(name), rows)
                found.append(measure(meter, Path(name), sampling, everything))
        restarted = len(set(processes.values()) - set(client.run(os.getpid).values()))

    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.2f}".format))
    print(f"\nFlood found in {sum(found)} of {len(found)}. Workers restarted: {restarted}.")
    print("Worker CPU minutes for a MODIS tile, at the rate of each stage's largest run:")
    rates = table.sort_values("pixels").groupby("stage", sort=False)["µs/pixel"].last()
    print((rates * MODIS_PIXELS / 6e7).round(1).rename_axis(None).to_string())
    sys.exit(not all(found))


if __name__ == "__main__":
    main()
