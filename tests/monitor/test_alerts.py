"""What a monitor finds, and how seldom it is wrong."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.monitor.scene import _gain
from tests.banded import CLEARING, YEAR, banded, with_steps
from tests.fits import unshared
from tests.scenes import weathered

HISTORY, NEVER = 5 * YEAR, 999


def first_alerts(data, dates, history=HISTORY, **given):
    """Each pixel's first alert, with its delay and the error of its onset, in dates."""
    alerts = cg.Monitor(unshared(data[:history]), **given).update(data[history:])
    index = data.indexes["time"] if hasattr(data, "indexes") else pd.RangeIndex(len(data))
    first = alerts.drop_duplicates("series")
    true = dates[first["series"]]
    return first.assign(
        delay=index.get_indexer(first["confirmed"]) - true,
        error=index.get_indexer(first["time"]) - true,
    )


@pytest.mark.parametrize("seed", [21, 22])
def test_clearings_are_found_dated_and_sized_after_a_calm_history(seed):
    rng, scene = np.random.default_rng(seed), banded(seed, (150,), 7, varies=0)
    dates = np.where(rng.random(150) < 0.3, rng.integers(HISTORY + 2, 145, 150), NEVER)
    data = with_steps(scene, dates, np.tile(6 * CLEARING, (150, 1)))
    found = first_alerts(data, dates, band="swir1", direction="rise")
    assert (found["delay"] >= 0).sum() >= 0.95 * (dates < NEVER).sum() and (
        found["delay"] < 0
    ).sum() <= 1
    assert found["delay"].median() <= 2 and (abs(found["error"]) <= 1).mean() > 0.85
    assert abs(found["size"].median() - 6) < 0.6 and found["probability"].min() > 0.9
    assert len(first_alerts(data, dates, band="nir", direction="rise")) <= 1


def false_rate(seed, shape, rate, varies=0):
    """Alerts per series and year, in five calm years of a scene with bands or a network without."""
    scene = banded(seed, shape, 10, clouds=0.1, varies=varies)
    scene = scene if len(shape) > 1 else scene.sel(band="nir", drop=True)
    monitor = cg.Monitor(unshared(scene[:HISTORY]), false_alerts=rate)
    alerts = monitor.update(scene[HISTORY:]).drop_duplicates(
        ["confirmed", *scene.dims[2:]] if len(shape) > 1 else None
    )
    return len(alerts) / np.prod(shape) / 5


@pytest.mark.parametrize("rate", [0.001, 0.05])
@pytest.mark.parametrize("shape", [(24, 24), (500,)], ids=["scene", "network"])
def test_false_alerts_stay_within_twice_their_rate(shape, rate):
    assert false_rate(23, shape, rate) <= 2 * rate


@pytest.mark.study
@pytest.mark.parametrize("rate", [0.001, 0.01])
@pytest.mark.parametrize("shape", [(32, 32), (1000,)], ids=["scene", "network"])
def test_the_rate_holds_over_many_seeds(shape, rate):
    """With `-s` it prints the table of accuracy.md. Seasons that vary lie outside the model."""
    steady, varying = (
        np.mean([false_rate(seed, shape, rate, varies) for seed in range(50, 54)])
        for varies in (0, 0.25)
    )
    print(f"{shape} at {rate}: {steady:.4f}, and {varying:.4f} with seasons that vary")
    assert steady <= 2 * rate


def test_a_higher_rate_gives_earlier_alerts():
    y = np.random.default_rng(0).normal(size=(200, 60))
    y[150:, :20] += 2
    dates = np.where(np.arange(60) < 20, 150, NEVER)
    slow, quick = (first_alerts(y, dates, false_alerts=x)["delay"] for x in (1e-6, 0.01))
    assert 0 < quick.median() < slow.median() - 2


def test_a_series_is_followed_on_from_its_new_level():
    y = np.random.default_rng(1).normal(size=220)
    y[130:] += 9
    y[180:] -= 20
    alerts = cg.Monitor(unshared(y[:100])).update(y[100:])
    assert alerts["time"].tolist() == [130, 180]
    np.testing.assert_allclose(alerts["size"], [9, -20], atol=2)
    assert cg.Monitor(unshared(y[:100]), direction="drop").update(y[100:])["time"].tolist() == [180]


@pytest.mark.parametrize("share", [0.8, 1.0])
def test_a_change_that_most_series_share_is_an_alert_and_no_weather(share):
    y, dates = weathered(170, 100, seed=2), np.where(np.arange(100) < 100 * share, 140, NEVER)
    found = first_alerts(y - 7 * (np.arange(170)[:, None] >= dates), dates)
    assert (abs(found["error"]) <= 1).sum() >= 90 * share and (found["delay"] < 0).sum() <= 2


def test_the_weather_is_cancelled():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(170, 40)) + 10 * rng.normal(size=(170, 1))
    y[140:, 7] += 5
    found = first_alerts(y, np.where(np.arange(40) == 7, 140, NEVER))
    assert found["series"].tolist() == [7] and found["delay"].item() <= 5


