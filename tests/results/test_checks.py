"""One-step prediction errors, and what `diagnose` reads from them."""

import numpy as np
import pymc as pm
import pytest
from scipy import signal
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.structural import UnobservedComponents

import pymc_cgssm as cg
from pymc_cgssm.results.errors import prediction_errors
from tests.results.made import fit_of, level_states

T = np.arange(240)
Z = np.random.default_rng(0).normal(size=len(T))


def made(y, jumps=0.0, drift=0.01, rate=0.01):
    """A fit of a local level with noise 1, whose 100 draws all have these jumps."""
    with pm.Model() as model:
        trend = cg.Trend(5.0, None, 10.0, 0.0, level_drift=drift)
        cg.DynamicFactor("y", trend, loadings=[[1.0]], noise=1, break_rate=rate, observed=y)
    return fit_of(model, 2, **level_states(np.tile(jumps + 0.0 * T, (100, 1))[..., None]))


def test_errors_match_statsmodels():
    y = np.where(T % 17 == 5, np.nan, Z.cumsum())
    peer = UnobservedComponents(y, "local level")
    peer.ssm.initialize_known(np.zeros(1), np.array([[100.0]]))
    expected = peer.filter([1, 0.25]).filter_results
    found = prediction_errors(made(y, drift=0.5, rate=0.0)).isel(series=0)
    np.testing.assert_allclose(found["mean"], expected.forecasts[0], atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, expected.forecasts_error_cov[0, 0])
    np.testing.assert_allclose(found["error"], y - expected.forecasts[0], atol=1e-8)


def test_errors_with_an_offset_by_date_and_a_regression_per_series():
    tide, rain, effect = np.sin(T)[:, None], np.cos(T / 3)[:, None], np.array([[2.0], [-1.0]])
    y = Z.cumsum()[:, None] + tide + rain @ effect.T + np.c_[Z[::-1], np.roll(Z, 7)]
    peer = MLEModel(y, 1, design=[[1], [1]], transition=[[1]], selection=[[1]], state_cov=[[0.25]])
    peer["obs_cov"], peer["obs_intercept"] = np.eye(2), (tide + rain @ effect.T).T
    peer.ssm.initialize_known(np.zeros(1), np.array([[100.0]]))
    expected = peer.ssm.filter()
    with pm.Model() as model:
        given = {"loadings": [[1.0], [1.0]], "noise": 1, "offset": tide, "observed": y}
        own = cg.Regression(rain, pm.Normal("effect", shape=(2, 1)))
        trend = cg.Trend(5.0, None, 10.0, 0.0, level_drift=0.5)
        cg.DynamicFactor("y", trend, break_rate=0.0, own=own, **given)
    states = level_states(np.zeros((4, len(T), 1)))
    found = prediction_errors(fit_of(model, effect=np.tile(effect, (4, 1, 1)), **states), 1)
    np.testing.assert_allclose(found["mean"][:, 0], expected.forecasts[1], atol=1e-8)
    np.testing.assert_allclose(found["sd"][:, 0] ** 2, expected.forecasts_error_cov[1, 1])


def test_a_break_is_a_surprise_once():
    found = prediction_errors(made(Z + 10 * (T >= 100), 10.0 * (T == 100))).isel(series=0)
    assert found["standardized"][100] > 6 and abs(found["standardized"][101:]).max() < 4
    # The chance of a break, 0.01, adds 0.25 to the noise; the level's error adds some 0.01.
    assert found["sd"][90] ** 2 == pytest.approx(1.26, abs=0.01)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (Z + 2 * np.sin(2 * np.pi * T / 12), "repeat every 12 steps"),
        (signal.lfilter([1], [1, -0.6], Z), "autocorrelated"),
        (Z * np.where(T < 120, 1, 3), "times as large from 1"),
    ],
)
def test_the_cause_is_named(y, cause):
    (problem,) = cg.diagnose(made(y)).problems
    assert cause in problem


def test_breaks_that_recur_are_named():
    jumps = 8.0 * (T % 24 == 8) - 8.0 * (T % 24 == 18)
    (problem,) = cg.diagnose(made(Z + jumps.cumsum(), jumps)).problems
    assert "come back every 24 steps" in problem


def test_a_model_that_suits_has_no_problems():
    jumps = 8.0 * (T % 60 == 30)
    assert cg.diagnose(made(Z + jumps.cumsum(), jumps)).problems == []


def test_longer_chains_are_not_advised_for_a_wrong_model():
    idata = made(Z + 2 * np.sin(2 * np.pi * T / 12))
    idata["posterior"]["y_regime"][0, :, 50] = 1
    found = cg.diagnose(idata)
    assert not found.chains_agree and "Mend the model first" in found.problems[-1]
    assert "Sample longer" not in " ".join(found.problems)


@pytest.mark.parametrize("least", [-1, 0, 1])
def test_logarithms_are_advised_only_for_positive_data(least):
    y = Z * np.where(T < 120, 1, 3)
    (problem,) = cg.diagnose(made(y - y.min() + least)).problems
    assert ("logarithms" in problem) == (least > 0)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("later", [0.8, -0.8, 0.0])
def test_a_correlation_is_named_if_it_changes(seed, later):
    y, rho = np.random.default_rng(seed).normal(size=(len(T), 3)), np.where(T < 120, 0.8, later)
    y[:, 2] = rho * y[:, 0] + np.sqrt(1 - rho**2) * y[:, 2]
    with pm.Model() as model:
        trend = cg.Trend(5.0, None, 10.0, 0.0)
        cg.DynamicFactor("y", trend, loadings=np.eye(3), noise=1, break_rate=0.01, observed=y)
    problems = cg.diagnose(fit_of(model, 2, **level_states(np.zeros((100, len(T), 3))))).problems
    assert any("The correlation between" in text for text in problems) == (later != 0.8)
