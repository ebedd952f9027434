"""`cgssm fit`: find the changes in a file, and write the tables, the map and a figure."""

import argparse
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pymc_cgssm.command import inputs, outputs
from pymc_cgssm.data.geography import Geography
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.fit import fit
from pymc_cgssm.plots.summary import plot_summary
from pymc_cgssm.results.break_map import break_map
from pymc_cgssm.results.breaks import check_least, check_threshold, find_breaks
from pymc_cgssm.results.patches import patches
from pymc_cgssm.results.segments import segments
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData

TABLES = "events", "changes", "segments", "patches", "areas"
FILES = "fit.nc", "map.tif", "map.nc", "patches.gpkg", *(f"{name}.csv" for name in TABLES)
KINDS = "level", "slope", "seasonal", "coefficient", "variance", "shock"
HECTARE = 10_000


def add_fit_arguments(parser: argparse.ArgumentParser, draws: int | None = None) -> None:
    """Those that the quickstart has too."""
    about = "NetCDF, Zarr, a folder of dated GeoTIFFs, or CSV (default: a simulated flood)"
    parser.add_argument("path", nargs="?", type=Path, help=about)
    inputs.add_arguments(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument("--search-only", action="store_true", help="skip the sampler; much faster")
    group.add_argument("--draws", type=int, default=draws, help="per chain, after as many to tune")
    group.add_argument("--cores", type=int, help="how many to use")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_fit_arguments(parser)
    group = parser.add_argument_group("which changes to map")
    group.add_argument("--band", help="the band in which to measure them (default: the first)")
    group.add_argument("--direction", choices=["drop", "rise"], help="only those of this sign")
    group.add_argument("--threshold", type=float, default=0.5, help="least probability (0.5)")
    group.add_argument("--min-size", type=float, default=0.0, help="in the data's units")
    group.add_argument("--min-area", type=float, default=0.0, help="of a patch, in hectares")
    group = parser.add_argument_group("writing")
    group.add_argument("--out", type=Path, default="cgssm-results", help="a folder (%(default)s)")
    group.add_argument("--figure", type=Path, help="where to save it (summary.png in that folder)")
    group.add_argument("--overwrite", action="store_true", help="replace earlier results")


def read(options: argparse.Namespace) -> inputs.Input:
    bands = inputs.band_names(options)
    data: inputs.Input
    if options.path is None:
        if bands:
            raise ValueError("--bands needs a file")
        scene = simulate_flood()
        data = scene["ndvi"]
        print(f"A simulated scene, flooded on {scene.attrs['change_time']}.")
    else:
        data = inputs.read(options.path, options)
        what = ", ".join(bands or []) or getattr(data, "name", None)
        print(f"Fitting {what if isinstance(what, str) else 'the data'} from {options.path}.")
    return data


def fit_data(data: inputs.Input, options: argparse.Namespace) -> InferenceData:
    bands = inputs.band_names(options)
    settings: dict[str, Any] = {"shared": False} if options.search_only else {"random_seed": 0}
    if options.draws is not None and not options.search_only:
        settings |= {"draws": options.draws, "tune": options.draws, "chains": 2}
    time_dim = None if isinstance(data, pd.DataFrame) else options.time
    return fit(data, bands=bands, time_dim=time_dim, cores=options.cores, **settings)


def run(options: argparse.Namespace) -> None:
    out, figure = options.out, options.figure or options.out / "summary.png"
    _check(options, figure)
    data = read(options)
    if options.min_area and not _has_crs(data):
        raise ValueError("--min-area needs a map with a CRS, and these data have none")
    idata = fit_data(data, options)
    grid = Fitted(idata).series.grid
    band = inputs.chosen_band(grid, options.band)
    out.mkdir(parents=True, exist_ok=True)
    idata.to_netcdf(out / "fit.nc")

    shared = {"threshold": options.threshold, "band": band}
    mapped = shared | {"direction": options.direction, "min_size": options.min_size}
    tables = {
        "events": find_breaks(idata, **shared),
        "changes": find_breaks(
            idata, by="series", kinds=KINDS, min_size=options.min_size, **shared
        ),
        "segments": segments(idata, **shared),
    }
    print(outputs.show(tables["events"]) if len(tables["events"]) else "No lasting changes.")
    written = [out / "fit.nc"]
    if grid.map:
        written.append(outputs.write_map(break_map(idata, **mapped), out / "map.tif"))
        found = patches(idata, outlines=bool(find_spec("geopandas")), **mapped)
        is_metric = found.attrs["area_unit"] is not None
        found = found[found["area"] >= options.min_area * HECTARE * (1 - 1e-9)]
        if "geometry" in found and is_metric:
            written.append(out / "patches.gpkg")
            written[-1].unlink(missing_ok=True)
            found.to_file(written[-1])
        tables["patches"] = found.drop(columns="geometry", errors="ignore")
        tables["areas"] = _areas(found, is_metric)
        if len(found):
            print("\nMapped area, which is no sample-based estimate:")
            print(tables["areas"].round(2).to_string(index=False, max_rows=60))
    for name, table in tables.items():
        written.append(out / f"{name}.csv")
        outputs.write_table(table, written[-1])
    plot_summary(idata, tables.get("areas"), **mapped).savefig(figure, dpi=120)
    print(f"Saved {figure}, and in {out}: {', '.join(sorted(path.name for path in written))}")


def _check(options: argparse.Namespace, figure: Path) -> None:
    """Refuse what would otherwise fail only after the fit."""
    from matplotlib.backend_bases import FigureCanvasBase

    check_threshold(options.threshold)
    check_least(**{"--min-size": options.min_size, "--min-area": options.min_area})
    if options.band and (bands := inputs.band_names(options)) and options.band not in bands:
        raise ValueError(f"--band must be one of --bands, {bands}, not {options.band!r}")
    if options.out.is_file():
        raise ValueError(f"--out names a folder, and {options.out} is a file")
    if not (figure.parent.is_dir() or figure.parent == options.out):
        raise ValueError(f"there is no directory {figure.parent} for the figure")
    if figure.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"the figure's name must end in .png, .pdf or the like, not {figure}")
    paths = [figure, *(options.out / name for name in FILES)]
    if options.path and options.path.resolve() in (x.resolve() for x in [*paths, options.out]):
        raise ValueError(f"the results would be written over or into {options.path}; change --out")
    outputs.check_free(paths, options.overwrite)


def _has_crs(data: inputs.Input) -> bool:
    if isinstance(data, pd.DataFrame):
        return False
    array = max(data.values(), key=lambda x: x.ndim) if isinstance(data, xr.Dataset) else data
    layout = Layout.from_map(array)
    return bool(layout.map) and Geography.of(layout).crs is not None


def _areas(found: pd.DataFrame, is_metric: bool) -> pd.DataFrame:
    """Hectares, or else pixels, by year and direction. Years without any are 0."""
    when, unit = "year" if "year" in found else "time", "hectares" if is_metric else "pixels"
    amount = found["area"] / HECTARE if is_metric else found["pixels"]
    is_drop = found["magnitude"] < 0
    table = pd.DataFrame({f"drop_{unit}": amount * is_drop, f"rise_{unit}": amount * ~is_drop})
    table = table.groupby(found[when]).sum()
    if when == "year" and len(table):
        table = table.reindex(range(table.index[0], table.index[-1] + 1), fill_value=0)
    return table.rename_axis(when).reset_index()
