"""Counts from end to end: their checks, and results in rates or shares."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.data import as_panel

DATES = pd.date_range("2015", periods=80, freq="MS")
QUICK = {"draws": 150, "tune": 80, "chains": 1, "random_seed": 0, "quiet": True}
QUICK |= {"progressbar": False, "compute_convergence_checks": False}


def by_hand(observed, **arguments):
    with pm.Model() as model:
        trend = cg.Trend(1.0, init_level_sd=5, init_slope_sd=0)
        cg.DynamicFactor(
            "y", trend, loadings=[[1]], break_rate=0.01, observed=observed, **arguments
        )
    return model


def search(data, **arguments):
    return cg.fit(data, shared=False, quiet=True, progressbar=False, **arguments)


@pytest.mark.parametrize("read", [by_hand, search])
@pytest.mark.parametrize(
    ("last", "arguments", "message"),
    [
        (-1, {"family": "poisson"}, "count of .* is negative"),
        (0.5, {"family": "negative_binomial"}, "count of .* is fractional"),
        (4, {"family": "binomial", "exposure": 3}, "more than its trials"),
        (2, {"family": "binomial"}, "more than its one trial"),
        (1, {"family": "binomial", "exposure": 2.5}, "trials .* are fractional"),
        (1, {"family": "poisson", "exposure": 0}, "its exposure is 0"),
        (1, {"family": "poisson", "exposure": np.ones(3)}, "`exposure` has shape"),
        (1, {"family": "poisson", "weights": np.ones(8)}, "no `weights`"),
        (1, {"family": "gamma"}, "`family` must be one of"),
        (1, {"exposure": 3}, "give their `family`"),
    ],
)
def test_bad_counts_are_refused_by_name(read, last, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(np.array([0, 1, 1, 0, 1, 0, 0, last]), **arguments)


def test_repeated_dates_are_not_averaged():
    with pytest.raises(ValueError, match="Add them up"):
        as_panel(pd.Series(range(9), DATES[[0, *range(8)]]), family="poisson")


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_logp_and_the_prior_predictive(family):
    y, alpha = np.array([0, 3, np.nan, 1, 2]), 2.0 if family == "negative_binomial" else None
    model = by_hand(y, family=family, exposure=4, alpha=alpha)
    law = {"poisson": stats.poisson(4), "binomial": stats.binom(4, 0.5)}
    law = law.get(family, stats.nbinom(2, 1 / 3))
    point = {"y_state": np.zeros((5, 1, 2)), "y_regime": np.zeros((5, 1), int)}
    fixed = pm.do(model, point)
    np.testing.assert_allclose(fixed.observedlogp.eval(), np.nansum(law.logpmf(y)))
    drawn = pm.draw(fixed["y"], 400, random_seed=0, mode="FAST_COMPILE").ravel()
    assert abs(drawn.mean() - law.mean()) < 4 * law.std() / np.sqrt(len(drawn))
    assert abs(drawn.var() / law.var() - 1) < 0.2


def regions(p, seed=0):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(rng.integers(200, 2000, (len(DATES), p)), DATES)
    rate = np.where(np.arange(len(DATES)) < 50, 0.002, 0.008)[:, None]
    return pd.DataFrame(rng.poisson(people * rate), DATES), people


@pytest.fixture(scope="module")
def one_region():
    cases, people = regions(1)
    return cg.fit(cases, family="poisson", exposure=people, **QUICK), cases, people


def test_sizes_and_predictions_are_rates(one_region):
    idata, cases, people = one_region
    for by in "event", "series":
        (row,) = cg.find_breaks(idata, by=by).itertuples()
        assert abs(DATES.get_loc(row.time) - 50) <= 2 and row.size_lower < 0.006 < row.size_upper
    fitted = cg.predict(idata, draws=20)
    counts = fitted["paths"].values * people.values
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    rates = (cases / people).values
    assert fitted["lower"].min() == 0
    assert ((fitted["lower"] <= rates) & (rates <= fitted["upper"])).mean() > 0.9
    assert 0.006 < cg.forecast(idata, 2, draws=400)["paths"].median() < 0.01
    assert cg.plot_series(idata).axes[0].get_ylim()[1] < 0.1
    assert not any("overdispersed" in text for text in cg.diagnose(idata).problems)


def test_the_log_likelihood_is_that_of_the_counts(one_region):
    idata, cases, people = one_region
    rate = cg.predict(idata, noise=False, draws=QUICK["draws"])["paths"].values[..., 0]
    expected = stats.poisson.logpmf(cases[0].values, rate * people[0].values)
    found = cg.log_likelihood(idata.copy()).log_likelihood["y"].values[0]
    np.testing.assert_allclose(np.sort(found, axis=0), np.sort(expected, axis=0), rtol=1e-6)


def test_many_series_are_searched_as_rates():
    cases, people = regions(20)
    idata = search(cases, family="poisson", exposure=people)
    found = cg.find_breaks(idata, by="series")
    assert set(found["kind"]) == {"level"} and found["series"].nunique() == 20
    assert abs(found["size"].median() - 0.006) < 0.001
    assert cg.predict(idata)["lower"].min() == 0 and not cg.diagnose(idata).problems


@pytest.mark.parametrize(("p", "arguments"), [(1, QUICK), (12, {"shared": False})])
def test_overdispersion_is_named(p, arguments):
    counts = np.random.default_rng(0).negative_binomial(2, 0.2, (80, p))
    with pytest.warns(UserWarning) as caught:
        cg.fit(counts, family="poisson", **arguments | {"compute_convergence_checks": True})
    assert any('Use family="negative_binomial"' in str(x.message) for x in caught)


def test_regimes_under_a_count_likelihood_show_the_model_that_works():
    with pm.Model(), pytest.raises(ValueError, match=r'(?s)cg.DynamicFactor.*family="poisson"'):
        regime = cg.Regimes("regime", 6, markov=[[0.9, 0.1], [0.1, 0.9]])
        pm.Poisson("y", 1 + 2 * regime, observed=[0, 1, 0, 4, 3, 5])
        pm.sample(5, tune=5, chains=1, progressbar=False)


def test_calm_sparse_counts_have_no_lasting_changes():
    counts = np.random.default_rng(0).poisson(0.2, (200, 300))
    assert cg.find_breaks(search(counts, family="poisson"), by="series")["series"].nunique() <= 3
