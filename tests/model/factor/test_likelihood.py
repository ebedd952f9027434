"""The marginal likelihood and its gradient, against independent references."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor.system import harmonics_at
from pymc_cgssm.model.graphs import INTERPRETED
from tests.models import add_factor_model, log_likelihood, model_of, some_regime
from tests.oracle import LEVEL, punch_holes, random_dense
from tests.rounding import rounding

N = 14


def example(p=4, k=2, gaps=False, seed=0, **changes):
    rng = np.random.default_rng(seed)
    dense, regime = random_dense(rng, p, k, **changes), some_regime(rng, N, k, 5)
    regime = np.minimum(regime, len(dense.events))
    y = dense.simulate(regime, rng)
    return dense, punch_holes(y, rng) if gaps else y, regime


def by_statsmodels(dense, y, regime):
    m = dense.design.shape[1]
    steps = [dense.step(t % N, regime) for t in range(1, N + 1)]
    kalman = KalmanFilter(y.shape[1], m, tolerance=0)
    kalman.bind(np.ascontiguousarray(y))
    kalman["design"], kalman["obs_cov"] = dense.design, np.diag(dense.noise**2)
    kalman["transition"] = np.stack([T for T, _ in steps], axis=-1)
    kalman["selection"], kalman["state_cov"] = np.eye(m), np.stack([Q for _, Q in steps], axis=-1)
    kalman.initialize_known(np.zeros(m), dense.step(0, regime)[1])
    return kalman.loglike()


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("p", "k"), [(1, 1), (1, 3), (2, 3), (4, 2), (21, 5)])
def test_matches_dense_gaussian_and_statsmodels(p, k, gaps):
    dense, y, regime = example(p, k, gaps)
    found = log_likelihood(model_of(dense, y), regime)
    assert found == pytest.approx(dense.log_likelihood(y, regime), abs=1e-8)
    assert found == pytest.approx(by_statsmodels(dense, y, regime), abs=1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {"loadings": np.outer([1.0, 2.0, -1.0, 0.5], [1.0, 3.0])},
        {"loadings": np.array([[1.0, 0], [2, 0], [0, 1], [0, -1]])},
        {"loadings": np.array([[1.0, 0], [2, 0], [1, 0], [3, 0]])},
        {"times": np.cumsum(np.tile([1.0, 0.3, 1.0, 4.5, 1.0, 1.0, 2.0], 2))},
        {"weights": np.random.default_rng(1).choice([0.0, 0.3, 4.0], (N, 4))},
    ],
    ids=["collinear", "independent", "unseen factor", "irregular dates", "weights"],
)
def test_special_cases(changes):
    dense, y, regime = example(gaps=True, **changes)
    found = log_likelihood(model_of(dense, y), regime)
    assert found == pytest.approx(dense.log_likelihood(y, regime), abs=1e-8)


ILL_CONDITIONED = pytest.mark.xfail(
    reason="two still levels behind one series: P has a condition of 1e12, and the error is 3e-6"
)


@pytest.mark.parametrize(
    ("p", "k", "quiet"),
    [
        *[(p, k, False) for p, k in [(1, 1), (1, 2), (6, 2)]],
        *[(p, k, True) for p, k in [(1, 1), (6, 2)]],
        pytest.param(1, 2, True, marks=ILL_CONDITIONED),
    ],
)
def test_noise_a_millionth_of_the_signal(p, k, quiet):
    still = {"scale": np.zeros(k), "irregular": np.zeros(k), "slope_sd": 0.0, "kinds": [LEVEL]}
    dense, y, regime = example(p, k, True, noise=np.full(p, 1e-6), **(still if quiet else {}))
    found = log_likelihood(model_of(dense, y), regime)
    assert found == pytest.approx(dense.log_likelihood(y, regime), abs=1e-6)


@pytest.mark.parametrize("k", [3, 4, 9])
def test_independent_factors_on_simd_lanes(k):
    dense, y, regime = example(k, k, True, loadings=np.diag(np.arange(1.0, k + 1)))
    found = log_likelihood(model_of(dense, y), regime)
    assert found == pytest.approx(dense.log_likelihood(y, regime), abs=1e-8)


def test_data_offset_by_a_billion():
    dense, y, regime = example(gaps=True)
    y = (y + 1e9) - 1e9
    found = log_likelihood(model_of(dense, y + 1e9, offset=1e9), regime)
    assert found == pytest.approx(dense.log_likelihood(y, regime), abs=1e-8)


def test_a_diffuse_level_absorbs_a_billion():
    dense, y, regime = example(k=1, loadings=np.ones((4, 1)))
    # So wide a prior is flat over the data, and only its height and the offset's z-score matter.
    expected = replace(dense, level_sd=1e4).log_likelihood(y, regime) - np.log(1e7) - 0.5e-4
    model = model_of(replace(dense, level_sd=1e11), y + 1e9)
    assert log_likelihood(model, regime) == pytest.approx(expected, abs=1e-4)


def test_float32_data_stay_float32():
    dense, y, regime = example(gaps=True)
    y = y.astype(np.float32)
    model = model_of(dense, y)
    assert model.rvs_to_values[model["y"]].dtype == "float32"
    assert log_likelihood(model, regime) == pytest.approx(dense.log_likelihood(y, regime), abs=1e-8)


def test_drift_seasonal_breaks_and_regression():
    rng = np.random.default_rng(2)
    y, X, beta = rng.normal(size=N), rng.normal(size=(N, 2)), np.array([0.5, -1.0])
    regime, t = np.zeros((N, 1), int), np.arange(N)
    regime[5] = 1
    with pm.Model() as model:
        dynamics = (
            cg.Trend(None, None, 2.0, 0.1, level_drift=0.3, slope_drift=0.05)
            + cg.Seasonal([5.5, 3], [2, 1], 0.7, breaks=[1.5])
            + cg.Regression(X, beta)
        )
        cg.DynamicFactor("y", dynamics, loadings=[[1.0]], noise=0.4, break_rate=0.1, observed=y)
    waves = harmonics_at(t, [2 * np.pi / 5.5, 4 * np.pi / 5.5, 2 * np.pi / 3])
    after, ramps = waves * (t >= 5)[:, None], np.maximum(t[:, None] - t[1:], 0)
    cov = 4 + 0.01 * np.outer(t, t) + 0.09 * np.minimum.outer(t, t) + 0.05**2 * ramps @ ramps.T
    cov += 0.49 * waves @ waves.T + 2.25 * after @ after.T + 0.16 * np.eye(N)
    expected = stats.multivariate_normal(X @ beta, cov).logpdf(y)
    assert log_likelihood(model, regime) == pytest.approx(expected, abs=1e-8)


def everything_random(**changes):
    """A model in which every continuous input is a free variable, and a point in it."""
    dense, y, regime = example(gaps=True, **changes)
    rng = np.random.default_rng(3)
    with pm.Model() as model:
        values = {}

        def free(name, value):
            values[name] = np.array(value, dtype=float)
            return pm.Flat(name, shape=np.shape(value))

        names = "damping", "frequency", "scale", "irregular", "level_sd", "slope_sd"
        random = replace(
            dense,
            events=[(state, free(f"size{state}", sd)) for state, sd in dense.events],
            **{name: free(name, getattr(dense, name)) for name in (*names, "loadings", "noise")},
        )
        weights = free("weights", rng.uniform(0.5, 2, y.shape))
        add_factor_model(random, y, offset=free("offset", rng.normal(size=4)), weights=weights)
    return model, model.initial_point() | values | {"y_regime": regime}, list(values)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"times": np.cumsum(np.tile([1.0, 0.3, 1.0, 4.5, 1.0, 1.0, 2.0], 2))},
        {"loadings": np.array([[1.0, 0], [2, 0], [0, 1], [0, -1]])},
        {"loadings": np.outer([1.0, 2.0, -1.0, 0.5], [1.0, 3.0])},
    ],
    ids=["regular", "irregular dates", "independent", "collinear"],
)
def test_gradient_of_every_input(changes):
    model, point, names = everything_random(**changes)
    logp = model.compile_logp([model["y"]], mode=INTERPRETED)
    found = model.compile_dlogp([model[name] for name in names], mode=INTERPRETED)(point)
    expected = []
    for name in names:
        for h in 1e-5 * np.eye(point[name].size).reshape(point[name].size, *point[name].shape):
            up, down = (logp(point | {name: point[name] + sign * h}) for sign in (1, -1))
            expected.append((up - down) / 2e-5)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_gradient_on_simd_lanes():
    """Lanes serve when only the dynamics move; they must agree with the checked full gradient."""
    times = np.cumsum(np.tile([1.0, 0.3, 1.0, 4.5, 1.0, 1.0, 2.0], 2))
    model, point, names = everything_random(loadings=np.tile(np.eye(2), (2, 1)), times=times)
    dynamics = [name for name in names if name not in ("loadings", "noise", "offset", "weights")]
    found, whole = (
        model.compile_dlogp([model[name] for name in chosen], mode=INTERPRETED)(point)
        for chosen in (dynamics, [*dynamics, "noise"])
    )
    # Each entry is a sum over the dates, of terms with either sign.
    np.testing.assert_allclose(found, whole[:-4], rtol=1e-10, atol=rounding(len(times), whole))


@pytest.mark.parametrize("mode", ["NUMBA", "CVM"])
def test_back_ends_agree_without_object_mode(mode):
    dense, y, regime = example(gaps=True)
    with pm.Model() as model:
        scale, noise = pm.Flat("scale", shape=2), pm.Flat("noise", shape=4)
        add_factor_model(replace(dense, scale=scale, noise=noise), y)
    point = model.initial_point() | {"scale": dense.scale, "noise": dense.noise, "y_regime": regime}
    logp = model.logp([model["y"]])
    outputs = [logp, pm.math.concatenate(pytensor.grad(logp, model.value_vars[:2]))]
    options = {"inputs": model.value_vars, "on_unused_input": "ignore"}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*object mode")
        value, gradient = model.compile_fn(outputs, mode=mode, **options)(point)
    assert value == pytest.approx(dense.log_likelihood(y, regime), abs=1e-8)
    expected = model.compile_fn(outputs[1], mode=INTERPRETED, **options)(point)
    np.testing.assert_allclose(gradient, expected, rtol=1e-9, atol=rounding(y.size, expected))


@pytest.mark.parametrize(
    ("name", "value"), [("damping", 1.0), ("scale", -0.1), ("noise", -0.5), ("level_sd", np.nan)]
)
def test_impossible_parameters_have_no_density(name, value):
    model, point, _ = everything_random()
    assert (
        log_likelihood(model, point.pop("y_regime"), **point | {name: point[name] * 0 + value})
        == -np.inf
    )
