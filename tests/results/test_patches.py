"""Patches and their areas, against known clearings and closed-form areas."""

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from pymc_cgssm.data.geography import Geography
from pymc_cgssm.data.layout import Layout
from tests.fits import unshared
from tests.scenes import cleared

RADIUS = 6371007.181


@pytest.fixture(scope="module")
def idata():
    return unshared(cleared().transpose("x", "time", "y"))


def test_touching_clearings_of_different_years_are_different_patches(idata):
    table = cg.patches(idata, direction="drop")
    assert table[["year", "pixels"]].values.tolist() == [[2016, 20], [2018, 12], [2018, 2]]
    assert_allclose(table["area"], 900 * table["pixels"])
    assert_allclose(table["size"], -0.3, atol=0.03)
    assert_allclose(table.loc[0, ["x", "y"]].astype(float), [500_000 + 30 * 4, 4e6 - 30 * 3.5])
    assert cg.patches(idata, min_area=12 * 900)["pixels"].tolist() == [20, 12]
    assert cg.patches(idata, direction="rise").columns.equals(table.columns)


def test_outlines_have_the_area_and_the_place(idata):
    table = cg.patches(idata, outlines=True)
    assert table.crs.to_epsg() == 32633
    assert_allclose(table.geometry.area, table["area"])
    assert_allclose(table.geometry.centroid.x, table["x"])
    assert not len(cg.patches(idata, outlines=True, direction="rise"))


@pytest.mark.parametrize(
    ("crs", "y", "step", "expected"),
    [
        (f"+proj=longlat +R={RADIUS}", 60, 0.01, np.radians(0.01) ** 2 * RADIUS**2 / 2),
        (f"+proj=merc +R={RADIUS}", RADIUS * np.arctanh(np.sin(np.pi / 3)), 100, 2500),
        (f"+proj=sinu +R={RADIUS}", 6e6, 500, 250_000),
        ("EPSG:2263", 200_000, 100, (100 * 1200 / 3937) ** 2),
        ("EPSG:4326", 0, 0.01, 1113.195 * 1105.743),
    ],
)
def test_areas_are_those_on_the_ground(crs, y, step, expected):
    coords = {"y": y + step * np.arange(2), "x": step * np.arange(17_999.0, 18_002)}
    cube = xr.DataArray(np.zeros((1, 2, 3)), coords, ("time", "y", "x")).rio.write_crs(crs)
    areas = Geography.of(Layout.from_cube(cube)).areas(np.array([0]), np.array([1]))
    assert_allclose(areas, expected, rtol=1e-5)


def test_a_crs_in_the_style_of_gdal_outlasts_arithmetic():
    scene = cleared()
    mapping = xr.DataArray(0, attrs={"spatial_ref": scene.rio.crs.to_wkt()})
    layout = Layout.from_cube(scene.assign_coords(spatial_ref=mapping).drop_encoding())
    assert Geography.of(layout).crs.to_epsg() == 32633


def test_what_has_no_patches_is_refused():
    y = np.random.default_rng(0).normal(size=(30, 2, 2, 2))
    with pytest.raises(ValueError, match="need a map"):
        cg.patches(unshared(pd.DataFrame(y[:, 0, 0])))
    with pytest.raises(ValueError, match="choose one of"):
        cg.patches(unshared(xr.DataArray(y, dims=("time", "band", "y", "x"))))
