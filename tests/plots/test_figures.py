"""The figures show the numbers of the results, on real dates, and draw where they are told to."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.dates import date2num
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from pymc_cgssm.data import as_panel
from tests.fits import flood_fit, flood_scene
from tests.results.made import fit_of, level_states
from tests.rounding import rounding

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
DATES = pd.date_range("2000-01-01", periods=60, freq="MS")


def made(data, loadings, dates=(20,)):
    """A fit in which every factor rises by about 1 on each of these dates."""
    jumps = np.zeros((50, len(data), np.shape(loadings)[1]))
    jumps[:, dates] = np.random.default_rng(0).normal(1, 0.1, jumps[:, dates].shape)
    with pm.Model() as model:
        settings = {"loadings": loadings, "noise": 1e-3, "break_rate": 0.01}
        cg.DynamicFactor("y", cg.Trend([1.0]), observed=as_panel(data), **settings)
    return fit_of(model, **level_states(jumps))


def table(*scales):
    values = np.outer(np.arange(60) >= 20, scales)
    return pd.DataFrame(values, DATES, [f"s{i}" for i in range(len(scales))])


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return found


def extent(band):
    heights = np.concatenate([path.vertices[:, 1] for path in band.get_paths()])
    return heights.min(), heights.max()


def test_breaks_stand_on_their_dates():
    ax = cg.plot_breaks(made(table(1), [[1]], (20, 40))).axes[0]
    tops = np.array([segment[1] for segment in ax.collections[0].get_segments()])
    assert_allclose(tops, np.column_stack([date2num(DATES[[20, 40]]), [1, 1]]))
    assert [text.get_text() for text in ax.texts] == ["2001-09-01", "2003-05-01"]
    assert ax.get_title("left") == "2 lasting changes"
    assert_allclose(ax.get_xlim(), date2num(DATES[[0, -1]]), atol=31)


def test_the_dates_of_close_events_do_not_overlap():
    data = pd.Series(np.arange(600.0), pd.date_range("2000", periods=600))
    figure = cg.plot_breaks(made(data, [[1]], (1, 100, 115, 130, 145, 400, 599)))
    figure.draw_without_rendering()
    ax = figure.axes[0]
    boxes = [plt.Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) >= 6 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max) for box in boxes)


def test_a_fit_without_events():
    idata = made(table(1), [[1]], [])
    assert cg.plot_breaks(idata).axes[0].get_title("left") == "No lasting change"
    assert "event" not in cg.plot_series(idata).axes[0].get_legend_handles_labels()[1]


def test_the_map_is_upright_centred_on_zero_and_tells_no_data_from_no_change():
    idata, scene = flood_fit(), flood_scene()
    event, last = scene.attrs["change_time"], scene["time"][-1]
    change = cg.change_map(idata, event, recovered_by=last).sortby("y")
    axes = cg.plot_change_map(idata, event, recovered_by=last).axes
    for ax, key in zip(axes, ("size", "sd", "recovered"), strict=True):
        assert_allclose(ax.collections[0].get_array().filled(np.nan), change[key])
        assert not ax.yaxis_inverted()
    mesh = axes[0].collections[0]
    assert mesh.norm(0.0) == 0.5 and mesh.colorbar.ax.get_ylabel() == "change in ndvi"
    assert mesh.cmap(0.5)[:3] != axes[0].get_facecolor()[:3]
    unclear = change["recovered"].isnull() & change["size"].notnull()
    np.testing.assert_array_equal(~axes[2].collections[1].get_array().mask, unclear)


def test_a_stack_with_x_first_is_drawn_the_same():
    stack = flood_scene()["ndvi"][:30, 1:4, :5].assign_attrs(units="mm")
    pattern = np.arange(1.0, 16).reshape(3, 5)
    meshes = [
        cg.plot_change_map(made(data, loadings.reshape(-1, 1)), data["time"][20])
        .axes[0]
        .collections[0]
        for data, loadings in ((stack, pattern), (stack.transpose("time", "x", "y"), pattern.T))
    ]
    assert_allclose(meshes[0].get_array(), meshes[1].get_array())
    assert meshes[0].colorbar.ax.get_ylabel() == "change in ndvi (mm)"


def test_columns_in_different_units_are_all_visible():
    idata = made(table(2000, -0.02), [[2000], [-0.02]])
    ax = cg.plot_change_map(idata, DATES[20]).axes[0]
    rise = cg.change_map(idata, DATES[20])["size"][0].item()
    assert_allclose(
        [bar.get_width() for bar in ax.patches], np.array([rise, -rise]) / table(2000).values.std()
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["s0", "s1"]
    assert [text.get_text().split()[0] for text in ax.texts] == [f"{rise:,.0f}", "-0.02"]
    pattern = cg.plot_components(idata).axes[-1]
    assert_allclose([bar.get_width() for bar in pattern.patches], [1, -1])


def test_series_show_the_data_the_prediction_and_the_forecast():
    idata, place = flood_fit(), {"y": 1000.0, "x": 2500.0}
    (ax,) = cg.plot_series(idata, place, steps=5, interval=0.8).axes
    data = flood_scene()["ndvi"].sel(place)
    assert ax.get_title("left") == "y = 1000, x = 2500"
    np.testing.assert_array_equal(line(ax, "data").get_xdata(), data["time"])
    assert_allclose(line(ax, "data").get_ydata(), data)
    fitted, ahead = (
        cg.predict(idata, place, interval=0.8),
        cg.forecast(idata, 5, place, interval=0.8),
    )
    for label, result, band in (("fit, 80%", fitted, 0), ("forecast", ahead, 2)):
        np.testing.assert_array_equal(line(ax, label).get_xdata(), result["time"])
        assert_allclose(line(ax, label).get_ydata(), result["mean"][:, 0])
        assert_allclose(
            extent(ax.collections[band]), [result["lower"].min(), result["upper"].max()]
        )


def test_without_a_choice_the_series_that_moves_most_comes_first():
    scales = [1, 2, 7, 4, 3, 6, 5]
    figure = cg.plot_series(made(table(*scales), np.c_[scales]))
    assert [ax.get_title("left") for ax in figure.axes] == ["s2", "s3", "s0"]
    assert line(figure.axes[0], "trend").get_ydata()[-1] == pytest.approx(7, rel=0.06)


def test_components_are_drawn_in_the_datas_units():
    idata = flood_fit()
    parts = cg.components(idata).isel(factor=0)
    loadings = idata["constant_data"]["y_loadings"].values[:, 0]
    scale = np.sqrt(np.mean(loadings**2))
    trend, _, season, pattern = cg.plot_components(idata, 0).axes
    assert_allclose(line(trend, "trend").get_ydata(), scale * parts["trend"])
    bounds = parts["trend_lower"].min(), parts["trend_upper"].max()
    assert_allclose(extent(trend.collections[0]), scale * np.array(bounds))
    assert_allclose(season.lines[0].get_ydata(), scale * parts["seasonal"][:24])
    assert np.nanmax(pattern.collections[0].get_array()) == pytest.approx(loadings.max() / scale)


FIGURES = {
    "breaks": (lambda idata, axes: cg.plot_breaks(idata, ax=axes[0]), 1),
    "change": (lambda idata, axes: cg.plot_change_map(idata, DATES[20], axes=axes), 1),
    "series": (lambda idata, axes: cg.plot_series(idata, axes=axes), 2),
    "components": (lambda idata, axes: cg.plot_components(idata, axes=axes), 4),
}


@pytest.mark.parametrize("name", FIGURES)
def test_given_axes_are_used(name):
    (draw, count), idata = FIGURES[name], made(table(1, 2), np.diag([1, 2]))
    figure = plt.figure()
    axes = figure.subfigures(2)[0].subplots(count + 1)
    assert draw(idata, axes[:count]) is figure and plt.get_fignums() == [figure.number]
    assert [ax.has_data() for ax in axes] == [True] * count + [False]
    if name != "breaks":
        with pytest.raises(ValueError, match=f"but got {count + 1}"):
            draw(idata, axes)


@pytest.mark.parametrize(
    "labels",
    [
        DATES.to_period("M"),
        DATES.strftime("%Y-%m"),
        DATES.tz_localize("Asia/Tokyo"),
        np.arange(1901, 1961),
    ],
    ids=["periods", "text", "zoned", "years"],
)
def test_other_labels_become_an_axis(labels):
    figure = cg.plot_series(made(table(1).set_axis(labels), [[1]]), steps=2)
    figure.draw_without_rendering()
    ticks = {label.get_text() for label in figure.axes[0].get_xticklabels()}
    assert ticks & {"2002", "1920"}


def banded(dims=("time", "band", "y", "x")):
    """A stack whose third band has no data, and the loadings of the rest."""
    pattern = np.arange(1.0, 37).reshape(3, 3, 4) * np.array([1, -1, np.nan])[:, None, None]
    coords = {"time": DATES, "band": ["red", "nir", "swir"], "y": [0, 1, 2], "x": [0, 1, 2, 3]}
    stack = xr.DataArray(np.multiply.outer(np.arange(60) >= 20, pattern), coords).transpose(*dims)
    loadings = stack[-1].values.ravel()
    return stack, loadings[np.isfinite(loadings), None]


@pytest.mark.parametrize("dims", [("time", "band", "y", "x"), ("time", "x", "y", "band")])
def test_each_band_gets_its_own_map(dims):
    idata, truth = made(*banded(dims)), banded()[0][-1]
    sizes = cg.plot_change_map(idata, DATES[20], recovered_by=DATES[30]).axes[::3]
    for axes in (sizes, cg.plot_components(idata).axes[2:]):
        captions = [ax.get_title("left").split("\n")[0] for ax in axes]
        assert captions == ["band = red", "band = nir", "band = swir"]
        maps = np.array([ax.collections[0].get_array().filled(np.nan) for ax in axes])
        assert_allclose(maps / maps[0, 0, 0], truth, atol=rounding(4, truth))


def test_names_and_units_stay_text():
    text = r"Sales ($), % of \cost_^ ($)"
    stack, loadings = banded()
    stack = stack.assign_coords(band=[text, "b", "c"]).rename(text).assign_attrs(units=text)
    stack["y"].attrs["units"] = text
    columns = table(1, 2).set_axis([text, "b"], axis=1)
    for idata in (made(stack.rename(x=text + "x"), loadings), made(columns, [[1], [2]])):
        figures = cg.plot_series(idata), cg.plot_components(idata)
        for figure in (*figures, cg.plot_change_map(idata, DATES[20])):
            figure.draw_without_rendering()
            assert any(text in found.get_text() for found in figure.findobj(plt.Text))
