import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED


def test_root_inverse_gamma_is_the_root_of_an_inverse_gamma():
    sd, variance = np.array([0.05, 0.1, 2.0]), stats.invgamma(5, scale=0.05)
    prior = cg.RootInverseGamma.dist(nu=10, s=0.1)
    logp, logcdf = (f(prior, sd).eval(mode=INTERPRETED) for f in (pm.logp, pm.logcdf))
    np.testing.assert_allclose(logp, variance.logpdf(sd**2) + np.log(2 * sd))
    np.testing.assert_allclose(logcdf, variance.logcdf(sd**2), atol=1e-12)
    assert pm.logp(prior, -1.0).eval(mode=INTERPRETED) == -np.inf
    draws = pm.draw(cg.RootInverseGamma.dist(10, 0.1, shape=5000), random_seed=0, mode=INTERPRETED)
    assert stats.kstest(draws**2, variance.cdf).pvalue > 1e-3


def test_impossible_priors_are_refused():
    with pytest.raises(ValueError, match="`nu` must be positive"):
        cg.RootInverseGamma.dist(0, 1)
    with pm.Model(), pytest.raises(ValueError, match="`inclusion` must be between 0 and 1"):
        cg.SpikeSlab("beta", 2, shape=(1, 1))
