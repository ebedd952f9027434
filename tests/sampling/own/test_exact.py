"""The own steps against full enumeration, and on changes whose owner is plain.

`pytest -m study tests/sampling/own` runs the longer cases.
"""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.kernels.own.exchange import Exchange
from pymc_cgssm.sampling.engines.own_moves import OwnUpdate
from tests.fits import QUIET
from tests.models import run_chain
from tests.oracle import z_scores

LIMIT = 5.0
TIMES = np.array([0.0, 1.0, 3.0])


def trace(kind, t):
    """What a unit event at date t adds to a path."""
    since = TIMES - TIMES[t]
    return {"level": since >= 0, "slope": since.clip(0), "outlier": since == 0}[kind] * 1.0


def enumerate_all(y, loadings, noise, kinds, simultaneous, rate=0.3):
    """Marginals (n, k + p, R) of the regimes; and the mean of the factors (n, k).

    Factors and series are alike: level and slope start as N(0, 1) and N(0, 0.3²), an irregular has
    sd 0.2, and events have sd 2.
    """
    (n, p), k, R = y.shape, loadings.shape[1], len(kinds)
    mixing, seen = np.hstack([loadings, np.eye(p)]), np.isfinite(y).ravel()
    quiet = 1 + 0.09 * np.outer(TIMES, TIMES) + 0.04 * np.eye(n)
    rates = np.r_[np.full(k, rate if simultaneous else rate / k), np.full(p, rate)] / R
    logs, paths, means = [], [], []
    for cells in itertools.product(range(R + 1), repeat=(n - 1) * (k + p)):
        regime = np.reshape((0,) * (k + p) + cells, (n, k + p))
        if not simultaneous and (np.count_nonzero(regime[:, :k], axis=1) > 1).any():
            continue
        V = np.tile(quiet, (k + p, 1, 1))
        for t, i in zip(*np.nonzero(regime), strict=True):
            V[i] += 4 * np.outer(*[trace(kinds[regime[t, i] - 1], t)] * 2)
        S = np.einsum("ist,ai,bi->satb", V, mixing, mixing).reshape(n * p, -1)
        S = (S + noise**2 * np.eye(n * p))[seen][:, seen]
        z = np.linalg.solve(S, y.ravel()[seen])
        quiet_odds = np.where(np.arange(k + p) < k * (not simultaneous), 1 - rate, 1 - R * rates)
        prior = ((regime > 0) * np.log(rates / quiet_odds)).sum()
        logs.append(prior - (z @ y.ravel()[seen] + np.linalg.slogdet(S)[1]) / 2)
        paths.append(regime)
        means.append(np.einsum("ist,bi->sitb", V[:k], loadings).reshape(n, k, -1)[..., seen] @ z)
    weights = special.softmax(logs)
    return np.tensordot(weights, np.eye(R + 1)[paths], 1), np.tensordot(weights, means, 1)


def model_of(y, loadings, noise, kinds, simultaneous, rate=0.3):
    def dynamics():
        level, slope, outlier = (
            [2.0] if x in kinds else None for x in ("level", "slope", "outlier")
        )
        return cg.Trend(level, slope, 1.0, 0.3) + cg.Irregular(0.2, outlier)

    # A rate is per step, and the last span has two. Undo that, so that all dates have one prior.
    timed = sum(kind != "outlier" for kind in kinds) * rate / len(kinds)
    rest = 1 - (rate - timed)
    halved = rest * (1 - np.sqrt(1 - timed / rest)) / max(timed, 1e-9)
    rates = {
        kind: rate / len(kinds) * np.array([[1], [1], [1 if kind == "outlier" else halved]])
        for kind in kinds
    }
    with pm.Model() as model:
        given = {"loadings": loadings, "noise": noise, "simultaneous": simultaneous, "time": TIMES}
        cg.DynamicFactor(
            "y",
            dynamics(),
            break_rate=rates,
            own=dynamics(),
            own_break_rate=rates,
            observed=y,
            **given,
        )
    return model


