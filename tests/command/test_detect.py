"""`cgssm`, from files to files."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose

from pymc_cgssm.command.main import main
from tests.scenes import cleared

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
FAST = ["--search-only", "--cores", "1"]


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main([*arguments, *FAST])
    assert stop.value.code == 2
    return capsys.readouterr().err


def test_a_folder_of_geotiffs_becomes_a_map_and_hectares(tmp_path, capsys):
    (tmp_path / "images").mkdir()
    for image in cleared():
        image.rio.to_raster(f"images/ndvi_{image['time'].dt.date.item()}.tif")
    main(["images", "--out", "loss", "--direction", "drop", "--min-area", "0.5", *FAST])
    areas = pd.read_csv("loss/areas.csv", index_col="year")["drop_hectares"]
    assert areas.to_dict() == pytest.approx({2016: 1.8, 2017: 0, 2018: 1.08})
    with rioxarray.open_rasterio("loss/map.tif") as found:
        assert found.rio.crs == cleared().rio.crs and int(found[0, 3, 3]) == 2016
    assert_allclose(geopandas.read_file("loss/patches.gpkg").geometry.area, [18_000, 10_800])
    assert plt.imread("loss/summary.png").std() > 0.05

    before = (tmp_path / "loss/areas.csv").read_text()
    assert "--overwrite" in refusal(capsys, "images", "--out", "loss")
    assert "over or into" in refusal(capsys, "images", "--out", "images")
    assert (tmp_path / "loss/areas.csv").read_text() == before


def test_a_zarr_store_with_bands(capsys):
    scene = cleared()[:, :8, :8]
    bare = 1 - scene + 0.03 * np.random.default_rng(1).normal(size=scene.shape)
    xr.Dataset({"ndvi": scene, "bare": bare}).to_zarr("scene.zarr")
    assert "--variable or --bands" in refusal(capsys, "scene.zarr")
    main(["scene.zarr", "--bands", "ndvi", "bare", "--band", "bare", *FAST])
    areas = pd.read_csv("cgssm-results/areas.csv")
    assert_allclose(areas[["drop_hectares", "rise_hectares"]].sum(), [0, 24 * 0.09])


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    y = np.random.default_rng(0).normal(size=(60, 2)) + 9 * (np.arange(60) >= 30)[:, None]
    dates = pd.date_range("2001", periods=60, freq="MS", name="date")
    pd.DataFrame(y, dates, ["=1+1", "Süd"]).to_csv("t.csv", sep=";", decimal=",")
    main(["t.csv", *FAST])
    changes = pd.read_csv("cgssm-results/changes.csv")
    assert changes[["series", "time"]].values.tolist() == [
        [x, "2003-07-01"] for x in ("'=1+1", "Süd")
    ]


def test_bad_input_is_named(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("date,x\n01/02/2020,1\n01/03/2020,2\n01/04/2020,4\n")
    (tmp_path / "t.nc").write_text("no NetCDF")
    assert "--date-format" in refusal(capsys, "t.csv")
    assert "has no column 'y'" in refusal(capsys, "t.csv", "--date-format=%d/%m/%Y", "--variable=y")
    assert "cannot be read as NetCDF" in refusal(capsys, "t.nc")
    assert "needs a map with a CRS" in refusal(capsys, "--min-area", "1")
    assert not (tmp_path / "cgssm-results").exists()
