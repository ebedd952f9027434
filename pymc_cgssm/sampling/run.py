"""How `fit` calls `pm.sample`."""

import logging
from typing import Any

import pymc as pm

from pymc_cgssm._backend.compat import get_group, set_group
from pymc_cgssm._format import PER_SERIES
from pymc_cgssm.sampling.arguments import check_sampling, mapping, nuts_arguments
from pymc_cgssm.sampling.resources import check_memory, usable_cores
from pymc_cgssm.sampling.steps.assign import steps
from pymc_cgssm.sampling.trace import LeanTrace

__all__ = ["SAMPLING", "check_sampling", "sample_model"]

# Below PyMC's logger, so that it speaks, and is silenced, together with the sampler.
_log = logging.getLogger("pymc.cgssm")

SAMPLING = {"draws": 1200, "tune": 300}


def sample_model(model: pm.Model, **sampling: Any) -> Any:
    """`pm.sample` for a model from `build_model`, with a lean trace."""
    check_sampling(sampling)
    notes = model.observed_RVs[0].tag.cgssm_notes
    if not sampling.get("quiet"):
        _log.info(notes)
    nuts, outputs = nuts_arguments(sampling), mapping(sampling, "idata_kwargs")
    unused = "nuts", "nuts_sampler_kwargs", "target_accept", "model", "step"
    given = {key: x for key, x in sampling.items() if x is not None or key == "blas_cores"}
    sampling = SAMPLING | {key: x for key, x in given.items() if key not in unused}
    start = model.initial_point(0)
    draws, cores = sampling["draws"], sampling.setdefault("cores", min(4, usable_cores()))
    chains, trace = sampling.setdefault("chains", max(2, cores)), None
    needs_all = outputs.get("log_prior") or not sampling.get("discard_tuned_samples", True)
    if not (needs_all or {"trace", "var_names"} & set(sampling)):
        with_tuning, with_transformed = "callback" in sampling, outputs.get("include_transformed")
        trace = LeanTrace(model, draws, start, with_tuning, bool(with_transformed))
        check_memory(model, trace.bytes_per_draw, draws, chains, cores)
        sampling["trace"] = trace
    sampling["step"] = steps(model, initial_point=start, **nuts)

    idata = pm.sample(model=model, **sampling | {"compute_convergence_checks": False})

    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise KeyboardInterrupt("stopped while tuning, before the first draw")
    set_group(idata, "posterior", posterior.assign_attrs(cgssm_choices=notes))
    if trace is not None and (per_series := trace.per_series(posterior)):
        set_group(idata, PER_SERIES, per_series)
    return idata
