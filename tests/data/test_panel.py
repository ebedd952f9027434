"""Messy input gives the panel of the clean input; bad input is named."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_cgssm.data import DataWarning, as_panel
from pymc_cgssm.data.cube import as_cube
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.data.weights import align_weights

pytestmark = pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

DATES = pd.date_range("2001-01-01", periods=24, freq="MS")
VALUES = np.random.default_rng(0).integers(1000, 9000, (24, 6)).astype(float)
VALUES[[3, 7], [1, 4]] = np.nan
WEIGHTS = np.where(np.isnan(VALUES), 0, np.random.default_rng(1).uniform(0.5, 2, (24, 6)))


def cube(values=VALUES):
    coords = {"time": DATES, "y": [20.0, 10.0], "x": [1.0, 2.0, 3.0]}
    return xr.DataArray(values.reshape(24, 2, 3).copy(), coords, name="ndvi")


def table(values=VALUES):
    return pd.DataFrame(values.copy(), index=DATES, columns=list("abcdef"))


def packed(key):
    return cube().fillna(-3000).astype("int16").assign_attrs({key: -3000})


def through_csv(frame, **writing):
    return pd.read_csv(io.StringIO(frame.to_csv(**writing)))


MESSY = {
    "time last": lambda: cube().transpose("y", "x", "time"),
    "time middle": lambda: cube().transpose("y", "time", "x"),
    "Date": lambda: cube().rename(time="Date"),
    "t": lambda: cube().rename(time="t").drop_vars("t").transpose("y", "x", "t"),
    "dates of any name": lambda: cube().rename(time="when").transpose("y", "x", "when"),
    "dates beside band": lambda: cube().swap_dims(time="band"),
    "dataset": lambda: cube().to_dataset().assign(spatial_ref=0),
    "band": lambda: cube().expand_dims(band=[1]),
    "stacked": lambda: cube().stack(pixel=("y", "x")),
    "lazy": lambda: cube().chunk(time=1),
    "newest first": lambda: cube()[::-1],
    "repeated": lambda: cube()[[*range(24), 3, 3, 5]],
    "undecoded time": lambda: cube().assign_coords(
        time=("time", (DATES - DATES[0]).days, {"units": "days since 2001-01-01"})
    ),
    "float32": lambda: cube().astype("float32"),
    "_FillValue": lambda: packed("_FillValue"),
    "nodata": lambda: packed("nodata"),
    "scaled": lambda: (2 * (cube() - 8)).assign_attrs(scale_factor=0.5, add_offset=8),
    "masked": lambda: np.ma.masked_equal(packed("nodata").values, -3000),
    "list": VALUES.tolist,
    "objects": lambda: VALUES.astype(object),
    "table": table,
    "date column": lambda: table().reset_index(names="when"),
    "text column": lambda: table().assign(day=DATES.strftime("%Y-%m-%d")).reset_index(drop=True),
    "year column": lambda: table().reset_index(drop=True).assign(Year=range(1990, 2014)),
    "row numbers": lambda: through_csv(table().reset_index(names="when")),
    "Int64": lambda: table().astype("Int64"),
    "Float32": lambda: table().astype("Float32"),
    "numbers as text": lambda: table().astype({"b": "string"}),
    "column levels": lambda: pd.concat({"all": table()}, axis=1),
}


@pytest.mark.parametrize("case", MESSY)
def test_messy_input_gives_the_clean_panel(case):
    panel = as_panel(MESSY[case]())
    assert_array_equal(panel.values, VALUES)
    assert_array_equal(panel.calendar.position, np.arange(24))
    assert panel.values.flags.f_contiguous


@seeded
@given(
    rows=st.permutations(range(24)),
    repeats=st.lists(st.integers(0, 23), max_size=8),
    dims=st.permutations(["time", "y", "x"]),
    weight_rows=st.permutations(range(24)),
    dtype=st.sampled_from(["float32", "float64"]),
    style=st.sampled_from(
        [DATES, DATES.strftime("%Y-%m-%d"), DATES.tz_localize("Europe/Oslo"), DATES.to_period("M")]
    ),
)
def test_order_repeats_and_label_style_change_nothing(
    rows, repeats, dims, weight_rows, dtype, style
):
    clean = cube(VALUES / 7).astype(dtype).assign_coords(time=style)
    messy = clean[[*rows, *repeats]].transpose(*dims)
    before = messy.copy()
    weights = cube(WEIGHTS).assign_coords(time=style)[list(weight_rows), ::-1]
    panel = as_panel(messy, weights=weights)

    def restored(values):
        return panel.layout.unflatten(values, ["time"]).transpose("time", "y", "x")

    assert panel.values.dtype == dtype
    assert_array_equal(restored(panel.values), clean)
    assert_array_equal(restored(panel.weights), cube(WEIGHTS).astype(dtype))
    assert list(panel.calendar.labels) == list(style)
    assert any("repeated" in note for note in panel.notes) == bool(repeats)
    xr.testing.assert_identical(messy, before)


@seeded
@given(seed=st.integers(0, 10**6), share=st.floats(0, 1), levels=st.integers(1, 4))
def test_any_pattern_of_gaps_and_ties_is_restored_or_refused(seed, share, levels):
    rng = np.random.default_rng(seed)
    values = rng.integers(levels, size=(12, 5)).astype(float)
    values[rng.random(values.shape) < share] = np.nan
    frame = pd.DataFrame(values)
    varies = (frame.nunique() > 1).to_numpy()
    if frame.loc[:, varies].notna().any(axis=1).sum() < 5:
        with pytest.raises(ValueError, match=r"constant|Nothing is observed|Too few dates"):
            as_panel(values)
        return
    panel = as_panel(values)
    assert_array_equal(panel.values, values[:, varies])
    assert_array_equal(panel.layout.constant, np.flatnonzero(~varies & (frame.count() > 1)))


def test_many_blocks_keep_their_order():
    values = np.random.default_rng(0).normal(size=(40, 100, 90))
    values[:, ::7, ::3] = np.nan
    flat = values.reshape(40, -1)
    assert_array_equal(as_panel(values).values, flat[:, ~np.isnan(flat[0])])
    values[11, 99, 4] = np.inf
    with pytest.raises(ValueError, match=r"pixel \(y=99, x=4\) at time 11 is infinite"):
        as_panel(values)


def test_time_dim_names_a_dimension_column_or_axis():
    unnamed = cube().drop_vars("time").rename(time="scan").transpose("y", "scan", "x")
    assert_array_equal(as_panel(unnamed, time_dim="scan").values, VALUES)
    assert_array_equal(as_panel(VALUES.T, time_dim=-1).values, VALUES)
    assert_array_equal(as_panel(table().assign(n=range(24)), time_dim="n").values, VALUES)
    with pytest.raises(ValueError, match="time_dim"):
        as_panel(unnamed)
    for data in (cube(), table(), VALUES):
        with pytest.raises(ValueError, match="time_dim='when'"):
            as_panel(data, time_dim="when")


def test_single_series():
    for data in (table()["a"], cube()[:, 0, 0], VALUES[:, 0]):
        panel = as_panel(data)
        assert_array_equal(panel.values, VALUES[:, :1])
        assert panel.is_table and panel.layout.shape == (1,)
    assert not as_panel(cube()).is_table


def test_integers_decode_without_loss():
    assert as_panel(packed("nodata")).values.dtype == np.float32
    scaled = as_panel(packed("_FillValue").assign_attrs(scale_factor=1e-4))
    assert_array_equal(scaled.values, VALUES * 1e-4)
    large = 2**24 + np.arange(10, dtype=np.int32)
    assert_array_equal(as_panel(large).values[:, 0], large)


def test_unusable_series_are_left_out_and_empty_dates_stay():
    data = table().assign(b=np.nan, c=5.0, f=VALUES[:, 0])
    data.iloc[0] = np.nan
    data.iloc[:9, 3] = data.iloc[15:, 4] = np.nan
    panel = as_panel(data)
    assert_array_equal(panel.values, data[list("adef")])
    assert list(panel.layout.labels) == list("adef")
    assert panel.notes == (
        "Left out 1 series with no data (fewer than two values).",
        "Left out 1 constant series.",
        "1 of 24 dates have no data.",
    )


def test_repeats_merge_to_their_weighted_mean():
    data = pd.Series([1.0, 5, np.nan, 2, 3, 4, 6], index=[0, 0, 1, 1, 2, 3, 4])
    assert_allclose(as_panel(data).values[:, 0], [3, 2, 3, 4, 6])
    panel = as_panel(data, weights=[3, 1, 9, 2, 1, 1, 1])
    assert_allclose(panel.values[:, 0], [2, 2, 3, 4, 6])
    assert_allclose(panel.weights[:, 0], [3, 2, 1, 1, 1])


def test_long_table_warns():
    with pytest.warns(DataWarning, match="pivot"):
        as_panel(table().stack().droplevel(1))


def test_weights_broadcast_and_align():
    observed = ~np.isnan(VALUES)
    by_date, by_series = np.arange(1.0, 25), np.arange(1.0, 7)
    cases = [
        (cube(), xr.DataArray(by_date, {"Date": DATES})[::-1], by_date[:, None]),
        (cube(), pd.Series(by_date, DATES.strftime("%Y-%m-%d"))[::-1], by_date[:, None]),
        (cube()[::-1], by_date[::-1], by_date[:, None]),
        (cube(), cube(WEIGHTS)[0].copy(data=by_series.reshape(2, 3)).T[::-1], by_series),
        (table(), table(WEIGHTS).iloc[::-1, ::-1], WEIGHTS),
        (table(), pd.Series(by_series, list("abcdef"))[::-1], by_series),
        (table(), table(WEIGHTS).where(observed), WEIGHTS),
        (VALUES, WEIGHTS, WEIGHTS),
        (cube().transpose("y", "x", "time"), np.moveaxis(cube(WEIGHTS).values, 0, -1), WEIGHTS),
    ]
    for data, weights, expected in cases:
        assert_array_equal(as_panel(data, weights=weights).weights, observed * expected)


def test_zero_weight_is_missing():
    panel = as_panel(cube().fillna(np.inf), weights=cube() > 2000)
    assert_array_equal(panel.values, np.where(VALUES > 2000, VALUES, np.nan))


def spoiled(value, values=VALUES):
    data = table(values).astype(object if isinstance(value, str) else float)
    data.loc["2001-05-01", "c"] = value
    return data


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (spoiled(-1, WEIGHTS), "'c' at time 2001-05-01 is negative"),
        (spoiled(np.nan, WEIGHTS), "'c' at time 2001-05-01 is NaN"),
        (table(WEIGHTS)[1:], "no rows for the date 2001-01-01"),
        (table(WEIGHTS).drop(columns="d"), "no entry for series='d'"),
        (WEIGHTS.T, r"shape \(6, 24\)"),
        (0 * WEIGHTS, "Nothing is observed"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        as_panel(table(), weights=weights)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (spoiled("1,5"), r"'c'.*'1,5' at 2001-05-01.*decimal"),
        (spoiled("1,687"), "thousands"),
        (
            table().melt(var_name="site", ignore_index=False).rename_axis("day").reset_index(),
            r"'site'.*name the series.*pivot\(index='day', columns='site'",
        ),
        (through_csv(table(), sep="\t"), r"sep='\\t'"),
        (through_csv(table()[["a"]] / 7, sep=";", decimal=","), "sep=';'"),
        (spoiled("n/a"), r"'c'.*'n/a' at 2001-05-01.*na_values"),
        (spoiled(-np.inf), "'c' at time 2001-05-01 is infinite"),
        (table().set_axis(DATES.strftime("%d/%m/%Y")), "day-first or month-first"),
        (table().set_axis(DATES.strftime("%d/%m/%Y")).reset_index(), "day-first or month-first"),
        (table().set_axis(DATES.where(DATES[4] != DATES)), "row 4 is missing"),
        (table().set_axis([*DATES[1:].astype(str), "Total"]), r"'Total' \(row 23\)"),
        (
            table().assign(when=[*DATES[1:].astype(str), "Total"]).reset_index(drop=True),
            r"'Total' \(row 23\)",
        ),
        (table().reset_index(drop=True).assign(year=2001, month=1), "could each be time"),
        (table().stack(), "unstack"),
        (table()[:3], "Too few dates: found 3"),
        (table()[:0], "no dates"),
        (table()[[]], "no series"),
        (table().shift(21), "only 3 of 24"),
        (table() * np.nan, "Nothing is observed"),
        (table() * 0 + 2, "constant: series 'a' is always 2"),
        (table().T, "transposed"),
        (VALUES[:, :2].T, "transposed"),
        (VALUES + 1j, "real numbers"),
        (xr.Dataset({"a": cube(), "b": cube()}), r"dataset\['a'\]"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(ValueError, match=message):
        as_panel(data)


@pytest.mark.parametrize("fill", [-9999, -3000, 32767, -3.4028235e38])
def test_undeclared_fill_value_warns(fill):
    for data in (spoiled(fill), cube().fillna(fill).astype("float32"), table().assign(b=fill)):
        with pytest.warns(DataWarning, match="undeclared fill value"):
            as_panel(data)


def test_undeclared_fill_value_is_seen_through_scaling():
    data = cube().fillna(-3000) * 1e-4
    data.encoding["scale_factor"] = 1e-4
    with pytest.warns(DataWarning, match=r"-0\.3 looks like.*y=20\.0, x=2\.0"):
        as_panel(data)


@seeded
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([30, 300, 1000, 3000, 10_000]))
def test_honest_data_do_not_warn(seed, scale):
    rng = np.random.default_rng(seed)
    noise = np.round(scale * rng.normal(size=(200, 50)))
    flat = noise.copy()
    flat[40:120] = 0
    for values in (noise, flat, noise.clip(min=0), noise.clip(-3000, 9999), noise.cumsum(axis=0)):
        assert_array_equal(as_panel(values).values, values)


def test_transposed_array_warns_and_wide_array_does_not():
    scene = simulate_flood()["ndvi"].values
    flat = scene.reshape(len(scene), -1)
    scattered = np.random.default_rng(0).permutation(flat, axis=1)
    for honest in (scene, flat, flat[:, :30], flat[:12], scene[:20, :2].repeat(3, axis=2)):
        as_panel(honest)
    for wrong in (np.moveaxis(scene, 0, -1), flat.T, scattered.T, scattered[:, :8].T):
        with pytest.warns(DataWarning, match="transposed"):
            as_panel(wrong)
        as_panel(wrong, time_dim=0)


def test_labels_are_handled_without_computing():
    dask = pytest.importorskip("dask")

    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        lazy = as_cube(cube()[::-1].chunk(time=1).transpose("y", "x", "time"))
        assert Layout.from_cube(lazy.array).shape == (2, 3)
        assert align_weights(cube(WEIGHTS).chunk(), lazy).chunks is not None
