"""Without `draws`, `fit` samples until it has converged."""

import sys
import warnings

import arviz as az
import numpy as np
import pytest

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.sampling import chains, resources, run
from pymc_cgssm.sampling.convergence import break_probabilities
from tests.fits import flood_scene

Y = np.random.default_rng(0).normal(size=60) + 4 * (np.arange(60) >= 36)
SILENT = {"random_seed": 0, "progressbar": False}


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_stops_when_arviz_would_be_content(monkeypatch):
    monkeypatch.setitem(chains.LIMITS, "first", 48)
    idata = cg.fit(Y, **SILENT)
    small = get_group(idata, "posterior")[list(cg.diagnose(idata).hyperparameters.index)]
    assert len(small) >= 8 and 200 < small.sizes["draw"] < 1000
    assert az.ess(small).to_dataarray().min() >= 400 and az.rhat(small).to_dataarray().max() <= 1.02
    assert cg.find_breaks(idata)["time"].tolist() == [36]


def test_one_seed_gives_one_answer_and_thinning_keeps_every_fourth_draw(monkeypatch):
    monkeypatch.setattr(chains, "LIMITS", {"first": 8, "most": 48})
    settings = SILENT | {"tune": 5, "compute_convergence_checks": False}
    one, two = (cg.fit(flood_scene()["ndvi"], cores=cores, **settings) for cores in (1, 2))
    monkeypatch.setattr(run, "ROOM", (16, 16))
    thinned = cg.fit(flood_scene()["ndvi"], **settings)
    assert get_group(one, "posterior").equals(get_group(two, "posterior"))
    assert one.posterior.sizes["draw"] == 48 and thinned.posterior.attrs["thinning"] == 4
    for name in "y_state", "noise":
        np.testing.assert_array_equal(thinned.posterior[name], one.posterior[name][:, ::4])
    assert not np.array_equal(*one.posterior["drift"].values)


def test_chains_share_no_scratch_however_often_the_threads_take_turns(monkeypatch):
    monkeypatch.setattr(chains, "LIMITS", {"first": 200, "most": 200})
    data, interval = flood_scene()["ndvi"], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        one, two = (
            cg.fit(data, cores=c, own=False, compute_convergence_checks=False, **SILENT)
            for c in (1, 2)
        )
    finally:
        sys.setswitchinterval(interval)
    assert get_group(one, "posterior").equals(get_group(two, "posterior"))


def test_initial_values_reach_each_chain(monkeypatch):
    monkeypatch.setattr(chains, "LIMITS", {"first": 8, "most": 8})
    initvals = [{}, {"y_regime": np.full((60, 1), 99)}]
    with pytest.raises(ValueError, match="initial values"):
        cg.fit(Y, initvals=initvals, **SILENT)


def test_a_long_wait_is_announced_before_sampling(monkeypatch):
    monkeypatch.setattr(resources, "SECONDS_PER_STATE", 1.0)
    with (
        pytest.raises(UserWarning, match=r"minutes or more.*resample"),
        warnings.catch_warnings(action="error"),
    ):
        cg.fit(Y, **SILENT)


def test_break_probabilities_count_a_break_in_a_gap_at_the_next_observed_date():
    has_break = np.zeros((4, 6), bool)
    has_break[0, 1] = has_break[1:, 3] = has_break[3, 4] = True
    observed = np.array([1, 1, 1, 0, 1, 1], bool)
    assert break_probabilities(has_break, observed, 2).tolist() == [0.25, 0.75, 0.75]


def test_chains_that_disagree_on_a_break_run_on(monkeypatch):
    for name, value in {
        "LIMITS": {"first": 16, "most": 32},
        "LEAST_ESS": 1,
        "MOST_R_HAT": 9,
    }.items():
        monkeypatch.setattr(chains, name, value)
    lengths = []
    for most in (1, -1):
        monkeypatch.setattr(chains, "MOST_DISAGREEMENT", most)
        idata = cg.fit(Y, tune=5, compute_convergence_checks=False, **SILENT)
        lengths.append(idata.posterior.sizes["draw"])
    assert lengths == [16, 32]


@pytest.mark.parametrize(
    ("r_hat", "draws", "ending"), [(1.0001, 24, "would not be enough"), (2, 64, "up to the limit")]
)
def test_chains_stop_early_only_if_they_lie_far_apart(r_hat, draws, ending, monkeypatch, caplog):
    monkeypatch.setattr(chains, "LIMITS", {"first": 16, "most": 64})
    monkeypatch.setattr(chains, "HOPELESS", (24, 3.0))
    monkeypatch.setattr(chains, "MOST_R_HAT", r_hat)
    with caplog.at_level("INFO", "pymc"):
        idata = cg.fit(Y, compute_convergence_checks=False, **SILENT)
    assert idata.posterior.sizes["draw"] == draws and ending in caplog.text
