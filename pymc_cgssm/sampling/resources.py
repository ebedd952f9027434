"""The cores and the memory that this process may use."""

import contextlib
import math
import multiprocessing
import os
import threading
import warnings

import numpy as np
import pymc as pm

from pymc_cgssm.model.graphs import role_of, shape_of
from pymc_cgssm.sampling import cgroups

FILTER_COPIES = 4
"""Arrays (dates, factors, factors) or (dates, states, states) that a chain holds at once."""
SECONDS_PER_STATE = 7e-7
"""About what an iteration takes for each date, factor and state."""
PATIENCE = 10
"""Minutes."""


def usable_cores() -> int:
    """Those that the process may run on and keep busy. PyMC takes half of the machine's."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cgroups.cpu_limit()))


def can_start_processes() -> bool:
    """Whether `pm.sample` can run its chains in processes of their own.

    The workers of multiprocessing's pools and of Dask may have no children, and those of joblib
    have a start method that PyMC does not know. A fork beside other threads can deadlock.
    """
    method = multiprocessing.get_start_method(allow_none=True)
    return (
        not multiprocessing.current_process().daemon
        and method in (None, *multiprocessing.get_all_start_methods())
        and threading.current_thread() is threading.main_thread()
    )


def usable_memory() -> float:
    """Bytes of the machine, container or batch job; infinite where the system does not say."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (machine := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) > 0:
            return min(machine, cgroups.memory_limit())
    return cgroups.memory_limit()


def state_shape(model: pm.Model) -> tuple[int, ...]:
    """The dates, factors and states of each factor."""
    return next(shape_of(rv) for rv in model.free_RVs if role_of(rv) == "state")


def warn_if_slow(model: pm.Model, iterations: int) -> None:
    """Say beforehand if so many iterations, one after the other, will take long."""
    n, k, d = state_shape(model)
    if (minutes := SECONDS_PER_STATE * n * k * d * iterations / 60) > PATIENCE:
        warnings.warn(
            f"With {n:,} dates and {k} factors, sampling will take {minutes:.0f} minutes or more. "
            "The time goes with dates times factors: average the data over longer steps (with "
            "`resample`), fit parts of the record one by one, or ask for fewer `factors` or "
            "`draws`. Ctrl-C keeps the draws made so far.",
            stacklevel=6,
        )


def check_memory(model: pm.Model, per_draw: float, draws: int, chains: int, cores: int) -> None:
    """Raise if sampling cannot fit in memory, given the bytes that the trace keeps per draw."""
    n, k, d = state_shape(model)
    data = model.rvs_to_values[model.observed_RVs[0]]
    needs = {
        # Each chain's draws are copied once into the result.
        "the draws": (
            2 * per_draw * draws * chains,
            "Ask for fewer `draws`, `chains` or `factors`",
        ),
        "the filter": (
            8 * n * (FILTER_COPIES * k * k + (k * d) ** 2) * min(chains, cores),
            "Ask for fewer `factors` or `cores`",
        ),
        "the data": (
            2 * np.prod(data.type.shape, dtype=float) * np.dtype(data.dtype).itemsize,
            "Pass them as float32, or chunked by Dask (docs/dask.md)",
        ),
    }
    total, limit = sum(size for size, _ in needs.values()), usable_memory()
    if total > limit:
        parts = ", ".join(f"{size / 1e9:.3g} GB for {what}" for what, (size, _) in needs.items())
        raise MemoryError(
            f"this fit needs about {total / 1e9:.3g} GB ({parts}), but there are "
            f"{limit / 1e9:.3g} GB. {max(needs.values())[1]}."
        )
