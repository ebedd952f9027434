"""The argument `bands` for each kind of input, and axes by name."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_cgssm.data import DataWarning, as_panel
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.layout import Layout

TIME = pd.date_range("2020-01-01", periods=20, freq="MS")
NAMES = ["red", "nir", "swir"]
VALUES = np.random.default_rng(0).normal(size=(20, 3, 4, 5))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, size=VALUES.shape)


def cube(values=VALUES):
    return xr.DataArray(values, {"time": TIME, "band": NAMES}, ("time", "band", "y", "x"))


def stations(values=VALUES):
    columns = pd.MultiIndex.from_product([NAMES, list("abcd")], names=["component", "station"])
    return pd.DataFrame(values[..., 0].reshape(20, -1), TIME, columns)


def flat(values):
    return values.reshape(20, -1)


def test_variables_are_stacked_after_time_in_the_order_asked():
    data = cube().to_dataset("band").transpose("y", "x", "time")
    data["red"] = data["red"].transpose("x", "time", "y")
    panel = as_panel(data, bands=["swir", "red"])
    assert panel.layout.dims == ("band", "y", "x")
    assert panel.layout.axes == Axes((2, 4, 5), 0, (1, 2))
    assert_array_equal(panel.values, flat(VALUES[:, [2, 0]]))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_each_variable_is_decoded_by_its_own_attributes(is_lazy):
    stored = (1000 + 100 * VALUES).astype(np.int16)
    stored[3, :, 0, 0], stored[4, :, 0, 0] = -9999, 5000
    data = cube(stored).to_dataset("band").assign(spatial_ref=((), 0, {"crs_wkt": "WKT"}))
    data["red"].attrs = {"_FillValue": -9999, "scale_factor": 1e-4, "units": "1"}
    data["nir"].attrs = {"valid_range": [0, 2000], "scale_factor": 0.5, "units": "K"}
    expected = stored[:, :2] * np.array([1e-4, 0.5])[:, None, None]
    expected[3, :, 0, 0] = expected[4, 1, 0, 0] = np.nan
    if is_lazy:
        pytest.importorskip("dask")
        from pymc_cgssm.data.lazy.source import open_source

        source = open_source(data.chunk(x=2), bands=["red", "nir"])
        values, layout = flat(source.values.compute()), source.layout
        assert source.values.chunks[3] == (2, 2, 1)
    else:
        panel = as_panel(data, bands=["red", "nir"])
        values, layout = panel.values, panel.layout
    assert_allclose(values, flat(expected))
    assert layout.attrs == {"grid_mapping": "spatial_ref"} and layout.band_units == ("1", "K")


@pytest.mark.parametrize("chunks", [{"band": 1, "y": 2}, {"band": 2}, {"time": 1, "band": 1}])
def test_a_block_has_all_bands_and_is_no_larger_for_it(chunks):
    dask = pytest.importorskip("dask")
    from pymc_cgssm.data.lazy.source import open_source

    lazy = cube().transpose(..., "band").chunk(chunks)
    with dask.config.set({"array.chunk-size": "2KiB", "scheduler": "synchronous"}):
        source, seen = open_source(lazy), np.zeros(lazy.shape[1:])
        with source.pieces(source.chunks(), False) as pieces:
            for place, values, _ in pieces:
                assert_array_equal(block := values.compute(), lazy.values[:, *place])
                assert block.shape[-1] == 3 and block[0].size <= np.prod(lazy.data.chunksize[1:])
                seen[place] += 1
    assert (seen == 1).all()


def test_an_undeclared_fill_value_is_noticed_after_a_bands_scale():
    stored = (1000 + 100 * VALUES).astype(np.int16)
    stored[3, 0] = -9999
    data = cube(stored).to_dataset("band")
    data["red"].attrs = {"scale_factor": 0.02}
    with pytest.warns(DataWarning, match="-199.98 looks like an undeclared fill"):
        as_panel(data, bands=NAMES)


@pytest.mark.parametrize(
    ("data", "bands", "dims", "band", "sides"),
    [
        (cube(), None, "band y x", "band", "y x"),
        (cube(), False, "band y x", None, "y x"),
        (cube().transpose("x", "band", "time", "y"), None, "x band y", "band", "y x"),
        (cube().transpose(..., "band"), False, "y x band", None, "y x"),
        (cube().rename(band="pol"), "pol", "pol y x", "pol", "y x"),
        (cube().to_dataset(name="value"), ["nir", "red"], "band y x", "band", "y x"),
        (cube()[:, :1], None, "y x", None, "y x"),
        (cube(), ["nir"], "band y x", "band", "y x"),
        (cube().to_dataset("band"), "nir", "band y x", "band", "y x"),
        (cube()[..., 0, 0], None, "band", "band", ""),
        (cube()[..., 0].rename(y="series"), False, "band series", None, ""),
        (cube()[:, 0].rename(y="store", x="product"), None, "store product", None, ""),
        (cube().rename(y="Lon", x="lat_rho"), None, "band Lon lat_rho", "band", "lat_rho Lon"),
        (VALUES, None, "dim_1 dim_2 dim_3", None, "dim_2 dim_3"),
        (VALUES, -1, "y x band", "band", "y x"),
        (VALUES[..., 0], 1, "band series", "band", ""),
        (VALUES[..., 0, 0], 1, "band", "band", ""),
        (stations(), "component", "series band", "band", ""),
        (stations().xs("a", axis=1, level=1).assign(note="ok"), NAMES, "band", "band", ""),
    ],
)
def test_axes_go_by_name(data, bands, dims, band, sides):
    panel = as_panel(data, bands=bands)
    saved = Layout.from_record(*panel.layout.to_record())
    for layout in panel.layout, saved:
        assert (" ".join(layout.dims), layout.band, " ".join(layout.map)) == (dims, band, sides)
    assert saved.renamed({dim: dim + "_" for dim in saved.dims}).axes == saved.axes
    assert panel.is_table == (not sides)


def test_cf_attributes_name_the_map():
    data = cube()[:, 0].rename(y="p", x="q")
    data["p"] = "p", np.arange(4), {"axis": "X"}
    data["q"] = "q", np.arange(5), {"standard_name": "latitude"}
    assert as_panel(data).layout.map == ("q", "p")


def test_an_old_record_has_no_bands_and_stays_an_image():
    record, arrays = as_panel(cube().rename(y="store", x="product")).layout.to_record()
    old = {key: x for key, x in record.items() if key not in ("band", "map", "band_units")}
    assert Layout.from_record(old, arrays).axes == Axes((3, 4, 5), None, (1, 2))


@pytest.mark.parametrize("bands", ["component", 0, NAMES])
def test_a_level_of_the_columns_may_lack_some_bands(bands):
    panel = as_panel(stations().drop(columns=[("nir", "b")]), bands=bands)
    expected = VALUES[..., 0].transpose(0, 2, 1).copy()
    expected[:, 1, 1] = np.nan
    assert_array_equal(panel.layout.spread(panel.values, np.nan), expected)


def test_an_arrays_band_axis_is_counted_as_given():
    panel = as_panel(np.moveaxis(VALUES, 0, -1), time_dim=-1, bands=0)
    assert panel.layout.axes == Axes((3, 4, 5), 0, (1, 2))


ONE = np.broadcast_to(WEIGHTS[:, :1], VALUES.shape)


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (cube(WEIGHTS)[:, ::-1].transpose(..., "band"), WEIGHTS),
        (cube(WEIGHTS).to_dataset("band")[NAMES[::-1]], WEIGHTS),
        (WEIGHTS, WEIGHTS),
        (cube(WEIGHTS)[:, 0], ONE),
        (cube(WEIGHTS).to_dataset("band")[["red"]].rename(red="clear"), ONE),
        (WEIGHTS[:, 0], ONE),
    ],
)
def test_weights_with_or_without_bands(weights, expected):
    data = cube().to_dataset("band")
    assert_array_equal(as_panel(data, bands=NAMES, weights=weights).weights, flat(expected))
    da = pytest.importorskip("dask.array")
    from pymc_cgssm.data.lazy.source import open_source

    lazy = da.from_array(weights) if isinstance(weights, np.ndarray) else weights.chunk()
    source = open_source(data.chunk(), weights=lazy, bands=NAMES)
    assert_array_equal(np.broadcast_to(source.weights.compute(), VALUES.shape), expected)


@pytest.mark.parametrize(
    ("weights", "expected"),
    [
        (stations(WEIGHTS).swaplevel(axis=1).iloc[::-1, ::-1], WEIGHTS),
        (stations(WEIGHTS)["red"], ONE),
        (
            pd.Series([3.5, 2.5, 1.5], NAMES[::-1]),
            np.ones((20, 3, 4, 1)) * [[[1.5]], [[2.5]], [[3.5]]],
        ),
    ],
)
def test_weights_of_a_table_with_bands(weights, expected):
    panel = as_panel(stations(), bands="component", weights=weights)
    assert_array_equal(panel.weights, flat(expected[..., 0].transpose(0, 2, 1)))


@pytest.mark.parametrize(
    ("data", "bands", "message"),
    [
        (cube().to_dataset("band"), None, r"bands=\['red', 'nir'\]"),
        (cube().to_dataset("band"), ["red", "blue"], "'blue', which is not among the Dataset's"),
        (cube().to_dataset("band"), ["red", "red"], "more than once"),
        (cube().to_dataset("band").assign(dem=cube()[0, 0]), ["red", "dem"], "'dem' has"),
        (cube(), [], "is empty"),
        (cube(), True, "does not say which"),
        (cube(), "time", "is the time dimension"),
        (cube(), ["blue"], "not among the labels"),
        (cube()[:, 0], "pol", "not one of the dimensions"),
        (VALUES, ["red"], "number of the axis"),
        (VALUES, 0, "is the time axis"),
        (stations(), "site", "neither one of the columns' levels"),
        (stations()["red"], ["a", "z"], "not among the columns"),
    ],
)
def test_bad_bands_are_refused(data, bands, message):
    with pytest.raises(ValueError, match=message):
        as_panel(data, bands=bands)
