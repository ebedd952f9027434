"""`fit(shared=False)`: the search alone."""

import subprocess
import sys

import arviz as az
import dask
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import group_names
from tests.fits import unshared
from tests.saved.make import to_zarr
from tests.scenes import SMALL_BLOCKS, patched, weathered

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "error::RuntimeWarning"
)
DATES = pd.date_range("2001", periods=80, freq="MS")
CHANGE = np.zeros((9, 8))
CHANGE[2:5, 3:6] = -8
IS_FITTED = np.arange(CHANGE.size).reshape(CHANGE.shape) > 1


def cube():
    """A step in a patch, an empty pixel, a constant one and an empty date."""
    y = 20 + weathered(80, *CHANGE.shape) + CHANGE * (np.arange(80) >= 50)[:, None, None]
    y[:, 0, 0], y[:, 0, 1] = np.nan, 0.25
    y[3] = np.nan
    coords = {"time": DATES, "y": 90.0 - 10 * np.arange(9), "x": 10.0 * np.arange(8)}
    return xr.DataArray(y, coords, name="height", attrs={"units": "m"})


@pytest.fixture(scope="module", params=["memory", "dask", "store"])
def fit(request, tmp_path_factory):
    if request.param == "memory":
        return unshared(cube())
    store = tmp_path_factory.mktemp("fit") / "fit.zarr" if request.param == "store" else None
    with dask.config.set(SMALL_BLOCKS):
        return unshared(cube().chunk(y=4), store=store)


def results(idata):
    found = {
        "events": cg.find_breaks(idata).to_xarray(),
        "rows": cg.find_breaks(idata, by="series").to_xarray(),
        "probability": cg.break_probability(idata, by="series"),
        "map": cg.break_map(idata),
        "change": cg.change_map(idata, DATES[50], recovered_by=DATES[-1]),
        "predict": cg.predict(idata),
        "pixel": cg.predict(idata, 28),
        "forecast": cg.forecast(idata, 2),
    }
    return {key: x.compute() for key, x in found.items()}


def test_the_results_show_the_step(fit):
    found, moved = results(fit), CHANGE != 0
    assert "posterior" not in group_names(fit)
    (event,) = cg.find_breaks(fit).itertuples()
    assert (event.time, event.kind, event.series_moved) == (DATES[50], "level", 9)
    assert_array_equal(found["rows"]["series"], np.flatnonzero(moved))
    for size in found["map"]["magnitude"], found["change"]["size"], found["change"]["remaining"]:
        assert_allclose(size.values[IS_FITTED], CHANGE[IS_FITTED], atol=2)
        assert np.isnan(size[0, 0]) and size[0, 1] == 0 and size.attrs["units"] == "m"
    level = found["probability"].sel(time=DATES[50], kind="level").values
    assert np.isnan(level[0]) and (level[1:].round() == moved.ravel()[1:]).all()
    error = (found["predict"]["mean"] - cube()).values[:, IS_FITTED]
    assert np.nanstd(error) == pytest.approx(1, abs=0.1)
    assert_allclose(found["pixel"]["mean"][:, 0], found["predict"]["mean"][:, 3, 4])
    ahead = found["forecast"].isel(time=-1)
    assert (abs(ahead["mean"] - 20 - CHANGE) < 2 * ahead["sd"]).values[IS_FITTED].all()
    for result in found["predict"], found["forecast"]:
        assert (result["mean"][:, 0, 1] == 0.25).all() and result["mean"][:, 0, 0].isnull().all()
    assert not cg.diagnose(fit).problems and repr(cg.diagnose(fit)) == "No problems found."


def test_it_is_saved_and_reopened(fit, tmp_path):
    fit.to_netcdf(netcdf := str(tmp_path / "fit.nc"))
    to_zarr(fit, tmp_path / "fit.zarr")
    expected = results(fit)
    for other in az.from_netcdf(netcdf), xr.open_datatree(tmp_path / "fit.zarr"):
        for key, found in results(other).items():
            xr.testing.assert_identical(found, expected[key])


def test_the_figures_of_series_are_drawn(fit):
    assert cg.plot_breaks(fit).axes[0].get_title("left") == "1 lasting change"
    assert cg.plot_break_map(fit).axes and cg.plot_change_map(fit, DATES[50]).axes
    assert len(cg.plot_series(fit).axes) == 3
    lines = {x.get_label(): x for x in cg.plot_series(fit, 28, steps=3).axes[0].lines}
    assert np.diff(lines["trend"].get_ydata())[49] == pytest.approx(-8, abs=2)


@pytest.mark.parametrize(
    "result",
    [
        cg.break_probability,
        lambda x: cg.find_breaks(x, by="factor"),
        cg.components,
        cg.hyperparameters,
        cg.inclusion_probability,
        cg.log_likelihood,
        cg.plot_components,
    ],
)
def test_the_other_results_say_what_they_need(fit, result):
    with pytest.raises(ValueError, match="shared=True"):
        result(fit)


@pytest.mark.parametrize(
    "given",
    [{"own": False}, {"preset": "paper"}, {"factors": 2}, {"priors": {"damping": 0.5}}],
    ids=str,
)
def test_choices_for_the_sampler_are_refused(given):
    with pytest.raises(ValueError, match="is for the sampler"):
        unshared(cube(), **given)


