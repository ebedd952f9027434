"""The odds of a change, against normal densities written out one by one."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_cgssm._backend.jit import in_place
from pymc_cgssm.kernels.series import odds
from pymc_cgssm.search import priors, shapes

N, K = 12, shapes.SHAPES
SCALE, VARIANCE = np.array([[0.7, 2.0, 0.1], [0.6, 5.0, 0.01]])


@in_place
def fill(room, x, prior, hints, first, stop):
    return odds.posterior(room, x, prior, hints, first, stop).log_unit


@numba.njit
def posterior(x, prior, hints, first, stop):
    room = odds.new_posterior(stop, prior, hints)
    return room, fill(room, x, prior, hints, first, stop)


@pytest.mark.parametrize("bands", [1, 2, 5])
@pytest.mark.parametrize("z", [3.0, 12.0, 300.0])
def test_the_odds_are_the_priors_times_the_bayes_factors(z, bands):
    rng, dates, R = np.random.default_rng(0), shapes.Dates(np.arange(N * 1.0)), min(bands, 3)
    model = priors.SearchPriors.default(dates, 2, bands=bands).model(np.eye(N)[:, :2])
    hazard, allowed = rng.uniform(0.02, 0.2, (N, K)), np.ones((N, K))
    allowed[[4, 7], 2] = 0
    sizes = rng.dirichlet(np.ones(len(model.prior.mean)), K).T.copy()
    prior = model.prior._replace(log_hazard=np.log(hazard * allowed + 1e-305), sizes=sizes)
    information, exposure = rng.uniform(1, 20, (R, N, K)), np.ones(N)
    exposure[[0, 6, 7]] = 0, 0, 2  # date 6 is missing
    scale, variance = SCALE[:R], VARIANCE[:R]
    error = variance[:, None, None] / information
    estimate = (z + rng.normal(size=(R, N, K)) / z / R) * np.sqrt(error)
    mean, sd = (estimate[:, 7, 3] / scale)[None], np.full((1, R), z / 5)
    hints = odds.Hints(np.array([[6, 5, 8]]), np.array([3]), mean, sd, *np.array([[2.0], [0.5]]))
    x = odds.ChangeLikelihood(estimate * information, information, variance, scale, exposure)
    found, log_unit = posterior(x, prior, hints, 1, N)

    def factor(mean, sd):
        """For each row of the priors (., R). A band that was left out has the estimate 0."""
        mean, sd = ((scale * x)[..., None, None] for x in (mean, sd))
        spread = np.sqrt(error + sd**2)
        log = stats.norm.logpdf(estimate, mean, spread)
        log = (log - stats.norm.logpdf(estimate, 0, np.sqrt(error))).sum(axis=1)
        log += (bands - R) * np.log(np.sqrt(error) / spread)[:, -1]
        return allowed * (exposure > 0)[:, None] * np.exp((log - log_unit).clip(max=9))

    seen_for = np.minimum(exposure[:, None], prior.lifetime)
    alone = sizes[:, None] * hazard * seen_for * factor(prior.mean, prior.sd)
    by_date = np.bincount([5, 7, 8], [1 / 8, 1 / 2 + 2 / 8, 1 / 8], N)
    hinted = 2.0 * np.outer(by_date, prior.alike[3]) * factor(mean, sd)[0]
    cells = alone.sum(axis=0) + 0.5 * hinted
    np.testing.assert_allclose(found.cells[:-1], cells[1:], rtol=1e-6, atol=1e-250)
    np.testing.assert_allclose(found.alone, alone.sum(axis=1), rtol=1e-6, atol=1e-12 * cells.sum())
    np.testing.assert_allclose(found.hinted, hinted.sum(), rtol=1e-6)
