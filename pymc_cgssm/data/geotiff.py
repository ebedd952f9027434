"""Read a folder of dated GeoTIFFs, and write any map as one."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.band_names import file_date, without_scene
from pymc_cgssm.data.geography import Geography, gis_module
from pymc_cgssm.data.layout import Layout

SUFFIXES = ".tif", ".tiff"
UNEVEN = 0.01
"""In pixels: by so much coordinates may differ from those of a grid."""


def open_geotiffs(
    files: str | os.PathLike | Iterable[str | os.PathLike], *, chunks: Any = None
) -> xr.Dataset:
    """Stack GeoTIFFs of one grid by the dates in their names. It needs rioxarray.

    Parameters
    ----------
    files : path or list of paths
        A folder, or the files. A name may hold a date as in `ndvi_2020-01-17`, `20200117`,
        `A2020017`, `2020_01` or `2020`, or be that of a Landsat, Sentinel, HLS or MODIS product.
    chunks : optional
        As in `rioxarray.open_rasterio`: leave the images on disk, for Dask.

    Returns
    -------
    Dataset
        Along `time`, `y` and `x`, with each file's nodata, scale and offset applied. There is a
        variable for each band of the files, and for each file of a date, named by what tells them
        apart. `fit` takes it as it is if there is one variable, and otherwise with `bands`.
    """
    rioxarray = gis_module("rioxarray", "Reading GeoTIFFs")
    table = _list_files(files)
    stacks: dict[str, list[xr.DataArray]] = {}
    first: tuple[Path, xr.DataArray] | None = None
    for path, date, label in table.itertuples(index=False):
        with rioxarray.open_rasterio(path, mask_and_scale=True, chunks=chunks) as opened:
            image = opened.load() if chunks is None else opened
        _check_grid(path, image, *(first := first or (path, image)))
        for name, layer in zip(_band_names(image, label), image, strict=True):
            layer = layer.drop_vars("band").expand_dims(time=[date])
            stacks.setdefault(name, []).append(layer)
    for name, layers in stacks.items():
        if lacking := set(table["date"]) - {x.indexes["time"][0] for x in layers}:
            path = table["path"][table["date"] == min(lacking)].iloc[0]
            raise ValueError(
                f"Other dates have the band {name!r}, but that of {path.name} has not. Every date "
                "needs the same files and bands."
            )
    join: dict[str, Any] = {"join": "override", "coords": "minimal", "compat": "override"}
    variables = {
        name: xr.concat(layers, "time", combine_attrs="drop_conflicts", **join)
        for name, layers in stacks.items()
    }
    for variable in variables.values():
        variable.attrs.pop("long_name", None)
    return xr.merge([x.rename(name) for name, x in variables.items()], "override", "override")


def _list_files(files: str | os.PathLike | Iterable[str | os.PathLike]) -> pd.DataFrame:
    """Each one's path and date, and what tells it from the others of its date."""
    if isinstance(files, str | os.PathLike):
        if not (folder := Path(files)).is_dir():
            raise ValueError(f"There is no folder {folder}.")
        paths = [x for x in folder.iterdir() if x.suffix.lower() in SUFFIXES and x.name[0] != "."]
    else:
        paths = list(map(Path, files))
    if not paths:
        raise ValueError(f"There are no GeoTIFFs (.tif or .tiff) in {files}.")
    dates = [file_date(path.stem) for path in paths]
    if None in dates:
        raise ValueError(
            f"The name of {paths[dates.index(None)]} holds no date. Put one in it, year first as "
            "in 2020-01-17, or move the file away."
        )
    table = pd.DataFrame({"path": paths, "date": dates}).sort_values(["date", "path"])
    table["label"] = table.groupby("date")["path"].transform(_distinct_words)
    return table


def _distinct_words(paths: pd.Series) -> list[str]:
    words = [re.split(r"[-_. ]+", without_scene(path.stem)) for path in paths]
    shared = set.intersection(*map(set, words))
    return ["_".join(word for word in some if word and word not in shared) for some in words]


def _band_names(image: xr.DataArray, label: str) -> list[str]:
    if len(image) == 1:
        return [label or "value"]
    names = image.attrs.get("long_name")
    if not isinstance(names, tuple) or len(set(names)) < len(image) or not all(names):
        names = [f"band_{number}" for number in image["band"].values]
    return [f"{label}_{name}" if label else name for name in names]


