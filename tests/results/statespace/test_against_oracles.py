"""Results at fixed parameters, against statsmodels and against the dense Gaussian."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_cgssm as cg
from examples.switching.common import statsmodels_series
from pymc_cgssm.results.statespace.filtered import prediction_errors
from pymc_cgssm.results.statespace.forecast import forecast
from pymc_cgssm.results.statespace.likelihood import log_likelihood
from pymc_cgssm.results.statespace.smoothed import components, predict
from tests.geweke import LIMIT
from tests.statespace_oracle import draw_posterior, random_dense, state_space

rgnp, areturns, fedfunds = map(statsmodels_series, ("rgnp", "areturns", "fedfunds"))


def markov(stay, enter):
    """From statsmodels' parameters: the probabilities of regime 0 after 0 and after 1."""
    return np.stack([np.stack([p, 1 - p], -1) for p in map(np.asarray, (stay, enter))], -2)


def test_the_nile():
    flow = sm.datasets.nile.load_pandas().data["volume"].set_axis(pd.RangeIndex(1871, 1971))
    flow.loc[1900:1904] = np.nan
    other = sm.tsa.UnobservedComponents(flow.values, "llevel", use_exact_diffuse=True)
    other = other.smooth([15099, 1469.1])
    with pm.Model() as model:
        level = {"design": 1, "transition": 1, "state_cov": 1469.1, "states": ["level"]}
        cg.StateSpace("y", observed=flow, obs_cov=15099, init="diffuse", **level)
    idata = draw_posterior(model, 400)

    ahead, exact = forecast(idata, 6, interval=0.9).squeeze(), other.get_forecast(6)
    assert ahead["time"].values.tolist() == list(range(1971, 1977))
    assert_allclose(ahead["mean"], exact.predicted_mean, rtol=1e-6)
    assert_allclose(ahead["sd"], exact.se_mean, rtol=1e-6)
    assert_allclose(np.c_[ahead["lower"], ahead["upper"]], exact.conf_int(alpha=0.1), rtol=1e-6)
    signal = forecast(idata, 6, noise=False)["sd"].squeeze()
    assert_allclose(signal**2, exact.se_mean**2 - 15099, rtol=1e-6)

    errors = prediction_errors(idata).squeeze().isel(time=slice(1, None))
    assert errors.attrs["method"] == "exact"
    assert_allclose(errors["error"], other.forecasts_error[0, 1:], atol=1e-4)
    assert_allclose(errors["sd"] ** 2, other.forecasts_error_cov[0, 0, 1:], rtol=1e-6)
    is_seen = flow.notna().values[1:]
    exact_errors = other.standardized_forecasts_error[0, 1:]
    assert_allclose(errors["standardized"][is_seen], exact_errors[is_seen], atol=1e-6)

    level, sd = components(idata).sel(state="level"), np.sqrt(other.smoothed_state_cov[0, 0])
    assert abs((level["mean"] - other.smoothed_state[0]) / sd).max() < LIMIT / np.sqrt(400)
    assert_allclose(level["sd"], sd, rtol=LIMIT / np.sqrt(2 * 400))
    assert_allclose(predict(idata, noise=False)["upper"].squeeze(), level["upper"])
    assert_allclose(predict(idata)["sd"].squeeze() ** 2, level["sd"] ** 2 + 15099)


def switching_regression():
    y = areturns
    other = sm.tsa.MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)
    other = other.smooth([0.753, 0.683, 0.764, 1.973, 0.079, 0.528, 0.348, 2.577])
    means = cg.by_time(0.764 + 0.079 * y[:-1]), cg.by_time(1.973 + 0.528 * y[:-1])
    cg.StateSpace(
        "y",
        regimes=cg.Regimes("K", len(y) - 1, markov=markov(0.753, 0.683)),
        observed=y[1:],
        obs_intercept=cg.by_regime(*means),
        obs_cov=cg.by_regime(0.348, 2.577),
    )
    return other, 0


def dated_transitions():
    y = fedfunds
    X = np.c_[np.ones(len(y)), np.sin(np.arange(len(y)) / 9)]
    other = sm.tsa.MarkovRegression(y, 2, exog_tvtp=X).smooth([3, -2, 1, 0.5, 3.7, 9.6, 4.4])
    P = markov(special.expit(X @ [3, 1]), special.expit(X @ [-2, 0.5]))
    K = cg.Regimes("K", len(y), markov=cg.by_time(P))
    cg.StateSpace("y", regimes=K, observed=y, obs_intercept=cg.by_regime(3.7, 9.6), obs_cov=4.4)
    return other, 0