STEP = np.array([[0.1, -0.2, 0.3], [0.0, np.nan, 0.1], [2.6, 2.1, 2.9]])
CASES = {
    "levels and outliers": (STEP[:, :2], np.array([[1.0], [0.8]]), ["level", "outlier"], True),
    "slopes": (STEP, np.array([[1.0], [0.8], [1.2]]), ["slope"], True),
    "two factors": (STEP[:, :2], np.array([[1.0, 0.3], [0.5, 1.0]]), ["level"], True),
    "one at a time": (STEP[:, :2], np.array([[1.0, 0.3], [0.5, 1.0]]), ["level"], False),
}


def scores(case, draws=2400):
    y, loadings, kinds, simultaneous = CASES[case]
    exact, factors = enumerate_all(y, loadings, 0.3, kinds, simultaneous)
    model = model_of(y, loadings, 0.3, kinds, simultaneous)
    chain = run_chain(model, cg.steps(model), draws)
    regimes = np.concatenate([chain["y_regime"], chain["y_own_regime"]], axis=2)
    found = z_scores(regimes[..., None] == np.arange(len(kinds) + 1), exact)
    return max(found.max(), z_scores(chain["y_state"] @ [1.0, 0, 1], factors).max())


@pytest.mark.parametrize(
    "case",
    [
        "two factors",
        *(pytest.param(case, marks=pytest.mark.study) for case in CASES if case != "two factors"),
    ],
)
def test_the_chain_matches_full_enumeration(case):
    assert scores(case) < LIMIT


@pytest.mark.study
def test_an_exchange_that_always_accepts_is_found_out(monkeypatch):
    monkeypatch.setattr(Exchange, "log_weight", lambda *_: 0.0)
    assert scores("two factors") > LIMIT


def sensors(change):
    """Thirty sensors in common weather, each with a level and an AR(1) of its own."""
    rng = np.random.default_rng(0)
    y = rng.normal(size=(60, 1)) + rng.normal(size=30) + 0.5 * rng.normal(size=(60, 30))
    y[30:] += change
    with pm.Model() as model:
        own = cg.Trend([3.0], None, 2.0, 0.0)
        own += cg.Cycle(pm.Beta("damping", 2, 2), 0, pm.HalfNormal("scale", 0.3))
        cg.DynamicFactor(
            "y",
            cg.Trend([3.0], None, 2.0, 0.0) + cg.Irregular(1.0),
            loadings=np.ones((30, 1)),
            noise=cg.RootInverseGamma("noise", 4, 1, shape=30),
            break_rate=0.005,
            own=own,
            own_break_rate=0.002,
            observed=y,
        )
    return model


@pytest.mark.parametrize("is_shared", [False, True], ids=["lone", "shared"])
def test_plain_sample_gives_a_step_to_its_owner(is_shared):
    change = 4.0 * ((np.arange(30) == 7) | is_shared)
    idata = pm.sample(60, tune=60, chains=1, model=sensors(change), random_seed=0, **QUIET)
    draws = get_group(idata, "posterior").isel(time=slice(29, 32))
    shared, own = (
        (draws[x] > 0).any("time").mean(("chain", "draw")) for x in ("y_regime", "y_own_regime")
    )
    np.testing.assert_allclose(shared, is_shared, atol=0.1)
    np.testing.assert_allclose(own, (change > 0) * (not is_shared), atol=0.2)


def test_thirty_own_breaks_are_traded_for_one_shared_break(monkeypatch):
    model, start = sensors(4.0), {"y_own_regime": np.outer(np.arange(60) == 30, np.ones(30, int))}
    start["y_own_state"] = np.zeros((60, 30, 3))
    start["y_own_state"][30:, :, 0] = 4.0
    steps = cg.steps(model)
    assert run_chain(model, steps, 20, start)["y_own_regime"][-1, 30].sum() <= 1
    monkeypatch.setattr(OwnUpdate, "_exchange", lambda self, point, data, *_: (point, data))
    assert run_chain(model, steps, 20, start)["y_own_regime"][-1, 30].sum() >= 25
