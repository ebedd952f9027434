"""The general kernels against the dense Gaussian."""

from dataclasses import fields, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_cgssm.kernels.statespace.future import look_back
from pymc_cgssm.kernels.statespace.leaps import UNIFORMS, leap
from pymc_cgssm.kernels.statespace.posterior import (
    EVERYTHING,
    VALUE,
    draw_states,
    log_likelihood,
    zero_measurement,
)
from pymc_cgssm.kernels.statespace.reduction import reduce, reduce_adjoint
from pymc_cgssm.kernels.statespace.sweep import sweep
from tests.geweke import LIMIT
from tests.oracle import z_scores
from tests.statespace_oracle import CASES, covariances, integrated_walk, random_dense

every_case = pytest.mark.parametrize("case", CASES)


def setting(case, n, regimes=2, by_time=True):
    rng = np.random.default_rng(0)
    dense = CASES[case](rng, (regimes, n if by_time else 1))
    dense = replace(dense, **{k: np.ascontiguousarray(v) for k, v in vars(dense).items()})
    regime = rng.integers(regimes, size=n)
    return dense, dense.simulate(regime, rng), regime, rng


def reduced(dense, y, limit=0):
    paths = np.arange(max(map(len, dense.measurement))).repeat(len(y)).reshape(-1, len(y))
    return reduce(y, dense.measurement, paths, max(limit, dense.c.shape[2]))


def value(dense, y, regime):
    return log_likelihood(dense.dynamics, reduced(dense, y), regime, VALUE)[0]


def conditionals(dense, y, first, markov, regime, uniforms, pairs, limit=0):
    data, new = reduced(dense, y, limit), regime.copy()
    future, is_regular = look_back(dense.dynamics, data.rows, regime)
    with np.errstate(divide="ignore"):
        prior = np.log(first), np.log(markov)[:, None].copy()
    found, is_possible = sweep(dense.dynamics, data, future, *prior, new, uniforms, pairs)
    assert is_regular and is_possible
    return found, new


@every_case
@pytest.mark.parametrize("by_time", [False, True])
def test_likelihood(case, by_time):
    dense, y, regime, _ = setting(case, 9, by_time=by_time)
    assert_allclose(value(dense, y, regime), dense.log_likelihood(y, regime), rtol=0, atol=1e-8)


@every_case
@pytest.mark.parametrize("by_time", [False, True])
def test_gradients(case, by_time):
    """Against the oracle, which also has a value just beyond a singular covariance."""
    dense, y, regime, rng = setting(case, 6, by_time=by_time)
    _, d_dynamics, *smoothed = log_likelihood(dense.dynamics, reduced(dense, y), regime, EVERYTHING)
    d_y, d_measurement = np.zeros(y.shape), zero_measurement(dense.measurement)
    reduce_adjoint(y, dense.measurement, regime, *smoothed, np.ones(6), d_measurement, d_y)
    gradients = d_dynamics._asdict() | d_measurement._asdict() | {"y": d_y}
    for name in ["y", *(field.name for field in fields(dense))]:
        step = rng.normal(size=gradients[name].shape)
        if name in ("Q", "P0", "R") and step.shape[2] > 1:
            step += step.swapaxes(2, 3)

        def moved(h, name=name, step=step):
            if name == "y":
                return dense.log_likelihood(y + h * step, regime)
            changed = replace(dense, **{name: getattr(dense, name) + h * step})
            return changed.log_likelihood(y, regime)

        h = 1e-6
        slope = (8 * (moved(h) - moved(-h)) - moved(2 * h) + moved(-2 * h)) / (12 * h)
        assert_allclose((gradients[name] * step).sum(), slope, rtol=1e-5, atol=1e-5, err_msg=name)


