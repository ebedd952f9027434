"""Intervals, errors and checks of a default fit cover what each series does for itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_cgssm as cg
from tests.fits import QUIET, unshared
from tests.scenes import weathered

N, P = 240, 32
GROUPS = dict(zip(["calm", "steps", "wander", "noisier"], np.arange(P).reshape(4, -1), strict=True))
LATE = np.arange(N) >= 140


def troubled():
    rng, y = np.random.default_rng(1), weathered(N, P)
    y[:, GROUPS["steps"]] += 7 * (np.arange(N)[:, None] >= 30 + 24 * np.arange(8))
    y[:, GROUPS["wander"]] += signal.lfilter([0.6], [1, -0.97], rng.normal(size=(N, 8)), axis=0)
    y[np.ix_(LATE, GROUPS["noisier"])] += np.sqrt(8) * rng.normal(size=(LATE.sum(), 8))
    return y, rng.random(y.shape) < 0.15


Y, IS_HIDDEN = troubled()
PARTS = {name: (slice(None), columns) for name, columns in list(GROUPS.items())[:3]}
PARTS |= {"before the noise": np.ix_(~LATE, GROUPS["noisier"])}
PARTS |= {"in the noise": np.ix_(LATE, GROUPS["noisier"])}


@pytest.fixture(scope="module", params=[True, False], ids=["shared", "unshared"])
def fit(request):
    sampling = QUIET | {"draws": 100, "tune": 100, "chains": 1, "random_seed": 0}
    return cg.fit(np.where(IS_HIDDEN, np.nan, Y), shared=request.param, **sampling)


@pytest.mark.parametrize("part", PARTS)
def test_the_one_step_errors_are_white_with_unit_variance(fit, part):
    z = cg.prediction_errors(fit)["standardized"].values[PARTS[part]]
    z = np.where(abs(z) < 4, z, np.nan)  # a step is a large error on its date
    assert np.nanstd(z) == pytest.approx(1, abs=0.15)
    # The weather is common, so the errors of one date count as one.
    assert abs(np.nanmean(z[1:] * z[:-1]) / np.nanvar(z)) < 2 / np.sqrt(len(z))


@pytest.mark.parametrize("part", PARTS)
def test_the_intervals_hold_the_values_that_were_hidden(fit, part):
    found, is_hidden = cg.predict(fit, interval=0.8), IS_HIDDEN[PARTS[part]]
    z = ((Y - found["mean"]) / found["sd"]).values[PARTS[part]][is_hidden]
    is_inside = ((found["lower"] < Y) & (found["upper"] > Y)).values[PARTS[part]][is_hidden]
    assert z.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(z)))
    assert is_inside.mean() == pytest.approx(0.8, abs=3 * np.sqrt(0.16 / len(z)))


def test_the_forecast_has_the_later_noise(fit):
    sd = cg.forecast(fit, 1)["sd"].values[0]
    assert sd[GROUPS["calm"]].mean() == pytest.approx(np.sqrt(1 + 0.64), rel=0.2)
    assert sd[GROUPS["noisier"]].mean() == pytest.approx(np.sqrt(9 + 0.64), rel=0.2)


def test_series_that_are_fitted_well_are_not_named(fit):
    assert not [x for x in cg.diagnose(fit).problems if "fitted badly" in x]


def test_a_series_with_a_season_of_its_own_is_named():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 20))).add_prefix("well ")
    assert not cg.diagnose(unshared(y, period=None)).problems
    y["well 7"] += 3 * np.sin(2 * np.pi * np.arange(200) / 9)
    with pytest.warns(UserWarning, match="fitted badly"):
        idata = cg.fit(y, period=None, shared=False)
    (problem,) = cg.diagnose(idata).problems
    assert problem.startswith("1 of the 20 series is fitted badly") and "well 7" in problem
