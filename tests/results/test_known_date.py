"""The results of a fit whose regimes were fixed."""

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from tests.fits import QUIET

KNOWN = (np.arange(40) == 25).astype(int)[:, None]


@pytest.mark.parametrize("how", [pm.do, pm.observe])
def test_results_given_a_known_date(how):
    y = 4 * KNOWN.cumsum(axis=0) + 0.3 * np.random.default_rng(0).normal(size=(40, 3))
    with pm.Model() as model:
        given = {"loadings": np.ones((3, 1)), "noise": pm.HalfNormal("noise"), "observed": y}
        cg.DynamicFactor("y", cg.Trend([4.0], init_slope_sd=0), break_rate=0.001, **given)
    idata = pm.sample(60, tune=20, chains=2, model=how(model, {"y_regime": KNOWN}), **QUIET)
    (event,) = cg.find_breaks(idata).itertuples()
    assert (event.time, event.probability) == (25, 1)
    np.testing.assert_allclose(cg.change_map(idata, 25)["size"], 4, atol=0.25)
    np.testing.assert_allclose(cg.predict(idata)["mean"][-1], 4, atol=0.25)
    np.testing.assert_allclose(cg.forecast(idata, 2)["mean"], 4, atol=0.25)
    assert not any("GCK" in problem for problem in cg.diagnose(idata).problems)
    cg.plot_breaks(idata), cg.plot_components(idata), cg.log_likelihood(idata)
