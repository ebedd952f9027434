"""The command's input: NetCDF, Zarr, GeoTIFFs or CSV."""

import argparse
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import xarray as xr

from pymc_cgssm.data import geotiff
from pymc_cgssm.data.band_names import band_dates
from pymc_cgssm.data.csv_file import read_csv
from pymc_cgssm.data.geography import gis_module
from pymc_cgssm.data.labels import holds_dates, read_clock
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.ordinal import is_ordinal
from pymc_cgssm.data.tables import index_by_time

Input: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame
TABLES = ".csv", ".tsv", ".txt", ".tab"
ZARR_FILES = "zarr.json", ".zgroup"
SPREADSHEETS = ".xlsx", ".xls", ".ods"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument("--variable", nargs="+", help="the variable to fit, or a table's columns")
    choice.add_argument("--bands", nargs="+", help="several of those, as the bands of each pixel")
    group.add_argument("--time", help="the dimension or column of the dates, if it is not found")
    group.add_argument("--date-format", help="of a table's dates, such as %%d/%%m/%%Y")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of a table's numbers")


def band_names(options: argparse.Namespace) -> list[str] | None:
    return options.bands and [x for given in options.bands for x in given.split(",") if x]


def chosen_band(grid: Layout, name: str | None) -> Hashable:
    """The label that --band names, or else the first; None without bands."""
    labels = {str(label): label for label in grid.band_labels} if grid.band else {}
    if name is not None and name not in labels:
        raise ValueError(f"--band is {name!r}, but the data have the bands {list(labels)}")
    if labels:
        print(f"Sizes are those of the band {(name := name or next(iter(labels)))}.")
    return labels.get(name or "")


def read(path: Path, options: argparse.Namespace) -> Input:
    """The data that the options choose. Only a Zarr store stays on disk."""
    if not path.exists():
        raise ValueError(f"there is no file {path}")
    bands, suffix = band_names(options) or [], path.suffix.lower()
    if suffix in SPREADSHEETS:
        raise ValueError(f"{path} is a spreadsheet; save it as CSV")
    if suffix in TABLES and path.is_file():
        return _read_table(path, options, bands)
    variable, *others = options.variable or [None]
    if others:
        raise ValueError("--variable takes one variable of an image stack; for several use --bands")
    if any((path / name).is_file() for name in ZARR_FILES):
        dataset = xr.open_zarr(path, decode_coords="all", consolidated=False)
    elif path.is_dir():
        dataset = geotiff.open_geotiffs(path)
    elif suffix in geotiff.SUFFIXES:
        return _read_geotiff(path, variable, bands)
    else:
        return read_stack(path, variable, bands)
    if len(names := list(dataset)) > 1 and not (variable or bands):
        names = [x for x in names if dataset[x].ndim == max(y.ndim for y in dataset.values())]
        if len(names) > 1:
            raise ValueError(f"{path} has the variables {names}; choose with --variable or --bands")
    return _choose(dataset, path, variable, bands)


def read_stack(
    path: Path, variable: str | None, bands: Sequence[str] = ()
) -> xr.DataArray | xr.Dataset:
    """The named variables of a NetCDF file, or else the first of those with the most dimensions."""
    try:
        dataset = xr.open_dataset(path, decode_coords="all")
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{path} cannot be read as NetCDF ({str(error).splitlines()[0][:120]}). Tables must "
            f"end in one of {', '.join(TABLES)}"
        ) from error
    with dataset:
        return _choose(dataset, path, variable, bands).load()


def _choose(
    dataset: xr.Dataset, path: Path, variable: str | None, bands: Sequence[str]
) -> xr.DataArray | xr.Dataset:
    names = [str(name) for name in dataset.data_vars]
    if bands:
        if not set(bands) <= set(names):
            raise ValueError(f"{path} has the variables {names}; choose --bands among them")
        return dataset.drop_vars(x for x in names if x not in bands and dataset[x].ndim)
    if variable is None and names:
        variable = max(names, key=lambda name: dataset[name].ndim)
    if variable not in names:
        raise ValueError(f"{path} has the variables {names}; choose one with --variable")
    return dataset[variable]


def _read_geotiff(path: Path, variable: str | None, bands: Sequence[str]) -> Input:
    """One image with a date in its name, or else a stack whose layers are the dates."""
    with gis_module("rioxarray", "Reading a GeoTIFF").open_rasterio(path) as image:
        if len(image) > 1 and not (variable or bands):
            return image.load().rename(band="time") if band_dates(image) is None else image.load()
    return _choose(geotiff.open_geotiffs([path]), path, variable, bands)


def _read_table(path: Path, options: argparse.Namespace, bands: Sequence[str]) -> pd.DataFrame:
    table, notes = read_csv(path, options.decimal, options.date_format, options.time)
    table, more = index_by_time(table, options.time)
    print(*notes, *more, sep="\n", end="\n" * bool(notes or more))
    table = table.set_axis(_as_dates(table.index))
    if unknown := [x for x in options.variable or bands if x not in table]:
        raise ValueError(f"{path} has no column {unknown[0]!r}; it has {list(table)[:20]}")
    return table[options.variable or bands or list(table)]


def _as_dates(labels: pd.Index) -> pd.Index:
    """So that results spell dates in one way. Other labels stay as they are."""
    if is_ordinal(labels):
        return labels
    try:
        clock = read_clock(labels.dropna())
    except ValueError as error:
        cause = str(error).split(". ")[0]
        raise ValueError(
            f"{cause}. Correct the dates, or give their form, as in --date-format %d/%m/%Y"
        ) from error
    return clock.rename(labels.name) if holds_dates(clock) and not labels.hasnans else labels
