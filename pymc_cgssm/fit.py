"""The one-call entry: from data to a model, and to a fit."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_cgssm._compat import get_group, set_group
from pymc_cgssm._format import PER_SERIES
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.presets.default import default_model
from pymc_cgssm.presets.options import Options
from pymc_cgssm.presets.paper import paper_model
from pymc_cgssm.results.diagnose import diagnose
from pymc_cgssm.steps.assign import steps
from pymc_cgssm.steps.trace import LeanTrace

# Below PyMC's logger, so that it speaks, and is silenced, together with the sampler.
_log = logging.getLogger("pymc.cgssm")

PRESETS = {"default": default_model, "paper": paper_model}


def build_model(
    data: Any,
    *,
    factors: Any = "auto",
    period: Any = "auto",
    basis: Any = "eof",
    regressors: Any = None,
    weights: Any = None,
    priors: Mapping[str, Any] | None = None,
    preset: str = "default",
    time_dim: Any = None,
    lags: Any = 0,
    noise: str = "sampled",
) -> pm.Model:
    """The model that `fit` samples, as a plain `pm.Model`.

    Parameters
    ----------
    data : a DataArray, one-variable Dataset, DataFrame, Series, or array with time first.
    factors : how many, or "auto" for those above the noise floor.
    period : of the season: "auto", None, a number of steps, a time span ("365.25D"), or a list.
    basis : "eof", "fourier", "wavelet", "learned" (sampled loadings), or a (series, factor) array.
    regressors : a table over the same dates. Each enters each factor with a spike-and-slab prior.
    weights : relative precision of each value; 0 means missing.
    priors : name -> unnamed PyMC distribution, or a number to fix the value. See docs/priors.md.
    preset : "default", or "paper" for the paper's model and priors.
    time_dim : the dimension or column that holds the dates, if it is not obvious.
    lags : also use this many earlier values of each regressor.
    noise : "sampled", or "fixed" to hold each series' noise at its estimate. Sampling then costs
        nothing per series.
    """
    if preset not in PRESETS:
        raise ValueError(f"`preset` must be one of {list(PRESETS)}, not {preset!r}")
    if noise not in ("sampled", "fixed"):
        raise ValueError(f'`noise` must be "sampled" or "fixed", not {noise!r}')
    if regressors is None and lags != 0:
        raise ValueError("`lags` applies to `regressors`, and there are none")
    panel = as_panel(data, time_dim=time_dim, weights=weights)
    if regressors is not None:
        regressors = align_regressors(regressors, panel.calendar, lags)
    options = Options(factors, period, basis, regressors, noise, priors or {}, list(panel.notes))
    with pm.Model(model=None) as model:
        PRESETS[preset](panel, options)
    options.check_priors()
    model["y"].tag.cgssm_notes = " ".join(options.notes)
    return model


def fit(
    data: Any,
    *,
    factors: Any = "auto",
    period: Any = "auto",
    basis: Any = "eof",
    regressors: Any = None,
    weights: Any = None,
    priors: Mapping[str, Any] | None = None,
    preset: str = "default",
    time_dim: Any = None,
    lags: Any = 0,
    noise: str = "sampled",
    **sampling: Any,
) -> Any:
    """Find when, where and how much the data changed. Returns an ArviZ object.

    It takes the arguments of `build_model`, and hands all others (`draws`, `tune`, `chains`,
    `random_seed`, `progressbar`, ...) to `pm.sample`. It logs what it chose, and warns if the
    chains disagree.
    """
    model = build_model(
        data,
        factors=factors,
        period=period,
        basis=basis,
        regressors=regressors,
        weights=weights,
        priors=priors,
        preset=preset,
        time_dim=time_dim,
        lags=lags,
        noise=noise,
    )
    return sample_model(model, **sampling)


def sample_model(model: pm.Model, **sampling: Any) -> Any:
    """`pm.sample` for a model from `build_model`, with a lean trace and our own diagnostics."""
    if sampling.get("nuts_sampler") not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={sampling['nuts_sampler']!r} cannot be used: an external NUTS sampler "
            "cannot take turns with the steps that draw the breaks. Leave it out"
        )
    if not sampling.get("return_inferencedata", True):
        raise ValueError("fit returns an ArviZ object; for a MultiTrace use build_model")
    notes = model["y"].tag.cgssm_notes
    if not sampling.get("quiet"):
        _log.info(notes)
    sampling = {"draws": 1000, "tune": 500} | sampling
    is_checked = sampling.pop("compute_convergence_checks", True)
    start = model.initial_point(0)
    if sampling.get("step") is None:
        nuts = sampling.pop("nuts", {})
        if "target_accept" in sampling:
            nuts = nuts | {"target_accept": sampling.pop("target_accept")}
        sampling["step"] = steps(model, initial_point=start, **nuts)
    trace = None
    if sampling.get("discard_tuned_samples", True) and not {"trace", "var_names"} & set(sampling):
        sampling["trace"] = trace = LeanTrace(model=model, draws=sampling["draws"], start=start)

    idata = pm.sample(model=model, compute_convergence_checks=False, **sampling)

    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise KeyboardInterrupt("stopped while tuning, before the first draw")
    set_group(idata, "posterior", posterior.assign_attrs(cgssm_choices=notes))
    if trace is not None and (per_series := trace.per_series(posterior)):
        set_group(idata, PER_SERIES, per_series)
    if is_checked:
        for problem in diagnose(idata).problems:
            warnings.warn(problem, stacklevel=3)
    return idata
