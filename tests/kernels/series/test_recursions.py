"""The recursions against dense Gaussian algebra, on irregular dates with gaps and weights."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_allclose

from pymc_cgssm.kernels.series import noise, scan
from pymc_cgssm.observation.own import priors

N = 60
MODELS = [1, 10, 16, 19]
"""Little memory, much, none, and nearly a random walk."""


def callable_from_python(module):
    """Only compiled code can call the helpers, so each is compiled once more."""
    names = vars(module).items()
    again = {k: numba.njit(x.py_func) for k, x in names if isinstance(x, Dispatcher)}
    return SimpleNamespace(**vars(module) | again)


noise, scan = callable_from_python(noise), callable_from_python(scan)


class Case:
    """One series under noise model g, and its dense covariance."""

    def __init__(self, g, is_regular=False):
        rng, self.g = np.random.default_rng(g), g
        self.position = np.arange(N * 1.0) if is_regular else rng.uniform(0.3, 3, N).cumsum()
        self.weight, self.extra = rng.uniform(0.3, 3, N), np.zeros(N)
        self.weight[[0, 7, 8, 9, 31, N - 1]] = 0
        self.seen, self.span = self.weight > 0, self.position[-1] + 1
        self.y = rng.normal(size=N) * self.seen
        self.X = np.column_stack([np.ones(N), self.position / self.span, rng.normal(size=N)])
        self.shapes = priors.shapes(self.position, self.span)
        self.grid = priors.noise_grid(self.shapes.gap, np.ones(len(priors.GAIN)), 1e7)

    def with_outliers(self):
        self.extra[[4, 20]] = 5.0, 40.0
        return self

    @property
    def gains(self):
        return noise.kalman_gains(self.grid, self.g, self.weight, self.extra)

    @property
    def wander(self):
        lags = abs(np.subtract.outer(self.position, self.position))
        return priors.STATIONARY[self.g] * priors.MEMORY[self.g] ** lags

    @property
    def precision(self):
        """The inverse covariance of the values, with 0 for those that are missing."""
        seen, result = np.ix_(self.seen, self.seen), np.zeros((N, N))
        white = self.grid.white[self.g] / self.weight[self.seen] + self.extra[self.seen]
        result[seen] = np.linalg.inv(self.wander[seen] + np.diag(white))
        return result

    def signatures(self):
        """(date, shape, n)."""
        since = self.position - self.position[:, None]
        jumps = [0.5 ** (since.clip(min=0) / life) for life in priors.half_lives(self.span)[:-1]]
        return np.stack([*jumps, 1 + since], axis=1) * (since >= 0)[:, None]


@pytest.mark.parametrize("g", MODELS)
def test_whitening_is_a_root_of_the_precision_and_has_its_adjoint(g):
    case = Case(g).with_outliers()
    L = noise.whiten(case.gains, np.eye(N))
    assert_allclose(L.T @ L, case.precision, atol=1e-10)
    assert_allclose(noise.whiten_adjoint(case.gains, np.eye(N)), L.T, atol=1e-12)


@pytest.mark.parametrize("g", MODELS)
def test_regress_gives_the_posterior_of_the_coefficients(g):
    case, prior = Case(g).with_outliers(), np.array([1e-4, 0.5, 20.0])
    fit = scan.regress(np.column_stack([case.X, case.y]), case.gains, prior)
    covariance = np.linalg.inv(case.X.T @ case.precision @ case.X + np.diag(prior))
    mean = covariance @ case.X.T @ case.precision @ case.y
    assert_allclose(fit.coefficients, mean, rtol=1e-7)
    assert_allclose(fit.residual, case.y - case.X @ mean, atol=1e-8)
    assert_allclose(fit.root[:3, :3] @ fit.root[:3, :3].T, covariance, rtol=1e-7)


@pytest.mark.parametrize("g", MODELS)
@pytest.mark.parametrize("is_regular", [True, False])
@pytest.mark.parametrize("others", [[], [(12, 2), (25, priors.STEP), (40, priors.RAMP)]])
def test_the_scan_prices_every_date_and_shape(g, is_regular, others):
    case, changes = Case(g, is_regular).with_outliers(), np.array(others, int).reshape(-1, 2)
    S, prior = case.signatures(), np.append([1e-4, 0.5, 20.0], np.full(len(others), 1e-10))
    X = np.column_stack([case.X, *(S[change] for change in others)])
    design = scan.with_changes(case.X, 3, case.y, case.shapes, changes)
    assert_allclose(design, np.column_stack([X, case.y]), atol=1e-12)

    fit = scan.regress(design, case.gains, prior)
    score, information = scan.scan(fit, case.gains, case.shapes)
    QX = case.precision @ X
    P = case.precision - QX @ np.linalg.solve(X.T @ QX + np.diag(prior), QX.T)
    whole = ((S @ case.precision) * S).sum(axis=2)
    assert_allclose(score, S @ P @ case.y, atol=1e-6)
    # The scan leaves each signature a billionth of its information.
    assert (abs(information - ((S @ P) * S).sum(axis=2)) <= 2e-9 * whole).all()


def test_add_changes_sums_the_signatures():
    case, total = Case(1), np.zeros((2, N))
    series, date, shape = np.array([[1, 0, 1], [5, 30, 44], [0, priors.STEP, priors.RAMP]])
    scan.add_changes(total, case.shapes, series, date, shape, np.array([2.0, -1.0, 0.1]))
    first, second, third = case.signatures()[date, shape]
    assert_allclose(total, [-second, 2 * first + 0.1 * third], atol=1e-12)


@pytest.mark.parametrize("g", MODELS)
def test_reweigh_scores_each_value_against_all_the_others(g):
    case, scale, nu, score = Case(g).with_outliers(), 1.3, 5.0, np.empty(N)
    case.y[15] = 12
    covariance = np.linalg.inv(case.precision[np.ix_(case.seen, case.seen)])
    y, expected = case.y[case.seen], []
    for i, extra in enumerate(case.extra[case.seen]):
        rest = np.arange(len(y)) != i
        pull = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, i])
        expected.append(
            [y[i] - pull @ y[rest], covariance[i, i] - extra - pull @ covariance[rest, i]]
        )
    error, variance = np.transpose(expected)
    noise.reweigh(case.gains, case.y, scale, nu, case.extra, score)
    assert_allclose(score[case.seen], error / np.sqrt(variance) / scale, rtol=1e-7)
    assert np.isnan(score[~case.seen]).all()
    assert case.extra[15] > 0
    assert ((case.extra > 0) == (score**2 > noise.TOLERATED)).all()


@pytest.mark.parametrize("g", MODELS)
def test_smooth_is_the_conditional_law_of_the_wandering_part(g):
    case, scale = Case(g), 2.0
    grid = case.grid._replace(freedom=1e14)
    arrays = np.array([g]), case.y[None], case.weight[None], np.array([scale])
    (mean,), (variance,) = noise.smooth(grid, *arrays)
    pull = case.wander @ case.precision
    assert_allclose(mean, pull @ case.y, atol=1e-9)
    assert_allclose(variance, scale**2 * np.diag(case.wander - pull @ case.wander), atol=1e-9)


def test_smooth_does_not_follow_an_outlier():
    case, y = Case(10), np.zeros((1, N))
    y[0, 20] = 50
    arrays = np.array([10]), y, case.weight[None], np.ones(1)
    robust = noise.smooth(case.grid._replace(freedom=4.0), *arrays)[0]
    assert abs(robust).max() < 0.05 * (case.wander @ case.precision @ y[0]).max()


@pytest.mark.parametrize("guess", [0.05, 1.0, 30.0])
def test_with_normal_errors_the_grid_gives_each_profile_likelihood(guess):
    case, scale = Case(1), np.full(len(priors.GAIN), guess)
    found = noise.log_likelihoods(case.grid, case.y, case.weight, 1e-6, scale)
    n, expected, best = case.seen.sum(), [], []
    for case.g in range(len(scale)):
        best.append(np.sqrt(case.y @ case.precision @ case.y / n))
        log_determinant = np.linalg.slogdet(case.precision[np.ix_(case.seen, case.seen)])[1]
        expected.append(log_determinant / 2 - n * np.log(best[-1]))
    assert_allclose(scale, best, rtol=1e-4)
    assert_allclose(found - found[0], np.array(expected) - expected[0], atol=1e-3)
