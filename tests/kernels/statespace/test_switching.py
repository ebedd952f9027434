"""The kernels that sum over regimes, against every path of the dense Gaussian."""

import itertools
from dataclasses import fields, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special

from pymc_cgssm.kernels.statespace.deletion import leave_one_out
from pymc_cgssm.kernels.statespace.future import look_back
from pymc_cgssm.kernels.statespace.hamilton import draw_regimes, filter_regimes, summed_likelihood
from pymc_cgssm.kernels.statespace.mixture import mixture_filter
from pymc_cgssm.kernels.statespace.reduction import reduce_all
from pymc_cgssm.kernels.statespace.stationary import stationary_law
from tests.geweke import LIMIT
from tests.oracle import z_scores
from tests.rounding import rounding
from tests.statespace_oracle import CASES, covariances, random_dense

N = 4
FORGETFUL = {
    "no state": lambda rng, lead: random_dense(rng, 2, 0, lead),
    "no state, full noise": lambda rng, lead: random_dense(rng, 3, 0, lead, noise_rank=4),
    **{case: CASES[case] for case in ("reduced", "reduced with zeros", "singular")},
}


def setting(make, is_markov=True):
    """Two regimes near enough to be confused, and a prior (2 or 1, N, 2) that varies by date."""
    rng = np.random.default_rng(0)
    dense = make(rng, (2, N))
    near = {key: X[:1] + 0.2 * X for key, X in vars(dense).items() if key not in ("R", "Q", "P0")}
    dense = replace(dense, **near)
    dense = replace(dense, **{key: np.array(X, order="C") for key, X in vars(dense).items()})
    y, table = dense.simulate([0, 1, 1, 0], rng), rng.dirichlet([3, 3], (1 + is_markov, N))
    return dense, y, np.array([0.3, 0.7]), table, rng


def log_joint(dense, y, first, table):
    return dense.log_joint(y, first, table.swapaxes(0, 1) * np.ones((2, 1)))


@pytest.mark.parametrize("case", FORGETFUL)
@pytest.mark.parametrize("is_markov", [False, True])
def test_summed_likelihood_and_its_gradients(case, is_markov):
    dense, y, first, table, rng = setting(FORGETFUL[case], is_markov)
    dense.F *= 0
    given = {"y": y, "first": np.log(first), "table": np.log(table)}
    value, d, e, *rest = summed_likelihood(dense.dynamics, dense.measurement, *given.values(), True)
    gradients = d._asdict() | e._asdict() | dict(zip(given, rest, strict=True))

    def exact(name, step):
        now = vars(dense) | given
        now[name] = now[name] + step
        moved = replace(dense, **{field.name: now[field.name] for field in fields(dense)})
        prior = np.exp(now["first"]), np.exp(now["table"])
        return special.logsumexp(log_joint(moved, now["y"], *prior))

    assert_allclose(value, exact("y", 0), rtol=0, atol=1e-8)
    for name in (name for name, x in gradients.items() if x.size and name != "F"):
        step = 1e-6 * rng.normal(size=gradients[name].shape)
        if name in ("Q", "P0", "R") and step.shape[2] > 1:
            step += step.swapaxes(2, 3)
        change = (exact(name, step) - exact(name, -step)) / 2
        assert_allclose((gradients[name] * step).sum(), change, 1e-4, 1e-11, err_msg=name)


def test_whole_paths_have_the_enumerated_law():
    dense, y, first, table, rng = setting(FORGETFUL["no state"])
    data = reduce_all(y, dense.measurement)
    filtered = filter_regimes(dense.dynamics, data, np.log(first), np.log(table))[2]
    draws = np.array([draw_regimes(filtered, np.log(table), u) for u in rng.random((8000, N))])
    exact = special.softmax(log_joint(dense, y, first, table)).ravel()
    assert z_scores((draws @ [8, 4, 2, 1])[:, None] == np.arange(16), exact).max() < LIMIT