@every_case
def test_state_draw_has_the_exact_mean_and_covariance(case):
    """The draw is linear in its normals, so unit vectors give its law without Monte Carlo."""
    dense, y, regime, _ = setting(case, 6)
    data = reduced(dense, y)
    shape = (len(y), dense.c.shape[2] + data.rows.shape[2])
    units = np.eye(np.prod(shape) + 1, np.prod(shape), k=-1).reshape(-1, *shape)
    centre, *others = (draw_states(dense.dynamics, data, regime, z).ravel() for z in units)
    root = np.array(others) - centre
    mean, cov = dense.posterior(y, regime)
    assert_allclose(centre, mean, atol=1e-8)
    assert_allclose(root.T @ root, cov, atol=1e-8)


@every_case
@pytest.mark.parametrize("pairs", [False, True])
def test_sweep_draws_from_the_enumerated_conditionals(case, pairs):
    n = 6
    dense, y, regime, rng = setting(case, n)
    first, markov = np.array([0.3, 0.7]), np.array([[0.8, 0.2], [0.4, 0.6]])
    exact = dense.enumerate(y, first, markov)
    found, new = conditionals(dense, y, first, markov, regime, rng.random(n), pairs)
    for t in range(n):
        free = 2 if pairs and t < n - 1 else 1
        law = exact[(*new[:t], *[slice(None)] * free, *regime[t + free :])]
        assert_allclose(found[t] if free == 2 else found[t, :, 0], law / law.sum(), atol=1e-8)


@pytest.mark.parametrize("case", ["reduced", "reduced with zeros", "collinear", "singular reduced"])
def test_reduced_and_unreduced_conditionals_agree(case):
    dense, y, regime, rng = setting(case, 30, regimes=3)
    # Regimes that are nearly alike, so that no conditional is simply 0 or 1.
    dense = replace(dense, g=0.1 * dense.g, H=dense.H[:1] + 0.05 * dense.H * (dense.H[:1] != 0))
    dense = replace(dense, R=dense.R[:1] * np.array([1.0, 1.5, 2.5])[:, None, None, None])
    y, p = dense.simulate(regime, rng), y.shape[1]
    arguments = dense, y, np.full(3, 1 / 3), rng.dirichlet([5] * 3, 3), regime, rng.random(30), True
    used = [(reduced(dense, y, limit).rows[..., -1] < np.inf).sum() for limit in (0, p)]
    assert used[0] < used[1]
    assert_allclose(conditionals(*arguments)[0], conditionals(*arguments, limit=p)[0], atol=1e-8)


@pytest.mark.parametrize("is_markov", [False, True])
def test_leaps_alone_keep_the_enumerated_posterior(is_markov):
    """Among independent regimes they reach only the orderings of the path that they start from."""
    rng, n, regime = np.random.default_rng(0), 5, np.array([0, 1, 0, 2, 1])
    dense = random_dense(rng, 1, 1, (1, 1))
    dense = replace(dense, R=dense.R * np.array([1.0, 3.0, 9.0])[:, None, None, None])
    y, first = dense.simulate(regime, rng), np.array([0.5, 0.3, 0.2])
    table = rng.dirichlet([4] * 3, (3 if is_markov else 1, n))
    if is_markov:
        table = (table + 2 * np.eye(3)[:, None]) / 3
    exact = dense.enumerate(y, first, table.swapaxes(0, 1)).ravel()
    paths = np.indices((3,) * n).reshape(n, -1).T
    exact *= is_markov or (np.sort(paths) == np.sort(regime)).all(1)
    arguments, draws = (dense.dynamics, reduced(dense, y), np.log(first), np.log(table)), [regime]
    for uniforms in rng.random((20_000, 6, UNIFORMS)):
        draws.append(leap(*arguments, draws[-1], uniforms))

    def features(K):
        neighbours = (3 * K[:, :-1] + K[:, 1:])[..., None] == np.arange(9)
        switches = (np.diff(K) != 0).sum(1, keepdims=True) == np.arange(n)
        return np.hstack([neighbours.reshape(len(K), -1), switches])

    assert z_scores(features(np.array(draws)), exact @ features(paths) / exact.sum()).max() < LIMIT


def test_rows_do_not_grow_with_the_series():
    rng = np.random.default_rng(0)
    dense = random_dense(rng, 500, 2, (1, 1), zeros=1)
    assert reduced(dense, rng.normal(size=(3, 500))).rows.shape == (1, 3, 4, 4)


