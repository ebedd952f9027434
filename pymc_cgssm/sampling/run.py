"""How `fit` calls `pm.sample`."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_cgssm._backend.compat import get_group, set_group
from pymc_cgssm._format import PER_SERIES
from pymc_cgssm.sampling.resources import check_memory, usable_cores
from pymc_cgssm.sampling.steps.assign import steps
from pymc_cgssm.sampling.trace import LeanTrace

# Below PyMC's logger, so that it speaks, and is silenced, together with the sampler.
_log = logging.getLogger("pymc.cgssm")

SAMPLING: dict[str, Any] = {"draws": 1200, "tune": 300}


def check_sampling(sampling: Mapping[str, Any]) -> None:
    """Raise for the arguments of `pm.sample` that `fit` cannot honour."""
    if sampling.get("nuts_sampler") not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={sampling['nuts_sampler']!r} cannot be used: an external NUTS sampler "
            "cannot take turns with the steps that draw the breaks. Leave it out"
        )
    if not sampling.get("return_inferencedata", True):
        raise ValueError("fit returns an ArviZ object; for a MultiTrace use build_model")


def sample_model(model: pm.Model, **sampling: Any) -> Any:
    """`pm.sample` for a model from `build_model`, with a lean trace."""
    check_sampling(sampling)
    notes = model.observed_RVs[0].tag.cgssm_notes
    if not sampling.get("quiet"):
        _log.info(notes)
    sampling = SAMPLING | sampling
    start = model.initial_point(0)
    draws, cores = sampling["draws"], sampling.get("cores") or min(4, usable_cores())
    sampling |= {"cores": cores, "chains": sampling.get("chains") or max(2, cores)}
    trace = None
    if sampling.get("discard_tuned_samples", True) and not {"trace", "var_names"} & set(sampling):
        sampling["trace"] = trace = LeanTrace(model=model, draws=draws, start=start)
        shapes, dtypes = trace.var_shapes, trace.var_dtypes
        sizes = [np.prod(shapes[name]) * np.dtype(dtypes[name]).itemsize for name in shapes]
        check_memory(model, float(sum(sizes)), draws, sampling["chains"], cores)
    if sampling.get("step") is None:
        nuts = sampling.pop("nuts", {})
        if "target_accept" in sampling:
            nuts = nuts | {"target_accept": sampling.pop("target_accept")}
        sampling["step"] = steps(model, initial_point=start, **nuts)

    idata = pm.sample(model=model, compute_convergence_checks=False, **sampling)

    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise KeyboardInterrupt("stopped while tuning, before the first draw")
    set_group(idata, "posterior", posterior.assign_attrs(cgssm_choices=notes))
    if trace is not None and (per_series := trace.per_series(posterior)):
        set_group(idata, PER_SERIES, per_series)
    return idata