def after_a_short_history(seed, history, size):
    """The first alerts of 300 series under strong weather, all of which step 15 dates on."""
    rng, n = np.random.default_rng(seed), history + 30
    y = 2 * rng.normal(size=(n, 1)) * rng.uniform(0.5, 1.5, 300) + rng.normal(size=(n, 300))
    y[history + 15 :] += size
    return first_alerts(y, np.full(300, history + 15), history)


def test_the_weathers_chance_trend_in_a_short_history_is_no_shared_change():
    assert max(len(after_a_short_history(seed, 20, 0)) for seed in range(12)) < 30


def test_a_shared_change_is_found_after_a_short_history():
    assert all((after_a_short_history(seed, 40, 6)["delay"] >= 0).mean() > 0.95 for seed in (0, 1))


def test_loadings_learn_as_least_squares_does_from_weather_beyond_the_historys():
    rng = np.random.default_rng(0)
    weather = rng.normal(size=(75, 1)) * np.where(np.arange(75) < 60, 2, 8)[:, None]
    y = weather * rng.uniform(0.5, 1.5, 100) + rng.normal(size=(75, 100))
    monitor = cg.Monitor(unshared(y[:60]))
    monitor.update(y[60:])
    ratio = monitor._setup.gain[-1] / _gain(monitor._history.scene.scores, monitor._setup)[-1]
    assert ratio == pytest.approx((weather**2).mean() / weather[:60].var(), rel=0.2)


def test_neighbours_confirm_a_faint_patch_sooner():
    y, dates = np.random.default_rng(4).normal(size=(170, 24, 24)), np.full((24, 24), NEVER)
    y[130:, 4:10, 4:10] -= 1.5
    dates[4:10, 4:10] = 130
    pooled, alone = (first_alerts(x, dates.ravel()) for x in (y, y.reshape(170, -1)))
    assert (pooled["delay"] >= 0).sum() >= 32 and (pooled["delay"] < 0).sum() <= 3
    assert pooled["delay"].median() <= alone["delay"].median() - 2


def test_a_trend_a_recovery_and_a_regressor_go_on_without_alerts():
    rng, t = np.random.default_rng(5), np.arange(260.0)[:, None]
    x = pd.DataFrame({"rain": 5 + 3 * rng.normal(size=260)})
    y = rng.normal(size=(260, 3)) + 4 * x.to_numpy() + 1e6
    y += np.hstack([0.3 * t, -30 * (t >= 130) * 0.5 ** ((t - 130) / 24), 0.5 * (t - 80).clip(0)])
    monitor = cg.Monitor(unshared(y[:160], regressors=x[:160]))
    assert monitor.update(y[160:], regressors=x).empty


def test_the_map_shows_a_suspicion_and_then_the_alert():
    scene = banded(24, (6, 7), 6, clouds=0, missing=0, varies=0).sel(band="swir1", drop=True)
    scene[120:, 2, 3] += 4
    scene[:, 0, 0] = np.nan
    monitor, suspicions = cg.Monitor(unshared(scene[:HISTORY])), []
    for image in scene[HISTORY:]:
        if len(alerts := monitor.update(image)):
            break
        pixel = monitor.map().isel(y=2, x=3)
        suspicions.append(float(pixel["suspicion"]))
        assert pixel["alerts"] == 0 and pixel["confirmed"].isnull()
    assert suspicions[0] < 0.01 and suspicions[-1] > 0.1
    monitor.update(scene.sel(time=slice(image["time"], None)))
    found = monitor.map()
    assert found["alerts"].sum() == 1 and found.isel(y=0, x=0).to_dataarray().isnull().all()
    pixel = xr.decode_cf(found).isel(y=2, x=3)
    for key, column in ("date", "time"), ("confirmed",) * 2, ("size",) * 2, ("probability",) * 2:
        assert pixel[key].values == alerts[column].to_numpy()[0]


def test_it_learns_the_rate_and_the_size_of_its_alerts():
    rng = np.random.default_rng(6)
    y, dates = rng.normal(size=(200, 200)), rng.integers(110, 190, 200)
    monitor = cg.Monitor(unshared(y[:100]))
    before = monitor._history.learned
    monitor.update((y - 8 * (np.arange(200)[:, None] >= dates))[100:])
    after, setup = monitor._history.learned, monitor._setup
    assert after.hazard(setup) > 10 * before.hazard(setup)
    is_alike = np.isin(after.classes().mean[:, 0], [-4, -8])
    assert after.classes().share[is_alike].sum() > 2 * before.classes().share[is_alike].sum()


def test_counts_are_watched_as_rates():
    rng = np.random.default_rng(7)
    people = rng.integers(2000, 8000, (150, 4))
    cases = rng.poisson(
        people * np.where((np.arange(150) >= 125)[:, None] * [0, 0, 1, 0], 0.02, 0.01)
    )
    monitor = cg.Monitor(unshared(cases[:100], family="poisson", exposure=people[:100]))
    for message, given in {"`exposure`": {}, "fractional": {"exposure": people[100:]}}.items():
        with pytest.raises(ValueError, match=message):
            monitor.update(cases[100:] + 0.5, **given)
    alerts = monitor.update(cases[100:], exposure=people[100:])
    assert alerts[["series", "time"]].values.tolist() == [[2, 125]]
    assert alerts["size"].item() == pytest.approx(0.01, abs=0.004)
