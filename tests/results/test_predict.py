import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.saved import equation
from tests.models import some_regime
from tests.oracle import CYCLE, IRREGULAR, LEVEL, punch_holes, random_dense
from tests.results.made import dense_fit, fit_of, level_states


def dense_moments(dense, y, regime):
    """The mean and sd of a new observation of every cell."""
    mean, covariance = dense.posterior(y, regime)
    H = np.kron(np.eye(len(y)), dense.design)
    variance = np.einsum("ij,jk,ik->i", H, covariance, H).reshape(y.shape)
    return (H @ mean).reshape(y.shape), np.sqrt(variance + dense.noise**2)


@pytest.fixture
def case(rng):
    dense = random_dense(rng, times=np.array([0.0, 1, 2, 4, 5, 6, 7, 8]))
    regime = some_regime(rng, 8, 2, 5)
    return dense, punch_holes(dense.simulate(regime, rng), rng), regime


def test_components_match_the_dense_posterior(case, rng):
    dense, y, regime = case
    found = cg.components(dense_fit(*case, 4000, rng), interval=0.9)
    mean, covariance = dense.posterior(y, regime)
    mean, sd = mean.reshape(8, 2, 5), np.sqrt(np.diag(covariance)).reshape(8, 2, 5)
    error = np.sqrt(0.05 * 0.95 / 4000) / stats.norm.pdf(1.645)
    for key, state in {"trend": LEVEL, "cycle": CYCLE, "irregular": IRREGULAR}.items():
        np.testing.assert_allclose(found[key], mean[..., state], atol=1e-9)
        z = (found[f"{key}_upper"] - mean[..., state]) / sd[..., state]
        assert np.abs(z - 1.645).max() < 4 * error
    np.testing.assert_allclose(found["total"], found["trend"] + found["cycle"] + found["irregular"])
    assert "seasonal" not in found


def test_predict_matches_the_dense_posterior(case, rng):
    dense = case[0]
    idata, (mean, sd) = dense_fit(*case, 4000, rng), dense_moments(*case)
    found = cg.predict(idata)
    np.testing.assert_allclose(found["mean"], mean, atol=1e-9)
    np.testing.assert_allclose(found["sd"], sd, rtol=1e-9)
    np.testing.assert_allclose(found["lower"], stats.norm.ppf(0.025, mean, sd), atol=1e-8)
    signal = cg.predict(idata, [2, 0], noise=False)
    np.testing.assert_allclose(signal["sd"] ** 2, (sd**2 - dense.noise**2)[:, [2, 0]], rtol=1e-8)


def test_forecast_without_events_matches_the_dense_posterior(case, rng):
    dense, y, regime = case
    found = cg.forecast(dense_fit(*case, 4000, rng, break_rate=0.0), 3, paths=40_000)
    longer = replace(dense, times=np.append(dense.times, [9, 10, 11]))
    padded = np.pad(y, ((0, 3), (0, 0)), constant_values=np.nan), np.pad(regime, ((0, 3), (0, 0)))
    mean, sd = (x[-3:] for x in dense_moments(longer, *padded))
    assert found["time"].values.tolist() == [9, 10, 11]
    np.testing.assert_allclose(found["mean"], mean, atol=1e-9)
    np.testing.assert_allclose(found["sd"], sd, rtol=4 / np.sqrt(2 * 20_000))
    error = np.sqrt(0.025 * 0.975 / 4000) / stats.norm.pdf(1.96)
    assert np.abs((found["upper"] - mean) / sd - 1.96).max() < 4 * error


def still_fit(k=1, **changes):
    """Levels that are known to be 0, and may jump by 10."""
    settings = {"loadings": np.eye(k), "noise": 1.0, "observed": np.zeros((5, k))} | changes
    with pm.Model() as model:
        cg.DynamicFactor("y", cg.Trend([10.0]), **settings)
    return fit_of(model, **level_states(np.zeros((2, 5, k))))


@pytest.mark.parametrize(
    ("settings", "rate"),
    [
        ({"break_rate": 0.02}, 0.02),
        ({"break_rate": [0.9, 0.0, 0.0, 0.04, 0.04]}, 0.02),
        ({"break_rate": 0.04, "k": 2, "simultaneous": False}, 0.02),
    ],
)
def test_forecast_intervals_are_those_of_the_mixture(settings, rate):
    found = cg.forecast(still_fit(**settings), 4, 0, interval=0.9, paths=100_000)
    found = found.isel(time=-1, series=0)
    weights, sds = stats.binom.pmf(np.arange(5), 4, rate), np.sqrt(1 + 100 * np.arange(5))
    upper = optimize.brentq(lambda x: weights @ stats.norm.sf(x / sds) - 0.05, 0, 50)
    error = np.sqrt(0.05 * 0.95 / 50_000) / (weights @ stats.norm.pdf(upper, 0, sds))
    assert found["upper"] == pytest.approx(upper, abs=4 * error)
    assert 1.645 * found["sd"] > upper + 10 * error


def test_a_gap_that_may_hide_a_break_gets_the_mixture_interval():
    jumps = np.zeros((1000, 4, 1))
    jumps[:500, 1], jumps[500:, 2] = 20.0, 20.0
    with pm.Model() as model:
        y = np.array([0, np.nan, 20, 20])
        cg.DynamicFactor("y", cg.Trend([9]), loadings=[[1]], noise=1, break_rate=0.1, observed=y)
    found = cg.predict(fit_of(model, **level_states(jumps))).isel(series=0)
    error = np.sqrt(0.025 * 0.975 / 2000) / (stats.norm.pdf(1.645) / 2)
    np.testing.assert_allclose(found["upper"], [1.96, 21.645, 21.96, 21.96], atol=4 * error)


