"""Ordinary PyMC idioms around our models give the right posterior, or an error with the cure.

`pytest -m study tests/sampling/test_pymc_models.py` also runs every step in single precision.
"""

import logging
import warnings

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
from scipy import optimize, stats

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.roles import roles
from tests.fits import QUIET
from tests.oracle import z_scores

N, AT = 12, 7
Y = np.random.default_rng(0).normal(size=N) + 2 * (np.arange(N) >= AT)
KNOWN = (np.arange(N) == 4).astype(int)
"""A date that the data do not favour, so that regimes which moved would be noticed."""
GRID = np.linspace(0.01, 8, 800)
LIMIT = 4.5


def state_space(noise, observed=Y, jump=2.0):
    K = cg.Regimes("y_regime", N, [0.9, 0.1])
    level = {"design": 1, "transition": 1, "init_mean": 0, "init_cov": 9}
    state_cov = cg.by_regime(0, jump**2)
    cg.StateSpace("y", regimes=K, observed=observed, obs_cov=noise**2, state_cov=state_cov, **level)


def dynamic_factor(noise, observed=Y, jump=2.0):
    trend = cg.Trend([jump], init_level_sd=3, init_slope_sd=0)
    cg.DynamicFactor("y", trend, loadings=[[1]], noise=noise, break_rate=0.1, observed=observed)


both = pytest.mark.parametrize("add", [state_space, dynamic_factor])


def level_covariance():
    after = np.cumsum(KNOWN)
    return 9 + 4 * np.outer(after, after)


def exact_means():
    """Of the noise ~ HalfNormal(2) and the last level, given the known date."""
    S = [level_covariance() + sd**2 * np.eye(N) for sd in GRID]
    weights = [stats.multivariate_normal.pdf(Y, cov=V) for V in S] * stats.norm.pdf(GRID, 0, 2)
    last = [level_covariance()[-1] @ np.linalg.solve(V, Y) for V in S]
    return np.average([GRID, last], axis=1, weights=weights)


def fix(how, model):
    return how(model, {"y_regime": KNOWN.reshape(model["y_regime"].type.shape)})


def assert_right_given_the_date(model):
    idata = pm.sample(600, tune=100, chains=1, model=model, random_seed=0, **QUIET)
    draws = get_group(idata, "posterior")
    last = draws["y_state"].values[0, :, -1].reshape(600, -1)[:, 0]
    found = np.column_stack([draws["noise"].values.ravel(), last])
    assert z_scores(found, exact_means()).max() < LIMIT


@both
@pytest.mark.parametrize("how", [pm.do, pm.observe])
def test_a_known_date(add, how):
    with pm.Model() as model:
        add(pm.HalfNormal("noise", 2))
    assert_right_given_the_date(fix(how, model))


@both
def test_states_cannot_be_fixed(add):
    with pm.Model() as model:
        add(1.0)
    with pytest.raises(ValueError, match="states of y cannot be fixed"):
        cg.steps(pm.do(model, {"y_state": np.zeros(model["y_state"].type.shape)}))


@both
def test_one_dimensional_data(add):
    with pm.Model() as model:
        add(pm.HalfNormal("noise", 2), pm.Data("seen", np.zeros(N)))
        pm.set_data({"seen": Y})
    assert_right_given_the_date(fix(pm.do, model))


@both
def test_priors_with_named_dimensions(add):
    with pm.Model(coords={"series": [0], "time": range(N)}) as model:
        noise = pmd.HalfNormal("noise", 2, dims="series")
        add(noise, pmd.Data("seen", Y, dims=("time",)))
    assert_right_given_the_date(fix(pm.do, model))


def test_named_dimensions_are_put_in_order():
    values = np.array([[1.0, 2.0], [3.0, 4.0]])
    with pm.Model(coords={"factor": range(2), "series": range(2)}) as model:
        loadings = pmd.Data("L", values.T, dims=("factor", "series"))
        sizes = pmd.Data("sizes", np.array([1.0, 2.0]), dims=("factor",))
        given = {"noise": 1, "break_rate": 0.1, "observed": np.column_stack([Y, -Y])}
        cg.DynamicFactor("named", cg.Trend(sizes), loadings=loadings, **given)
        cg.DynamicFactor("plain", cg.Trend([[1.0], [2.0]]), loadings=values, **given)
    regimes = {f"{name}_regime": np.outer(KNOWN, [0, 1]) for name in ("named", "plain")}
    logp = model.compile_logp([model["named"], model["plain"]], sum=False, mode=INTERPRETED)
    np.testing.assert_allclose(*logp(model.initial_point() | regimes))


@both
def test_single_precision(add):
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            add(pm.HalfNormal("noise", 2))
        assert_right_given_the_date(fix(pm.do, model))


@pytest.mark.study
@pytest.mark.parametrize("prior", [pm.HalfNormal, lambda *x, **y: cg.RootInverseGamma(*x, 4, **y)])
def test_every_step_in_single_precision(prior):
    rng = np.random.default_rng(1)
    y = np.outer(6.0 * (np.arange(40) >= 20), [1, 2, -1, 1]) + 0.5 * rng.normal(size=(40, 4))
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        beta = cg.SpikeSlab("beta", shape=(1, 1))
        dynamics = cg.Trend([5.0]) + cg.Seasonal(6, 1) + cg.Regression(rng.normal(size=40), beta)
        dynamics += cg.Irregular(pm.HalfNormal("scale", 0.1))
        given = {"loadings": cg.Loadings("L", 4, 1, precision=pm.Gamma.dist(2, 2))}
        given["noise"] = prior("noise", 4, shape=4)
        cg.DynamicFactor("y", dynamics, break_rate=0.01, observed=y, **given)
        idata = pm.sample(50, tune=50, chains=1, random_seed=0, **QUIET)
    assert cg.find_breaks(idata)["time"].tolist() == [20]
    assert float(get_group(idata, "posterior")["noise"].mean()) == pytest.approx(0.55, abs=0.1)


