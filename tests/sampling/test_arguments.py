"""`fit` honours or refuses each argument of `pm.sample`."""

import inspect

import numpy as np
import pymc as pm
import pytest
from pytensor.compile import Mode

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from pymc_cgssm._backend.tape.program import Program
from tests.fits import QUIET

Y = np.random.default_rng(0).normal(size=30)
TINY = QUIET | {"draws": 6, "tune": 4, "chains": 1, "random_seed": 0}
REFUSED = [
    {"init": "advi"},
    {"n_init": 5},
    {"jitter_max_retries": 0},
    {"nuts_sampler": "nutpie"},
    {"return_inferencedata": False},
    {"model": pm.Model()},
    {"step": pm.Metropolis},
    {"draws": 1e3},
    {"tune": -1},
    {"chains": 0},
    {"cores": "all"},
    {"random_seed": -1},
    {"progressbar": "wide"},
    {"callback": lambda: None},
    {"mp_ctx": "threads"},
    {"blas_cores": "all"},
    {"var_names": ["damping"]},
    {"trace": ["damping"]},
    {"idata_kwargs": {"log_likelihood": True}},
    {"idata_kwargs": {"transformed": True}},
    {"compile_kwargs": {"mood": "NUMBA"}},
    {"backend": "abacus"},
    {"target_accept": 95},
    {"target_accept": 0.9, "nuts": {"target_accept": 0.9}},
    {"nuts": {"depth": 3}},
    {"max_treedepth": 3},
]
HANDED_ON = {"quiet", "progressbar_theme", "initvals", "keep_warning_stat", "nuts_sampler_kwargs"}
HANDED_ON |= {"discard_tuned_samples", "compute_convergence_checks", "kwargs"}


def test_no_argument_of_pm_sample_is_overlooked():
    seen = HANDED_ON.union(*REFUSED)
    assert set(inspect.signature(pm.sample).parameters) - seen == set()


@pytest.mark.parametrize("arguments", REFUSED, ids=lambda x: next(iter(x)))
def test_refusals_come_before_the_data_are_read(arguments):
    name = next(iter(arguments))
    with pytest.raises((ValueError, TypeError), match="NUTS" if name == "nuts" else name):
        cg.fit("no data at all", **arguments)


def test_transformed_variables_are_kept_on_request():
    idata = cg.fit(Y, **TINY, idata_kwargs={"include_transformed": True})
    group = get_group(idata, "unconstrained_posterior") or get_group(idata, "posterior")
    logarithm = group.get("drift_log__", group["drift"])
    np.testing.assert_allclose(np.exp(logarithm.values), idata.posterior["drift"].values)


def test_a_callback_reads_each_draw_from_the_trace():
    pairs = []

    def callback(trace, draw):
        pairs.append([trace.point(draw.draw_idx)["drift"], np.exp(draw.point["drift_log__"])])

    cg.fit(Y, **TINY, callback=callback)
    assert len(pairs) == 10
    np.testing.assert_allclose(*np.swapaxes(pairs, 0, 1))


def test_nuts_gets_its_arguments_and_its_compiler(monkeypatch):
    seen, compile_, mode = [], Program.compile, Mode("py", None)
    monkeypatch.setattr(Program, "compile", lambda p, **kw: seen.append(kw) or compile_(p, **kw))
    nuts = {"max_treedepth": 1}
    idata = cg.fit(Y, **TINY, compile_kwargs={"mode": mode}, nuts_sampler_kwargs=nuts)
    assert seen == [{"mode": mode}] and (idata.sample_stats["tree_depth"] == 1).all()
