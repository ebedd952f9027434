"""A sampled fit, saved and reopened without its model, as users meet it."""

import io
import json

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group, set_group
from tests.fits import QUIET
from tests.rounding import rounding

DATES = pd.date_range("2020", periods=40, freq="MS")
PRICE = np.sin(np.arange(40.0))
HIGH = (np.arange(40) >= 25).astype(int)


def build():
    noise = np.random.default_rng(0).normal(0, 0.3, (40, 2))
    table = pd.DataFrame(noise + (2 * PRICE + 5 * HIGH)[:, None], DATES, ["$a$ ($", "b"])
    with pm.Model() as model:
        beta, scale = pm.Normal("beta", 0, 3), pm.LogNormal("scale", -1, 0.5)
        cg.StateSpace(
            "y",
            regimes=cg.Regimes("K", 40, markov=[[0.95, 0.05], [0.05, 0.95]]),
            observed=table,
            obs_intercept=cg.by_regime(*(cg.by_time(beta * PRICE + x) for x in (0, 5))),
            obs_cov=scale**2,
            design=np.ones((2, 1)),
            transition=0.5,
            state_cov=0.01,
            init="stationary",
            states=["weather"],
        )
    return model, table


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    idata = pm.sample(100, tune=100, chains=2, random_seed=0, model=build()[0], **QUIET)
    idata.to_netcdf(path := tmp_path_factory.mktemp("fits") / "fit.nc")
    return path


@pytest.fixture
def idata(path):
    return az.from_netcdf(path)


def future(idata, price):
    shift = idata.posterior["beta"] * xr.DataArray(price, dims="time")
    return {"obs_intercept": cg.by_regime(cg.by_time(shift), cg.by_time(shift + 5))}


def test_the_posterior_holds_only_the_users_variables(idata):
    assert set(idata.posterior.data_vars) == {"beta", "scale", "K", "y_state"}
    small = cg.hyperparameters(idata)
    assert type(small) is type(idata)
    assert set(az.summary(small).index) == {"beta", "scale"}
    with pytest.warns(UserWarning, match="did not fit within most=1"):
        assert len(cg.hyperparameters(idata, most=1).posterior.data_vars) == 1


def test_fitted_values_errors_and_states(idata):
    fitted = cg.predict(idata, "b", noise=False)
    assert fitted["series"].values.tolist() == ["b"] and (fitted["time"] == DATES.values).all()
    assert_allclose(fitted["mean"][:, 0], 2 * PRICE + 5 * HIGH, atol=0.4)
    assert cg.components(idata)["state"].values.tolist() == ["weather"]
    assert cg.prediction_errors(idata)["standardized"].sel(series="b").argmax("time") == 25
    assert_allclose(cg.regime_probability(idata, filtered=True)[:, 1], HIGH, atol=1e-6)


def test_a_future_that_depends_on_the_draws(idata):
    base, dear = (
        cg.forecast(idata, 2, "b", future(idata, x), paths=200) for x in ([0, 0], [0, 100])
    )
    beta = idata.posterior["beta"].values
    assert_allclose((dear - base)["mean"][:, 0], [0, 100 * beta.mean()], atol=1e-9)
    assert dear["sd"][1, 0] > 90 * beta.std()
    assert base["time"][0] == np.datetime64("2023-05-01")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, r"\['obs_intercept'\] vary by date"),
        ({"obs_intercept": 0, "design": 1}, "and no others"),
        ({"obs_intercept": cg.by_time([0, 0])}, "first axis of 3 dates"),
        ({"obs_intercept": [0, 0, 0]}, "mark what varies"),
        ({"obs_intercept": np.nan}, "NaN"),
    ],
)
def test_malformed_futures(idata, given, message):
    with pytest.raises(ValueError, match=message):
        cg.forecast(idata, 3, regressors=given)


def test_results_of_a_factor_model_name_the_cause(idata):
    with pytest.raises(ValueError, match=r"but of a StateSpace.*regime_probability"):
        cg.break_probability(idata)


def test_loo(idata):
    found = az.loo(cg.log_likelihood(idata))
    elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    assert_allclose(elpd / 80, -0.5 * np.log(2 * np.pi * np.e * 0.3**2), atol=0.3)


def test_diagnose_sees_chains_that_disagree(idata):
    found = cg.diagnose(idata)
    assert found.chains_agree and set(found.hyperparameters.index) == {"beta", "scale"}
    assert "agree on the regimes" in repr(found)
    posterior = get_group(idata, "posterior").load()
    posterior["K"].values[0, :, 10] = 1
    set_group(idata, "posterior", posterior)
    found = cg.diagnose(idata)
    assert not found.chains_agree and "whether K is 1" in found.problems[0]
    assert found.disagreement_at[0] <= DATES[10] <= found.disagreement_at[1]


def test_figures(idata):
    figure = cg.plot_series(idata, steps=2, regressors=future(idata, [0, 1]))
    assert [ax.get_title("left") for ax in figure.axes] == ["$a$ ($", "b", "K"]
    assert_allclose(figure.axes[1].lines[1].get_ydata(), cg.predict(idata, "b")["mean"][:, 0])
    figure.savefig(io.BytesIO())
    assert [ax.get_title("left") for ax in cg.plot_components(idata).axes] == ["weather", "K"]
    with pytest.raises(ValueError, match="among the states"):
        cg.plot_components(idata, "level")
    plt.close("all")


def test_known_regimes():
    model = pm.do(build()[0], {"K": HIGH, "beta": 2.0})
    idata = pm.sample(20, tune=50, chains=1, random_seed=0, model=model, **QUIET)
    assert_allclose(cg.regime_probability(idata, filtered=True)[:, 1], HIGH, atol=rounding(20, 1))
    assert "chains agree" not in repr(cg.diagnose(idata))
    errors = cg.prediction_errors(idata)
    assert errors.attrs["method"] == "exact" and abs(errors["error"]).max() < 1.2


def test_format_1_keeps_its_regimes_and_says_what_it_lacks(idata):
    constants = get_group(idata, "constant_data")
    record = json.loads(constants["y_record"].item())
    record = {key: record[key] for key in ("model", "name", "dims", "calendar")}
    label = json.dumps(record | {"regime": "K", "regime_count": 2})
    set_group(
        idata, "constant_data", xr.Dataset({"y_format": ("y_record", [1])}, {"y_record": [label]})
    )
    assert_allclose(cg.regime_probability(idata)[:, 1], HIGH)
    assert set(cg.hyperparameters(idata).posterior.data_vars) == {"beta", "scale"}
    for result in cg.predict, cg.prediction_errors, cg.log_likelihood, cg.diagnose, cg.plot_series:
        with pytest.raises(ValueError, match="Sample the model again"):
            result(idata)
    with pytest.raises(ValueError, match="Sample the model again"):
        cg.regime_probability(idata, filtered=True)
