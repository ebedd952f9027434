"""A saved fit serves every results function, in another process and under the other PyMC."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group, set_group
from pymc_cgssm._format import FORMAT_VERSION
from pymc_cgssm.data.simulate import simulate_flood
from tests.fits import flood_fit
from tests.saved.make import to_zarr
from tests.saved.results import every_figure, every_result

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def assert_identical(found, expected):
    assert list(found) == list(expected)
    for key in expected:
        xr.testing.assert_identical(found[key], expected[key])


def test_a_new_process_gets_the_same_results(tmp_path):
    idata, paths = flood_fit(), [tmp_path / name for name in ("out.pickle", "fit.nc", "fit.zarr")]
    idata.to_netcdf(paths[1])
    to_zarr(idata, paths[2])
    command = [sys.executable, "-m", "tests.saved.results", *paths]
    subprocess.run(command, cwd=HERE.parents[1], check=True)
    expected, (netcdf, zarr) = every_result(idata), pickle.loads(paths[0].read_bytes())
    for found in (netcdf, zarr):
        assert_identical(found, expected)
        assert found["change"].rio.crs.to_epsg() == 32755


@pytest.mark.parametrize("version", ["pymc5", "pymc6"])
def test_fits_saved_by_either_pymc(version, tmp_path):
    shutil.unpack_archive(HERE / f"{version}.tar.xz", tmp_path, filter="data")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    record = json.loads(get_group(idata, "constant_data")["y_record"].item())
    found = every_result(idata, has_regressor=True)
    assert_identical(every_result(xr.open_datatree(tmp_path / "fit.zarr"), True), found)

    truth, change = simulate_flood((6, 8), 52, regressors=1, missing=0.05), found["change"]
    time = pd.Timestamp(truth.attrs["change_time"])
    assert time in found["events"]["time"].to_index() and change.rio.crs.to_epsg() == 32755
    assert np.isnan(change["size"][0, 0]) and change["size"][0, 1] == 0
    assert xr.corr(change["size"][1:], truth["change"][1:]) > 0.95
    state = get_group(idata, "posterior")["y_state"].mean(("chain", "draw"))
    before, after = state.shift(time=1).sel(time=time), state.sel(time=time)
    jump = after.sel(state="level") - before.sel(state=["level", "slope"]).sum("state")
    expected = np.array(record["loadings"]["value"]) @ jump.values
    np.testing.assert_allclose(change["size"].values.ravel()[2:], expected, atol=1e-3)
    # The pixels' noise has sd 0.03.
    assert (found["predict"]["mean"] - truth["ndvi"])[:, 1:].std() == pytest.approx(0.03, rel=0.2)
    assert found["forecast"]["time"][0] == truth["time"][-1] + np.timedelta64(16, "D")
    assert found["inclusion"]["regressor"].values.tolist() == ["rainfall", "rainfall_lag1"]
    assert all(figure.axes for figure in every_figure(idata, time))


@pytest.mark.parametrize("number", range(2, FORMAT_VERSION + 1))
@pytest.mark.parametrize("version", ["pymc5", "pymc6"])
def test_later_formats_keep_each_series_changes(version, number, tmp_path):
    shutil.unpack_archive(HERE / f"{version}_format{number}.tar.xz", tmp_path, filter="data")
    idata, truth = az.from_netcdf(tmp_path / "fit.nc"), simulate_flood((6, 8), 52, regressors=1)
    assert_identical(
        *(every_result(x, True) for x in (idata, xr.open_datatree(tmp_path / "fit.zarr")))
    )
    found = xr.decode_cf(cg.break_map(idata, "first"))
    assert found["date"][5, 7] == truth["time"][12]
    assert found["size"][5, 7] == pytest.approx(-0.3, abs=0.05)
    assert xr.corr(cg.change_map(idata, truth.attrs["change_time"])["size"], truth["change"]) > 0.9


def test_a_later_format_and_a_foreign_object_are_refused():
    idata = flood_fit().copy()
    constants = get_group(idata, "constant_data")
    set_group(idata, "constant_data", constants.assign(y_format=constants["y_format"] + 1))
    with pytest.raises(ValueError, match=f"format version {FORMAT_VERSION + 1}.*Upgrade"):
        cg.find_breaks(idata)
    for other in (get_group(idata, "posterior"), xr.DataTree(), "fit.nc"):
        with pytest.raises(ValueError, match="not a fit of a DynamicFactor"):
            cg.find_breaks(other)
