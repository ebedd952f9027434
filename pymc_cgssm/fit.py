"""The one-call entry: from data to a model, and to a fit."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pymc as pm

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.lazy import is_lazy, require
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.observation.reduction import FEW_SERIES
from pymc_cgssm.presets.default import default_model
from pymc_cgssm.presets.options import Options
from pymc_cgssm.presets.paper import paper_model
from pymc_cgssm.results.diagnose import diagnose
from pymc_cgssm.sampling.run import check_sampling, sample_model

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
    noise: str = "auto",
) -> pm.Model:
    """The model that `fit` samples, as a plain `pm.Model`.

    Parameters
    ----------
    data : a DataArray, one-variable Dataset, DataFrame, Series, or array with time first.
        One that Dask holds is reduced chunk by chunk, and never loaded (docs/dask.md).
    factors : how many, or "auto" for those above the noise floor.
    period : of the season: "auto", None, a number of steps, a time span ("365.25D"), or a list.
    basis : "eof", "fourier", "wavelet", "learned" (sampled loadings), or a (series, factor) array.
    regressors : a table over the same dates. Each enters each factor with a spike-and-slab prior.
    weights : relative precision of each value; 0 means missing.
    priors : name -> unnamed PyMC distribution, or a number to fix the value; a rate may also
        be a Series over the dates. See docs/priors.md.
    preset : "default", or "paper" for the paper's model and priors.
    time_dim : the dimension or column that holds the dates, if it is not obvious.
    lags : also use this many earlier values of each regressor.
    noise : "sampled", or "fixed" to hold each series' noise at its estimate. Sampling then costs
        nothing per series. "auto" is "fixed" for data that Dask holds, and else "sampled".
    """
    options = Options(factors, period, basis, regressors, noise, priors or {})
    check_arguments(options, preset, lags)
    if (source := _open_scene(data, time_dim, weights, preset, options)) is not None:
        return _build_scene(source, lags, options, None, True)
    return _build(data, time_dim, weights, lags, preset, options)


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
    noise: str = "auto",
    store: Any = None,
    **sampling: Any,
) -> Any:
    """Find when, where and how much the data changed. Returns an ArviZ object.

    It takes the arguments of `build_model`, and hands all others (`draws`, `tune`, `chains`,
    `random_seed`, `progressbar`, ...) to `pm.sample`. It logs what it chose, and warns if the
    chains disagree. By default it runs one chain per core, from 2 to 4.

    Parameters
    ----------
    store : for data that Dask holds, a new Zarr store to save the fit in. The workers then write
        each pixel's estimates there, and none of them passes through this process.
    """
    options = Options(factors, period, basis, regressors, noise, priors or {})
    check_arguments(options, preset, lags, sampling)
    if (source := _open_scene(data, time_dim, weights, preset, options)) is None:
        if store is not None:
            raise ValueError(
                f"`store` is for data that Dask holds, with more than {FEW_SERIES} series. Save "
                "any other fit with its own `to_netcdf` or `to_zarr`"
            )
        return _sample(_build(data, time_dim, weights, lags, preset, options), **sampling)

    from pymc_cgssm.observation.estimates import Estimates, StoredEstimates

    estimates = Estimates(source.layout) if store is None else StoredEstimates(source.layout, store)
    show = bool(sampling.get("progressbar", True)) and not sampling.get("quiet")
    try:
        idata = _sample(_build_scene(source, lags, options, estimates, show), **sampling)
        estimates.add_to(idata)
    except BaseException:
        if isinstance(estimates, StoredEstimates):
            estimates.store.abandon()
        raise
    return idata


def _sample(model: pm.Model, compute_convergence_checks: bool = True, **sampling: Any) -> Any:
    idata = sample_model(model, **sampling)
    for problem in diagnose(idata).problems if compute_convergence_checks else ():
        warnings.warn(problem, stacklevel=3)
    return idata


def check_arguments(
    options: Options, preset: str, lags: Any, sampling: Mapping[str, Any] | None = None
) -> None:
    """Raise for the arguments that are wrong whatever the data, before any are read."""
    if preset not in PRESETS:
        raise ValueError(f"`preset` must be one of {list(PRESETS)}, not {preset!r}")
    if options.noise not in ("auto", "sampled", "fixed"):
        raise ValueError(f'`noise` must be "auto", "sampled" or "fixed", not {options.noise!r}')
    if options.regressors is None and lags != 0:
        raise ValueError("`lags` applies to `regressors`, and there are none")
    check_sampling(sampling or {})


def _build(
    data: Any, time_dim: Any, weights: Any, lags: Any, preset: str, options: Options
) -> pm.Model:
    panel = as_panel(data.compute() if is_lazy(data) else data, time_dim=time_dim, weights=weights)
    options.noise = "sampled" if options.noise == "auto" else options.noise
    options.notes += panel.notes
    return _model(partial(PRESETS[preset], panel), panel.calendar, lags, options)


def _open_scene(data: Any, time_dim: Any, weights: Any, preset: str, options: Options) -> Any:
    """The `Source` of lazy data; None if they are in memory, or so few that they may as well be."""
    if not is_lazy(data):
        return None
    require("dask", "Fitting chunked data")
    from pymc_cgssm.data.lazy.source import open_source

    if (source := open_source(data, time_dim, weights)).layout.size <= FEW_SERIES:
        return None
    refused = {
        f"preset={preset!r}": preset != "default",
        'a `basis` other than "eof"': not isinstance(options.basis, str) or options.basis != "eof",
        'noise="sampled"': options.noise == "sampled",
        "a prior on the noise": "noise" in options.priors,
    }
    for choice in (choice for choice, is_made in refused.items() if is_made):
        raise ValueError(
            f"{choice} needs the data in memory, and Dask holds these. Leave it out, call "
            "`.load()` on the data first, or use fit_tiles"
        )
    return source


def _build_scene(source: Any, lags: Any, options: Options, estimates: Any, show: bool) -> pm.Model:
    from pymc_cgssm.presets.scene import scene_model

    options.noise = "fixed"
    preset = partial(scene_model, source, estimates=estimates, show=show)
    return _model(preset, source.calendar, lags, options)


def _model(
    preset: Callable[[Options], None], calendar: Calendar, lags: Any, options: Options
) -> pm.Model:
    if options.regressors is not None:
        options.regressors = align_regressors(options.regressors, calendar, lags)
    with pm.Model(model=None) as model:
        preset(options)
    options.check_priors()
    model.observed_RVs[0].tag.cgssm_notes = " ".join(options.notes)
    return model
