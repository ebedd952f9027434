"""`hyperparameters` of a `DynamicFactor`. Those of a `StateSpace` are tested with its results."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm.results.hyperparameters import hyperparameters
from tests.fits import QUIET


def test_arviz_needs_no_names():
    y = np.random.default_rng(0).normal(size=(30, 50))
    idata = cg.fit(y, factors=1, draws=10, tune=10, chains=2, random_seed=0, **QUIET)
    small, whole = hyperparameters(idata), hyperparameters(idata, most=None)
    assert type(small) is type(idata) and "diverging" in small.sample_stats
    assert set(whole.posterior.data_vars) - set(small.posterior.data_vars) == {"noise"}
    assert small.posterior.attrs["left_out"] == "noise"
    assert not any(name.startswith("y_") for name in whole.posterior.data_vars)
    assert len(az.summary(small)) == len(cg.diagnose(idata).hyperparameters)
    az.plot_trace(small)
    plt.close("all")
    with pytest.raises(ValueError, match="not a fit"):
        hyperparameters(xr.DataTree())
