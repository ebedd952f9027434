"""The user's priors, period, regressors and cores reach the search."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.search.scene import Search
from tests.fits import unshared
from tests.scenes import weathered
from tests.search.made import ALL_KINDS, SEEDS, are_listed, rows_of, stations


def faint(seed=SEEDS[0]):
    """Twenty series, of which ten step by 1.5 sd."""
    y = weathered(120, 20, seed=seed)
    y[:, :10] += 1.5 * (np.arange(120)[:, None] >= 25 + 7 * np.arange(10))
    return y


def test_a_lower_rate_lists_fewer_changes():
    counts = [len(rows_of(faint(), priors={"level_rate": x})) for x in (1e-2, 1e-5, 1e-20)]
    assert counts[0] > counts[1] >= counts[2] and counts[0] >= 7


def test_a_distribution_of_a_rate_counts_as_its_mean():
    drawn, fixed, other = (
        rows_of(faint(), priors={"level_rate": x}) for x in (pm.Beta.dist(1, 99), 0.01, 1e-5)
    )
    pd.testing.assert_frame_equal(drawn, fixed, atol=1e-4)
    assert len(drawn) > len(other)


def test_a_rate_by_date_rules_out_a_window():
    y, months = weathered(120, 12), pd.date_range("2005", periods=120, freq="MS")
    y[30:, 0] += 6
    y[90:, 1] += 6
    rate = pd.Series(0.002 * (np.arange(120) >= 60), months)[::-1]
    rows = rows_of(pd.DataFrame(y, months), "level", priors={"level_rate": rate})
    assert rows["time"].min() >= months[60]
    assert rows.query("series == 1")["time"].tolist() == [months[90]]


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_rate_of_zero_rules_out_its_kind(kind):
    y, since = weathered(160, 12), np.arange(80)
    y[80:, 0] += 7
    y[80:, 1] += 0.3 * since
    y[80:, 2] += 14 * 0.5 ** (since / 3)
    y[80:, 3] *= 5
    assert len(rows_of(y, kind))
    assert rows_of(y, kind, priors={f"{kind}_rate": 0}).empty


def test_without_wander_a_walk_is_cut_into_changes():
    rng = np.random.default_rng(SEEDS[0])
    y = 0.5 * rng.normal(size=(250, 10)).cumsum(axis=0) + rng.normal(size=(250, 10))
    assert len(rows_of(y)) <= 1
    assert len(rows_of(y, priors={"wander": 0})) >= 10


@pytest.mark.parametrize("p", [1, 12])
def test_a_period_is_fitted_or_left_out(p):
    t = np.arange(130)[:, None]
    y = weathered(130, p) + 8 * np.sin(2 * np.pi * t / 17.3 + np.arange(p))
    y[70:, 0] += 5
    given, none = (unshared(y, period=period) for period in (17.3, None))
    assert "17.3" in given["constant_data"].attrs["cgssm_choices"]
    assert "Season: none" in none["constant_data"].attrs["cgssm_choices"]
    (row,) = cg.find_breaks(given, by="series").itertuples()
    assert row.series == 0 and abs(row.time - 70) <= 1


@pytest.mark.parametrize("p", [1, 15])
def test_a_step_that_a_regressor_explains_is_no_change(p):
    rng = np.random.default_rng(SEEDS[0])
    price = pd.DataFrame({"price": 3.0 * (np.arange(140) >= 60) + rng.normal(0, 0.3, 140)})
    y = weathered(140, p) + price.values * rng.uniform(2, 3, p)
    assert are_listed(rows_of(y), dict.fromkeys(range(p), 60)).all()
    assert rows_of(y, regressors=price).empty


def test_cores_reach_the_search_and_change_nothing(monkeypatch):
    threads, learn, y = [], Search.learn, stations(SEEDS[0], p=300)[0].reshape(-1, 15, 20)

    def noting(blocks, sample, settings):
        threads.append(settings.threads)
        return learn(blocks, sample, settings)

    monkeypatch.setattr(Search, "learn", noting)
    one, two = (rows_of(y, ALL_KINDS, cores=cores) for cores in (1, 2))
    assert threads == [1, 2] and len(one) >= 90
    pd.testing.assert_frame_equal(one, two, check_exact=True)