def test_a_noise_that_two_likelihoods_share():
    """With loadings of 0 the data and the calibration are 2 N values of N(0, noise²)."""
    with pm.Model() as model:
        noise, y = pm.HalfNormal("noise", 2), Y.reshape(-1, 2)
        cg.DynamicFactor(
            "y", cg.Trend(), loadings=np.zeros((2, 1)), noise=noise, break_rate=0, observed=y
        )
        assert roles(model)[noise] == "noise"
        pm.Normal("calibration", 0, noise, observed=Y / 3)
        idata = pm.sample(600, tune=100, chains=1, random_seed=0, **QUIET)
    weights = stats.norm.pdf(np.r_[Y, Y / 3][:, None], 0, GRID).prod(0) * stats.norm.pdf(GRID, 0, 2)
    draws = get_group(idata, "posterior")["noise"].values.T
    assert z_scores(draws, np.average(GRID, weights=weights)).max() < LIMIT


def test_parameters_with_a_second_use_or_a_fixed_value_lose_their_own_steps():
    with pm.Model() as model:
        beta, L = cg.SpikeSlab("beta", shape=(1, 1)), cg.Loadings("L", 2, 1, check_anchors=False)
        dynamics = cg.Trend() + cg.Seasonal(4, 1) + cg.Regression(Y[:6], beta)
        cg.DynamicFactor("y", dynamics, loadings=L, noise=1, break_rate=0, observed=Y.reshape(6, 2))
        pm.Normal("other", L.sum() + model["y_seasonal"].sum(), observed=1.0)
    found = {rv.name: role for rv, role in roles(model).items()}
    assert found["L"] == found["y_seasonal"] == "hyperparameter"
    fixed = pm.do(model, {"beta_included": np.ones((1, 1), int)})
    assert cg.Coefficients(model=fixed).step(fixed.initial_point())[0]["beta_slab"] != 0


@pytest.mark.parametrize("step", [lambda: None, lambda: pm.Metropolis()])
def test_regimes_under_an_ordinary_likelihood_are_refused(step):
    with pm.Model(), pytest.raises(ValueError, match="StateSpace"):
        K = cg.Regimes("K", N, [0.5, 0.5])
        pm.Normal("y", 2.0 * K, observed=Y)
        pm.sample(2, tune=2, chains=1, step=step(), **QUIET)


@both
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_optimisers_are_refused(add):
    with pm.Model() as model:
        add(noise := pm.HalfNormal("noise", 2))
        with pytest.raises(ValueError, match=r"find_MAP would hold y_regime.*pm\.do"):
            pm.find_MAP(vars=[noise])
    with fix(pm.do, model):
        with pytest.raises(ValueError, match=r"find_MAP cannot update y_state.*`vars`"):
            pm.find_MAP()
        with pytest.raises(ValueError, match="inference cannot update y_state"):
            pm.fit(1, progressbar=False)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_mode_of_the_hyperparameters():
    def loss(sd):
        V = level_covariance() + sd**2 * np.eye(N)
        return sd**2 / 8 - stats.multivariate_normal.logpdf(Y, cov=V)

    with pm.Model() as model:
        state_space(pm.HalfNormal("noise", 2))
    with fix(pm.do, model) as known, pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = pm.find_MAP(vars=[known["noise"]], progressbar=False)["noise"]
    assert found == pytest.approx(optimize.minimize_scalar(loss, bounds=(0.1, 5)).x, rel=1e-3)


@both
def test_more_dates_are_not_predicted_as_the_old_ones(add):
    with pm.Model() as model:
        add(1.0, pm.Data("seen", Y))
        pm.set_data({"seen": np.zeros(N + 3)})
    with pytest.raises(ValueError, match="cannot be resized"):
        pm.draw(model["y"], mode=INTERPRETED)


def test_masked_values_are_gaps_also_in_a_cloned_model():
    with pm.Model() as model:
        state_space(1.0, pm.Data("seen", Y))
    with fix(pm.do, model) as clone:
        pm.set_data({"seen": np.ma.array(Y, mask=KNOWN)})
    stored = clone["seen"].get_value()
    assert type(stored) is np.ndarray
    np.testing.assert_array_equal(stored, np.where(KNOWN, np.nan, Y))


@both
def test_building_installs_no_warning_filter(add):
    with warnings.catch_warnings(), pm.Model():
        warnings.resetwarnings()
        add(1.0)
        assert warnings.filters == []


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_convergence_checks_see_the_hyperparameters_and_not_the_regimes(caplog):
    def complaints(noise, draws):
        caplog.clear()
        with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
            dynamic_factor(noise())
            pm.sample(draws, tune=20, chains=2, cores=1, progressbar=False, random_seed=0)
        return [line for line in caplog.messages if "rhat" in line]

    assert not complaints(lambda: 1.0, 100)
    assert complaints(lambda: pm.HalfNormal("a") * pm.HalfFlat("b"), 100)
