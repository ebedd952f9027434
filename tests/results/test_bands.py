"""Results of a fit with bands: one band at a time, or all of them tied together."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cgssm as cg
from pymc_cgssm.events.groups import group_anchor
from pymc_cgssm.events.rows import KINDS, new_rows
from pymc_cgssm.events.timeline import Entry, Timeline
from pymc_cgssm.saved.fitted import Fitted
from tests.fits import QUIET, unshared
from tests.plots.test_figures import DATES, banded, made

STEPS = {"red": 8.0, "nir": -900.0}
BANDS = list(STEPS)


def scene():
    """Six of 30 pixels change at date 36. The bands have other units, and nir lacks a pixel."""
    noise = np.random.default_rng(0).normal(size=(2, 60, 5, 6))
    coords = {"time": DATES, "y": 100.0 - 10 * np.arange(5), "x": 10.0 * np.arange(6)}
    data = xr.Dataset(coords=coords)
    for band, values, sd, units in zip(BANDS, noise, (1, 100), ("%", "K"), strict=True):
        data[band] = ("time", "y", "x"), sd * values, {"units": units}
        data[band][36:, 1:3, 1:4] += STEPS[band]
    data["nir"][:, 1, 1] = np.nan
    return data.rio.write_crs("EPSG:32755")


@cache
def fitted(order=None):
    if order is None:
        return unshared(scene(), bands=BANDS, period=None)
    return unshared(scene().to_dataarray("band").transpose(*order), period=None)


def test_rows_of_one_band_are_numbered_by_pixel():
    for idata in fitted(), fitted(("time", "y", "x", "band")):
        rows = cg.find_breaks(idata, by="series", band="nir")
        assert rows["series"].tolist() == [8, 9, 13, 14, 15]
        assert_array_equal(rows["x"], 10 * (rows["series"] % 6))
        assert (abs(rows["size"] + 900) < rows["size_upper"] - rows["size_lower"]).all()
        assert not {"band", "change"} & set(rows)


def test_a_number_ties_the_rows_of_one_change():
    rows = cg.find_breaks(fitted(), by="series")
    assert rows["change"].tolist() == [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert (rows.groupby("change")[["y", "x", "time", "kind"]].nunique() == 1).all(axis=None)
    assert "change" not in cg.find_breaks(unshared(scene()["red"], period=None), by="series")


@pytest.mark.parametrize(("band", "moved", "pixels"), [("red", 6, 30), ("nir", 5, 29)])
def test_an_event_is_measured_in_the_band(band, moved, pixels):
    (event,) = cg.find_breaks(fitted(), band=band).itertuples()
    sizes = cg.find_breaks(fitted(), by="series", band=band)["size"]
    assert event.series_moved == moved
    assert_allclose(event.size, np.sign(STEPS[band]) * np.sqrt(sizes @ sizes / pixels))
    assert cg.find_breaks(fitted())["series_moved"].tolist() == [6]


@pytest.mark.parametrize("by", ["event", "factor"])
def test_an_event_of_the_factors_is_measured_in_the_band(by):
    stack, loadings = banded(("time", "x", "y", "band"))
    idata = made(stack, loadings)
    whole = cg.find_breaks(idata, by=by)["size"].item()
    for band, sign in ("red", 1), ("nir", -1):
        share = np.sqrt((stack[-1].sel(band=band) ** 2).mean() / (stack[-1] ** 2).mean()).item()
        assert_allclose(cg.find_breaks(idata, by=by, band=band)["size"], sign * share * abs(whole))
    with pytest.raises(ValueError, match="'swir' is empty or constant"):
        cg.find_breaks(idata, band="swir")


def test_sure_pixels_are_counted_once():
    def group(*series):
        level = KINDS.index("level")
        rows = new_rows(len(series), series=np.array(series), kind=level, probability=1.0)
        return Entry(group_anchor(0, level), None, rows)

    timeline = Timeline(Fitted(fitted()))
    assert timeline.is_notable(group(0, 1, 2, 33))
    assert not timeline.is_notable(group(0, 1, 2, 30, 31, 32))


def test_a_map_of_one_band_has_its_units_and_is_a_geotiff(tmp_path):
    for function, given in (cg.break_map, ()), (cg.change_map, [DATES[36]]):
        found = function(fitted(), *given, band="nir")
        xr.testing.assert_equal(found, function(fitted(), *given).sel(band="nir"))
        assert found["size"].attrs["units"] == "K" and "units" not in found["probability"].attrs
        for result in found, found["size"]:
            result.rio.to_raster(tmp_path / "map.tif")
            with rioxarray.open_rasterio(tmp_path / "map.tif") as saved:
                assert saved.rio.crs == "EPSG:32755" and saved.shape[1:] == (5, 6)


def test_the_map_chooses_by_the_sign_and_relative_size_in_the_band():
    def count(band, **choice):
        return cg.break_map(fitted(), band=band, **choice)["changes"].sum()

    assert (count("red", direction="rise"), count("nir", direction="rise")) == (6, 0)
    relative = cg.find_breaks(fitted(), by="series", band="red")["relative"]
    assert count("red", min_relative=relative.median()) == 3
    with pytest.raises(ValueError, match="`min_relative` must be 0 or more"):
        count("red", min_relative=-1)


def test_the_default_map_has_a_change_of_season():
    steps = np.arange(120)
    values = 3 * np.sin(np.pi * steps / 6) * np.where(steps < 72, 1, -1)
    idata = unshared(values + np.random.default_rng(0).normal(size=120), period=12)
    assert cg.break_map(idata)["kind"].item() == KINDS.index("seasonal")


def test_the_order_of_the_dimensions_does_not_change_the_map():
    first, other = cg.break_map(fitted()), cg.break_map(fitted(("x", "band", "time", "y")))
    xr.testing.assert_allclose(first, other.transpose(*first["size"].dims))


def test_probabilities_of_one_band():
    whole = cg.break_probability(fitted(), "series")
    found = cg.break_probability(fitted(), "series", band="nir")
    assert_array_equal(found, whole[:, 30:])
    assert_array_equal(found["series"], np.arange(30))


@pytest.mark.parametrize("function", [cg.predict, lambda x, **given: cg.forecast(x, 3, **given)])
def test_values_of_one_band_or_one_pixel(function):
    whole, place = function(fitted()), {"y": 80.0, "x": 20.0}
    xr.testing.assert_equal(function(fitted(), band="nir"), whole.sel(band="nir"))
    for choice in place, 14:
        found = function(fitted(), series=choice, band="nir")
        assert_allclose(found["mean"][:, 0], whole["mean"].sel(place | {"band": "nir"}))
        assert found["series"].item() == 14 and found["mean"].attrs["units"] == "K"
    assert_allclose(function(fitted(), series=place)["mean"], whole["mean"].sel(place))


def test_a_table_with_bands_keeps_its_labels():
    data = scene().isel(y=2, drop=True).assign_coords(x=list("abcdef")).to_dataarray("part")
    table = data.to_series().unstack(["x", "part"])
    idata = unshared(table, bands="part", period=None)
    assert cg.find_breaks(idata, by="series", band="red")["series"].tolist() == list("bcd")
    found = cg.predict(idata, ["d", "a"], band="red")
    assert found["series"].values.tolist() == ["d", "a"]
    assert_allclose(found["mean"][-1], [8, 0], atol=1)
    assert len(cg.plot_series(idata, "d").axes) == 2
    sizes = cg.plot_break_map(idata, band="nir").axes[0].get_yticklabels()
    assert [text.get_text() for text in sizes] == list("bcd")


def test_one_pixel_with_numbered_bands():
    values = scene().isel(y=2, x=2, drop=True).to_dataarray("band").assign_coords(band=[4, 8])
    idata = unshared(values, period=None)
    (row,) = cg.find_breaks(idata, by="series", band=8).itertuples()
    assert (row.series, row.time) == (0, DATES[36]) and row.size < -800
    assert cg.break_map(idata, band=4)["size"] == pytest.approx(8, abs=1)
    assert cg.predict(idata, 0, band=8)["mean"][-1] < -800
    assert [ax.get_ylabel() for ax in cg.plot_series(idata).axes] == ["band 4", "band 8"]
    assert len(cg.plot_change_map(idata, DATES[36], band=8).axes) == 1


def test_bands_that_are_each_a_factor_have_the_rows_of_the_search():
    values = scene().isel(y=2, x=2, drop=True).to_dataframe()
    given = {"bands": BANDS, "period": None}
    idata = cg.fit(values, draws=30, tune=30, chains=1, random_seed=0, **given | QUIET)
    rows, alone = (cg.find_breaks(x, by="series") for x in (idata, unshared(values, **given)))
    pd.testing.assert_frame_equal(rows, alone)
    events = cg.find_breaks(idata, band="nir", kinds="level").set_index("time")
    assert_allclose(events.loc[DATES[36], "size"], rows.set_index("series").loc["nir", "size"])


@pytest.mark.parametrize(
    "function",
    [cg.find_breaks, cg.break_map, cg.predict, cg.plot_series, cg.plot_break_map],
)
def test_a_band_that_is_not_there_is_refused(function):
    with pytest.raises(ValueError, match=r"one of \['red', 'nir'\], not 'blue'"):
        function(fitted(), band="blue")
    with pytest.raises(ValueError, match="this one has none"):
        function(made(pd.Series(np.arange(60.0), DATES), [[1]]), band="red")


def test_a_pixels_bands_are_drawn_together():
    for choice in {"y": 80.0, "x": 20.0}, 14, 44:
        top, bottom = cg.plot_series(fitted(), choice).axes
        assert (top.get_ylabel(), bottom.get_ylabel()) == ("red (%)", "nir (K)")
        assert top.get_title("left") == "y = 80, x = 20"
        assert_array_equal(bottom.lines[0].get_ydata(), scene()["nir"][:, 2, 2])
        assert bottom.lines[-1].get_xdata()[0] == DATES[36]
    assert len(cg.plot_series(fitted()).axes) == 6
    assert len(cg.plot_series(fitted(), band="nir").axes) == 3
    assert len(cg.plot_series(fitted(), 7).axes) == 1  # it lacks nir
    ax = Figure().add_subplot()
    cg.plot_series(fitted(), 44, axes=[ax])
    assert ax.get_ylabel() == "nir (K)"


def test_a_map_is_drawn_upright_in_any_order():
    idata = fitted(("x", "band", "time", "y"))
    expected = cg.break_map(idata, band="red")["magnitude"].transpose("y", "x").sortby("y")
    drawn = cg.plot_break_map(idata, band="red").axes[1].collections[0].get_array()
    assert_allclose(drawn.filled(0), expected)


def test_dask_gives_the_fit_in_memory(tmp_path):
    dask = pytest.importorskip("dask")
    pytest.importorskip("zarr")
    lazy = scene().to_dataarray("band").transpose("time", "y", "x", "band").chunk(band=1, y=3, x=4)
    with dask.config.set({"array.chunk-size": "12KiB", "scheduler": "synchronous"}):
        unshared(lazy, period=None, store=tmp_path / "fit.zarr")
        saved = xr.open_datatree(tmp_path / "fit.zarr")
        found, expected = (cg.break_map(x, band="nir") for x in (saved, fitted(lazy.dims)))
        assert found["size"].chunks is not None
        xr.testing.assert_allclose(found, expected, rtol=1e-5)
        pd.testing.assert_frame_equal(
            *(cg.find_breaks(x, band="nir") for x in (saved, fitted(lazy.dims))), rtol=1e-5
        )


def test_a_tile_holds_all_bands():
    pytest.importorskip("dask")
    given = {"bands": BANDS, "shared": False, "period": None, "progressbar": False}
    tiled = cg.fit_tiles(scene().isel(y=slice(1, 3), x=slice(2, 4)), 1, **given)
    assert tiled.tiles["band_stop"].tolist() == [2] * 4
    assert tiled.events["pixels"].tolist() == tiled.events["series_moved"].tolist() == [1] * 4
    with pytest.raises(ValueError, match="holds all bands"):
        cg.fit_tiles(scene(), {"band": 1}, **given)
