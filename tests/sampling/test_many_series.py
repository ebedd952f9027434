"""PyMC's and ArviZ's usual calls on a fit of over 500 series, whose draws are stored compactly."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.model.graphs import INTERPRETED
from tests.fits import QUIET

SD = np.linspace(1, 3, 520)
Y = np.random.default_rng(0).normal(size=(60, 520)) * SD
Y[36:, :200] += 10
GIVEN = QUIET | {"draws": 30, "tune": 30, "chains": 2, "random_seed": 0}
SINGLE = float(np.finfo(np.float32).eps)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz")  # R-hat of constants


@pytest.fixture(scope="module", params=["eof", "learned"])
def case(request):
    """The model, the fit, and the last point of its first chain in double precision."""
    points, options = {}, {"own": False, "basis": request.param, "factors": 1}

    def callback(trace, draw):
        points[draw.chain] = draw.point

    idata = cg.fit(Y, callback=callback, **options, **GIVEN)
    return cg.build_model(Y, **options), idata, points[0]


def test_the_posterior_predictive_has_each_series_noise(case):
    model, idata, _ = case
    drawn = pm.sample_posterior_predictive(idata, model=model, random_seed=0, progressbar=False)
    y = get_group(drawn, "posterior_predictive")["y"].values
    # Each sd is estimated from 60 values, so its logarithm errs by 1 / sqrt(120).
    error = np.log(y.std(axis=(0, 1)).mean(axis=0) / SD)
    assert np.sqrt(np.mean(error**2)) < 1.5 / np.sqrt(120)
    assert (y[..., 36:, :200].mean() - y[..., :36, :200].mean()) == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize(("kind", "name"), [("prior", "noise"), ("likelihood", "y")])
def test_log_densities_are_those_of_the_samplers_own_point(case, kind, name):
    model, idata, point = case
    compute, last = getattr(pm.stats, f"compute_log_{kind}"), idata.isel(draw=[-1])
    found = compute(last, model=model, extend_inferencedata=False, progressbar=False)[name]
    expected = model.compile_logp([model[name]], jacobian=False, mode=INTERPRETED)(point)
    # Rounding a scale moves the log density of each value by about as much.
    assert float(found[0].sum()) == pytest.approx(expected, abs=Y.size * SINGLE)


@pytest.mark.parametrize(
    "choice",
    [{"draw": slice(20, None)}, {"draw": [7, 3]}, {"chain": [1]}, {"chain": 1}, {"draw": 3}],
    ids=str,
)
def test_any_selection_of_draws_is_a_fit(case, choice):
    idata = case[1].copy()
    part = cg.log_likelihood(idata.isel(**choice))
    expected = get_group(cg.log_likelihood(idata), "log_likelihood")["y"].isel(choice)
    xr.testing.assert_allclose(get_group(part, "log_likelihood")["y"].squeeze(), expected.squeeze())
    assert 36 in cg.find_breaks(part)["time"].tolist()
    assert float(cg.change_map(part, 36)["size"][:200].mean()) == pytest.approx(10, abs=0.5)
    assert get_group(cg.hyperparameters(part), "posterior")


def test_arviz_sees_every_series(case):
    idata = case[1]
    means = az.summary(idata, var_names=["noise"], kind="stats", round_to="none")["mean"]
    assert np.sqrt(np.mean(np.log(means.to_numpy(float) / SD) ** 2)) < 1.5 / np.sqrt(120)
    assert az.extract(idata)["noise"].size == 60 * 520
    assert get_group(idata, "posterior")["noise"].dtype == np.float32


def test_noise_beyond_single_precision_is_kept():
    idata = cg.fit(Y * 1e-50, own=False, factors=1, **GIVEN)
    ratio = idata.posterior["noise"].mean(("chain", "draw")) / (1e-50 * SD)
    assert float(ratio.mean()) == pytest.approx(1, abs=0.05)
