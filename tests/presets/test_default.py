"""What the default model chooses from the data, and what it then finds."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from statsmodels.datasets import macrodata

import pymc_cgssm as cg
from pymc_cgssm.data import as_panel
from pymc_cgssm.data.simulate import simulate_flood, simulate_scene
from pymc_cgssm.sampling import resources
from tests.fits import QUIET
from tests.presets.steps import estimated

T = np.arange(240)
MONTHS = pd.date_range("2000", periods=len(T), freq="MS")


def noise(seed=0, memory=0.0):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=len(T)))


def choices(data, period="auto"):
    estimate = estimated(as_panel(data), period=period)
    return estimate.reduction, estimate.scales


def quick_fit(data, **options):
    return cg.fit(data, draws=150, tune=150, chains=1, random_seed=0, **QUIET, **options)


@pytest.mark.parametrize(
    ("y", "season"),
    [
        (pd.Series(3 * np.sin(2 * np.pi * T / 12) + noise(), MONTHS), {12: 1}),
        (pd.Series(3 * np.sin(6 * np.pi * T / 12) + noise(), MONTHS), {12: 3}),
        (pd.Series(noise(memory=0.7), MONTHS), {}),
        (3 * np.sin(2 * np.pi * T / 7) + noise(), {7: 1}),
        (noise().cumsum(), {}),
    ],
    ids=["annual", "third harmonic", "no season", "hidden period", "random walk"],
)
def test_season(y, season):
    assert choices(y)[1].season == season


@pytest.mark.parametrize("changes", [False, True])
def test_seasonal_breaks_are_offered_only_on_evidence(changes):
    y = np.where(changes & (T > 130), 0.5, 4) * np.sin(2 * np.pi * T / 12) + noise()
    assert choices(pd.Series(y, MONTHS))[1].changing == ({"seasonal"} if changes else set())


@pytest.mark.parametrize("k", [1, 3])
def test_factors_are_counted_from_the_noise_floor(k):
    rng = np.random.default_rng(1)
    paths = np.column_stack([noise(i, 0.9) * 0.3**i for i in range(k)])
    y = paths @ rng.normal(size=(k, 300)) + rng.normal(size=(len(T), 300))
    assert choices(y)[0].loadings.shape[1] == k


def test_units_change_nothing():
    y = simulate_scene((6, 6), 92, size=3)["ndvi"].values.reshape(92, -1)
    units = 1e6 ** np.linspace(-1, 1, 36)
    (one, scales), (other, rescaled) = choices(y, 23), choices((y + 50) * units, 23)
    np.testing.assert_allclose(abs(other.loadings) / units[:, None], abs(one.loadings), atol=1e-7)
    np.testing.assert_allclose(rescaled.step, scales.step, rtol=1e-5)


def test_a_flood_gets_a_pattern_that_is_zero_on_dry_land():
    scene = simulate_flood((20, 20))
    loadings, change = choices(scene["ndvi"])[0].loadings, scene["change"].values.ravel()
    cosines = loadings.T @ change / np.linalg.norm(loadings, axis=0) / np.linalg.norm(change)
    assert abs(cosines).max() > 0.98  # made orthogonal to the weather it would be 0.88


def sensors(seed):
    """Forty sensors with a season, weather and noise of sd 1. The first jumps by 7 at date 130."""
    rng = np.random.default_rng(seed)
    shared = np.column_stack([7 * np.sin(2 * np.pi * T / 12), 0.75 * noise(seed + 100, 0.8)])
    y = shared @ rng.uniform(0.5, 1.5, (2, 40)) + rng.normal(size=(len(T), 40))
    y[130:, 0] += 7
    return pd.DataFrame(y, MONTHS)


@pytest.mark.parametrize("seed", range(3))
def test_a_series_that_steps_alone_keeps_its_noise_and_gets_no_factor(seed):
    reduction = choices(sensors(seed))[0]
    fitted = cg.predict(quick_fit(sensors(seed))).isel(series=0)
    assert 0.5 < (fitted["upper"] - fitted["lower"]).mean() / (2 * 1.96) < 2
    # Each of the others has a standard error of 0.046, and so their median one of 0.01.
    assert np.median(reduction.noise[1:]) == pytest.approx(1, abs=0.03)
    loadings = reduction.loadings / np.linalg.norm(reduction.loadings, axis=0)
    assert abs(loadings[0]).max() < 0.5


def test_a_step_in_one_sensor_is_found_and_mapped():
    idata = quick_fit(sensors(0))
    assert cg.find_breaks(idata)["time"].tolist() == [MONTHS[130]]
    first, *others = cg.change_map(idata, MONTHS[130])["size"].values
    assert first == pytest.approx(7, abs=1) and np.abs(others).max() < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_series_starts_where_drift_explains_it(seed):
    """Started from the prior's drift, US unemployment is first cut into some 15 breaks."""
    unemployment = macrodata.load_pandas().data["unemp"]
    idata = cg.fit(unemployment, draws=30, tune=30, chains=2, random_seed=seed, **QUIET)
    assert idata["posterior"]["drift"].min() > 0.03  # long chains stay between 0.07 and 0.2


def test_passing_events_are_no_breaks():
    y = noise(2) + 6.0 * (T >= 150) + 15.0 * np.isin(T, [0, 40, 41, 200, 239])
    y[90:] -= 12 * 0.6 ** T[:-90]
    events = cg.find_breaks(quick_fit(y))
    assert events[["time", "kind"]].to_numpy().tolist() == [[150, "level"]]
    assert events["size_lower"][0] < 6 < events["size_upper"][0]


@pytest.mark.parametrize("end", [15, 30, 60])
def test_a_steep_start_is_no_break(end):
    events = cg.find_breaks(quick_fit(np.minimum(T, end) / end + 0.02 * noise()))
    assert events["kind"].tolist() == ["slope"]
    assert events["time"][0] == pytest.approx(end, abs=2)


def test_flat_stretches_collapse_no_variance():
    idata = quick_fit(np.where(T < 100, 2.0, 5.0))
    events = cg.find_breaks(idata)
    assert events["time"].tolist() == [100]
    assert events["size"][0] == pytest.approx(3, rel=0.01)
    assert not idata["sample_stats"]["diverging"].any()


def test_a_dated_rate_rules_out_a_window():
    y = pd.Series(noise(3) + 8.0 * (T >= 60) + 8.0 * (T >= 180), MONTHS)
    rate = pd.Series(np.where(T < 120, 0, 0.01), MONTHS)[::-1]
    level = cg.break_probability(quick_fit(y, priors={"level_rate": rate})).sel(kind="level")
    assert level[:120].sum() == 0
    assert level[175:185].sum() > 0.9


def test_an_unknown_prior_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match=r"unknown priors \['dampng'\].*'damping'"):
        cg.build_model(noise(), priors={"dampng": 0.5})


def test_a_fit_too_large_for_memory_is_refused_before_it_starts(monkeypatch):
    assert 1e8 < resources.usable_memory() < np.inf
    monkeypatch.setattr(resources, "usable_memory", lambda: 2e9)
    # A draw holds 240 x 4 states as float32, 240 regimes as int8, 9 parameters and 4 rates.
    with pytest.raises(MemoryError, match=r"about 16\.9 GB.*are 2 GB.*fewer `draws`"):
        cg.fit(noise(), draws=10**6, chains=2)
