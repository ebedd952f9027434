"""The recursions against dense Gaussian algebra, on irregular dates with gaps and weights."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from numpy.testing import assert_allclose

from pymc_cgssm.kernels.series import noise, regression, scan
from pymc_cgssm.search import priors, shapes

N = 61
MODELS = [1, 10, 16, 19]
"""Little memory, much, none, and nearly a random walk."""


def callable_from_python(module):
    """Only compiled code can call the helpers, so each is compiled once more."""
    names = vars(module).items()
    jit = numba.njit(error_model="numpy")
    again = {k: jit(x.py_func) for k, x in names if isinstance(x, Dispatcher)}
    return SimpleNamespace(**vars(module) | again)


noise, regression, scan = map(callable_from_python, (noise, regression, scan))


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
        self.shapes = shapes.Dates(self.position).shapes
        date_weight = np.ones(N) if is_regular else np.where(np.arange(N) < 35, 1.0, 0.3)
        self.grid = priors.noise_grid(
            self.shapes.gap[1:], np.ones(len(priors.GAIN)), 1e7, date_weight
        )

    def with_outliers(self):
        self.extra[[4, 20]] = 5.0, 40.0
        return self

    @property
    def gains(self):
        gains = noise.Gains(*np.empty((3, N)))
        noise.kalman_gains(gains, self.grid, self.g, self.weight, self.extra)
        return gains

    def regress(self, X, prior, more=0):
        fit = regression.regression_of(regression.new_regressions(X, X.shape[1], more, 1), 0)
        regression.set_noise(fit, self.grid, self.g, self.weight, self.extra)
        regression.regress(fit, X.shape[1], self.y, prior)
        return fit

    def projection(self, X, prior):
        """The precision with the coefficients integrated out."""
        QX = self.precision @ X
        return self.precision - QX @ np.linalg.solve(X.T @ QX + np.diag(prior), QX.T)

    @property
    def wander(self):
        """Its covariance, from the independent innovations that make it up."""
        lags = np.subtract.outer(self.position, self.position)
        effect = np.tril(priors.MEMORY[self.g] ** lags.clip(min=0))
        shares = self.grid.roughness[:-1] * (1 - effect.diagonal(-1) ** 2)
        return priors.STATIONARY[self.g] * (effect * np.append(1, shares)) @ effect.T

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
        jumps = [0.5 ** (since.clip(min=0) / life) for life in shapes.HALF_LIVES]
        # A ramp sets out on the date before its first, and arrives on its last or at the end.
        before, ramps = np.append(self.position[0] - 1, self.position[:-1])[:, None], []
        for length in shapes.LENGTHS:
            last = np.minimum(np.arange(N) + length - 1, N - 1).astype(int)
            ramps.append(
                np.minimum((self.position - before) / (self.position[last, None] - before), 1)
            )
        return np.stack([*jumps, *ramps], axis=1) * (since >= 0)[:, None]


@pytest.mark.parametrize("g", MODELS)
def test_whitening_is_a_root_of_the_precision_and_has_its_adjoint(g):
    case = Case(g).with_outliers()
    blocks = np.eye(N, 64).reshape(N, 8, 8).transpose(1, 0, 2).copy()
    whitened = np.empty(blocks.shape)
    for W, X in zip(whitened, blocks, strict=True):
        noise.whiten(W, case.gains, X)
        noise.whiten_adjoint(X, case.gains)
    L = np.hstack(whitened)[:, :N]
    assert_allclose(L.T @ L, case.precision, atol=1e-10)
    assert_allclose(np.hstack(blocks)[:, :N], L.T, atol=1e-12)


def with_columns(case, c):
    """c regressors and their prior precisions."""
    rng = np.random.default_rng(c)
    X = np.column_stack([case.X, rng.normal(size=(N, c - 3))])
    return X, np.append([1e-4, 0.5, 20.0], rng.uniform(0.1, 9, c - 3))


@pytest.mark.parametrize("g", MODELS)
@pytest.mark.parametrize("c", [3, 7, 8, 21])
def test_regress_gives_the_posterior_of_the_coefficients(g, c):
    case = Case(g).with_outliers()
    X, prior = with_columns(case, c)
    fit = case.regress(X, prior)
    covariance = np.linalg.inv(X.T @ case.precision @ X + np.diag(prior))
    mean = covariance @ X.T @ case.precision @ case.y
    assert_allclose(-fit.rows[c, :c], mean, rtol=1e-7)
    assert_allclose(fit.residual, case.y - X @ mean, atol=1e-8)
    assert_allclose(fit.rows[:c, :c].T @ fit.rows[:c, :c], covariance, rtol=1e-7)


def test_a_fit_that_reuses_its_products_equals_a_new_one():
    case, rng = Case(10), np.random.default_rng(0)
    X, prior = with_columns(case, 26)
    fit, c = case.regress(X[:, :3].copy(), prior, more=23), 3
    for turn, wanted in enumerate([7, 8, 9, 26, 16, 17, 17, 17, 5, 20]):
        X[:, changed := rng.integers(c)], case.y = rng.normal(size=(2, N))
        for i in changed, *range(c, wanted):
            regression.set_column(fit, i, X[:, i].copy())
        if turn % 4 == 3:
            case.extra = rng.uniform(size=N)
            regression.set_noise(fit, case.grid, case.g, case.weight, case.extra)
        regression.regress(fit, c := wanted, case.y, prior)
        assert_allclose(fit.residual, case.regress(X[:, :c].copy(), prior).residual, atol=1e-12)


@pytest.mark.parametrize("g", MODELS)
@pytest.mark.parametrize("is_regular", [True, False])
@pytest.mark.parametrize(
    "others", [[], [(12, 2), (18, shapes.JUMPS + 3), (25, shapes.STEP), (40, shapes.BEND)]]
)
@pytest.mark.parametrize("q", [3, 14])
def test_the_scan_prices_every_date_and_shape(g, is_regular, others, q):
    case = Case(g, is_regular).with_outliers()
    S, (X, prior) = case.signatures(), with_columns(case, q)
    X = np.column_stack([X, *(S[change] for change in others)])
    prior, c = np.append(prior, np.full(len(others), 1e-10)), X.shape[1]
    fit, whole = case.regress(X, prior), ((S @ case.precision) * S).sum(axis=2)
    scans = scan.new_scans(regression.new_regressions(X, c, 0, 1), case.shapes)
    found, without = scan.scan_of(scans, 0), tuple(np.empty((2, N, shapes.SHAPES)))
    scan.scan(found, fit, c, case.shapes)

    def check(score, information, kept):
        P = case.projection(X[:, kept], prior[kept])
        assert_allclose(score, S @ P @ case.y, atol=1e-6)
        # The scan leaves each signature a billionth of its information, and never quite 0.
        assert (abs(information - ((S @ P) * S).sum(axis=2)) <= 2e-9 * whole + 1e-190).all()

    check(found.score, found.information, np.arange(c))
    for i in range(q, c):
        scan.scan_without(without, found, fit, c, i, case.shapes, 0, N)
        check(*without, np.delete(np.arange(c), i))


@pytest.mark.parametrize("date", [1, 8, 30, N - 2])
def test_the_paths_and_the_columns_of_all_shapes_are_their_signatures(date):
    case, every = Case(1), np.arange(shapes.SHAPES)
    dates, sizes, expected = np.full(len(every), date), 1.0 - every / 7, case.signatures()[date]
    forms = shapes.Dates(case.position).forms(dates, every, sizes)
    scan.add_paths(total := np.ones((len(every), N)), case.position, every, dates, forms)
    assert_allclose(total, 1 + sizes[:, None] * expected, atol=1e-12)
    for shape in every:
        scan.set_signature(column := np.empty(N), case.shapes, date, shape)
        assert_allclose(column, expected[shape], atol=1e-12)


def test_paths_add_up_and_only_a_bend_climbs_on():
    total, position = np.zeros((2, 6)), np.array([0.0, 1, 2, 4, 6, 10])
    forms = np.array([[3, 1, 3, np.inf], [8, 1, 0, 2], [3, 1, 3, np.nan]])
    scan.add_paths(total, position, np.array([1, 1, 0]), np.full(3, 2), forms)
    assert_allclose(total, [[0, 0, 1, 3, 5, 9], [0, 0, 1 + 8, 3 + 4, 3 + 2, 3 + 0.5]])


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
    (mean,), (variance,) = noise.smooth(grid, *arrays, False)
    pull = case.wander @ case.precision
    assert_allclose(mean, pull @ case.y, atol=1e-9)
    assert_allclose(variance, scale**2 * np.diag(case.wander - pull @ case.wander), atol=1e-9)


@pytest.mark.parametrize("g", MODELS)
def test_smooth_ahead_is_the_law_given_the_earlier_dates(g):
    case, scale = Case(g), 2.0
    grid, wander = case.grid._replace(freedom=1e14), case.wander
    arrays = np.array([g]), case.y[None], case.weight[None], np.array([scale])
    (mean,), (variance,) = noise.smooth(grid, *arrays, True)
    for t in range(N):
        past = np.flatnonzero(case.seen[:t])
        covariance = wander[np.ix_(past, past)] + np.diag(grid.white[g] / case.weight[past])
        pull = np.linalg.solve(covariance, wander[past, t])
        assert_allclose(mean[t], pull @ case.y[past], atol=1e-9)
        assert_allclose(variance[t], scale**2 * (wander[t, t] - pull @ wander[past, t]), atol=1e-9)


def test_smooth_does_not_follow_an_outlier():
    case, y = Case(10), np.zeros((1, N))
    y[0, 20] = 50
    arrays = np.array([10]), y, case.weight[None], np.ones(1)
    robust = noise.smooth(case.grid._replace(freedom=4.0), *arrays, False)[0]
    assert abs(robust).max() < 0.05 * (case.wander @ case.precision @ y[0]).max()


@pytest.mark.parametrize("guess", [0.05, 1.0, 30.0])
def test_with_normal_errors_the_grid_gives_each_profile_likelihood(guess):
    case, scale = Case(1), np.full(len(priors.GAIN), guess)
    found, work = np.empty(len(scale)), np.empty((noise.ROWS, len(scale)))
    noise.log_likelihoods(found, case.grid, case.y, case.weight, 1e-6, scale, work)
    n, expected, best = case.seen.sum(), [], []
    for case.g in range(len(scale)):
        best.append(np.sqrt(case.y @ case.precision @ case.y / n))
        log_determinant = np.linalg.slogdet(case.precision[np.ix_(case.seen, case.seen)])[1]
        expected.append(log_determinant / 2 - n * np.log(best[-1]))
    assert_allclose(scale, best, rtol=1e-4)
    assert_allclose(found - found[0], np.array(expected) - expected[0], atol=1e-3)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_heavy_tailed_filters_on_a_long_record_match_the_plain_recursion(unit):
    rng, nu, G = np.random.default_rng(0), 4.0, len(priors.GAIN)
    y, weight = rng.standard_t(2, 1500), unit * rng.integers(3, size=1500)
    grid, scale = (
        priors.noise_grid(np.ones(len(y)), np.ones(G), nu, np.ones(len(y))),
        rng.uniform(0.5, 2, G),
    )
    state, P, deviance, squares = 0.0, grid.stationary, 0.0, 0.0
    for value, w, memory in zip(y, weight, grid.memory, strict=True):
        if w:
            F, square = P + grid.white / w, ((value - state) / scale) ** 2
            deviance += (nu + 1) * np.log(nu + square / F) + np.log(F)
            squares += square / (nu * F + square)
            gain = P / np.maximum(F, (nu * F + square) / (nu + noise.TOLERATED))
            state, P = state + gain * (value - state), P - gain * P
        state, P = memory * state, grid.stationary + memory**2 * (P - grid.stationary)
    noise._robust_filters(grid, y, weight, scale, work := np.empty((noise.ROWS, G)))
    assert_allclose(work[[noise.DEVIANCE, noise.SQUARES]], [deviance, squares], rtol=1e-9)
