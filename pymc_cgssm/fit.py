"""The one-call entry: from data to a model, and to a fit."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm._backend.compat import get_group, set_group
from pymc_cgssm._backend.interrupts import CtrlC
from pymc_cgssm._format import SCENE, WANTS_OWN
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.lazy import Store, is_lazy, require
from pymc_cgssm.data.panel import Data, Panel, TimeDim, as_panel
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.observation.estimate import default_estimate, paper_estimate
from pymc_cgssm.observation.rank import Factors
from pymc_cgssm.observation.reduction import FEW_SERIES, Reduction
from pymc_cgssm.observation.season import Period
from pymc_cgssm.presets.default import default_model
from pymc_cgssm.presets.options import Options, Prior, Priors
from pymc_cgssm.presets.paper import paper_model
from pymc_cgssm.results.diagnose import warn_of_problems
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.own_stage import add_own_changes
from pymc_cgssm.results.saved import InferenceData
from pymc_cgssm.sampling.interrupted import warn_of_interruption
from pymc_cgssm.sampling.resources import usable_cores
from pymc_cgssm.sampling.run import check_sampling, sample_model

if TYPE_CHECKING:  # they need Dask
    from pymc_cgssm.data.lazy.source import Source
    from pymc_cgssm.data.lazy.store import ClaimedStore

PRESETS = ["default", "paper"]


def build_model(
    data: Data,
    *,
    factors: Factors = "auto",
    period: Period = "auto",
    basis: str | ArrayLike = "eof",
    regressors: Data | None = None,
    weights: Data | None = None,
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
        A Dataset has one variable, and an array has time first. Data that Dask holds are reduced
        chunk by chunk, and never loaded (docs/dask.md).
    factors : int or "auto"
        How many; "auto" takes those above the noise floor.
    period : "auto", None, float, str or list
        That of the season: a number of steps, a time span such as "365.25D", or several.
    basis : {"eof", "fourier", "wavelet", "learned"} or array_like
        The loadings. "learned" ones are sampled. An array is (series, factor).
    regressors : DataFrame or array_like, optional
        A table over the same dates. Each enters each factor with a spike-and-slab prior.
    weights : like `data`, optional
        The relative precision of each value; 0 means missing.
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
        Whether each series has changes of its own, besides those of the factors. They are found
        in a second stage, after sampling (docs/own-breaks.md). After `pm.sample`, the first
        result that needs them adds them to the fit; for data that Dask holds, only `fit` can. The
        paper's preset has none.

    Returns
    -------
    pymc.Model
    """
    request = Request(factors, period, basis, regressors, priors, preset, lags, noise, own)
    request.check()
    with _open_blocks(data, time_dim, weights, request, keep=False) as (blocks, _):
        model, reduction = _build(blocks, request)
    if request.has_second_stage(reduction) and isinstance(blocks, Panel):
        pm.Data(WANTS_OWN, np.int8(1), model=model)
    return model


def fit(
    data: Data,
    *,
    factors: Factors = "auto",
    period: Period = "auto",
    basis: str | ArrayLike = "eof",
    regressors: Data | None = None,
    weights: Data | None = None,
    priors: Mapping[str, Prior] | None = None,
    preset: str = "default",
    time_dim: TimeDim = None,
    lags: int | Sequence[int] = 0,
    noise: str = "auto",
    own: bool = True,
    store: "Store | None" = None,
    **sampling: Any,
) -> InferenceData:
    """Find when, where and how much the data changed.

    It logs what it chose, and warns if the chains disagree.

    Parameters
    ----------
    data, factors, period, basis, regressors, weights, priors, preset, time_dim, lags, noise, own
        As in `build_model`.
    store : path, URL or Zarr store, optional
        For data that Dask holds, an empty place to save the fit in. The workers then write each
        pixel's estimates there, and none of them passes through this process.
    **sampling
        Arguments of `pm.sample`, such as `draws`, `tune`, `chains` and `random_seed`. Without
        `draws`, two chains run until they have converged (docs/speed.md).

    Returns
    -------
    DataTree or InferenceData
        Whichever `pm.sample` returns. docs/format.md describes it.
    """
    request = Request(factors, period, basis, regressors, priors, preset, lags, noise, own)
    request.check()
    check_sampling(sampling)
    checks_convergence = sampling.pop("compute_convergence_checks", True)
    show = bool(sampling.get("progressbar", True)) and not sampling.get("quiet")
    with (
        ExitStack() as until_stored,
        _open_blocks(data, time_dim, weights, request, store, show) as (blocks, claimed),
    ):
        model, reduction = _build(blocks, request)
        idata = sample_model(model, notes=model.observed_RVs[0].tag.cgssm_notes, **sampling)
        if not isinstance(blocks, Panel):  # whose model holds the fields itself
            set_group(idata, SCENE, reduction.fields)
        if request.has_second_stage(reduction):
            _second_stage(idata, reduction.weighted or blocks, reduction.counts.series, sampling)
        ctrl_c = until_stored.enter_context(CtrlC(is_deferred=True))
        if claimed is not None:
            for name in idata.children if isinstance(idata, xr.DataTree) else idata.groups():
                if name != SCENE and (group := get_group(idata, name)) is not None:
                    claimed.write(name, group)
    if checks_convergence:
        warn_of_problems(idata, is_stopped=bool(ctrl_c.presses))
    warn_of_interruption(idata, stacklevel=2)
    return idata


