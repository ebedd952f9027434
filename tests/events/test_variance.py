"""Changes in the size of a factor's moves, and in the noise of one series among many."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import pymc_cgssm as cg
from tests.fits import unshared
from tests.scenes import weathered

SHORT = {"draws": 100, "tune": 50, "cores": 1, "random_seed": 0, "quiet": True}
SHORT |= {"compute_convergence_checks": False, "progressbar": False}
AFTER = np.arange(300) >= 170


def test_the_likelihood_and_its_gradient_are_those_of_a_normal_vector():
    y, time = np.random.default_rng(0).normal(size=(8, 1)), np.array([0, 1, 2, 4, 5, 6, 8, 9.0])

    def oracle(scale, ratio):
        stretch = np.where(np.arange(8) >= 3, ratio, 1.0) * np.where(np.arange(8) >= 6, 0.5, 1.0)
        walk = 4 + np.cumsum(np.diff(time, prepend=0) * (scale * stretch) ** 2)
        noise = np.diag((0.3 * stretch) ** 2 + 0.04)
        return stats.multivariate_normal(cov=np.minimum.outer(walk, walk) + noise).logpdf(y[:, 0])

    with pm.Model() as model:
        scale, ratio = pm.Flat("scale"), pm.Flat("ratio")
        dynamics = cg.Trend(None, None, 2.0, 0.0, level_drift=scale) + cg.Irregular(0.3)
        dynamics += cg.VarianceBreak(2.4, ratio) + cg.VarianceBreak(6, 0.5)
        given = {"noise": 0.2, "break_rate": 0.0, "time": time, "observed": y}
        cg.DynamicFactor("y", dynamics, loadings=np.ones((1, 1)), **given)
    point = model.initial_point() | {"scale": np.array(0.7), "ratio": np.array(1.8)}
    assert_allclose(model.compile_logp([model["y"]])(point), oracle(0.7, 1.8), rtol=1e-9)
    at, steps = np.array([0.7, 1.8]), 1e-6 * np.eye(2)
    slopes = [(oracle(*(at + h)) - oracle(*(at - h))) / 2e-6 for h in steps]
    assert_allclose(model.compile_dlogp([scale, ratio])(point), slopes, rtol=1e-6)


@pytest.fixture(scope="module")
def walk():
    return cg.fit((np.random.default_rng(0).normal(size=300) * (1 + 2 * AFTER)).cumsum(), **SHORT)


def test_a_walk_whose_moves_triple_has_that_event_and_no_other(walk):
    for by in ("event", "factor", "series"):
        (event,) = cg.find_breaks(walk, by=by).itertuples()
        assert event.kind == "variance" and abs(event.time - 170) <= 5
        assert event.size_lower < 2 < event.size_upper
    assert_allclose(cg.change_map(walk, cg.find_breaks(walk).iloc[0])["size"], 2, atol=0.4)


def test_its_forecast_spreads_by_the_later_moves(walk):
    sd = cg.forecast(walk, 4)["sd"].values.ravel()
    assert_allclose(sd[[0, 3]], [3, 6], rtol=0.25)


def test_plain_sampling_gives_the_date_its_own_step():
    y = (np.random.default_rng(0).normal(size=300) * (1 + 2 * AFTER)).cumsum()
    with cg.build_model(y):
        assert [x.name for x in cg.steps() if "turn_date" in str(x.vars)] == ["date_metropolis"]
        idata = pm.sample(chains=1, **SHORT)
    assert abs(float(idata.posterior["turn_date"].median()) - 170) < 10


def test_rougher_weather_is_a_change_of_variance_and_no_change_of_level():
    rng = np.random.default_rng(2)
    weather = signal.lfilter([0.8], [1, -0.6], rng.normal(size=300) * (1 + 2 * AFTER))
    y = np.outer(weather, rng.uniform(0.5, 1.5, 30)) + rng.normal(size=(300, 30))
    (event,) = cg.find_breaks(cg.fit(y, **SHORT)).itertuples()
    assert event.kind == "variance" and abs(event.time - 170) <= 10 and event.series_moved == 30


def test_one_noisier_sensor_among_many_is_listed():
    y = weathered(300, 30)
    y[AFTER, 3] += np.sqrt(8) * np.random.default_rng(1).normal(size=AFTER.sum())
    idata = cg.fit(pd.DataFrame(y), **SHORT)
    (row,) = cg.find_breaks(idata, by="series").itertuples()
    assert (row.series, row.kind) == (3, "variance") and row.earliest <= 170 <= row.latest
    assert row.size_lower < 2 < row.size_upper
    events = cg.find_breaks(idata)
    assert events["kind"].tolist() == ["variance"] and events["series_moved"].tolist() == [1]
    assert np.flatnonzero(cg.change_map(idata, events.iloc[0])["size"] > 0.1).tolist() == [3]


@pytest.mark.parametrize("kind", ["steady", "heavy tails", "spells", "seasonal"])
def test_noise_without_a_lasting_change_is_seldom_listed(kind):
    rng = np.random.default_rng(0)
    z, spells = rng.normal(size=(2, 300, 200))
    y = {
        "steady": z,
        "heavy tails": rng.standard_t(3, z.shape),
        "spells": z * np.exp(signal.lfilter([0.2], [1, -0.9], spells, axis=0)),
        "seasonal": z * np.exp(0.7 * np.sin(np.add.outer(np.arange(300) / 5, range(200)))),
    }[kind]
    assert (
        len(cg.find_breaks(unshared(y, period=None), by="series", kinds="variance")) <= 0.05 * 200
    )
