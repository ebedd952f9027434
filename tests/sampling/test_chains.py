"""Without `draws`, `fit` samples until the events, or all parameters, are settled."""

import sys
import warnings

import arviz as az
import numpy as np
import pytest
from statsmodels.datasets import nile

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.results import settling
from pymc_cgssm.sampling import chains, resources, run
from tests.fits import flood_scene

Y = np.random.default_rng(0).normal(size=60) + 4 * (np.arange(60) >= 36)
FAINT = nile.load_pandas().data["volume"].to_numpy()
SILENT = {"random_seed": 0, "progressbar": False}


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_stops_when_arviz_would_be_content(monkeypatch):
    monkeypatch.setitem(chains.LIMITS, "first", 48)
    idata = cg.fit(Y, until="parameters", **SILENT)
    small = get_group(idata, "posterior")[list(cg.diagnose(idata).hyperparameters.index)]
    assert len(small) >= 8 and 200 < small.sizes["draw"] < 1000
    assert az.ess(small).to_dataarray().min() >= 400 and az.rhat(small).to_dataarray().max() <= 1.02
    assert cg.find_breaks(idata)["time"].tolist() == [36]


def test_one_seed_gives_one_answer_and_thinning_keeps_every_fourth_draw(monkeypatch):
    monkeypatch.setattr(chains, "LIMITS", {"first": 8, "most": 48})
    monkeypatch.setattr(settling, "SIZE_ESS", 1000)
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


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_stops_when_a_faint_step_is_settled_and_seeds_then_agree(monkeypatch, caplog):
    monkeypatch.setitem(chains.LIMITS, "first", 56)
    with caplog.at_level("INFO", "pymc"):
        fits = [cg.fit(FAINT, **SILENT | {"random_seed": seed}) for seed in range(4)]
    assert caplog.text.count("until the events were settled") == len(fits)
    found = [cg.find_breaks(idata).squeeze() for idata in fits]
    for idata, event in zip(fits, found, strict=True):
        inside = get_group(idata, "posterior")["y_regime"].values[..., 0]
        inside = np.isin(inside[..., event["earliest"] : event["latest"] + 1], [1, 2]).any(axis=2)
        assert 0.55 < event["probability"] < 0.95
        assert 0.015 < az.mcse(1.0 * inside) < 0.033  # its estimate differs a little from ours
    # The range of four normals is above 4.4 sd once in a hundred.
    assert np.ptp([event["probability"] for event in found]) < 4.4 * 0.03


def test_at_the_limit_it_says_what_is_not_settled(monkeypatch):
    monkeypatch.setattr(chains, "LIMITS", {"first": 56, "most": 56})
    with pytest.warns(UserWarning, match=r"not settled.*level change at .*28 \(probab") as caught:
        idata = cg.fit(FAINT, **SILENT)
    assert cg.diagnose(idata).problems == [str(x.message) for x in caught]


def test_a_scale_that_mixes_badly_is_a_problem_unless_the_rule_was_the_events():
    idata = cg.fit(Y, **SILENT)
    idata.posterior["drift"].values[0] *= 100
    assert cg.diagnose(idata).problems == []
    assert settling.shortfall(idata, "events") <= 1 < settling.shortfall(idata, "parameters")
    del idata.posterior.attrs["cgssm_until"]
    assert "not settled on drift" in cg.diagnose(idata).problems[0]

    get_group(idata, "posterior")["y_regime"].values[0] = 0
    assert settling.shortfall(idata, "events") > 10


def test_the_limits_go_by_the_size_of_the_data():
    events, parameters = (chains.Rule(until, len) for until in chains.RULES)
    small, long, scene = (400, 100), (200_000, 50_000), (20_000, 10_000_000)
    assert events.limits(*small) > events.limits(*long) == (96, 200)
    assert events.limits(*scene) > events.limits(20_000, 5_000)
    assert {parameters.limits(*size) for size in (small, long, scene)} == {(272, 6000)}


def test_a_rule_that_cannot_be_followed_is_refused():
    with pytest.raises(ValueError, match="`until` must be one of"):
        cg.fit(Y, until="converged")
    with pytest.raises(ValueError, match="`draws`, which fixes the number"):
        cg.fit(Y, until="parameters", draws=100)
