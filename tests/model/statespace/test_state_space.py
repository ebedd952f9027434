"""`Regimes` and `StateSpace` as parts of a PyMC model: densities, draws and messages."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import pymc_cgssm as cg
from pymc_cgssm.kernels.statespace.posterior import DYNAMICS, EVERYTHING, VALUE
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.statespace.ops import Marginal, marginal
from tests.geweke import LIMIT
from tests.oracle import z_scores
from tests.statespace_oracle import CASES, random_dense, state_space

FIRST, MARKOV = np.array([0.2, 0.8]), np.array([[0.7, 0.3], [0.4, 0.6]])
DATED = np.array([[0.2, 0.8], [1.0, 0.0], [0.6, 0.4]])
DATED_MARKOV = np.array([MARKOV, [[0.0, 1.0], [0.5, 0.5]], MARKOV[::-1]])
PRIORS = {
    "independent": ((FIRST,), lambda t, i, j: FIRST[j]),
    "dated": ((cg.by_time(DATED),), lambda t, i, j: DATED[t, j]),
    "markov": ((FIRST, MARKOV), lambda t, i, j: MARKOV[i, j]),
    "dated markov": ((FIRST, cg.by_time(DATED_MARKOV)), lambda t, i, j: DATED_MARKOV[t, i, j]),
}


def logp_of(model, variable):
    return model.compile_fn(
        model.logp(variable), inputs=model.value_vars, mode=INTERPRETED, on_unused_input="ignore"
    )


def local_level(**changes):
    arguments = {"observed": np.arange(5.0), "design": 1, "obs_cov": 1, "transition": 1}
    arguments |= {"state_cov": 1, "init_mean": 0, "init_cov": 1}
    return cg.StateSpace("y", **arguments | changes)


@pytest.mark.parametrize("prior", PRIORS)
def test_regimes_density_draws_and_start(prior):
    arguments, step = PRIORS[prior]
    with pm.Model() as model:
        K = cg.Regimes("K", 3, *arguments)
    paths = np.array(list(itertools.product(range(2), repeat=3)))
    exact = np.array([FIRST[a] * step(1, a, b) * step(2, b, c) for a, b, c in paths])
    logp = logp_of(model, K)
    assert_allclose([np.exp(logp({"K": path})) for path in paths], exact)
    assert logp({"K": np.array([0, 0, 2])}) == logp({"K": np.array([-1, 0, 0])}) == -np.inf
    assert logp(model.initial_point()) > -np.inf
    draws = pm.draw(K, 2000, random_seed=0, mode=INTERPRETED)
    assert z_scores((draws[:, None] == paths).all(-1), exact).max() < LIMIT


def test_random_probabilities_that_do_not_sum_to_one_are_impossible():
    with pm.Model() as model:
        K = cg.Regimes("K", 2, [0.5, pm.Normal("rest")])
    logp = logp_of(model, K)
    assert_allclose(logp({"K": np.array([0, 1]), "rest": 0.5}), np.log(0.25))
    assert logp({"K": np.array([0, 1]), "rest": 0.7}) == -np.inf


@pytest.mark.parametrize("case", ["one series", "reduced with zeros", "singular", "smooth trend"])
def test_logp_is_the_dense_one(case):
    rng = np.random.default_rng(0)
    dense, regime = CASES[case](rng, (2, 6)), rng.integers(2, size=6)
    data = dense.simulate(regime, rng)
    with pm.Model() as model:
        y = state_space(dense, cg.Regimes("K", 6, FIRST), data)
    found = logp_of(model, y)({"K": regime, "y_state": np.zeros(model["y_state"].type.shape)})
    assert_allclose(found, dense.log_likelihood(data, regime), rtol=0, atol=1e-8)


def test_shorthands_and_mixed_forms():
    """Numbers, diagonals and matrices, some by_time, within one by_regime."""
    rng, regime = np.random.default_rng(0), np.array([0, 1, 2, 1])
    dense, scale = random_dense(rng, 2, 2, (1, 1), noise_rank=2), np.arange(1.0, 5.0)
    full, eye = dense.R[0, 0], np.eye(2)
    with pm.Model() as model:
        y = local_level(
            regimes=cg.Regimes("K", 4, [0.2, 0.3, 0.5]),
            observed=(data := dense.simulate(regime, rng)),
            design=dense.H[0, 0],
            obs_cov=cg.by_regime(full, cg.by_time(scale), [2.0, 3.0]),
            transition=dense.F[0, 0],
            state_cov=[0.5, 0.0],
            obs_intercept=cg.by_time(scale),
            state_intercept=cg.by_regime(0, [1, 2], 3),
        )
    dense.R = np.array([[full] * 4, [s * eye for s in scale], [np.diag([2.0, 3.0])] * 4])
    dense.Q, dense.P0, dense.a0 = np.diag([0.5, 0])[None, None], eye[None, None], 0 * dense.a0
    dense.g, dense.c = np.outer(scale, [1, 1])[None], np.array([[[0, 0]], [[1, 2]], [[3, 3]]])
    found = logp_of(model, y)({"K": regime, "y_state": np.zeros((4, 2))})
    assert_allclose(found, dense.log_likelihood(data, regime), rtol=0, atol=1e-8)


def test_linear_model_matches_statsmodels():
    rng = np.random.default_rng(0)
    dense = random_dense(rng, 5, 2, (1, 1), noise_rank=6)
    data = dense.simulate(np.zeros(60, int), rng)
    g, H, R, c, F, Q, a0, P0 = (X[0, 0] for X in vars(dense).values())
    other = MLEModel(data, k_states=2)
    names = "obs_intercept design obs_cov state_intercept transition state_cov selection"
    for name, matrix in zip(names.split(), (g, H, R, c, F, Q, np.eye(2)), strict=True):
        other[name] = matrix
    other.ssm.initialize_known(a0, P0)
    with pm.Model() as model:
        y = state_space(dense, None, data)
    found = logp_of(model, y)({"y_state": np.zeros((60, 2))})
    assert_allclose(found, other.ssm.loglike(), rtol=0, atol=1e-8)


def test_data_far_from_zero():
    data = np.random.default_rng(0).normal(size=(20, 3)).round(2)
    found = []
    for offset in (0.0, 1e9):
        with pm.Model() as model:
            y = local_level(observed=data + offset, design=np.ones((3, 1)), init_mean=offset)
        found.append(logp_of(model, y)({"y_state": np.zeros((20, 1))}))
    assert_allclose(*found, rtol=0, atol=1e-4)  # each value is itself rounded by 1e-7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["NUMBA", pytensor.compile.Mode("cvm", "fast_run")])
def test_op_gradients_in_each_back_end(mode):
    rng, regime = np.random.default_rng(0), np.array([0, 1, 1, 0, 1])
    dense = CASES["reduced"](rng, (2, 1))
    values = [*dense.dynamics, *dense.measurement, dense.simulate(regime, rng)]
    inputs = [pt.tensor(shape=(None,) * value.ndim) for value in values]
    logp = marginal(Dynamics(*inputs[:5]), Measurement(*inputs[5:8]), inputs[8], regime)
    function = pytensor.function(inputs, [logp, *pytensor.grad(logp, inputs)], mode=mode)
    found, *gradients = function(*values)
    assert_allclose(found, dense.log_likelihood(values[8], regime))
    for i, gradient in enumerate(gradients):
        # A congruence keeps a covariance valid, however singular it is.
        scale = rng.normal(size=values[i].shape[-1])
        ends = []
        for h in (1e-6, -1e-6):
            moved = values[i] * (1 + h * scale)
            moved = moved * (1 + h * scale)[:, None] if i in (2, 4) else moved
            ends.append((function(*values[:i], moved, *values[i + 1 :])[0], moved))
        (up, above), (down, below) = ends
        assert_allclose(np.nansum(gradient * (above - below)), up - down, rtol=1e-5)


@pytest.mark.parametrize(("wrt", "depth"), [([], VALUE), ([2], DYNAMICS), ([2, 7], EVERYTHING)])
def test_unused_gradients_are_not_worked_out(wrt, depth):
    inputs = [pt.tensor(shape=(None,) * ndim) for ndim in (3, 4, 4, 3, 4, 3, 4, 4, 2)]
    logp = marginal(Dynamics(*inputs[:5]), Measurement(*inputs[5:8]), inputs[8], np.zeros(3, int))
    outputs = [logp, *pytensor.grad(logp, [inputs[i] for i in wrt])]
    nodes = pytensor.function(inputs, outputs, mode=INTERPRETED).maker.fgraph.apply_nodes
    assert [node.inputs[-1].data for node in nodes if isinstance(node.op, Marginal)] == [depth]


@pytest.mark.parametrize("case", ["reduced with zeros", "singular"])
def test_prior_draws_have_the_dense_law(case):
    rng = np.random.default_rng(0)
    dense, regime = CASES[case](rng, (2, 3)), np.array([1, 0, 1])
    with pm.Model() as model:
        K = cg.Regimes("K", 3, cg.by_time(np.eye(2)[regime]))
        y = state_space(dense, K, dense.simulate(regime, rng))
    draws = pm.draw([model["y_state"], y], 2000, random_seed=0, mode=INTERPRETED)
    mean, cov = dense.joint(regime)
    centred = np.hstack([x.reshape(2000, -1) for x in draws]) - mean
    variances, axes = np.linalg.eigh(cov)
    is_free = variances > 1e-9
    assert_allclose(centred @ axes[:, ~is_free], 0, atol=1e-8)
    z = centred @ axes[:, is_free] / np.sqrt(variances[is_free])
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(z.T @ z / 2000 - np.eye(z.shape[1])).max() < LIMIT * np.sqrt(2 / 2000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"obs_cov": -1}, "`obs_cov` holds the variance -1"),
        ({"obs_cov": np.ones(5)}, r"`obs_cov` must be one variance.*\(5,\).*by_time"),
        ({"obs_cov": cg.by_time(np.ones(4))}, "first axis of 5 dates"),
        ({"obs_cov": cg.by_regime(1, 2, 3)}, "each of the 2 regimes, but has 3"),
        ({"obs_cov": cg.by_regime(1, 2), "regimes": None}, "pass regimes="),
        ({"obs_cov": np.nan}, "`obs_cov` holds NaN"),
        ({"design": np.ones((2, 1))}, "`design` must be .* with 1 series"),
        ({"design": cg.by_regime([1], [1, 0])}, "one number of states"),
        ({"design": [1, 0]}, r"`transition` must be .*\(2, 2\)"),
        ({"init_mean": [0, 0]}, "`init_mean` must be one value or"),
        ({"init_cov": cg.by_time(np.ones(5))}, "first date alone"),
        ({"design": [1, 0], "transition": np.eye(2), "init_cov": [[1, 0], [1, 1]]}, "symmetric"),
        ({"design": [1, 0], "transition": np.eye(2), "init_cov": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"design": [1, 0], "transition": np.eye(2), "init_cov": [[0, 1], [1, 1]]}, "semidefinite"),
        ({"observed": np.ones(6)}, "`regimes` has 5 dates, but `observed` has 6"),
        ({"regimes": np.zeros(5, int)}, "result of cg.Regimes"),
    ],
)
def test_malformed_state_space(changes, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        local_level(**{"regimes": cg.Regimes("K", 5, FIRST)} | changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, FIRST), "positive integer"),
        ((3, 0.5), "one probability per regime"),
        ((3, DATED), "cg.by_time"),
        ((3, [0.5, 0.6]), "`p` must be 1 when summed"),
        ((3, [1.5, -0.5]), "`p` must be 0 or more"),
        ((3, FIRST, MARKOV.T), "`markov` must be 1 when summed"),
        ((3, FIRST, np.eye(3)), r"`markov` must be .*\(2, 2\)"),
        ((3, cg.by_time(DATED), MARKOV), "law of the first date"),
        ((3, cg.by_regime(FIRST, FIRST)), "cannot be given by_regime"),
    ],
)
def test_malformed_regimes(arguments, message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        cg.Regimes("K", *arguments)


def test_regimes_that_the_sweep_would_not_see_are_refused():
    with pm.Model():
        K = cg.Regimes("K", 5, FIRST)
        with pytest.raises(ValueError, match="computed from K"):
            local_level(regimes=K, obs_cov=cg.by_time(1.0 + K))
        local_level(regimes=K)
        with pytest.raises(ValueError, match="already belongs"):
            local_level(regimes=K)
        pm.Normal("other", K, observed=np.zeros(5))
        with pytest.raises(ValueError, match="other must not depend on K"):
            cg.steps()