def _check_grid(path: Path, image: xr.DataArray, other_path: Path, other: xr.DataArray) -> None:
    transform = other.rio.transform()
    if not transform.is_rectilinear:
        raise ValueError(f"The grid of {other_path} is rotated. Warp the images to a north-up one.")
    if image.rio.crs != other.rio.crs:
        difference = f"the CRS {image.rio.crs}, not {other.rio.crs}"
    elif image.rio.shape != other.rio.shape:
        difference = f"{image.rio.shape} pixels, not {other.rio.shape}"
    elif not np.allclose(image.rio.bounds(), other.rio.bounds(), 0, UNEVEN * abs(transform.a)):
        difference = f"the bounds {image.rio.bounds()}, not {other.rio.bounds()}"
    else:
        return
    raise ValueError(
        f"{path.name} is not on the grid of {other_path.name}: it has {difference}. Bring the "
        "images to one grid first, as with gdalwarp or `rio.reproject_match`."
    )


def to_geotiff(
    result: xr.DataArray | xr.Dataset, path: str | os.PathLike, *, overwrite: bool = False
) -> None:
    """Write a map as a north-up GeoTIFF, whatever the order of its dimensions. It needs rioxarray.

    Parameters
    ----------
    result : DataArray or Dataset
        Such as that of `break_map`, `change_map` or `predict`. Each variable becomes a layer, or
        one for each of its dates and bands, with a name such as `mean_2020-01-17_red`.
    path : path
        The file to write.
    overwrite : bool, default False
        Whether to replace a file that exists.
    """
    gis_module("rioxarray", "Writing a GeoTIFF")
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    maps = (
        result.to_dataset(name=result.name or "value")
        if isinstance(result, xr.DataArray)
        else result
    )
    arrays = {str(name): x for name, x in maps.items() if x.ndim > 1}
    layout = Layout.from_map(next(iter(arrays.values()), xr.DataArray()))
    if not layout.map:
        raise ValueError(
            f"A GeoTIFF needs a map, and the dimensions {list(maps.dims)} are none. If two of them "
            "are rows and columns, rename them to y and x."
        )
    geography, names, layers = Geography.of(layout), [], []
    for name, array in arrays.items():
        array = array.transpose(..., *layout.map)
        labels = [array.get_index(dim).astype(str) for dim in array.dims[:-2]]
        for place in np.ndindex(array.shape[:-2]):
            names.append("_".join([name, *(x[i] for x, i in zip(labels, place, strict=True))]))
            layers.append(array.data[place])
    image = xr.DataArray(np.stack(layers), dims=("band", "y", "x"))
    image = image.astype(np.result_type(image.dtype, np.float32))
    if set(layout.map) <= set(layout.coords):
        image = _on_grid(image, geography, layout.map)
    image.attrs = {key: x for key, x in maps.attrs.items() if isinstance(x, str | int | float)}
    image.attrs["long_name"] = tuple(names)
    image.rio.write_nodata(np.nan).rio.to_raster(
        path,
        driver="GTiff",
        compress="deflate",
        BIGTIFF="IF_SAFER",
        lock=bool(image.chunks) or None,
    )


def _on_grid(image: xr.DataArray, geography: Geography, dims: tuple[str, ...]) -> xr.DataArray:
    y, x, crs = geography
    for dim, edges in zip(dims, (y, x), strict=True):
        even, step = np.linspace(edges[0], edges[-1], len(edges), retstep=True)
        if not np.abs(edges - even).max() <= 10 * UNEVEN * abs(step):
            raise ValueError(
                f"The coordinate {dim!r} is not evenly spaced, as a GeoTIFF needs. Write NetCDF, "
                "or interpolate the map to an even grid."
            )
    image = image[:, :: 1 if y[0] > y[-1] else -1, :: 1 if x[0] < x[-1] else -1]
    bounds = x.min(), y.min(), x.max(), y.max()
    from_bounds = gis_module("rasterio.transform", "Writing a GeoTIFF").from_bounds
    image.rio.write_transform(from_bounds(*bounds, len(x) - 1, len(y) - 1), inplace=True)
    if crs is not None:
        image.rio.write_crs(crs, inplace=True)
    return image