def _second_stage(
    idata: InferenceData, blocks: Blocks, count: int, sampling: Mapping[str, Any]
) -> None:
    """Add each series' own changes, and say so."""
    threads = (sampling.get("cores") or usable_cores()) if isinstance(blocks, Panel) else 1
    fitted = Fitted(idata)
    if note := add_own_changes(fitted, blocks, count, threads):
        choices = f"{fitted.posterior.attrs['cgssm_choices']} {note}"
        set_group(idata, "posterior", fitted.posterior.assign_attrs(cgssm_choices=choices))
        if not sampling.get("quiet"):
            logging.getLogger("pymc.cgssm").info(note)


class Request(NamedTuple):
    """The arguments of `build_model` that are about the model."""

    factors: Factors
    period: Period
    basis: str | ArrayLike
    regressors: Data | None
    priors: Mapping[str, Prior] | None
    preset: str
    lags: int | Sequence[int]
    noise: str
    own: bool

    def check(self) -> None:
        """Raise for what is wrong whatever the data."""
        if self.preset not in PRESETS:
            raise ValueError(f"`preset` must be one of {PRESETS}, not {self.preset!r}")
        if self.noise not in ("auto", "sampled", "fixed"):
            raise ValueError(f'`noise` must be "auto", "sampled" or "fixed", not {self.noise!r}')
        if not isinstance(self.own, bool | np.bool_):
            raise ValueError(
                f"`own` must be True or False, not {self.own!r}. For own dynamics of your "
                "choice, write the model with DynamicFactor(own=...)"
            )
        if self.regressors is None and self.lags != 0:
            raise ValueError("`lags` applies to `regressors`, and there are none")

    def has_second_stage(self, reduction: Reduction) -> bool:
        return self.own and self.preset == "default" and reduction.counts.series > 1

    def check_lazy(self) -> None:
        """Raise for what cannot be done with data that Dask holds."""
        refused = {
            f"preset={self.preset!r}": self.preset != "default",
            'a `basis` other than "eof"': not isinstance(self.basis, str) or self.basis != "eof",
            'noise="sampled"': self.noise == "sampled",
            "a prior on the noise": "noise" in (self.priors or {}),
        }
        for choice in (choice for choice, is_made in refused.items() if is_made):
            raise ValueError(
                f"{choice} needs the data in memory, and Dask holds these. Leave it out, call "
                "`.load()` on the data first, or use fit_tiles"
            )


def _build(blocks: Blocks, request: Request) -> tuple[pm.Model, Reduction]:
    """The model, and the reduced data."""
    regressors, priors = None, Priors(request.priors or {})
    if request.regressors is not None:
        regressors = align_regressors(request.regressors, blocks.calendar, request.lags)
    samples_noise = isinstance(blocks, Panel) and request.noise != "fixed"
    options = Options(request.period, regressors, samples_noise)
    with pm.Model(model=None) as model:
        if request.preset == "paper" and isinstance(blocks, Panel):
            estimate = paper_estimate(blocks, request.basis, request.factors)
            description = paper_model(blocks, estimate, options, priors)
        else:
            estimate = default_estimate(
                blocks, request.basis, request.factors, request.period, request.own
            )
            description = default_model(blocks, estimate, options, priors)
    priors.check()
    notes = *blocks.notes_on(estimate.reduction.counts), *estimate.notes, description
    model.observed_RVs[0].tag.cgssm_notes = " ".join(notes)
    return model, estimate.reduction


@contextmanager
def _open_blocks(
    data: Data,
    time_dim: TimeDim,
    weights: Data | None,
    request: Request,
    store: "Store | None" = None,
    show: bool = True,
    keep: bool = True,
) -> Iterator[tuple[Blocks, "ClaimedStore | None"]]:
    """The data as blocks, and the store. Both serve until the context ends."""
    if (source := _lazy_source(data, time_dim, weights)) is None:
        if store is not None:
            raise ValueError(
                f"`store` is for data that Dask holds, with more than {FEW_SERIES} series. Save "
                "any other fit with its own `to_netcdf` or `to_zarr`"
            )
        data = data.compute() if is_lazy(data) else data  # type: ignore[union-attr]
        yield as_panel(data, time_dim=time_dim, weights=weights), None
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


def _lazy_source(data: Data, time_dim: TimeDim, weights: Data | None) -> "Source | None":
    """None if the data are in memory, or so few that they may as well be."""
    if not is_lazy(data):
        return None
    require("dask", "Fitting chunked data")
    from pymc_cgssm.data.lazy.source import open_source

    source = open_source(data, time_dim, weights)
    return source if source.layout.size > FEW_SERIES else None
