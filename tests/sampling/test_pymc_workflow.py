"""The rest of PyMC and ArviZ works on our models, with named dimensions and no warnings."""

import multiprocessing
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from tests.fits import QUIET
from tests.rounding import rounding

DATES = pd.date_range("2001-01-01", periods=30, freq="MS")
LOADINGS = np.array([[1.0], [2.0], [-1.0]])
COORDS = {"date": DATES, "site": list("abc"), "factor": ["flow"]}
OBSERVED = ("date", "site")


def record(date):
    y = np.outer(8.0 * (np.arange(30) >= date), LOADINGS)
    y += 0.5 * np.random.default_rng(date).normal(size=y.shape)
    y[3], y[7, 1] = np.nan, np.nan
    return y


def build():
    with pm.Model(coords=COORDS) as model:
        trend = cg.Trend(pm.LogNormal("jump", 2, 0.2), init_level_sd=3, init_slope_sd=0)
        cg.DynamicFactor(
            "y",
            trend,
            loadings=LOADINGS,
            noise=cg.RootInverseGamma("noise", 10, 2, dims="site"),
            break_rate=0.02,
            observed=pm.Data("data", np.zeros((30, 3)), dims=OBSERVED),
        )
        pm.Deterministic("rise", model["y_state"][-1, 0, 0] - model["y_state"][0, 0, 0])
        pm.set_data({"data": record(10)})  # pm.Data itself takes no NaN
    return model


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", DeprecationWarning)  # hidden from users too
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        yield
    assert not [f"{w.filename}:{w.lineno}: {w.message}" for w in caught]


def test_sample_summary_trace_plot_and_posterior_predictive():
    with build():
        idata = pm.sample(100, tune=100, chains=2, cores=1, progressbar=False, random_seed=0)
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, progressbar=False, random_seed=0
        )
    posterior = get_group(idata, "posterior")
    assert posterior["y_regime"].dims == ("chain", "draw", "date", "factor")
    assert posterior["y_state"].dims == ("chain", "draw", "date", "factor", "state")
    level = posterior["y_state"].sel(factor="flow", state="level", drop=True)
    rise = level[..., -1] - level[..., 0]
    np.testing.assert_allclose(posterior["rise"], rise, atol=rounding(1, level))

    summary = az.summary(idata, var_names=["~y_regime", "~y_state"])
    assert {"jump", "noise[b]", "rise"} < set(summary.index)
    assert float(summary.loc["rise", "mean"]) == pytest.approx(8, abs=0.3)
    az.plot_trace(idata, var_names=["jump", "noise"])
    titles = {ax.get_title().split("\n")[0] for ax in plt.gcf().axes}
    assert "jump" in titles

    replicas = get_group(idata, "posterior_predictive")["y"]
    assert replicas.dims == ("chain", "draw", *OBSERVED)
    z = (replicas - level * xr.DataArray(LOADINGS[:, 0], dims="site")) / posterior["noise"]
    assert abs(z.mean()) < 4 / np.sqrt(z.size) and abs(z.std() - 1) < 4 / np.sqrt(2 * z.size)


def test_prior_predictive():
    with build():
        idata = pm.sample_prior_predictive(1000, random_seed=0)
    prior, y = get_group(idata, "prior"), get_group(idata, "prior_predictive")["y"]
    assert y.dims == ("chain", "draw", *OBSERVED) and y.notnull().all()
    regime, level = prior["y_regime"].values[0, ..., 0], prior["y_state"].values[0, ..., 0, 0]
    np.testing.assert_array_equal(np.diff(level) != 0, regime[:, 1:] > 0)
    assert regime[:, 1:].mean() == pytest.approx(0.02, abs=4 * np.sqrt(0.02 / 29_000))
    # E[noise²] = s / (nu - 2), and a normal's sample variance has the relative error √(2 / N).
    assert y.sel(site="b")[..., 0].var() == pytest.approx(36.25, rel=4 * np.sqrt(2 / 1000))


def test_set_data_reaches_steps_that_were_built_before():
    with build():
        steps = cg.steps()
        for date in (10, 20):
            pm.set_data({"data": record(date)})
            idata = pm.sample(30, tune=30, chains=1, step=steps, random_seed=0, **QUIET)
            assert cg.find_breaks(idata)["time"].tolist() == [DATES[date]]
            np.testing.assert_array_equal(get_group(idata, "observed_data")["y"], record(date))


def test_data_of_another_length_are_refused():
    with build():
        pm.set_data({"data": record(10)[:20]}, coords={"date": DATES[:20]})
        with pytest.raises(ValueError, match=r"built for \(30, 3\)|differ in their dates"):
            pm.sample(2, tune=2, chains=1, **QUIET)


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_one_seed_gives_the_same_draws_on_one_core_or_two(start):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {start}")

    def draws(seed, **settings):
        idata = cg.fit(
            record(10), factors=1, draws=15, tune=15, chains=2, random_seed=seed, **QUIET | settings
        )
        return get_group(idata, "posterior")

    serial = draws(1)
    xr.testing.assert_equal(draws(1, cores=2, mp_ctx=start), serial)
    assert (serial["noise"][0] != serial["noise"][1]).all()
