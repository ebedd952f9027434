"""A model from `build_model` carries the search's results through plain `pm.sample`."""

import copy

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group, group_names
from tests.fits import QUIET
from tests.saved.make import to_zarr
from tests.scenes import weathered

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")
SHORT = QUIET | {"draws": 30, "tune": 30, "chains": 1, "random_seed": 0}
Y = pd.DataFrame(weathered(80, 12), pd.date_range("2001", periods=80), list("abcdefghijkl"))
Y.iloc[30:, 2] += 8
Y.iloc[55:, 7] -= 8
Y.iloc[10] = np.nan


@pytest.fixture(scope="module")
def plain():
    return pm.sample(model=cg.build_model(Y), **SHORT)


def test_its_changes_are_those_of_fit(plain):
    rows, fitted = cg.find_breaks(plain, by="series"), cg.fit(Y, **SHORT)
    assert rows[["series", "time"]].values.tolist() == [["c", Y.index[30]], ["h", Y.index[55]]]
    assert_frame_equal(rows, cg.find_breaks(fitted, by="series"), check_exact=True)
    xr.testing.assert_identical(cg.break_map(plain), cg.break_map(fitted))
    xr.testing.assert_identical(cg.predict(plain)["mean"], cg.predict(fitted)["mean"])


def test_it_is_saved_and_reopened(plain, tmp_path):
    plain.to_netcdf(netcdf := str(tmp_path / "fit.nc"))
    to_zarr(plain, tmp_path / "fit.zarr")
    for other in az.from_netcdf(netcdf), xr.open_datatree(tmp_path / "fit.zarr"):
        assert_frame_equal(*(cg.find_breaks(x, by="series") for x in (other, plain)))
        xr.testing.assert_identical(cg.predict(other), cg.predict(plain))


def test_a_model_whose_series_have_no_changes_is_saved_too(tmp_path):
    idata = pm.sample(model=cg.build_model(np.random.default_rng(1).normal(size=(60, 2))), **SHORT)
    idata.to_netcdf(netcdf := str(tmp_path / "fit.nc"))
    to_zarr(idata, tmp_path / "fit.zarr")
    for other in az.from_netcdf(netcdf), xr.open_datatree(tmp_path / "fit.zarr"):
        assert cg.find_breaks(other, by="series").empty


def test_no_result_changes_the_fit(plain):
    before = {name: copy.deepcopy(get_group(plain, name)) for name in group_names(plain)}
    cg.find_breaks(plain), cg.break_probability(plain, by="series"), cg.break_map(plain)
    cg.change_map(plain, Y.index[30], recovered_by=Y.index[-1]), cg.components(plain)
    cg.predict(plain), cg.forecast(plain, 2), cg.prediction_errors(plain), cg.diagnose(plain)
    cg.hyperparameters(plain), cg.plot_series(plain), cg.plot_breaks(plain)
    assert group_names(plain) == list(before)
    for name, group in before.items():
        xr.testing.assert_identical(get_group(plain, name), group)
