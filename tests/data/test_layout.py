import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from pymc_cgssm.data import Layout, as_panel


def scene():
    values = np.random.default_rng(0).normal(size=(8, 3, 4))
    values[:, 0, 1], values[:, 2, 2] = np.nan, 7.0
    coords = {"time": np.arange(8), "y": [75.0, 45.0, 15.0], "x": [15.0, 45.0, 75.0, 105.0]}
    return xr.DataArray(values, coords, name="ndvi", attrs={"units": "1"})


def saved(layout):
    record, arrays = layout.to_record()
    assert all(a.ndim == 1 and a.size and a.dtype in (float, np.int32) for a in arrays.values())
    return Layout.from_record(json.loads(json.dumps(record, allow_nan=False)), arrays)


def test_unflatten_restores_the_input():
    data = scene().assign_coords(
        lat=(("y", "x"), np.arange(12.0).reshape(3, 4), {"units": "degrees_north"}),
        row=("y", ["a", "é", "c"]),
        made=np.datetime64("2020-01-01", "ns"),
        tile=2**60 + 1,
    )
    panel = as_panel(data)
    layout = saved(panel.layout)
    restored = layout.unflatten(panel.values, ["time"], {"time": data.time}, constant="value")
    xr.testing.assert_identical(restored, data)
    change = layout.unflatten(np.ones(10), constant=0)
    assert np.isnan(change[0, 1]) and change[2, 2] == 0 and change.sum() == 10
    with pytest.raises(ValueError, match="10 series"):
        layout.unflatten(np.ones(12))


@pytest.mark.parametrize("source", ["coordinate", "variable", "attribute"])
def test_map_is_written_as_a_right_geotiff(tmp_path, source):
    rioxarray = pytest.importorskip("rioxarray")
    data = scene().rio.write_crs(32636, grid_mapping_name="projection").rio.write_transform()
    given = {
        "coordinate": data.expand_dims(band=[1]),
        "variable": data.to_dataset().reset_coords("projection"),
        "attribute": scene().to_dataset().assign_attrs(crs="EPSG:32636"),
    }[source]
    panel = as_panel(given)
    image = saved(panel.layout).unflatten(panel.values[0], constant="value")
    image.rio.to_raster(tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as written:
        assert written.rio.crs.to_epsg() == 32636
        assert written.rio.bounds() == (0, 0, 120, 90)
        assert_array_equal(written[0], data[0])


def test_select_pixels():
    layout = saved(as_panel(scene()).layout)
    assert_array_equal(layout.select({"x": 80, "y": 70}), [1])
    assert_array_equal(layout.select([0, -1, {"x": 15, "y": 45}]), [0, 9, 3])
    assert_array_equal(layout.select(), np.arange(10))
    for choice, message in [
        (1, "has no data"),
        ({"x": 75, "y": 15}, "is constant"),
        ({"x": 500, "y": 15}, "x=500 is not in the data"),
        ({"x": 15}, "needs the keys"),
        (12, "hold 12"),
        ("a", "no names"),
    ]:
        with pytest.raises(ValueError, match=message):
            layout.select(choice)


def test_select_columns():
    table = pd.DataFrame(scene().values[:, 0], columns=["front", "empty", "rear", "van"])
    layout = saved(as_panel(table).layout)
    assert layout.labels.tolist() == ["front", "rear", "van"]
    assert_array_equal(layout.select(["van", 2, "front"]), [2, 1, 0])
    with pytest.raises(ValueError, match=r"no series 'back'.*'front'"):
        layout.select("back")


def test_json_stays_small_for_many_named_series():
    values = np.random.default_rng(0).normal(size=(6, 5000))
    layout = as_panel(pd.DataFrame(values).add_prefix("site ")).layout
    assert len(json.dumps(layout.to_record()[0])) < 500
    assert_array_equal(saved(layout).labels, layout.labels)
