"""How `fit` samples: with which steps, on how many cores, and for how long."""

import itertools
import logging
import math
from contextlib import nullcontext
from typing import Any

import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.sampling.parallel import Draw
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.util import get_random_generator
from threadpoolctl import threadpool_limits

from pymc_cgssm._backend import progress
from pymc_cgssm._backend.compat import InferenceData, get_group
from pymc_cgssm._backend.interrupts import CtrlC, interruptible
from pymc_cgssm._backend.shortcuts import initial_point
from pymc_cgssm.sampling import chains
from pymc_cgssm.sampling.arguments import check_sampling, mapping, nuts_arguments
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.interleaved import UnsuitableModelError
from pymc_cgssm.sampling.interrupted import is_interrupted, note_interruption
from pymc_cgssm.sampling.resources import (
    can_start_processes,
    check_memory,
    state_shape,
    usable_cores,
    warn_if_slow,
)
from pymc_cgssm.sampling.steps.assign import steps
from pymc_cgssm.sampling.steps.coefficients import Coefficients
from pymc_cgssm.sampling.steps.hyperparameters import InterleavedMetropolis
from pymc_cgssm.sampling.steps.noise import Noise
from pymc_cgssm.sampling.steps.regimes import GCK
from pymc_cgssm.sampling.steps.volatility import VolatilityStep
from pymc_cgssm.sampling.trace import LeanTrace

__all__ = ["SAMPLING", "check_sampling", "check_until", "sample_model"]

# Below PyMC's logger, so that it speaks, and is silenced, together with the sampler.
_log = logging.getLogger("pymc.cgssm")

SAMPLING = {"draws": 1200, "tune": 300}
"""The draws if an argument needs `pm.sample`'s own loop, and the tuning of NUTS."""
INTERLEAVED_TUNE = 50
SHORTER = 3
"""Events need fewer rounds over the scales between two block moves than the scales do."""
NEED_PYMC = "callback", "trace", "var_names", "mp_ctx", "compile_kwargs", "backend"
SMALL = 400
"""With fewer dates times factors, a second process costs more to start than it saves."""
TRACE_BYTES = 4e8
ROOM = 400, 2400
"""Chains that run on are thinned to about those bytes, but each has room for so many draws."""


def check_until(until: str, sampling: dict[str, Any]) -> None:
    """Raise for a rule that is unknown, or that these arguments would override."""
    if until not in chains.RULES:
        raise ValueError(f"`until` must be one of {list(chains.RULES)}, not {until!r}")
    if until != chains.RULES[0] and (fixing := _fixing(sampling)):
        raise ValueError(
            f"until={until!r} cannot be used with `{fixing[0]}`, which fixes the number of draws"
        )


def _fixing(sampling: dict[str, Any]) -> list[str]:
    """The arguments that need `pm.sample`, and with it a fixed number of draws."""
    found = [key for key in ("draws", *NEED_PYMC) if sampling.get(key) is not None]
    found += ["idata_kwargs"] * bool(mapping(sampling, "idata_kwargs").get("log_prior"))
    return found + ["discard_tuned_samples"] * (sampling.get("discard_tuned_samples") in (False, 0))


def sample_model(
    model: pm.Model, rule: chains.Rule, values: int, *, notes: str = "", **sampling: Any
) -> InferenceData:
    """Sample a model from `build_model` of so many values: for the `draws`, or else by the rule.

    `notes` say what was chosen for the model; they are logged, and kept in the fit. After Ctrl-C
    the fit has the draws made so far, and says so (see `note_interruption`). If there are none,
    this raises KeyboardInterrupt.
    """
    check_sampling(sampling)
    if notes and not sampling.get("quiet"):
        _log.info(notes)
    with interruptible("stopped before the first draw after tuning") as ctrl_c:
        limits = rule.limits(math.prod(state_shape(model)), values)
        idata = _sample(model, rule, limits, sampling, ctrl_c)
        idata.posterior.attrs["cgssm_choices"] = notes
        if ctrl_c.presses and not is_interrupted(idata):
            note_interruption(idata, "The draws are complete.")
    return idata


