"""The results of a fit whose noise changes."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from tests.results.made import fit_of, level_states

SD = np.repeat([1.0, 3.0], 20)
Y = SD * np.random.default_rng(0).normal(size=40)


@pytest.fixture(scope="module")
def idata():
    """A level that is known to be 0, under noise that triples at date 20."""
    with pm.Model() as model:
        trend, volatility = cg.Trend(1.0, None, 0.0, 0.0), cg.Volatility(0.01)
        options = {"loadings": [[1.0]], "noise": 1, "break_rate": 0.0, "observed": Y}
        cg.DynamicFactor("y", trend, volatility=volatility, **options)
    path = np.tile(np.log(SD)[:, None, None], (10, 1, 1, 1))
    return fit_of(model, 2, y_volatility=path, **level_states(np.zeros((10, 40, 1))))


@pytest.mark.parametrize("by", ["event", "factor", "series"])
def test_the_event_is_listed(idata, by):
    (event,) = cg.find_breaks(idata, by=by).itertuples()
    assert (event.time, event.kind, event.size) == (20, "variance", pytest.approx(2))
    assert cg.change_map(idata, event)["size"].item() == pytest.approx(2)


def test_intervals_follow_the_noise(idata):
    np.testing.assert_allclose(cg.predict(idata)["upper"].squeeze(), stats.norm.ppf(0.975) * SD)
    np.testing.assert_allclose(cg.forecast(idata, 3)["sd"], 3)
    np.testing.assert_allclose(cg.prediction_errors(idata)["standardized"].squeeze(), Y / SD)


def test_densities_follow_the_noise(idata):
    found = cg.log_likelihood(idata)["log_likelihood"]["y"][0, 0]
    np.testing.assert_allclose(found, stats.norm.logpdf(Y, 0, SD))


def test_the_figure_counts_the_event(idata):
    assert cg.plot_breaks(idata).axes[0].get_title("left") == "1 lasting change"
