"""Coefficients in the data's units, whole paths, and intervals across a gap."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import signal

import pymc_cgssm as cg
from pymc_cgssm.results.coefficient_error import Smoother, error_root
from pymc_cgssm.search.errors import Wander
from pymc_cgssm.search.priors import GAIN, MEMORY, STATIONARY

QUICK = {"draws": 200, "tune": 50, "chains": 1, "random_seed": 0, "progressbar": False}
QUICK |= {"compute_convergence_checks": False}


def search(data, **arguments):
    return cg.fit(data, shared=False, quiet=True, progressbar=False, **arguments)


def test_the_errors_against_dense_kriging():
    rng, model = np.random.default_rng(0), 10
    position, X = np.array([0, 1, 2, 4, 5, 6, 7, 9, 12.0]), rng.normal(size=(2, 9))
    weights = np.array([[1, 2, 0, 1, 0.5, 1, 1, 0, 0]])
    smoother = Smoother(Wander(position, 5.0, np.array([model]), np.ones(1)), weights)
    K, seen = STATIONARY[model] * MEMORY[model] ** abs(position - position[:, None]), weights[0] > 0
    inverse = np.linalg.inv(K[seen][:, seen] + np.diag((1 - GAIN[model]) / weights[0, seen]))
    rest = X - X[:, seen] @ inverse @ K[seen]
    covariance = np.linalg.inv(X[:, seen] @ inverse @ X[:, seen].T + np.eye(2) / 3)
    (root,) = error_root(smoother, X, np.full(2, 3.0))
    np.testing.assert_allclose(root.T @ root, rest.T @ covariance @ rest, atol=1e-10)
    expected, count = K - K[:, seen] @ inverse @ K[seen], 20_000
    error = np.sqrt((np.outer(expected.diagonal(), expected.diagonal()) + expected**2) / count)
    assert (abs(np.cov(smoother.errors(count, rng)[..., 0]) - expected) < 4.5 * error).all()


@pytest.fixture(scope="module")
def panel():
    """60 series with a wandering factor and a regressor. A third lack their last 25 dates."""
    rng = np.random.default_rng(0)
    x, effect = pd.DataFrame({"price": rng.normal(5, 3, 70)}), rng.normal(2, 1, 60)
    y = np.outer(x["price"], effect) + np.outer(rng.normal(size=70).cumsum(), rng.normal(size=60))
    y += signal.lfilter([1], [1, -0.7], rng.normal(size=y.shape), axis=0)
    hidden = y.copy()
    hidden[45:, :20] = np.nan
    return search(hidden, regressors=x), y, effect


def test_each_series_coefficient(panel):
    idata, _, effect = panel
    found = cg.coefficients(idata).sel(regressor="price")
    assert abs(found["mean"] - effect).mean() < 0.1 and found["sd"].mean() < 0.15
    assert ((found["lower"] < effect) & (effect < found["upper"])).mean() >= 0.85


def test_intervals_and_sums_hold_across_a_gap(panel):
    idata, y, _ = panel
    found, truth = (
        cg.predict(idata, list(range(20)), draws=400).isel(time=slice(45, 70)),
        y[45:, :20],
    )
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.9
    assert abs((found["paths"].std("draw") / found["sd"]).mean() - 1) < 0.05
    total = found["paths"].sum("time")
    assert 0.5 < ((total.mean("draw") - truth.sum(axis=0)) / total.std("draw")).std() < 1.5
    alone = cg.predict(idata, 3, draws=400)["paths"][:, 45:, 0]
    np.testing.assert_allclose(alone, found["paths"][..., 3])


def test_a_sampled_coefficient_and_forecast_paths():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"price": rng.normal(0, 20, 80)})
    y = 100 + 0.5 * x["price"].values + rng.normal(size=80).cumsum()
    idata = cg.fit(y, regressors=x, quiet=True, **QUICK)
    found = cg.coefficients(idata).squeeze()
    assert abs(found["mean"] - 0.5) < 4 * found["sd"] < 0.05
    ahead = cg.forecast(idata, 6, regressors=np.zeros((6, 1)), draws=1000).squeeze()
    assert ahead["paths"].dims == ("draw", "time")
    inside = (ahead["lower"] < ahead["paths"]) & (ahead["paths"] < ahead["upper"])
    assert abs(inside.mean() - 0.95) < 0.03
    assert np.corrcoef(ahead["paths"][:, -2:].T)[0, 1] > 0.6
    with pytest.raises(ValueError, match="`draws` must be a whole number"):
        cg.predict(idata, draws=0)


def test_events_and_paths_of_a_state_space():
    y = np.repeat([0.0, 2.0, 0.0], 30) + np.random.default_rng(0).normal(size=90)
    with pm.Model():
        regime = cg.Regimes("regime", 90, markov=[[0.98, 0.02], [0.02, 0.98]])
        given = {"obs_intercept": cg.by_regime(0.0, 2.0), "obs_cov": 1.0}
        cg.StateSpace("y", regimes=regime, observed=y, **given)
        idata = pm.sample(**QUICK)
    found = cg.find_breaks(idata)
    assert found["regime"].tolist() == [1, 0] and found["size"].tolist() == [2, -2]
    assert (abs(found["time"] - [30, 60]) <= 3).all() and (found["probability"] > 0.9).all()
    for result in cg.predict(idata, draws=200), cg.forecast(idata, 20, draws=200):
        assert abs((result["paths"].std("draw") / result["sd"]).mean() - 1) < 0.1


def test_days_of_the_month_are_named_until_they_are_regressors():
    days = pd.date_range("2021", periods=400)
    noise = np.random.default_rng(0).normal(size=400) + 3 * (days.day_of_week > 4)
    y, first = (
        pd.Series(noise + 6 * (days.day == 1), days),
        pd.DataFrame({"a": days.day == 1}, days),
    )
    with pytest.warns(UserWarning, match=r"days of the month .*\(day 1\)"):
        search(y)
    for idata in search(y, regressors=first), search(pd.Series(noise, days)):
        assert not cg.diagnose(idata).problems
