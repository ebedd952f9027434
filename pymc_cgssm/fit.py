"""The one-call entry: from data to a model, and to a fit."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

import pymc as pm
from numpy.typing import ArrayLike

from pymc_cgssm._backend.compat import get_group, group_names, new_fit, set_group
from pymc_cgssm._backend.interrupts import CtrlC
from pymc_cgssm._backend.progress import showing_progress
from pymc_cgssm._format import CHANGES, SCENE
from pymc_cgssm.data.bands import Bands
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.families import check_family
from pymc_cgssm.data.lazy import Store, is_lazy, require
from pymc_cgssm.data.panel import Data, Panel, TimeDim, as_panel
from pymc_cgssm.model.record import embed_groups
from pymc_cgssm.patterns.rank import FEW_SERIES, Factors
from pymc_cgssm.patterns.season import Period
from pymc_cgssm.presets.options import Prior
from pymc_cgssm.presets.pipeline import Groups, Pipeline
from pymc_cgssm.presets.request import Request
from pymc_cgssm.results.diagnose import warn_of_problems
from pymc_cgssm.results.settling import shortfall
from pymc_cgssm.sampling.chains import Rule
from pymc_cgssm.sampling.interrupted import note_interruption, warn_of_interruption
from pymc_cgssm.sampling.resources import usable_cores
from pymc_cgssm.sampling.run import check_sampling, check_until, sample_model
from pymc_cgssm.sampling.warm_up import warming_up
from pymc_cgssm.saved.record import InferenceData

if TYPE_CHECKING:  # they need Dask
    from pymc_cgssm.data.lazy.source import Source
    from pymc_cgssm.data.lazy.store import ClaimedStore


def build_model(
    data: Data,
    *,
    bands: Bands = None,
    factors: Factors = "auto",
    period: Period = "auto",
    basis: str | ArrayLike = "eof",
    regressors: Data | None = None,
    weights: Data | None = None,
    family: str | None = None,
    exposure: Data | None = None,
    priors: Mapping[str, Prior] | None = None,
    preset: str = "default",
    time_dim: TimeDim = None,
    lags: int | Sequence[int] = 0,
    noise: str = "auto",
    own: bool = True,
) -> pm.Model:
    """The model that `fit` samples.

    Parameters
    ----------
    data : DataArray, Dataset, DataFrame, Series or array_like
        A Dataset has one variable, unless `bands` names several. An array has time first. Data
        that Dask holds are reduced chunk by chunk, and never loaded (docs/dask.md).
    bands : list, hashable or False, optional
        The measures of one pixel or station, which share the dates of their changes: a list of a
        Dataset's variables, of a table's columns or of labels along `band`; or the name of a
        dimension or of a level of the columns; or the number of an array's axis. A dimension
        called `band` is taken by default. With False its entries are searched one by one.
    factors : int or "auto"
        How many; "auto" takes those above the noise floor.
    period : "auto", None, float, str or list
        That of the season: a number of steps, a time span such as "365.25D", or several.
    basis : {"eof", "fourier", "wavelet", "learned"} or array_like
        The loadings. "learned" ones are sampled. An array is (series, factor).
    regressors : DataFrame or array_like, optional
        A table over the same dates. Each enters each factor with a spike-and-slab prior.
    weights : like `data`, optional
        The relative precision of each value; 0 means missing. Without bands, they serve each band.
    family : {"poisson", "negative_binomial", "binomial"}, optional
        The data are counts (docs/counts.md). Results are counts per unit of `exposure`.
    exposure : like `weights`, or a number, optional
        The population or the trials behind each count. By default 1.
    priors : mapping, optional
        From a name to an unnamed PyMC distribution, or to a number that fixes the value. A rate
        may also be a Series over the dates. See docs/priors.md.
    preset : {"default", "paper"}
        "paper" is the paper's model with its priors.
    time_dim : hashable, optional
        The dimension or column that holds the dates, if it is not obvious.
    lags : int or list of int
        Also use this many earlier values of each regressor.
    noise : {"auto", "sampled", "fixed"}
        "fixed" holds each series' noise at its estimate, so that sampling costs nothing per
        series. "auto" is "fixed" for data that Dask holds, and else "sampled".
    own : bool
        Whether each series is searched for its changes (docs/own-breaks.md). The model carries
        them into the result of `pm.sample`; for data that Dask holds, only `fit` keeps them. The
        paper's preset has no search.

    Returns
    -------
    pymc.Model
    """
    request = Request(
        factors, period, basis, regressors, priors, preset, lags, noise, own, True, family
    )
    request.check()
    check_family(family, exposure, weights)
    weights = weights if family is None else exposure
    with _open_blocks(data, time_dim, weights, bands, request, keep=False) as (blocks, _):
        request = request._replace(own=own and isinstance(blocks, Panel))
        model, groups, _ = Pipeline.search(blocks, request, usable_cores()).build()
    if request.own and groups:
        with model:
            embed_groups("y", groups)
    return model


def fit(
    data: Data,
    *,
    bands: Bands = None,
    factors: Factors = "auto",
    period: Period = "auto",
    basis: str | ArrayLike = "eof",
    regressors: Data | None = None,
    weights: Data | None = None,
    family: str | None = None,
    exposure: Data | None = None,
    priors: Mapping[str, Prior] | None = None,
    preset: str = "default",
    time_dim: TimeDim = None,
    lags: int | Sequence[int] = 0,
    noise: str = "auto",
    own: bool = True,
    shared: bool = True,
    until: str = "events",
    store: "Store | None" = None,
    **sampling: Any,
) -> InferenceData:
    """Find when, where and how much the data changed.

    It logs what it chose, and warns of what the chains have not settled.

    Parameters
    ----------
    data, bands, factors, period, basis, regressors, weights, family, exposure, priors, preset
        As in `build_model`.
    time_dim, lags, noise, own
        As in `build_model`.
    shared : bool
        Whether to sample what the series share. With False the fit is the search of each series
        alone, which takes seconds. It has no draws, and serves every result that is about series.
    until : {"events", "parameters"}
        What must be settled before the two chains stop, unless `draws` are given. "events" are the
        probabilities and sizes of the lasting changes, within a limit that the size of the data
        sets. "parameters" also waits for every hyperparameter, and takes longer (docs/speed.md).
    store : path, URL or Zarr store, optional
        For data that Dask holds, an empty place to save the fit in. The workers then write each
        pixel's estimates there, and none of them passes through this process.
    **sampling
        Arguments of `pm.sample`, such as `draws`, `tune`, `chains` and `random_seed`. The search
        also uses `cores`.

    Returns
    -------
    DataTree or InferenceData
        Whichever `pm.sample` returns. docs/format.md describes it.
    """
    request = Request(
        factors, period, basis, regressors, priors, preset, lags, noise, own, shared, family
    )
    request.check()
    check_family(family, exposure, weights)
    weights = weights if family is None else exposure
    check_sampling(sampling)
    check_until(until, sampling)
    checks_convergence = sampling.pop("compute_convergence_checks", True)
    is_quiet = bool(sampling.get("quiet"))
    show = bool(sampling.get("progressbar", True)) and not is_quiet
    cores = sampling.get("cores") or usable_cores()
    with (
        ExitStack() as until_stored,
        showing_progress(show),
        _open_blocks(data, time_dim, weights, bands, request, store, show) as (blocks, claimed),
        warming_up(shared and preset == "default" and cores > 1) as wait,
    ):
        pipeline = Pipeline.search(blocks, request, cores)
        idata = (
            _sample(pipeline, wait, until, sampling) if shared else _unshared(pipeline, is_quiet)
        )
        ctrl_c = until_stored.enter_context(CtrlC(is_deferred=True))
        if claimed is not None:
            _store(idata, claimed)
    if checks_convergence:
        warn_of_problems(idata, is_stopped=bool(ctrl_c.presses))
    warn_of_interruption(idata, stacklevel=2)
    return idata


def _sample(
    pipeline: Pipeline, wait: Callable[[], object], until: str, sampling: dict[str, Any]
) -> InferenceData:
    """After Ctrl-C before the first draw, the fit is the search alone, if there was one."""
    try:
        model, groups, notes = pipeline.build()
        rule = Rule(until, lambda draws: shortfall(_with_groups(draws, groups), until))
        values = pipeline.blocks.layout.size * len(pipeline.blocks.calendar)
        wait()  # for the kernels
        idata = sample_model(model, rule, values, notes=notes, **sampling)
    except KeyboardInterrupt:
        if not pipeline.groups:
            raise
        idata = new_fit(pipeline.unshared()[0])
        note_interruption(
            idata, "The fit has no draws: it is the search alone, as with shared=False."
        )
        return idata
    return _with_groups(idata, groups)


def _with_groups(idata: InferenceData, groups: Groups) -> InferenceData:
    for name, group in groups.items():
        set_group(idata, name, group)
    return idata


def _unshared(pipeline: Pipeline, is_quiet: bool) -> InferenceData:
    groups, notes = pipeline.unshared()
    if not is_quiet:
        logging.getLogger("pymc.cgssm").info(notes)
    return new_fit(groups)


def _store(idata: InferenceData, claimed: "ClaimedStore") -> None:
    """The workers have written the fields. The table of changes is read from the store too."""
    for name in group_names(idata):
        if name != SCENE and (group := get_group(idata, name)) is not None:
            claimed.write(name, group)
    if CHANGES in group_names(idata):
        set_group(idata, CHANGES, claimed.read(CHANGES))


@contextmanager
def _open_blocks(
    data: Data,
    time_dim: TimeDim,
    weights: Data | None,
    bands: Bands,
    request: Request,
    store: "Store | None" = None,
    show: bool = True,
    keep: bool = True,
) -> Iterator[tuple[Blocks, "ClaimedStore | None"]]:
    """The data as blocks, and the store. Both serve until the context ends."""
    if (source := _lazy_source(data, time_dim, weights, bands, request.family)) is None:
        if store is not None:
            raise ValueError(
                f"`store` is for data that Dask holds, with more than {FEW_SERIES} series. Save "
                "any other fit with its own `to_netcdf` or `to_zarr`"
            )
        data = data.compute() if is_lazy(data) else data  # type: ignore[union-attr]
        yield (
            as_panel(data, time_dim=time_dim, weights=weights, bands=bands, family=request.family),
            None,
        )
        return
    from pymc_cgssm.data.lazy.blocks import DaskBlocks

    request.check_lazy()
    if store is not None:
        require("zarr", "`store`")
        from pymc_cgssm.data.lazy.store import ClaimedStore
    with (
        nullcontext() if store is None else ClaimedStore.take(store) as claimed,
        DaskBlocks(source, show, claimed, keep) as blocks,
    ):
        yield blocks, claimed


def _lazy_source(
    data: Data, time_dim: TimeDim, weights: Data | None, bands: Bands, family: str | None
) -> "Source | None":
    """None if the data are in memory, or so few that they may as well be."""
    if not is_lazy(data):
        return None
    require("dask", "Fitting chunked data")
    from pymc_cgssm.data.lazy.source import open_source

    source = open_source(data, time_dim, weights, bands, family)
    return source if source.layout.size > FEW_SERIES else None