def test_a_regime_that_was_all_but_ruled_out_comes_back():
    """One change at most. A wild value points to it, and later ones prove that it never came."""
    dense = random_dense(np.random.default_rng(0), 1, 0, (1, 1))
    dense = replace(dense, g=np.array([[[0.0]], [[50.0]]]), R=np.ones((1, 1, 1, 1)))
    y, first = np.array([[0.0], [50.0], [0.0], [0.0]]), np.array([1.0, 0.0])
    table = np.array([[[0.9, 0.1]], [[0.0, 1.0]]])
    with np.errstate(divide="ignore"):
        prior = np.log(first), np.log(table)
    value, *_, counts = summed_likelihood(dense.dynamics, dense.measurement, y, *prior, True)
    assert_allclose(value, special.logsumexp(log_joint(dense, y, first, table)))
    assert_allclose(counts[:, 0], [[3, 0], [0, 0]], atol=1e-9)


@pytest.mark.parametrize("case", ["no state", "one series", "reduced with zeros", "smooth trend"])
def test_mixture_filter_with_a_full_memory_is_exact(case):
    dense, y, first, table, _ = setting((FORGETFUL | CASES)[case])
    arguments = dense.measurement, reduce_all(y, dense.measurement), np.log(first), np.log(table)
    probability, moments = mixture_filter(dense.dynamics, *arguments, N - 1)
    markov = table.swapaxes(0, 1)
    for t in range(N):
        assert_allclose(moments[t], dense.forecast(y[:t], t + 1, first, markov)[:, t], atol=1e-8)
        law = dense.enumerate(y[: t + 1], first, markov[: t + 1])
        assert_allclose(probability[t], law.reshape(-1, 2).sum(0), atol=1e-8)


def test_merging_keeps_the_moments():
    """After one merge the next forecast's moments are still exact, whatever the memory."""
    dense, y, first, table, _ = setting(CASES["one series"])
    arguments = dense.measurement, reduce_all(y, dense.measurement), np.log(first), np.log(table)
    moments = mixture_filter(dense.dynamics, *arguments, 1)[1]
    assert_allclose(moments[2], dense.forecast(y[:2], 3, first, table.swapaxes(0, 1))[:, 2])


@pytest.mark.parametrize("case", FORGETFUL | CASES)
def test_leave_one_out(case):
    dense, y, first, table, _ = setting((FORGETFUL | CASES)[case])
    data, regime = reduce_all(y, dense.measurement), np.array([0, 1, 0, 0])
    future = look_back(dense.dynamics, data.rows, regime)[0]
    found = leave_one_out(dense.dynamics, data, future, np.log(first), np.log(table), regime)
    within = log_joint(dense, y, first, table)
    for t in range(N):
        without = log_joint(dense, np.where(np.arange(N)[:, None] == t, np.nan, y), first, table)
        others = (*regime[:t], slice(None), *regime[t + 1 :])
        exact = special.logsumexp(within[others]) - special.logsumexp(without[others])
        assert_allclose(found[t], exact, rtol=0, atol=1e-7)


def test_stationary_law():
    rng = np.random.default_rng(0)
    for m, radius in itertools.product((1, 4), (0.3, 0.9999)):
        c, F, Q = rng.normal(size=m), rng.normal(size=(m, m)), covariances(rng, (), m, 1)
        F /= abs(np.linalg.eigvals(F)).max()
        a, P = stationary_law(np.array([c, c]), np.array([radius * F, 1.001 * F]), np.array([Q, Q]))
        mean = np.linalg.solve(np.eye(m) - radius * F, c)
        variance = linalg.solve_discrete_lyapunov(radius * F, Q)
        terms = m * m / (1 - radius)  # both are geometric series of matrices
        assert_allclose(a[0], mean, rtol=1e-8, atol=rounding(terms, mean))
        assert_allclose(P[0], variance, rtol=1e-8, atol=rounding(terms, variance))
        assert np.isnan(a[1]).all() and np.isnan(P[1]).all()
