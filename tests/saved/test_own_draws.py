"""The readers of own dynamics, on a fit whose truth is plain."""

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.saved.own_draws import OwnDraws, dated_offset
from pymc_cgssm.saved.record import Saved, read_record
from tests.fits import QUIET

T, ALL = np.arange(40), slice(None)
RAIN, TIDE = np.random.default_rng(0).normal(size=(2, 40, 1))
BETA = np.array([[1.0], [-2.0], [0.0], [0.5]])
TRUTH = RAIN @ BETA.T
TRUTH[:, 0] += 3.0 * (T >= 10)
TRUTH[:, 1] += -4.0 * 0.8 ** (T - 20).clip(0) * (T >= 20)
TRUTH[:, 2] += 0.3 * (T - 15).clip(0)
Y = TRUTH + TIDE + 0.02 * np.random.default_rng(1).normal(size=TRUTH.shape)


def read(model, draws=40):
    idata = pm.sample(draws, tune=20, chains=2, model=model, random_seed=0, **QUIET)
    return Saved(idata, read_record(idata, "DynamicFactor"))


def build(own, **changes):
    with pm.Model() as model:
        given = {"loadings": np.ones((4, 1)), "noise": 0.02, "offset": TIDE, "observed": Y}
        cg.DynamicFactor("y", cg.Irregular(0.001), break_rate=0, own=own(), **given | changes)
    return model


def rain():
    return cg.Regression(RAIN, pm.Normal("beta", 0, 3, shape=(4, 1)))


@pytest.fixture(scope="module")
def model():
    def own():
        cycle = cg.Cycle([0.5, 0.8, 0.5, 0.0], 0, 0.001, [4.0])
        return cg.Trend([3.0], [0.3], 1.0, 0.01) + cycle + rain()

    return build(own, own_break_rate=[0.003, 0.003, 0.003, 0.0])


@pytest.fixture(scope="module")
def fit(model):
    return read(model)


def test_events_their_sizes_and_the_path(fit):
    own = OwnDraws(fit)
    assert own.kinds == ["level", "slope", "shock"]
    sizes = np.zeros(Y.shape)
    for j, (t, kind, size) in enumerate([(10, "level", 3), (20, "shock", -4), (15, "slope", 0.3)]):
        assert own.happened(slice(j, j + 1), kind)[:, t].mean() > 0.9
        sizes[t, j] = size
    np.testing.assert_allclose(np.median(own.jumps(ALL), axis=0), sizes, atol=0.05)
    np.testing.assert_allclose(own.path(ALL).mean(axis=0), TRUTH, atol=0.05)
    np.testing.assert_allclose(own.path(ALL, "regression").mean(0), RAIN @ BETA.T, atol=0.05)
    np.testing.assert_array_equal(own.jumps(slice(1, 3)), own.jumps(ALL)[..., 1:3])
    np.testing.assert_allclose(own.half_life(ALL, 3)[0], [1, np.log(0.5) / np.log(0.8), 1, 0])
    np.testing.assert_array_equal(dated_offset(fit, slice(2, 4))[0], np.hstack([TIDE, TIDE]))


def test_futures(fit):
    own, draws, rain = OwnDraws(fit), np.tile(np.arange(80), 250), np.ones((5, 1))
    paths = own.futures(ALL, fit.calendar.future(5), draws, np.random.default_rng(0), [rain])
    expected = np.array([3, -4 * 0.8**24, 0.3 * 29, 0]) + BETA[:, 0]
    np.testing.assert_allclose(np.median(paths[:, -1], axis=0), expected, atol=0.05)
    # A level break of sd 3 or a shock of sd 4, each at the rate 0.001, mostly exceeds 0.2.
    first = paths[:, 0].reshape(250, 80, 4)
    moved = (np.abs(first - np.median(first, axis=0)) > 0.2).reshape(-1, 4)
    mean = 60_000 * 0.001 * (0.947 + 0.960)
    assert abs(moved[:, :3].sum() - mean) < 4 * np.sqrt(mean) and not moved[:, 3].any()
    with pytest.raises(ValueError, match="future values of 1 regressions"):
        own.futures(ALL, fit.calendar.future(5), draws, np.random.default_rng(0))


def test_posterior_predictive_draws_hold_the_own_part(model, fit):
    options = {"progressbar": False, "random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    drawn = pm.sample_posterior_predictive(fit.idata, model, **options)
    y = get_group(drawn, "posterior_predictive")["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(y, TRUTH + TIDE, atol=0.05)


@pytest.mark.parametrize("how", [pm.do, pm.observe])
def test_fixed_own_regimes(model, how):
    known = np.zeros(Y.shape, int)
    known[[10, 20, 15], [0, 1, 2]] = 1, 3, 2
    own = OwnDraws(read(how(model, {"y_own_regime": known}), 5))
    np.testing.assert_array_equal(own.regime(ALL), np.tile(known, (10, 1, 1)))
    np.testing.assert_allclose(own.jumps(ALL)[:, 10, 0], 3, atol=0.05)


def test_regressors_alone_add_no_states():
    fit = read(build(rain, observed=Y - TRUTH + RAIN @ BETA.T), 10)
    assert set(fit.posterior) >= {"beta"} and "y_own_state" not in fit.posterior
    own = OwnDraws(fit)
    np.testing.assert_allclose(own.path(ALL).mean(axis=0), RAIN @ BETA.T, atol=0.03)
    assert own.jumps(slice(0, 2)).shape == (20, 40, 2)