def hamilton():
    """statsmodels conditions on the first four values. A vague start does the same."""
    ar = [0.013, -0.058, -0.247, -0.213]
    other = sm.tsa.MarkovAutoregression(rgnp, 2, order=4, switching_ar=False)
    other = other.smooth([0.755, 0.096, -0.359, 1.164, 0.591, *ar])
    is_early = np.arange(len(rgnp)) < 4
    cg.StateSpace(
        "y",
        regimes=cg.Regimes("K", len(rgnp), markov=markov(0.755, 0.096)),
        observed=rgnp,
        obs_intercept=cg.by_regime(-0.359, 1.164),
        design=[1, 0, 0, 0],
        obs_cov=0,
        transition=np.vstack([ar, np.eye(3, 4)]),
        state_cov=cg.by_time(np.outer(np.where(is_early, 1e8, 0.591), [1, 0, 0, 0])),
        init_mean=0,
        init_cov=[1e8, 0, 0, 0],
    )
    return other, 4


@pytest.mark.parametrize("build", [switching_regression, dated_transitions, hamilton])
def test_markov_switching(build):
    with pm.Model() as model:
        other, first = build()
    idata = draw_posterior(model, 2)
    filtered = cg.regime_probability(idata, filtered=True)
    assert (filtered.attrs["method"] == "exact") == (build is not hamilton)
    assert_allclose(filtered[first:], other.filtered_marginal_probabilities, atol=1e-6)
    exact = other.model.endog - other.predict(probabilities="predicted")
    assert_allclose(prediction_errors(idata)["error"][first:, 0], exact, atol=1e-6)


def test_forecast_of_a_hidden_markov_model():
    y, P, means = fedfunds[:130], markov(0.98, 0.05), np.array([3.7, 9.6])
    other = sm.tsa.MarkovRegression(y, 2).smooth([0.98, 0.05, *means, 4.4])
    with pm.Model() as model:
        K = cg.Regimes("K", len(y), markov=P)
        cg.StateSpace("y", regimes=K, observed=y, obs_intercept=cg.by_regime(*means), obs_cov=4.4)
    idata = draw_posterior(model, 1000)
    error = LIMIT * 0.5 / np.sqrt(1000)
    assert_allclose(cg.regime_probability(idata), other.smoothed_marginal_probabilities, atol=error)
    ahead, last = (
        forecast(idata, 12, paths=1000).squeeze(),
        other.filtered_marginal_probabilities[-1],
    )
    law = np.array([last @ np.linalg.matrix_power(P, step) for step in range(1, 13)])
    assert_allclose(ahead["mean"], law @ means, atol=error * np.ptp(means))
    below = (law * stats.norm.cdf(ahead["lower"].values[:, None], means, np.sqrt(4.4))).sum(1)
    assert_allclose(below, 0.025, atol=error * 0.4)


def test_regimes_and_states_together():
    """Every matrix and the chain vary by date, and their future is passed in."""
    rng, n, steps, draws = np.random.default_rng(0), 4, 2, 2000
    dense = random_dense(rng, 2, 2, (2, n + steps), noise_rank=3, state_rank=1)
    near = {key: X[:1] + 0.3 * X for key, X in vars(dense).items() if key not in ("R", "Q", "P0")}
    dense = replace(dense, **near)
    first, P = np.array([0.4, 0.6]), rng.dirichlet([3, 3], (n + steps, 2))
    y = dense.simulate([0, 1, 1, 0], rng)
    with pm.Model() as model:
        past = replace(dense, **{key: X[:, :n] for key, X in vars(dense).items()})
        state_space(past, cg.Regimes("K", n, first, cg.by_time(P[:n])), y)
    idata = draw_posterior(model, draws)

    names = ["obs_intercept", "design", "obs_cov", "state_intercept", "transition", "state_cov"]
    future = {
        name: cg.by_regime(*map(cg.by_time, X[:, n:]))
        for name, X in zip(names, vars(dense).values(), strict=False)
    }
    ahead = forecast(idata, steps, regressors=future | {"K": cg.by_time(P[n:])})
    mean, variance = dense.forecast(y, n + steps, first, P)
    error = LIMIT / np.sqrt(draws)
    assert abs((ahead["mean"] - mean[n:]) / np.sqrt(variance[n:])).max() < error
    assert_allclose(ahead["sd"], np.sqrt(variance[n:]), rtol=error)
    gap = predict(idata).isel(time=n // 2)  # no value of that date is observed
    assert abs((gap["mean"] - mean[n // 2]) / np.sqrt(variance[n // 2])).max() < error
    assert_allclose(gap["sd"], np.sqrt(variance[n // 2]), rtol=error)

    errors = prediction_errors(idata)
    for t in range(n):
        mean, variance = dense.forecast(y[:t], t + 1, first, P)[:, t]
        assert_allclose(errors["standardized"][t], (y[t] - mean) / np.sqrt(variance), atol=1e-8)

    # The harmonic mean over the draws is the density with all the regimes summed out.
    inverse = np.exp(-log_likelihood(idata)["log_likelihood"]["y"].isel(chain=0))
    for t in inverse["time"].values:
        rest = np.where(np.arange(n)[:, None] == t, np.nan, y)
        logs = [special.logsumexp(dense.log_joint(x, first, P[:n])) for x in (rest, y)]
        values = inverse.sel(time=t)
        assert abs(values.mean() - np.exp(logs[0] - logs[1])) < 2 * error * values.std() + 1e-9
    assert n // 2 not in inverse["time"]
