import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.signal import lfilter

import pymc_cgssm as cg
from pymc_cgssm.sampling.convergence import convergence
from tests.results.made import fit_of, level_states


def made(dates, rng, scale=None, y=None):
    """A fit in which each draw (chain, draw) has a break on the given date; 0 is none."""
    dates = np.asarray(dates)
    with pm.Model() as model:
        trend = cg.Trend(pm.HalfNormal("scale"))
        y = np.zeros(40) if y is None else y
        cg.DynamicFactor("y", trend, loadings=[[1.0]], noise=1, break_rate=0.01, observed=y)
    jumps = np.eye(40)[dates.ravel()][..., None]
    jumps[:, 0] = 0
    scale = rng.gamma(3, size=dates.size) if scale is None else scale.ravel()
    return fit_of(model, len(dates), scale=scale, **level_states(jumps))


@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_measures_match_arviz(rho, rng):
    draws = lfilter([1], [1, -rho], rng.standard_t(4, size=(4, 1000))) + 0.2 * np.arange(4)[:, None]
    ours, data = convergence(draws[None]), xr.Dataset({"x": (("chain", "draw"), draws)})
    assert ours["r_hat"][0] == pytest.approx(az.rhat(data)["x"].item(), rel=1e-6)
    # ArviZ ends the sum of autocorrelations half a pair later.
    assert ours["ess_bulk"][0] == pytest.approx(az.ess(data, method="bulk")["x"].item(), rel=0.02)
    tail = az.ess(data, method="tail", prob=(0.05, 0.95))["x"].item()
    assert ours["ess_tail"][0] == pytest.approx(tail, rel=0.02)


def test_a_good_fit_has_no_problems(rng):
    found = cg.diagnose(made(20 * (rng.random((4, 500)) < 0.5), rng))
    assert found.chains_agree and found.problems == []
    assert list(found.hyperparameters.index) == ["scale"]
    assert "No problems found" in repr(found)


def test_stuck_chains_are_reported_with_the_place(rng):
    found = cg.diagnose(made(np.repeat([[20], [0]], 500, axis=1), rng))
    assert found.disagreement == 1 and not found.chains_agree
    assert found.disagreement_at[0] <= 20 <= found.disagreement_at[1]
    assert "disagree on a break between 16 and 20" in found.problems[0]


def test_dates_within_one_gap_count_as_one(rng):
    y = np.where((np.arange(40) >= 10) & (np.arange(40) < 30), np.nan, 0.0)
    assert cg.diagnose(made(np.repeat([[11], [30]], 500, axis=1), rng, y=y)).disagreement == 0


def test_monte_carlo_error_excuses_only_short_chains(rng):
    dates = 20 * (np.arange(10) < [[3], [7]])
    assert cg.diagnose(made(np.tile(dates, 6), rng)).chains_agree
    assert not cg.diagnose(made(np.tile(dates, 100), rng)).chains_agree


def test_one_chain_is_judged_by_its_halves(rng):
    found = cg.diagnose(made([[20] * 300 + [0] * 300], rng))
    assert "two halves" in found.problems[0]


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (2, 20)])
def test_few_draws_give_one_plain_problem(shape, rng):
    (problem,) = cg.diagnose(made(np.full(shape, 20), rng)).problems
    assert "too few" in problem


def test_hyperparameter_problems(rng):
    dates = np.zeros((2, 500), dtype=int)
    apart = rng.gamma(3, size=(2, 500)) + np.array([[0], [3]])
    assert "not settled on scale" in cg.diagnose(made(dates, rng, apart)).problems[0]
    slow = np.tile(2 + np.sin(np.arange(500) * 2 * np.pi / 250), (2, 1))
    assert "worth as few as" in cg.diagnose(made(dates, rng, slow)).problems[0]
    idata = made(dates, rng)
    diverging = (("chain", "draw"), np.eye(2, 500) < 1)
    idata["sample_stats"] = xr.Dataset({"diverging": diverging, "breaks": 0})
    assert "target_accept" in cg.diagnose(idata).problems[0]


def test_the_table_leaves_out_what_is_long_or_derived(flood):
    names = {label.split("[")[0] for label in cg.diagnose(flood).hyperparameters.index}
    assert names and names.isdisjoint({"y_state", "y_regime", "y_rates", "noise"})
