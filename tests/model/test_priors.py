import operator

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.priors import spike_slab_parts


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


@pytest.mark.parametrize(
    ("mean", "join", "is_one"),
    [(0, operator.mul, True), (1, operator.mul, False), (0, operator.add, False)],
)
def test_a_spike_and_slab_is_known_by_its_form(mean, join, is_one):
    with pm.Model("inner"):
        assert spike_slab_parts(cg.SpikeSlab("a", shape=2)) == (
            "inner::a_slab",
            "inner::a_included",
        )
        parts = pm.Bernoulli("b_included", 0.5), pm.Normal("b_slab", mean)
        found = spike_slab_parts(pm.Deterministic("b", join(*parts)))
    assert found == (("inner::b_slab", "inner::b_included") if is_one else (None, None))
