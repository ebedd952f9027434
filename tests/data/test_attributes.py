"""The attributes of CF and rioxarray are applied only where they are true of the values."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_cgssm.data import Calendar, DataWarning, align_regressors, as_panel
from pymc_cgssm.data.lazy.source import open_source

pytestmark = pytest.mark.filterwarnings("ignore:(Offsets|Scales) differ")

MONTHS = pd.date_range("2020", periods=24, freq="MS")
NAMES = [f"NDVI_{date:%Y_%m_%d}" for date in MONTHS]
RNG = np.random.default_rng(0)
STORED = RNG.normal(12_000, 600, (24, 4, 4)).astype("int16")
IS_BAD, IS_WET = RNG.random((2, 24, 4, 4)) < np.reshape([0.05, 0.3], (2, 1, 1, 1))
LAI = np.where(IS_BAD, RNG.choice([250, 254], STORED.shape), STORED // 100 - 90).astype("uint8")
TRUE_LAI = np.where(IS_BAD, np.nan, 0.1 * LAI)
LANDSAT = {"scales": [2.75e-5] * 24, "offsets": [-0.2] * 24}
GRID = rasterio.Affine(30, 0, 500_010, 0, -30, 4_000_020)


def cube(values, **attrs):
    coords = {"time": MONTHS, "y": np.arange(4.0), "x": np.arange(4.0)}
    return xr.DataArray(values, coords, name="v", attrs=attrs)


def in_blocks(data):
    source = open_source(data.chunk({data.dims[0]: 5, "y": 1, "x": 2}))
    with source.pieces(((1,) * source.layout.shape[0], *source.chunks()[1:]), False) as pieces:
        blocks = [source.reader.block(x.place, x.values.compute(), None).read() for x in pieces]
    order = np.argsort(np.concatenate([x.index for x in blocks]))
    return np.hstack([x.values for x in blocks])[:, order]


@pytest.fixture(params=[lambda data: as_panel(data).values, in_blocks], ids=["memory", "dask"])
def check(request):
    """Assert the values that are read, and the one warning or that there is none."""

    def check(data, expected, warning=None):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = request.param(data)
        said = [str(x.message) for x in caught if x.category is DataWarning]
        assert [warning in x for x in said] == [True] if warning else said == [], said
        assert_allclose(values, np.reshape(np.asarray(expected), values.shape), rtol=1e-5)

    return check


@pytest.fixture
def geotiff(tmp_path):
    def geotiff(values, names=NAMES, opening=None, **fields):
        path, (count, height, width) = tmp_path / "a.tif", values.shape
        grid = {"crs": "EPSG:32633", "transform": GRID, "dtype": values.dtype}
        with rasterio.open(path, "w", "GTiff", width, height, count, **grid) as file:
            file.write(values)
            for key, value in (fields | {"descriptions": tuple(names)}).items():
                setattr(file, key, value)
        with rioxarray.open_rasterio(path, **opening or {}) as data:
            return data.load()

    return geotiff


@pytest.fixture
def netcdf(tmp_path):
    def netcdf(data, **opening):
        data.to_netcdf(tmp_path / "a.nc")
        return xr.load_dataarray(tmp_path / "a.nc", **opening)

    return netcdf


@pytest.mark.parametrize("opening", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_file_is_scaled_once_however_it_was_opened(check, geotiff, opening):
    data = geotiff(np.where(IS_BAD, 0, STORED), opening=opening, nodata=0, **LANDSAT)
    expected = np.where(IS_BAD, np.nan, STORED * 2.75e-5 - 0.2)
    check(data, expected)
    check(data.where(~IS_WET), np.where(IS_WET, np.nan, expected))


@pytest.mark.parametrize("masked", [False, True])
def test_what_was_scaled_by_hand_is_not_scaled_again(check, geotiff, masked):
    data = geotiff(np.where(IS_BAD, 0, STORED), opening={"masked": masked}, nodata=0, **LANDSAT)
    red = (data * data.scale_factor + data.add_offset).assign_attrs(data.attrs)
    check(red, np.where(IS_BAD, np.nan, STORED * 2.75e-5 - 0.2))
    ndvi = ((0.6 - red) / (0.6 + red)).where(~IS_BAD).assign_attrs(data.attrs)
    check(ndvi, ndvi, "not applied")
    del ndvi.attrs["scale_factor"], ndvi.attrs["add_offset"]
    check(ndvi, ndvi)


def test_averages_of_packed_numbers_are_still_scaled(check):
    mean = cube(STORED).coarsen(x=2, y=2).mean().assign_attrs(scale_factor=1e-4)
    check(mean, 1e-4 * mean.values, "They were applied")


@pytest.mark.parametrize("fill", [-28672, 65535])
def test_a_fill_value_in_an_average_is_named(check, fill):
    mean = cube(np.where(IS_BAD, fill, STORED.astype(int))).coarsen(x=2, y=2).mean()
    check(mean.assign_attrs(_FillValue=fill), mean, f"toward its fill value {fill}")


@pytest.mark.parametrize("fill", [255, 9999, -9999, -np.inf])
def test_skewed_values_are_no_such_averages(check, fill):
    rain = np.exp((STORED - 12_000) / 220)
    check(cube(np.where(IS_BAD, fill, rain), _FillValue=fill), np.where(IS_BAD, np.nan, rain))


@pytest.mark.parametrize("dtype", [bool, "uint8", float])
def test_no_attribute_describes_a_comparison(check, dtype):
    attrs = {"nodata": 0, "scale_factor": 1e-4, "add_offset": -0.1, "valid_min": 1}
    check(cube(IS_WET.astype(dtype), **attrs), IS_WET)


@pytest.mark.parametrize(
    "derived",
    [
        cube(IS_WET).coarsen(x=2, y=2).mean(),
        cube(IS_WET).coarsen(x=2, y=2).sum(),
        cube(STORED // 100 - STORED[::-1] // 100),
    ],
    ids=["share", "count", "difference"],
)
def test_true_zeros_are_kept(check, derived):
    check(derived.assign_attrs(nodata=0), derived, "read as data")


def test_a_fill_value_of_zero_holds_for_stored_numbers(check):
    data = cube(np.where(IS_BAD, 0, STORED).astype("uint16"), nodata=0)
    check(data, np.where(IS_BAD, np.nan, STORED))


def test_a_fill_value_is_matched_in_single_precision(check):
    data = cube(np.where(IS_BAD, -9999.9, STORED).astype("float32"), _FillValue=-9999.9)
    expected = np.where(IS_BAD, np.nan, 0.5 * STORED + 1)
    check(data.assign_attrs(scale_factor=0.5, add_offset=1), expected)


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.array([0, 100], "uint8")},
        {"valid_min": np.uint8(0), "valid_max": np.uint8(100)},
        {"valid_max": 100},
        {"valid_range": "0, 100"},
        {"valid_range": np.array([0.0, 100.0])},
        {"valid_range": np.array([0.0, 10.0])},
    ],
    ids=["range", "both", "max", "text", "floats", "unpacked"],
)
def test_values_outside_the_valid_range_are_missing(check, netcdf, limits):
    data = cube(LAI, _FillValue=255, scale_factor=0.1, **limits)
    for read in data, netcdf(data), netcdf(data, mask_and_scale=False):
        check(read, TRUE_LAI)


def test_the_ends_of_the_valid_range_are_valid(check, netcdf):
    ends = np.array([STORED.min(), STORED.max()])
    for scale in np.float32(1e-4), np.float32(-0.3):
        data = cube(STORED, scale_factor=scale, add_offset=np.float32(7.1), valid_range=ends)
        check(netcdf(data), STORED * float(scale) + 7.1)


def test_codes_are_named_when_the_scale_of_the_range_is_lost(check, netcdf):
    data = netcdf(cube(LAI, scale_factor=0.1, valid_range=np.array([0, 100], "uint8")))
    cleared = data.where(~IS_WET).assign_attrs(data.attrs)
    check(cleared, cleared, "data <= 10.05")
    check(cleared.where(cleared <= 10.05), np.where(IS_WET, np.nan, TRUE_LAI))


def test_the_range_of_other_values_is_not_applied(check):
    anomalies = cube(STORED - STORED.mean(axis=0), valid_range=[0, 16_000])
    check(anomalies, anomalies, "read as data")


def test_unsigned(check, netcdf, geotiff):
    true = (STORED // 80).astype("uint8")
    signed = np.where(IS_BAD, RNG.choice([253, 255], true.shape), true).astype("uint8").view("int8")
    limits = {"_FillValue": np.int8(-1), "valid_range": np.array([0, -6], "int8")}
    data = cube(signed, _Unsigned="true", scale_factor=0.5, **limits)
    for read in data, netcdf(data), netcdf(data, mask_and_scale=False):
        check(read, np.where(IS_BAD, np.nan, 0.5 * true))
    check(cube((STORED - 12_000).view("uint16"), _Unsigned="false"), STORED - 12_000)
    masked = geotiff(true.view("int8"), opening={"masked": True})
    check(masked.assign_attrs(_Unsigned="true"), true)
    check(cube(true.view("int8") * 1.0, _Unsigned="true"), true.view("int8"), "_Unsigned")


@pytest.mark.parametrize("opening", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_scales_and_offsets_follow_their_bands(check, geotiff, opening):
    scales, offsets = np.repeat([1e-4, 2e-4], 12), np.repeat([0, -0.1], [10, 14])
    data = geotiff(STORED, opening=opening, scales=scales, offsets=offsets)
    expected = STORED * scales[:, None, None] + offsets[:, None, None]
    check(data, expected)
    check(data[:5:-1], expected[6:])
    dated = data.assign_coords(band=MONTHS)
    check(dated, expected, None if "mask_and_scale" in opening else "in the file's order")


def test_scales_of_bands_that_are_not_time(check):
    bands = xr.concat([cube(STORED), cube(STORED[::-1])], pd.Index([1, 2], name="band"))
    bands = bands.transpose("time", "y", "band", "x").assign_attrs(scales=(0.1, 0.01))
    check(bands, bands * xr.DataArray([0.1, 0.01], dims="band"))
    check(bands.sel(band=2), 0.01 * STORED[::-1])


def test_joined_files_do_not_get_the_first_ones_dates_or_offsets(check, geotiff):
    parts = [geotiff(STORED[x], NAMES[x], offsets=range(12)) for x in (slice(12), slice(12, 24))]
    joined = xr.concat(parts, "band")
    with pytest.raises(ValueError, match=r"several files.*assign_coords"):
        as_panel(joined)
    joined = joined.assign_coords(time=("band", MONTHS))
    with pytest.raises(ValueError, match="mask_and_scale"):
        as_panel(joined)
    del joined.attrs["offsets"]
    check(joined, STORED)
    with pytest.warns(DataWarning, match="start again"):
        as_panel(joined.drop_vars("time").rename(band="time"))


def test_the_pixel_size_of_xee_is_no_scale(check):
    def xee(values, **attrs):
        data = cube(values.astype("float32"), id="B4", crs="EPSG:32633", **attrs)
        data.encoding = {"source": "B4", "scale_factor": 30.0, "dtype": data.dtype}
        return data

    check(xee(STORED), STORED)
    check(xee(LAI, valid_range=[0, 100]), 10 * TRUE_LAI)
    filled = np.where(IS_BAD, -9999, STORED)
    with pytest.warns(DataWarning, match="-9999 looks like"):
        assert_array_equal(as_panel(xee(filled)).values, filled.reshape(24, -1))


def test_the_cure_for_a_fill_value_names_the_stored_number():
    data = cube(np.where(IS_BAD, -9999, STORED), scale_factor=1e-4)
    with pytest.warns(DataWarning, match=r"isclose\(data, -9999\)"):
        as_panel(data)


def test_a_large_lazy_array_is_judged_by_a_few_chunks():
    read = []
    data = cube(np.where(IS_WET, np.nan, STORED)).chunk(time=1, y=1)
    data.data = data.data.map_blocks(lambda x: read.append(1) or x, meta=np.empty((0, 0, 0)))
    open_source(data)
    assert not read
    assert open_source(data.assign_attrs(scale_factor=1e-4)).reader.packing.scale == 1e-4
    assert len(read) == 16


@pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
@pytest.mark.parametrize("lazy", [False, True])
def test_weights_are_decoded(lazy):
    weights = cube(LAI, scale_factor=0.1, add_offset=1, _FillValue=254, valid_max=100)
    weights = weights.chunk(x=1) if lazy else weights
    expected = np.nan_to_num(TRUE_LAI + 1)
    assert_allclose(as_panel(cube(STORED), weights=weights).weights.T, expected.reshape(24, -1).T)
    assert_allclose(open_source(cube(STORED).chunk(), weights=weights).weights, expected)
    clear = cube(~IS_BAD * 1.0, nodata=1, add_offset=5)
    assert_array_equal(as_panel(cube(STORED), weights=clear).weights, clear.values.reshape(24, -1))


def test_regressors_are_decoded():
    calendar, rain = Calendar.from_labels(MONTHS), cube(STORED, scale_factor=0.1)[:, 0, 0]
    both = xr.Dataset({"v": rain, "heat": rain.assign_attrs(add_offset=5)})
    assert_allclose(align_regressors(rain, calendar)["v"], 0.1 * STORED[:, 0, 0])
    assert_allclose(align_regressors(both, calendar), 0.1 * STORED[:, 0, :1] + [0, 5])
    with pytest.raises(ValueError, match="missing or infinite at 2020-04-01"):
        align_regressors(rain.assign_attrs(_FillValue=STORED[3, 0, 0]), calendar)


@pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
def test_corners_become_centres():
    def grid(shift):
        place = np.arange(4) + shift
        data = cube(STORED, transform=GRID, crs="epsg:32633", resolution=30)
        return data.assign_coords(x=GRID.c + 30 * place, y=GRID.f - 30 * place)

    def place(panel):
        found = panel.layout.unflatten(np.ones(panel.layout.size)).rio.transform()
        return found.a, found.e, found.c - GRID.c, found.f - GRID.f

    with pytest.warns(DataWarning, match="corners"):
        whole, part = as_panel(grid(0)), as_panel(grid(0)[:, 1:, 2:])
    assert place(whole) == place(as_panel(grid(0.5))) == (30, -30, 0, 0)
    assert place(part) == (30, -30, 60, -30)
    assert place(as_panel(grid(0.5).coarsen(x=2, y=2).mean())) == (60, -60, 0, 0)
    assert whole.layout.select({"x": GRID.c + 60, "y": GRID.f - 30}) == [6]
    with pytest.warns(DataWarning, match="half an original pixel"):
        as_panel(grid(0).coarsen(x=2, y=2).mean().assign_attrs(transform=GRID, spec="RasterSpec"))


def test_units_of_each_band_become_the_units(geotiff):
    assert as_panel(geotiff(STORED, units=["K"] * 24)).layout.units == "K"


@pytest.mark.parametrize(
    "pattern",
    [
        "LC08_198011_%Y%m%d_NDVI",
        "1_LE07_201012_%Y%m%d_B4",
        "LC08_L2SP_200105_%Y%m%d_20240912_02_T1_SR_B4",
        "LC8198011%Y%jLGN00",
        "NDVI_198011_%Y_%m_%d",
        "LC08_198011_%Y%m",
        "HLS.L30.T33UUP.%Y%jT000000.v2.0",
        "MOD13Q1.A%Y%j.h18v04.061.2024246123456",
        "MOD13Q1.061__250m_16_days_NDVI_doy%Y%j_aid0001",
        "S2A_MSIL2A_%Y%m%dT000000_N0500_R108_T32UNE_20240101T101010",
        "S2A_OPER_PRD_MSIL1C_PDMC_20240607T050846_R051_V%Y%m%dT000000",
        "ndvi_%Y%m%d_20240101T101010",
    ],
)
def test_product_names_give_the_date_of_acquisition(pattern):
    data = xr.DataArray(STORED, dims=("band", "y", "x"))
    panel = as_panel(data.assign_attrs(long_name=tuple(MONTHS.strftime(pattern))))
    assert list(panel.calendar.labels) == list(MONTHS)


def test_scenes_of_one_pass_are_one_date():
    names = [f"LC08_1980{row}_{date:%Y%m%d}_B4" for date in MONTHS[:12] for row in (11, 12)]
    panel = as_panel(xr.DataArray(STORED, dims=("band", "y", "x"), attrs={"long_name": names}))
    assert_allclose(panel.values, STORED.reshape(12, 2, 16).mean(axis=1))
