"""Ordinary series give the default model no false events, and their true ones are found."""

import numpy as np
import pytensor
import pytest
import xarray as xr
from scipy import signal
from statsmodels.datasets import macrodata

import pymc_cgssm as cg
from pymc_cgssm.data import DataWarning
from pymc_cgssm.events.factors import CHANGES
from pymc_cgssm.model.graphs import INTERPRETED
from tests.fits import QUIET
from tests.patterns.test_spikes import scene as cloud_scene

T = np.arange(300)
Z = np.random.default_rng(0).normal(size=len(T))


def events_of(data, **options):
    idata = cg.fit(data, draws=200, tune=100, chains=1, random_seed=0, **QUIET, **options)
    return cg.find_breaks(idata, kinds=CHANGES), idata["posterior"].attrs["cgssm_choices"]


def assert_only(events, kind, date, within, size):
    assert events["kind"].tolist() == [kind]
    assert abs(events["time"][0] - date) <= within
    assert events["size_lower"][0] < size < events["size_upper"][0]


def test_a_variance_break_has_its_date_and_size():
    y = Z * np.where(T < 150, 1, 4)
    assert_only(events_of(y)[0], "variance", 150, 5, y[150:].std() - y[:150].std())


def test_a_variance_break_in_an_autocorrelated_series_is_no_run_of_steps():
    events, _ = events_of(signal.lfilter([1], [1, -0.6], Z * np.where(T < 150, 1, 4)))
    assert events["kind"].tolist() == ["variance"] and abs(events["time"][0] - 150) <= 10


def test_gdp_growth_calms_down_around_1984():
    table = macrodata.load_pandas().data
    events, _ = events_of(400 * np.diff(np.log(table["realgdp"])))
    (fall,) = events[(events["kind"] == "variance") & (events["size"] < 0)]["time"]
    assert abs(table["year"][fall + 1] - 1984) <= 2


def test_noise_that_follows_the_season_is_no_event():
    events, said = events_of(Z * np.exp(np.sin(2 * np.pi * T / 50)), period=50)
    assert events.empty and "noise may change" in said


def test_a_random_walk_has_only_its_true_step():
    assert_only(events_of(Z.cumsum() + 10 * (T >= 200))[0], "level", 200, 0, 10 + Z[200])


@pytest.mark.parametrize("shares", [(0.1, 0.7), (0.5, 0.05)])
def test_zeros_and_ones(shares):
    y = 1.0 * (np.random.default_rng(0).random(len(T)) < np.where(T < 150, *shares))
    events, said = events_of(y)
    assert_only(events, "level", 150, 10, y[150:].mean() - y[:150].mean())
    assert "treated as noise" in said


def test_a_chance_run_of_zeros_beside_a_step_is_no_event():
    y = 1.0 * (np.random.default_rng(15).random(200) < np.where(T[:200] < 100, 0.5, 0.95))
    assert not y[88:95].any()
    assert_only(events_of(y)[0], "level", 100, 6, y[95:].mean() - y[:95].mean())


def test_a_stuck_sensor_is_named_and_its_healthy_part_is_calm():
    with pytest.warns(DataWarning, match="seems stuck: 199 values from 101 to 299"):
        assert events_of(Z[T.clip(max=100)])[0].empty


@pytest.mark.parametrize("series", [1, 12])
def test_a_growing_swing_is_told_to_take_logarithms(series):
    noise = 0.02 * np.random.default_rng(0).normal(size=(series, len(T)))
    y = np.exp(0.006 * T + 0.2 * np.sin(2 * np.pi * T / 12) + noise).T
    with pytest.warns(DataWarning, match="logarithms"):
        cg.build_model(y, period=12)


def test_priors_turn_the_changing_noise_on_and_off():
    y = Z * np.where(T < 150, 1, 4)
    assert "y_volatility" not in cg.build_model(Z).named_vars
    assert "y_volatility" in cg.build_model(Z, priors={"variance_rate": 0.01}).named_vars
    steady = cg.build_model(y, priors={"variance_rate": 0, "volatility": 0})
    assert "y_volatility" not in steady.named_vars


def noisier_scene():
    rng, t = np.random.default_rng(0), T[:100, None, None]
    y = rng.normal(size=(100, 1, 1)) + rng.normal(size=(100, 12, 12)) * np.where(t < 40, 1, 2.5)
    return xr.DataArray(y, dims=("time", "y", "x"))


@pytest.mark.parametrize("chunks", [None, {"y": 6}])
def test_a_scene_whose_sensor_gets_noisier(chunks):
    scene = noisier_scene()
    events, _ = events_of(scene.chunk(chunks) if chunks else scene)
    assert events[["time", "kind"]].to_numpy().tolist() == [[40, "variance"]]
    assert events["size"][0] == pytest.approx(1.5, abs=0.1)


@pytest.mark.parametrize(
    ("side", "chunks"),
    [(24, None), (24, {"y": 12}), pytest.param(52, {"y": 26}, marks=pytest.mark.study)],
)
def test_a_short_noisy_stretch_makes_no_factors(side, chunks):
    rng, t = np.random.default_rng(0), T[:150, None, None]
    y = rng.normal(size=(150, 1, 1)) + rng.normal(size=(150, side, side)) * np.where(t < 120, 1, 2)
    scene = xr.DataArray(y, dims=("time", "y", "x"))
    assert len(cg.build_model(scene.chunk(chunks) if chunks else scene).coords["factor"]) == 1


def test_reduced_data_have_the_logp_of_the_whole_scene():
    path = np.random.default_rng(0).normal(0, 0.3, (100, 1, 2))
    whole, reduced = (
        model.compile_logp(model.observed_RVs, mode=INTERPRETED)(
            model.initial_point() | {"y_volatility": path}
        )
        for scene in (noisier_scene(), noisier_scene().chunk(y=6))
        for model in [cg.build_model(scene, noise="fixed")]
    )
    assert reduced == pytest.approx(whole, rel=1e-7)


def test_unmasked_clouds_stay_out_of_the_fitted_values():
    y, cloudy = cloud_scene()
    short = {"draws": 100, "tune": 50, "chains": 1, "random_seed": 0}
    clear, spoilt = (cg.fit(x, **short, **QUIET) for x in (y, y - 10 * cloudy))
    difference = cg.predict(spoilt)["mean"] - cg.predict(clear)["mean"]
    assert np.sqrt(np.mean(difference.values[cloudy] ** 2)) < 1  # the noise, beside clouds of 10


@pytest.mark.study
def test_a_change_of_variance_in_single_precision():
    y = np.random.default_rng(0).normal(size=200) * np.where(np.arange(200) >= 100, 5, 1)
    with pytensor.config.change_flags(floatX="float32"):
        idata = cg.fit(y, draws=80, tune=80, chains=1, random_seed=0, progressbar=False)
    events = cg.find_breaks(idata)
    assert events["kind"].tolist() == ["variance"] and abs(events["time"][0] - 100) <= 2
