"""Segments, the values around a change, and recovery times, against a known truth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from tests.fits import unshared

DATES = pd.date_range("2005-04-01", periods=180, freq="MS")
YEARS = (np.arange(180) + 3) / 12
SINCE = (np.arange(180) - 60) / 12
AFTER = SINCE >= 0
SEASON = np.cos(2 * np.pi * (YEARS - 0.55))
PATHS = {
    "calm": 0.01 * SINCE,
    "cleared": -0.3 * AFTER,
    "burnt": -0.3 * AFTER * 0.5**SINCE,
    "thinned": -0.3 * (SINCE / 3).clip(0, 1),
    "cropped": AFTER * (0.2 * np.cos(2 * np.pi * (YEARS - 0.2)) - 0.1 * SEASON),
}


@pytest.fixture(scope="module")
def idata():
    rng = np.random.default_rng(0)
    paths = {f"{key} {i}": x for key, x in PATHS.items() for i in range(8 + 24 * (key == "calm"))}
    table = pd.DataFrame(paths, DATES).add(0.6 + 0.1 * SEASON, axis=0)
    return unshared(table + 0.02 * rng.normal(size=table.shape))


def of(idata, name):
    table = cg.segments(idata)
    return table[table["series"].str.startswith(name)]


def test_segments_tile_the_record(idata):
    for _, rows in cg.segments(idata).groupby("series"):
        assert (rows["start"].iloc[0], rows["end"].iloc[-1]) == (DATES[0], DATES[-1])
        assert (
            DATES.get_indexer(rows["start"][1:]) == DATES.get_indexer(rows["end"][:-1]) + 1
        ).all()


def test_a_calm_series_is_one_segment_with_its_line_and_season(idata):
    rows = of(idata, "calm")
    assert len(rows) == 32 and rows["kind"].isna().all()
    assert_allclose(rows["slope"], 0.01, atol=0.002)
    assert_allclose(rows["level"], 0.6 + PATHS["calm"].mean(), atol=0.006)
    assert_allclose(rows["amplitude"], 0.1, atol=0.01)
    assert_allclose(rows["phase"], 0.55, atol=0.015)


def test_a_clearing_has_its_values_before_and_after_and_does_not_recover(idata):
    rows = of(idata, "cleared").dropna(subset="kind")
    assert (rows["start"] == DATES[60]).all() and len(rows) == 8
    assert_allclose(rows[["before", "after"]], [[0.6, 0.3]] * 8, atol=0.02)
    assert (rows["recovery_50_lower"] > 5).all()


def test_a_half_life_of_a_year_comes_out_within_a_fifth(idata):
    rows = of(idata, "burnt").dropna(subset="kind")
    assert len(rows) == 8
    assert_allclose(of(idata, "burnt")["slope"], [0, 0.075, 0] * 8, atol=0.02)
    for key, truth in ("recovery_50", 1.0), ("recovery_90", np.log2(10)):
        assert_allclose(rows[key], truth, rtol=0.2)
        assert (rows[f"{key}_lower"] < truth).all() and (truth < rows[f"{key}_upper"]).all()
        assert (rows[f"{key}_upper"] < 2.5 * rows[f"{key}_lower"]).all()


def test_a_gradual_change_is_a_segment_of_its_own(idata):
    rows = of(idata, "thinned")
    assert_allclose(rows["slope"], [0, -0.1, 0] * 8, atol=0.025)


def test_a_new_season_shows_in_amplitude_and_phase(idata):
    rows = of(idata, "cropped")
    assert_allclose(rows[["amplitude", "phase"]], [[0.1, 0.55], [0.2, 0.2]] * 8, atol=0.025)


def test_a_choice_of_series_gives_their_rows(idata):
    chosen = cg.segments(idata, ["burnt 3", "calm 1"])
    whole = cg.segments(idata).query("series in ['burnt 3', 'calm 1']").reset_index(drop=True)
    pd.testing.assert_frame_equal(chosen, whole)
    ax = cg.plot_series(idata, "burnt 3", segments=True).axes[0]
    (line,) = (x for x in ax.lines if x.get_label() == "segments")
    assert_allclose(line.get_ydata(), chosen[["start_value", "end_value"]].iloc[1])


def test_bands_and_undated_lazy_data():
    y = np.random.default_rng(0).normal(size=(60, 2, 3, 4))
    y[30:, :, 1, 2] += [10, -20]
    cube = xr.DataArray(y, {"band": ["red", "nir"]}, ("time", "band", "y", "x"))
    idata = unshared(cube.chunk(y=2))
    both, nir = cg.segments(idata), cg.segments(idata, {"y": 1, "x": 2}, band="nir")
    assert len(both) == 26 and both.attrs["time_unit"] == "step"
    assert nir[["series", "y", "x", "start"]].values.tolist() == [[6, 1, 2, 0], [6, 1, 2, 30]]
    assert_allclose(nir["level"], [0, -20], atol=0.7)
