"""Folders of GeoTIFFs in, and maps out."""

import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cgssm as cg
from tests.scenes import cleared


def write(folder, name, scale=1.0, dates=3):
    scene = cleared()[:dates]
    for image in scene:
        (scale * image).rio.to_raster(folder / pd.Timestamp(image["time"].values).strftime(name))
    return scene


@pytest.mark.parametrize(
    "name",
    [
        "ndvi_%Y-%m-%d.tif",
        "MOD13Q1.A%Y%j.h18v04.TIF",
        "LC08_L2SP_198011_%Y%m%d_20230101.tiff",
        "%Y_%m.tif",
    ],
)
def test_a_folder_is_stacked_by_date(name, tmp_path):
    scene = write(tmp_path, name)
    found = cg.open_geotiffs(tmp_path)["value"]
    assert_allclose(found, scene, rtol=1e-6)
    assert found.indexes["time"].equals(scene.indexes["time"]) and found.rio.crs == scene.rio.crs


def test_files_of_one_date_are_variables_and_must_be_complete(tmp_path):
    scene = write(tmp_path, "S2_%Y%m%d_B04.tif")
    write(tmp_path, "S2_%Y%m%d_B08.tif", 2)
    assert_allclose(cg.open_geotiffs(tmp_path, chunks=True)["B08"], 2 * scene, rtol=1e-6)
    (tmp_path / "S2_20140201_B08.tif").unlink()
    with pytest.raises(ValueError, match="S2_20140201_B04"):
        cg.open_geotiffs(tmp_path)


def test_each_file_is_unpacked_by_its_own_scale_and_nodata(tmp_path):
    image = cleared()[0]
    for year, scale in (2001, 0.01), (2002, 0.0001):
        packed = (image / scale).fillna(-1).astype("int16").assign_attrs(scale_factor=scale)
        packed.rio.write_nodata(-1).rio.to_raster(tmp_path / f"{year}.tif")
    assert_allclose(cg.open_geotiffs(tmp_path)["value"], [image, image], atol=0.01)


def test_files_that_do_not_belong_are_named(tmp_path):
    image = write(tmp_path, "%Y%m%d.tif")[0]
    image.assign_coords(x=image["x"] + 30).rio.to_raster(tmp_path / "20190101.tif")
    with pytest.raises(ValueError, match=r"20190101\.tif is not on the grid.*bounds"):
        cg.open_geotiffs(tmp_path)
    image.rio.to_raster(tmp_path / "mask.tif")
    with pytest.raises(ValueError, match=r"mask\.tif holds no date"):
        cg.open_geotiffs(tmp_path)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_map_is_written_north_up_whatever_its_order(chunked, tmp_path):
    scene = cleared()[:2]
    both = xr.Dataset({"mean": scene, "sd": 2 * scene}).isel(y=slice(None, None, -1))
    both = both.transpose("x", "time", "y").rename(x="easting", y="northing")
    cg.to_geotiff(both.chunk(easting=5) if chunked else both, path := tmp_path / "map.tif")
    with rasterio.open(path) as file:
        assert file.descriptions[1:3] == ("mean_2014-02-01", "sd_2014-01-01")
        assert file.crs == scene.rio.crs and file.transform == scene.rio.transform()
        assert_array_equal(file.read(2), scene[1])
    with pytest.raises(FileExistsError):
        cg.to_geotiff(scene, path)
    with pytest.raises(ValueError, match="not evenly spaced"):
        cg.to_geotiff(scene.isel(x=[0, 1, 5]), path, overwrite=True)
    with pytest.raises(ValueError, match="needs a map"):
        cg.to_geotiff(scene.isel(x=0), path, overwrite=True)
