"""The monitor's evidence against dense normal algebra and quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_cgssm.kernels.monitor import state as at
from pymc_cgssm.kernels.monitor import update
from pymc_cgssm.monitor.alerts import NOISE_MODELS
from pymc_cgssm.monitor.blocks import advance
from pymc_cgssm.search.clouds import Clouds
from pymc_cgssm.search.priors import GAIN, MEMORY, STATIONARY

POSITION, SIZE_SD = np.cumsum([1, 1, 2, 1, 0.5, 3, 1, 1.0]), 4.0


def evidence(y, g, freedom, cloud_rate):
    """The suspicion of a pixel whose bands (date, R) are its channels, and whose level is known."""
    R = y.shape[1]
    form, sizes = at.Form.of(R, R, 2, 0), (np.zeros((1, R)), np.full((1, R), SIZE_SD), np.ones(1))
    state, laws = form.new(1), at.Laws(*NOISE_MODELS, freedom, np.eye(R), *sizes)
    for part, values in (
        (at.UNIT, 1),
        (at.MIXING, np.eye(R)),
        (at.MODEL, g),
        (at.SPREAD, STATIONARY[g]),
    ):
        form.part(state, part)[:] = values
    for position, values in zip(POSITION, y, strict=True):
        form.part(state, at.COUNTS)[:, [at.SEEN, at.SETTLED]] = 1e9
        clouds = cloud_rate, 0.03, *Clouds(0.0, np.zeros((R + 1, R + 1))).laws()
        date = at.Date(
            position, np.array([1, position]), np.zeros(2), np.zeros(0), 1.0, 0.0, *clouds
        )
        state, rows = advance(state, values[None].copy(), -np.ones((1, R)), form, laws, date)
    return rows[0]


@pytest.mark.parametrize("g", [20, 5, 10], ids=["white", "some memory", "much"])
@pytest.mark.parametrize("R", [1, 2])
def test_under_normal_noise_it_is_the_sum_of_the_onsets_bayes_factors(g, R):
    lags, steps = abs(POSITION - POSITION[:, None]), np.tri(len(POSITION)).T
    covariance = STATIONARY[g] * MEMORY[g] ** lags + (1 - GAIN[g]) * np.eye(len(POSITION))
    y = np.linalg.cholesky(covariance) @ np.random.default_rng(g).normal(size=(8, R)) / 2
    y[4:] += 4.5 / np.sqrt(R)

    def log_density(covariance):
        return stats.multivariate_normal(cov=covariance).logpdf(y.T).sum()

    logs = [log_density(covariance + SIZE_SD**2 * np.outer(s, s)) for s in steps]
    logs = np.array(logs) - log_density(covariance) + np.log(np.diff(POSITION, prepend=0))
    found = evidence(y, g, 1e5, 1e-30)
    assert found[update.EVIDENCE] == pytest.approx(special.logsumexp(logs), abs=0.1)
    assert found[update.ONSET] == POSITION[logs.argmax()]


@pytest.mark.parametrize("size", [3.0, 8.0])
def test_with_heavy_tails_and_a_cloud_it_is_near_the_integral(size):
    y, rate, grid = np.random.default_rng(1).normal(size=(8, 1)), 0.05, np.linspace(-40, 40, 8001)
    y[2:] += size
    y[5] = 30

    def densities(shift):
        return (1 - rate) * stats.t.pdf(y - shift, 5) + rate * stats.cauchy.pdf(y, scale=5)

    later = (densities(grid) / densities(0))[::-1].cumprod(axis=0)[::-1]
    factors = np.trapezoid(later * stats.norm.pdf(grid, scale=SIZE_SD), grid)
    expected = np.log(factors @ np.diff(POSITION, prepend=0))
    assert evidence(y, 20, 5.0, rate)[update.EVIDENCE] == pytest.approx(expected, abs=0.35)
