"""On the tape, PyMC's priors have the logp and gradient that PyTensor's interpreter gives them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pymc.pytensorf import compile as compile_graph

import pymc_cgssm as cg
from pymc_cgssm._backend.shortcuts import initial_point, log_densities
from pymc_cgssm._backend.tape import TAPE, Function
from pymc_cgssm.model.graphs import INTERPRETED

COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]])
ORDERED = {"transform": transforms.ordered, "initval": [-1, 0, 1]}

# Each takes a positive random parent, so that gradients flow through the parameters too.
COMMON = {
    "Normal": lambda s: pm.Normal("x", [0.5, -1], s),
    "HalfNormal": lambda s: pm.HalfNormal("x", s, shape=(2, 3)),
    "LogNormal": lambda s: pm.LogNormal("x", [1.5, 2.5], s, shape=(3, 2)),
    "Beta": lambda s: pm.Beta("x", s, [1, 1.5]),
    "Uniform": lambda s: pm.Uniform("x", -1, s, shape=2),
    "Gamma": lambda s: pm.Gamma("x", s, [1, 2]),
    "InverseGamma": lambda s: pm.InverseGamma("x", 3, s, shape=2),
    "RootInverseGamma": lambda s: cg.RootInverseGamma("x", 4 + s, s, shape=2),
    "Exponential": lambda s: pm.Exponential("x", s),
    "HalfCauchy": lambda s: pm.HalfCauchy("x", s, shape=2),
    "StudentT": lambda s: pm.StudentT("x", nu=s, sigma=2, shape=2),
    "Laplace": lambda s: pm.Laplace("x", 0.3, s, shape=2),
    "TruncatedNormal": lambda s: pm.TruncatedNormal("x", 0.5, s, lower=0, upper=1, shape=2),
    "Dirichlet": lambda s: pm.Dirichlet("x", s * np.arange(1.0, 4)),
    "MvNormal": lambda s: pm.MvNormal("x", np.zeros(2), s * COVARIANCE),
    "NormalMixture": lambda s: pm.NormalMixture("x", [0.3, 0.7], [-1, 2], s, shape=2),
    "Bernoulli": lambda s: pm.Bernoulli("x", s / (1 + s), observed=[0, 1, 1]),
    "ordered": lambda s: pm.Normal("x", 0, s, shape=3, **ORDERED),
    "grouped": lambda s: pm.Normal("x", pm.Normal("group", 0, s, shape=2)[[0, 1, 1]]),
    "long": lambda s: pm.HalfNormal("x", s, shape=1500),
}


def recursion(s):
    def step(before, s):
        return pt.tanh(s * before) + 0.3

    path = pytensor.scan(step, outputs_info=s, non_sequences=s, n_steps=3, return_updates=False)
    return pm.Normal("x", path)


RARE = {
    "HalfStudentT": lambda s: pm.HalfStudentT("x", nu=4, sigma=s, shape=2),
    "Weibull": lambda s: pm.Weibull("x", s, 2, shape=2),
    "LogitNormal": lambda s: pm.LogitNormal("x", 0, s, default_transform=transforms.logodds),
    "Kumaraswamy": lambda s: pm.Kumaraswamy("x", s, 2, shape=2),
    "Triangular": lambda s: pm.Triangular("x", 0, 1 + s, 0.5, shape=2),
    "VonMises": lambda s: pm.VonMises("x", 0.2, s, shape=2),
    "SkewNormal": lambda s: pm.SkewNormal("x", alpha=s, shape=2),
    "Pareto": lambda s: pm.Pareto("x", 2 + s, 0.5, shape=2),
    "Truncated": lambda s: pm.Truncated("x", pm.LogNormal.dist(0, s), upper=3, shape=2),
    "Categorical": lambda s: pm.Categorical("x", logit_p=s * np.arange(3), observed=[0, 2]),
    "Poisson": lambda s: pm.Poisson("x", s, observed=[0, 3]),
    "ZeroSumNormal": lambda s: pm.ZeroSumNormal("x", s, shape=3),
    "LKJCholeskyCov": lambda s: pm.LKJCholeskyCov("x", eta=2, n=3, sd_dist=pm.HalfNormal.dist(s)),
    "GaussianRandomWalk": lambda s: pm.GaussianRandomWalk(
        "x", sigma=s, init_dist=pm.Normal.dist(), steps=4
    ),
    "AR": lambda s: pm.AR("x", [0.5], sigma=s, init_dist=pm.Normal.dist(), steps=4),
    "scan": recursion,
}


def logp_and_gradient(prior, mode):
    with pm.Model() as model:
        prior(pm.HalfNormal("s"))
    logp = model.logp()
    outputs = [logp, *pytensor.grad(logp, model.value_vars)]
    shapes = [value.shape for value in model.initial_point().values()]
    return [compile_graph(model.value_vars, outputs, mode=each) for each in mode], shapes


@pytest.mark.parametrize(
    "name", [*COMMON, *(pytest.param(name, marks=pytest.mark.study) for name in RARE)]
)
def test_logp_and_gradient(name):
    (tape, interpreter), shapes = logp_and_gradient((COMMON | RARE)[name], [TAPE, INTERPRETED])
    rng = np.random.default_rng(0)
    for _ in range(4):  # the first call lays the tape; the others must not keep its values
        point = [rng.normal(size=shape) for shape in shapes]
        for found, expected in zip(tape(*point), interpreter(*point), strict=True):
            assert np.isfinite(expected).all() and found.shape == expected.shape
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_far_tails_stay_finite():
    """sigmoid(-800) is 0 in floats. The stabilising rewrites keep its logarithm."""
    (tape,), _ = logp_and_gradient(lambda s: pm.Beta("x", 2, 3), [TAPE])
    (far, _, slope), (near, _, _) = tape(0.0, -800.0), tape(0.0, -50.0)
    np.testing.assert_allclose([near - far, slope], [2 * 750, 2])


def test_an_impossible_parameter_gives_minus_infinity():
    (tape,), _ = logp_and_gradient(lambda s: pm.Normal("x", 0, s - 0.5), [TAPE])
    assert tape(-3.0, 0.0)[0] == -np.inf
    assert np.isfinite(tape(0.0, 0.0)[0])


def test_the_shortcuts_give_what_the_model_gives():
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        for name in ("Normal", "Uniform", "Beta", "TruncatedNormal", "MvNormal", "Bernoulli"):
            with pm.Model(name):
                COMMON[name](s)
        pm.Normal("ordered", [-1, 0, 1], s, transform=transforms.ordered)
        pm.Potential("penalty", -(s**2))
    start, terms = model.initial_point(), model.basic_RVs + model.potentials
    np.testing.assert_equal(list(initial_point(model)), list(start))
    for name, value in initial_point(model).items():
        np.testing.assert_allclose(value, start[name], atol=1e-12, strict=True)
    point = [np.asarray(value + 0.3) for value in start.values()]
    expected = compile_graph(model.value_vars, model.logp(terms, sum=False), mode=INTERPRETED)
    found = Function(model.value_vars, log_densities(terms, model))(*point)
    for pair in zip(found, expected(*point), strict=True):
        np.testing.assert_allclose(*pair, strict=True)
