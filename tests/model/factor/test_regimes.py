"""The prior of the regimes: its density, its draws, and how it grows with time gaps."""

import itertools

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED
from tests.oracle import z_scores


def build(n=3, k=2, **settings):
    with pm.Model() as model:
        dynamics = cg.Trend([1.0, 2.0]) + cg.Irregular(1.0, [3.0])
        settings = {"loadings": np.eye(k), "noise": 1.0, "observed": np.zeros((n, k))} | settings
        cg.DynamicFactor("y", dynamics, **settings)
    logp = model.compile_logp([model["y_regime"]], mode=INTERPRETED)
    start = model.initial_point()
    return model, lambda regime: np.exp(logp(start | {"y_regime": np.array(regime)}))


@pytest.mark.parametrize("simultaneous", [True, False])
def test_density_sums_to_one_and_draws_follow_it(simultaneous):
    rates = {"level": [0.1, 0.3, 0.1], "outlier": [[0.2, 0.1]]}
    model, density = build(break_rate=rates, simultaneous=simultaneous, time=[0.0, 0.4, 3.0])
    paths = np.array(list(itertools.product(range(4), repeat=4))).reshape(-1, 2, 2)
    paths = np.concatenate([0 * paths[:, :1], paths], axis=1)
    chances = np.array([density(path) for path in paths])
    assert chances.sum() == pytest.approx(1, abs=1e-12)
    draws = pm.draw(model["y_regime"], 4000, random_seed=0, mode=INTERPRETED)
    exact = np.tensordot(chances, np.eye(4)[paths], 1)
    assert z_scores(draws[..., None] == np.arange(4), exact).max() < 4.5
    assert ((draws > 0).sum(axis=2).max() == 2) == simultaneous


def test_rate_is_split_evenly():
    assert build(2, break_rate=0.3)[1]([[0, 0], [2, 0]]) == pytest.approx(0.1 * 0.7)
    density = build(2, break_rate=0.3, simultaneous=False)[1]
    assert density([[0, 0], [2, 0]]) == pytest.approx(0.05)
    assert density([[0, 0], [0, 0]]) == pytest.approx(0.7)
    assert density([[0, 0], [1, 1]]) == density([[1, 0], [0, 0]]) == density([[0, 0], [4, 0]]) == 0


def test_breaks_come_with_time_and_outliers_with_observations():
    _, density = build(4, 1, break_rate={"level": 0.08, "outlier": 0.2}, time=[0, 1, 2, 7])
    quiet = 0.72**2
    assert density([[0], [0], [0], [3]]) == pytest.approx(quiet * 0.2)
    assert density([[0], [0], [0], [0]]) == pytest.approx(quiet * 0.8 * 0.9**5)