@pytest.mark.parametrize("summarised", [False, True])
def test_random_loadings_offset_and_noise_stay_with_their_draws(summarised, rng, monkeypatch):
    with pm.Model(coords={"series": range(5), "factor": range(2)}) as model:
        cg.DynamicFactor(
            "y",
            cg.Trend([1.0]),
            loadings=pm.Normal("L", dims=("series", "factor")),
            offset=pm.Normal("c"),
            noise=pm.HalfNormal("s", dims="series"),
            break_rate=0.0,
            observed=np.zeros((3, 5)),
        )
    jumps, L, c = rng.normal(size=(40, 3, 2)), rng.normal(size=(40, 5, 2)), rng.normal(size=40)
    s, used = rng.gamma(2, size=(40, 5)), slice(None, None, 4 if summarised else 1)
    idata = fit_of(model, 2, L=L, c=c, s=s, **level_states(jumps))
    if summarised:
        posterior = idata["posterior"].to_dataset()
        mean = posterior["L"].mean(("chain", "draw"))
        idata["per_series"] = posterior[["L"]].isel(draw=used).assign(L_mean=mean)
        idata["posterior"] = posterior.drop_vars("L")
    signal = (np.einsum("spk,snk->snp", L, jumps.cumsum(axis=1)) + c[:, None, None])[used]
    sd = np.sqrt(signal.var(axis=0) + (s[used] ** 2).mean(axis=0))
    found, ahead = cg.predict(idata), cg.forecast(idata, 1)
    np.testing.assert_allclose(found["mean"], signal.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(found["sd"], sd)
    np.testing.assert_allclose(ahead["sd"], sd[-1:])
    monkeypatch.setattr(equation, "BATCH", 2)
    xr.testing.assert_allclose(cg.predict(idata), found)
    xr.testing.assert_allclose(cg.forecast(idata, 1), ahead)


def test_intervals_cover_simulations(rng):
    """Each of the k series is its own simulation from the model, so the errors are binomial."""
    k, n, ahead, rate = 60, 30, 6, 0.05
    inside = []
    for seed in range(5):
        jumps = 4 * rng.normal(size=(n + ahead, k)) * (rng.random((n + ahead, k)) < rate)
        jumps[0] = rng.normal(size=k)
        y = jumps.cumsum(axis=0) + 0.05 * rng.normal(size=k) * np.arange(n + ahead)[:, None]
        y += rng.normal(size=y.shape)
        seen = y[:n].copy()
        seen[12:18] = np.nan
        with pm.Model():
            dynamics = cg.Trend([4.0], init_level_sd=1, init_slope_sd=0.05)
            cg.DynamicFactor(
                "y", dynamics, loadings=np.eye(k), noise=1, break_rate=rate, observed=seen
            )
            settings = {"progressbar": False, "compute_convergence_checks": False}
            idata = pm.sample(200, tune=20, chains=1, random_seed=seed, **settings)
        filled, future = cg.predict(idata, interval=0.8), cg.forecast(idata, ahead, interval=0.8)
        cases = (
            (filled.isel(time=15), y[15]),
            (future.isel(time=0), y[n]),
            (future.isel(time=-1), y[-1]),
        )
        inside.append(
            [(found["lower"] < truth) & (truth < found["upper"]) for found, truth in cases]
        )
    coverage = np.mean(inside, axis=(0, 2))
    assert np.abs(coverage - 0.8).max() < 3 * np.sqrt(0.8 * 0.2 / (5 * k))


def test_a_scene_keeps_its_shape_and_fills_its_gaps(flood, scene):
    found, ndvi = cg.predict(flood), scene["ndvi"]
    assert found["mean"].dims == ndvi.dims and found.rio.crs == scene.rio.crs
    assert found["mean"][:, 0, 0].isnull().all() and (found["upper"][:, 0, 1] == 0.25).all()
    assert found["mean"][:, 1:].notnull().all()
    whole = simulate_flood((22, 24), 69)["ndvi"]
    assert (whole == ndvi).where(ndvi.notnull())[:, 1:].min() == 1
    inside = ((found["lower"] < whole) & (whole < found["upper"])).where(ndvi.isnull())[:, 1:]
    assert abs(inside.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / inside.count())
    place = {"y": 1000.0, "x": 2500.0}
    one = cg.predict(flood, place).isel(series=0)
    assert (one["y"], one["x"]) == (1000, 2500)
    np.testing.assert_allclose(one["upper"], found["upper"].sel(place), rtol=1e-6)
    assert cg.forecast(flood, 2, place)["time"][0] == pd.Timestamp("2003-02-18")


def test_memory_stays_far_below_draws_by_dates_by_series(flood):
    tracemalloc.start()
    cg.predict(flood)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 69 * 526 * 8 / 4


def test_bad_arguments(flood):
    with pytest.raises(ValueError, match="`interval` is a probability"):
        cg.predict(flood, interval=95)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        cg.forecast(flood, 0)
    with pytest.raises(ValueError, match="has no data"):
        cg.predict(flood, 0)
    with pytest.raises(ValueError, match="has no regressors"):
        cg.forecast(flood, 1, regressors=[1.0])
    with pytest.raises(ValueError, match="selects no regressors"):
        cg.inclusion_probability(flood)