@pytest.mark.parametrize("p", [1, 12])
def test_regressors_and_their_lags_reach_the_forecast(p):
    rng, dates = np.random.default_rng(0), pd.date_range("2001", periods=123)
    rain = pd.DataFrame({"rain": 5 + 2 * rng.normal(size=123)}, dates)
    signal = 3 * rain["rain"] - 2 * rain["rain"].shift(1, fill_value=5) + 4 * (dates >= dates[70])
    y = pd.DataFrame(signal.values[:, None] + 0.3 * rng.normal(size=(123, p)), dates)[1:120]
    idata = unshared(y, regressors=rain[:120], lags=1, period=None)
    rows = cg.find_breaks(idata, by="series")
    assert rows["time"].tolist() == [dates[70]] * p
    assert rows["size"].median() == pytest.approx(4, abs=0.4)
    ahead = cg.forecast(idata, 3, regressors=rain[120:])
    assert_allclose(ahead["mean"].values.reshape(3, p) - signal.values[120:, None], 0, atol=0.4)
    with pytest.raises(ValueError, match="regressors"):
        cg.forecast(idata, 3)


def test_weights_say_which_values_count():
    rng, is_poor = np.random.default_rng(0), np.arange(150) // 10 % 3 == 1
    weights = np.where(is_poor, 0.01, 1.0)[:, None].repeat(6, axis=1)
    y = rng.normal(size=weights.shape) / np.sqrt(weights)
    y[90:, 2] += 4
    y[120:130, 4], weights[120:130, 4] = 50, 0
    idata = unshared(y, weights=weights, period=None)
    (row,) = cg.find_breaks(idata, by="series", kinds=["level", "shock", "variance"]).itertuples()
    assert (row.series, row.time, row.size) == (2, 90, pytest.approx(4, abs=0.8))
    errors = cg.prediction_errors(idata)["standardized"]
    assert [errors[x].std() for x in (is_poor, ~is_poor)] == pytest.approx([1, 1], abs=0.15)


def test_one_series():
    y = pd.Series(np.random.default_rng(0).normal(size=80) + 6 * (np.arange(80) >= 50), DATES)
    idata, step = unshared(y), pytest.approx(6, abs=1.35)  # 3 sd, beside a line
    for by in "event", "series":
        (row,) = cg.find_breaks(idata, by=by).itertuples()
        assert (row.time, row.size) == (DATES[50], step)
    assert cg.change_map(idata, DATES[50])["size"].item() == step
    assert cg.break_map(idata)["size"].item() == step
    assert cg.break_probability(idata, by="series").sel(kind="level")[50].item() > 0.95
    assert_allclose(cg.forecast(idata, 2)["mean"], 6, atol=0.8)
    assert cg.plot_series(idata).axes and cg.plot_breaks(idata).axes


def test_the_errors_of_one_series_have_unit_variance():
    y = np.random.default_rng(0).normal(size=80) + 6 * (np.arange(80) >= 50)
    errors = cg.prediction_errors(unshared(pd.Series(y, DATES)))["standardized"]
    assert errors[:50].std().item() == pytest.approx(1, abs=0.2)


def test_a_table_without_changes():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), DATES, list("abc"))
    idata = unshared(y.assign(flat=2.0, empty=np.nan))
    assert cg.find_breaks(idata).empty and cg.find_breaks(idata, by="series").empty
    assert_array_equal(cg.break_map(idata)["changes"], [0, 0, 0, 0, np.nan])
    assert cg.prediction_errors(idata)["series"].values.tolist() == list("abc")
    for name, reason in ("flat", "is constant"), ("empty", "has no data"):
        with pytest.raises(ValueError, match=reason):
            cg.predict(idata, name)
    with pytest.raises(ValueError, match="no events"):
        cg.change_map(idata, DATES[40])


def test_tiles(monkeypatch, tmp_path):
    monkeypatch.delattr(pm, "sample")
    ndvi, change = patched()
    ndvi[5, 9, 1] = np.nan
    first, again = (
        cg.fit_tiles(ndvi, 8, shared=False, store=tmp_path, progressbar=False) for _ in range(2)
    )
    assert first.tiles["status"].tolist() == ["fitted", "empty", "fitted", "fitted"]
    assert first.events["time"].tolist() == list(ndvi["time"].values[[12, 27]])
    assert_allclose(
        first.events["magnitude"], np.array([-0.4, 0.3]) * np.sqrt([9 / 64, 9 / 48]), 0.2
    )
    assert abs(first.maps["size"] - change).max() < 0.1
    assert again.tiles["resumed"].all()
    assert_frame_equal(again.events, first.events)


def test_no_sampler_is_compiled():
    code = """
import sys, numpy as np, pymc_cgssm as cg
from numba.core.dispatcher import Dispatcher
idata = cg.fit(np.random.default_rng(0).normal(size=(60, 12)), shared=False)
cg.find_breaks(idata), cg.predict(idata), cg.forecast(idata, 2)
for name, module in list(sys.modules.items()):
    for x in vars(module).values() if name.startswith("pymc_cgssm.kernels") else ():
        if isinstance(x, Dispatcher) and x.signatures:
            print(x.py_func.__module__.split(".")[2], x.__name__)
"""
    used = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "series search" in used.stdout
    of_the_weather = "factor data_pass", "factor count_observed"
    assert all(x.startswith(("series", *of_the_weather)) for x in used.stdout.splitlines())