def _sample(
    model: pm.Model,
    rule: chains.Rule,
    limits: tuple[int, int],
    sampling: dict[str, Any],
    ctrl_c: CtrlC,
) -> InferenceData:
    nuts, outputs = nuts_arguments(sampling), mapping(sampling, "idata_kwargs")
    unused = "nuts", "nuts_sampler_kwargs", "target_accept", "model", "step"
    given = {key: x for key, x in sampling.items() if x is not None or key == "blas_cores"}
    given = {key: x for key, x in given.items() if key not in unused}
    needs_all = outputs.get("log_prior") or not given.get("discard_tuned_samples", True)
    is_fixed = bool(_fixing(given))
    draws = given.get("draws", SAMPLING["draws"]) if is_fixed else limits[0]

    n, k, _ = state_shape(model)
    cores = given.get("cores", min(4, usable_cores()))
    count = given.setdefault("chains", max(2, cores) if is_fixed else 2)
    if is_fixed and ((n * k < SMALL and "cores" not in given) or not can_start_processes()):
        cores = 1
    start, trace, room = initial_point(model), None, draws
    if not (needs_all or {"trace", "var_names"} & set(given)):
        with_transformed = bool(outputs.get("include_transformed"))
        trace = LeanTrace(model, start, "callback" in given, with_transformed)
        if not is_fixed:
            room = min(
                max(8 * int(TRACE_BYTES / trace.bytes_per_draw / count / 8), ROOM[0]), ROOM[1]
            )
            room = min(room, limits[1])
        check_memory(model, trace.bytes_per_draw, room, count, cores)
    step = _choose_steps(model, start, nuts, trace, not is_fixed and rule.until == "events")
    is_quick = InterleavedMetropolis in map(type, step)
    tune = given.setdefault("tune", INTERLEAVED_TUNE if is_quick else SAMPLING["tune"])
    warn_if_slow(model, (tune + draws) * math.ceil(count / cores))

    if is_fixed or trace is None:
        ours = {"draws": draws, "cores": cores, "step": step, "compute_convergence_checks": False}
        return _so_many_draws(model, {"trace": trace} | given | ours, ctrl_c)
    rngs = get_random_generator(given.get("random_seed")).spawn(count)
    starts = [start] * count
    if (initvals := given.get("initvals")) is not None:
        makers = make_initial_point_fns_per_chain(model=model, overrides=initvals, chains=count)
        starts = [make(rng.integers(2**30)) for make, rng in zip(makers, rngs, strict=True)]
    run = chains.Run(rule, limits, CompoundStep(step), trace, starts, rngs, tune, room)
    return _until_settled(run, min(cores, count), given, ctrl_c)


def _so_many_draws(model: pm.Model, given: dict[str, Any], ctrl_c: CtrlC) -> InferenceData:
    """`pm.sample`, which would take Ctrl-C to end one chain, and go on with the next."""
    count, draws, iterations = given["chains"], given["draws"], itertools.count(1)
    total, is_serial = count * (given["tune"] + draws), min(given["cores"], count) == 1

    def callback(trace: object, draw: Draw) -> None:
        # While it waits for other processes, only an exception can end PyMC's loop.
        ctrl_c.is_deferred = is_serial or next(iterations) == total
        ctrl_c.check()
        if "callback" in given:
            given["callback"](trace=trace, draw=draw)

    idata = pm.sample(model=model, **given | {"callback": callback})
    if (posterior := get_group(idata, "posterior")) is None:
        raise KeyboardInterrupt
    if posterior.sizes["chain"] * posterior.sizes["draw"] < count * draws:
        note_interruption(idata, f"{_kept(idata)}, not {count} with {draws}.")
    return idata


def _kept(idata: InferenceData) -> str:
    chains, draws = (idata.posterior.sizes[dim] for dim in ("chain", "draw"))
    return f"The fit has {chains} chain{'s' * (chains > 1)} with {draws} draws"


def _choose_steps(
    model: pm.Model,
    start: Point,
    nuts: dict[str, object],
    trace: LeanTrace | None,
    for_events: bool,
) -> list[BlockedStep]:
    """The interleaved step where it applies, unless the user has asked something of NUTS."""
    try:
        scheme = "nuts" if nuts else "interleaved"
        found = steps(model, hyperparameters=scheme, initial_point=start, **nuts)
    except UnsuitableModelError:
        found = steps(model, initial_point=start)
    interleaved = next((x for x in found if isinstance(x, InterleavedMetropolis)), None)
    for step in found:
        if interleaved and for_events and isinstance(step, InterleavedMetropolis | VolatilityStep):
            step.shorten(SHORTER)
        if interleaved and isinstance(step, GCK):
            step.every = 4  # only its block moves are needed
        if (
            interleaved
            and isinstance(step, Coefficients)
            and set(step.var_names) <= set(interleaved.also_draws)
        ):
            step.every = 8 if for_events else 4
            step.only_given_states()
        if isinstance(step, Noise) and trace is not None and trace.has_many_series:
            step.every = 2 if engines(model)[0].shape[1] < 8000 else 4
    return found


def _until_settled(
    run: chains.Run, threads: int, given: dict[str, Any], ctrl_c: CtrlC
) -> InferenceData:
    is_quiet, blas = given.get("quiet"), given.get("blas_cores", "auto")
    show = bool(given.get("progressbar", True)) and not is_quiet
    bar = progress.bar(given.get("progressbar_theme"), show=show)
    outputs = mapping(given, "idata_kwargs") | {"keep_warning_stat": given.get("keep_warning_stat")}
    with (
        nullcontext() if blas is None else threadpool_limits(1 if blas == "auto" else blas, "blas")
    ):
        idata = run.sample(threads, bar, ctrl_c, **outputs)
    if not is_quiet:
        _log.info(run.describe())
    if run.ending is None:
        note_interruption(idata, f"{_kept(idata)}, which may not have converged.")
    return idata
