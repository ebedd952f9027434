"""The cores and the memory that this process may use."""

import contextlib
import os
from pathlib import Path

import numpy as np
import pymc as pm

from pymc_cgssm.model.graphs import role_of, shape_of

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
FILTER_COPIES = 4
"""Arrays (dates, factors, factors) or (dates, states, states) that a chain holds at once."""


def usable_cores() -> int:
    """Those that the process may run on. PyMC's own default takes half of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_memory() -> float:
    """Bytes of the machine or of its container; infinite where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(model: pm.Model, per_draw: float, draws: int, chains: int, cores: int) -> None:
    """Raise if sampling cannot fit in memory, given the bytes that the trace keeps per draw."""
    n, k, d = next(shape_of(rv) for rv in model.free_RVs if role_of(rv) == "state")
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
