from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from tests.models import add_factor_model, dynamics_of, some_regime
from tests.oracle import punch_holes, random_dense
from tests.results.made import fit_of


def dense_densities(dense, y, regime):
    """log p(y) - log p(y without date t), for each date that has data."""
    dates = np.flatnonzero((np.isfinite(y) & (np.asarray(dense.weights) > 0)).any(axis=1))
    without = [np.where(np.arange(len(y))[:, None] == t, np.nan, y) for t in dates]
    rest = np.array([dense.log_likelihood(other, regime) for other in without])
    return dense.log_likelihood(y, regime) - rest


@pytest.mark.parametrize(
    "changes",
    [
        {"p": 5, "k": 3},
        {"p": 1, "k": 2},
        {"p": 2, "loadings": np.diag([1.0, 2.0])},
        {"times": np.array([0, 1, 2, 2.5, 5, 6, 7, 8])},
        {"weights": np.outer([1, 2, 0, 1, 3, 1, 0.5, 1], [1, 1, 2, 0.3])},
        {"noise": np.full(4, 1e-5)},
    ],
    ids=["coupled", "one series", "diagonal", "irregular dates", "weights", "tiny noise"],
)
def test_densities_match_the_dense_gaussian(changes, rng):
    dense = random_dense(rng, **changes)
    regimes = np.array([some_regime(rng, 8, len(dense.scale), 5) for _ in range(3)])
    y = punch_holes(dense.simulate(regimes[0], rng), rng)
    with pm.Model() as model:
        add_factor_model(dense, y)
    found = cg.log_likelihood(fit_of(model, y_regime=regimes))["log_likelihood"]["y"][0]
    expected = [dense_densities(dense, y, regime) for regime in regimes]
    np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


def test_each_draw_has_its_own_noise_offset_and_coefficients(rng):
    dense, X = random_dense(rng), rng.normal(size=(8, 3))
    regime = some_regime(rng, 8, 2, 5)
    y = punch_holes(dense.simulate(regime, rng), rng)
    with pm.Model() as model:
        dynamics = dynamics_of(dense) + cg.Regression(X, pm.Normal("beta", shape=(2, 3)))
        random = {"noise": pm.HalfNormal("s", shape=4), "offset": pm.Normal("c", shape=4)}
        cg.DynamicFactor(
            "y", dynamics, loadings=dense.loadings, break_rate=0.1, observed=y, **random
        )
    s, c, beta = rng.gamma(3, size=(4, 4)), rng.normal(size=(4, 4)), rng.normal(size=(4, 2, 3))
    idata = fit_of(model, 2, y_regime=np.tile(regime, (4, 1, 1)), s=s, c=c, beta=beta)
    found = cg.log_likelihood(idata)["log_likelihood"]["y"].values.reshape(4, -1)
    for i in range(4):
        rest = y - c[i] - X @ (dense.loadings @ beta[i]).T
        expected = dense_densities(replace(dense, noise=s[i]), rest, regime)
        np.testing.assert_allclose(found[i], expected, atol=1e-8, rtol=0)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_works_on_over_500_series(flood):
    idata = cg.log_likelihood(flood.copy())
    values = get_group(idata, "log_likelihood")["y"]
    assert values["draw"].equals(get_group(idata, "posterior")["draw"])
    loo = az.loo(idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # Pixel noise of sd 0.03 gives each value a log density of 2.09, before any parameter's error.
    assert elpd / get_group(idata, "observed_data")["y"].count() == pytest.approx(2.09, abs=0.05)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_compare_prefers_the_model_with_the_break(rng):
    y, fits = rng.normal(size=60) + 5.0 * (np.arange(60) >= 30), {}
    for label, breaks in {"line": None, "break": [5.0]}.items():
        with pm.Model():
            noise = pm.HalfNormal("noise", 3)
            cg.DynamicFactor(
                "y", cg.Trend(breaks), loadings=[[1]], noise=noise, break_rate=0.01, observed=y
            )
            settings = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
            fits[label] = cg.log_likelihood(pm.sample(100, tune=100, random_seed=0, **settings))
    assert az.compare(fits).index[0] == "break"