@pytest.mark.parametrize("pairs", [False, True])
def test_long_exact_record_with_a_vague_start(pairs):
    """Seen without noise, a smooth trend's second differences are its independent shocks."""
    rng, variances, n = np.random.default_rng(0), np.array([1e-2, 1.0]), 2000
    dense = integrated_walk(2, variances)
    dense.P0 *= 1e7
    regime = rng.integers(2, size=n)
    shocks = np.sqrt(variances[regime]) * rng.normal(size=n)
    y = np.append(0.0, shocks.cumsum().cumsum()[:-1])[:, None]
    even = np.full((2, 2), 0.5)
    found, _ = conditionals(dense, y, even[0], even, regime, rng.random(n), pairs)
    density = np.exp(-0.5 * shocks[:, None] ** 2 / variances) / np.sqrt(variances)
    exact = density / density.sum(1, keepdims=True)
    assert_allclose(found.sum(2)[1:-1], exact[1:-1], atol=1e-6)


def test_tiny_noise_approaches_no_noise():
    dense, y, regime, rng = setting("smooth trend", 12)
    even = np.full((2, 2), 0.5)
    arguments = y, even[0], even, regime, rng.random(12), True
    tiny = replace(dense, R=dense.R + 1e-14)
    assert_allclose(value(tiny, y, regime), value(dense, y, regime), rtol=0, atol=1e-8)
    assert_allclose(
        conditionals(tiny, *arguments)[0], conditionals(dense, *arguments)[0], atol=1e-8
    )


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize(
    ("p", "m", "noise_rank", "state_rank"),
    [(3, 1, 1, 1), (2, 3, 0, 1), (4, 3, 2, 1), (5, 4, 2, 2)],
)
def test_singular_forecast_is_minus_infinity(p, m, noise_rank, state_rank, scale):
    """Fewer shocks than values, which shows only once the initial state has been learnt."""
    rng, regime = np.random.default_rng(0), np.zeros(8, int)
    for _ in range(25):
        dense = random_dense(rng, p, m, (1, 1), noise_rank, state_rank)
        y = dense.simulate(regime, rng, gaps=False)
        dense.P0 *= scale
        assert value(dense, y, regime) == -np.inf


def test_repeated_series_is_minus_infinity():
    rng, regime = np.random.default_rng(0), np.zeros(1, int)
    for _ in range(25):
        dense, mix = random_dense(rng, 2, 3, (1, 1), noise_rank=2), rng.normal(size=(3, 2))
        dense = replace(dense, g=dense.g @ mix.T, H=mix @ dense.H, R=mix @ dense.R @ mix.T)
        assert value(dense, dense.simulate(regime, rng, gaps=False), regime) == -np.inf


def test_sweep_never_picks_a_singular_path():
    """Without shocks in regime 0, only the shock that no data follow may be in it."""
    rng, n = np.random.default_rng(0), 7
    dense, even = integrated_walk(2, [0.0, 1.0]), np.full((2, 2), 0.5)
    y = dense.simulate(np.ones(n, int), rng, gaps=False)
    found, _ = conditionals(dense, y, even[0], even, np.ones(n, int), rng.random(n), True)
    assert_allclose(found.sum(2)[:, 0], [0.5, 0, 0, 0, 0, 0, 0.5], atol=1e-12)


@pytest.mark.parametrize("name", ["Q", "P0", "R"])
@pytest.mark.parametrize("flaw", ["indefinite", "asymmetric", "nan"])
def test_impossible_covariance_is_minus_infinity(name, flaw):
    rng, regime = np.random.default_rng(0), np.zeros(4, int)
    dense = random_dense(rng, 2, 2, (2, 1), noise_rank=2)
    y, bad = dense.simulate(regime, rng), covariances(rng, (2, 1), 2, 3)
    bad[1, 0] = {"indefinite": [[1, 2], [2, 1]], "asymmetric": [[1, 0], [0.5, 1]], "nan": np.nan}[
        flaw
    ]
    assert value(replace(dense, **{name: bad}), y, regime) == -np.inf
