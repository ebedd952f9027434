"""The bands' joint law against dense algebra, and their search against enumeration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_cgssm.kernels.series import bands
from pymc_cgssm.kernels.series.fit import occam_factors
from pymc_cgssm.search import priors, shapes
from pymc_cgssm.search.changes import fit_series, search_series

S = np.array([[2.0, 1.0, -0.5], [1.0, 1.5, 0.2], [-0.5, 0.2, 1.0]])
N, FREEDOM, SIZE_SD, WHITE = 30, 4.0, 4.0, 20
X = np.column_stack([np.ones(N), np.arange(N) / N - 0.5])


def test_conditional_means_are_those_of_the_normal_law():
    rng = np.random.default_rng(0)
    x, mean, mixing = rng.normal(size=(3, 60)), rng.normal(size=3), rng.normal(size=(2, 3))
    x[rng.random(x.shape) < 0.4] = np.nan
    (expected,), (left,) = bands.conditional_means(x[None], mean[None], S[None], mixing[None])
    for t, seen in enumerate(np.isfinite(x.T)):
        pull = S[:, seen] @ np.linalg.inv(S[np.ix_(seen, seen)])
        want = (
            mixing @ pull @ (x[seen, t] - mean[seen]),
            np.diag(mixing @ (S - pull @ S[seen]) @ mixing.T),
        )
        assert_allclose([expected[:, t], left[:, t]], want if seen.any() else np.nan, atol=1e-12)


def test_student_moments_recover_the_law_from_incomplete_dates():
    x = stats.multivariate_t([0.3, 0, -0.2], S, df=5, seed=0).rvs(40_000).T.copy()
    x[np.random.default_rng(0).random(x.shape) < 0.15] = np.nan
    (mean,), (scale,) = bands.student_moments(x[None], np.eye(3), 1.0, 5.0)
    assert_allclose(mean, [0.3, 0, -0.2], atol=0.03)
    assert_allclose(scale, S, atol=0.08)


def steps_only(R):
    """White Student noise, a level without a slope, and steps with one normal prior."""
    model = priors.SearchPriors.default(shapes.Dates(np.arange(N * 1.0)), 2, bands=R).model(X)
    memory, stationary, white = (x[..., [WHITE] * 8].copy() for x in model.noise[:3])
    grid = type(model.noise)(memory, stationary, white, np.zeros(8), FREEDOM, np.ones(N))
    rate, variance = np.full((N, shapes.SHAPES), 1e-305), np.array([1e8, 1e-8])
    rate[:, shapes.STEP] = 0.2 / N
    size = {
        "sizes": np.ones((1, shapes.SHAPES)),
        "mean": np.zeros((1, R)),
        "sd": np.full((1, R), SIZE_SD),
    }
    information, volume = occam_factors(grid, model.shapes, X, 1 / variance)
    prior = model.prior._replace(log_hazard=np.log(rate), **size)
    return model._replace(
        noise=grid, prior=prior, variance=variance, log_information=information, log_volume=volume
    )


def log_bayes_factors(y):
    """Of a step on each date from 2 to N - 2, by quadrature over both levels and the scale."""
    level, scale = np.linspace(-9, 9, 145), np.geomspace(0.3, 4, 20)[:, None, None]
    logs = stats.t.logpdf(y[:, None], FREEDOM, level, scale).cumsum(axis=1)
    before, after = np.exp(logs[:, 1:-2]), np.exp(logs[:, -1:] - logs[:, 1:-2])
    jumps = stats.norm.pdf(level - level[:, None], scale=SIZE_SD * scale) * (level[1] - level[0])
    return np.log(((before @ jumps) * after).sum(axis=(0, 2))) - special.logsumexp(logs[:, -1])


@pytest.mark.parametrize("R", [1, 2])
def test_with_heavy_tails_the_probabilities_are_near_those_of_the_enumeration(R):
    rng, p = np.random.default_rng(R), 60
    Y = rng.standard_t(FREEDOM, (p, R, N))
    Y += rng.normal(0, 2 / np.sqrt(R), (p, R, 1)) * (np.arange(N) >= rng.integers(8, 22, (p, 1, 1)))
    found = search_series(Y.reshape(-1, N), np.ones((p * R, N)), lambda _: X[None], steps_only(R))
    reported, changes = np.zeros(p), found.changes[:, 0]
    np.maximum.at(reported, changes["series"] // R, changes["probability"])
    odds = np.array([np.exp(sum(map(log_bayes_factors, y))).sum() * 0.2 / N for y in Y])
    errors = reported - odds / (1 + odds)
    assert ((odds > 0.2) & (odds < 5)).sum() >= 8
    assert abs(errors).mean() < 0.05 and errors.max() < 0.15


def test_a_band_is_fitted_by_least_squares_given_the_changes():
    rng, model, weights = np.random.default_rng(0), steps_only(1), np.ones((1, N))
    step, y = np.arange(N) >= 12, rng.uniform(-1, 1, (3, N))
    given = search_series(y[:1] + 20 * step, weights, lambda _: X[None], model)
    y[1:] += np.outer([0.0, -3.0], step)
    model = model._replace(noise=model.noise._replace(freedom=1e6))
    fitted = fit_series(given, lambda _: X[None], model, 1, y[1:], weights.repeat(2, axis=0))
    expected = y[1:, step].mean(axis=1) - y[1:, ~step].mean(axis=1)
    assert_allclose(
        [fitted.changes[key][0] for key in ("size", "fit_size")], [expected] * 2, atol=1e-4
    )
    assert_allclose(fitted.changes["sd"][0], fitted.scale * np.sqrt(1 / 12 + 1 / 18), rtol=1e-4)
