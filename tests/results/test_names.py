"""Coordinates of any name come back, and maps with bands can be written as GeoTIFFs."""

import numpy as np
import pytest
import rioxarray
import xarray as xr

import pymc_cgssm as cg
from tests.scenes import BRIEF, stepped

Y, DATE = stepped((6, 5))
NAMES = ("m/s", "noise", "Noise", "offset", "coverage", "date", "size", "size_", "a b", ".zattrs")
NAMED = Y.rename(y="eof").assign_coords(
    {name: ("x", i + np.arange(5.0)) for i, name in enumerate(NAMES)}
)
GIVEN = BRIEF | {"random_seed": 0, "progressbar": False, "factors": 2}


def assert_names(result, **renamed):
    assert result["sd"].dims[-2:] == ("eof", "x")
    for name in (*NAMES, "eof"):
        assert (result.coords[renamed.get(name, name)].values == NAMED[name].values).all()


@pytest.mark.parametrize("way", ["memory", "lazy", "stored"])
def test_names_come_back(way, tmp_path):
    store = tmp_path / "fit.zarr" if way == "stored" else None
    idata = cg.fit(NAMED if way == "memory" else NAMED.chunk(x=2), store=store, **GIVEN)
    if store is None:
        idata.to_netcdf(str(store := tmp_path / "fit.nc"))
    for fit in (idata, xr.open_datatree(store)):
        assert_names(cg.change_map(fit, DATE).compute(), size="size__")
        assert_names(cg.predict(fit))
        assert cg.predict(fit, 7)["eof"] == NAMED["eof"][1].item()


def test_names_come_back_from_tiles():
    assert_names(cg.fit_tiles(NAMED, **GIVEN).maps, size="size__", date="date_")


@pytest.mark.parametrize("lazy", [False, True])
def test_bands_in_a_geotiff(lazy, tmp_path):
    cube = xr.concat([Y, 2 * Y], "band").assign_coords(band=["red", "nir"]).rio.write_crs(32755)
    idata = cg.fit(cube.chunk(x=2) if lazy else cube, **GIVEN)
    size, path = cg.change_map(idata, DATE)["size"], tmp_path / "map.tif"
    size.rio.to_raster(path)
    with rioxarray.open_rasterio(path) as read:
        np.testing.assert_array_equal(read, size)
    cg.change_map(idata, DATE, split="band").rio.to_raster(path)
    with rioxarray.open_rasterio(path) as read:
        assert read.rio.crs.to_epsg() == 32755
        assert read.attrs["long_name"][:3] == ("size_red", "size_nir", "sd_red")
        np.testing.assert_array_equal(read[:2], size)
    with pytest.raises(ValueError, match="`split` must be one of"):
        cg.change_map(idata, DATE, split="colour")
