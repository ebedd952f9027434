"""Run the pass over the data on the idle cores, with the same result on any number of them."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.factor.projection import Series, data_pass
from pymc_cgssm.sampling.resources import usable_cores

SLAB_VALUES = 2**20
"""About how many values one task takes. Slabs depend on the data alone, and add up in order."""
NOTHING = np.empty(0)


@cache
def _pool() -> ThreadPoolExecutor | None:
    if multiprocessing.parent_process() is not None:  # the other cores run the other chains
        return None
    threads = min(usable_cores(), int(os.environ.get("NUMBA_NUM_THREADS", 8)))
    return ThreadPoolExecutor(threads) if threads > 1 else None


def _stop_threads() -> None:
    """End this process's threads, so that it can fork safely. They restart on demand."""
    if pool := _pool():
        pool.shutdown()
    _pool.cache_clear()


def run_pass(
    series: Series,
    centre: Floats,
    noise: Floats,
    prior: Floats = NOTHING,
    gammas: Floats = NOTHING,
    reduce: bool = True,
) -> tuple[Floats, Floats, Floats]:
    """`kernels.projection.data_pass`, a slab of series at a time."""
    slabs = min(16, round(series.y.size / SLAB_VALUES / 2) * 2)
    if slabs < 2:
        return data_pass(series, centre, noise, prior, gammas, reduce)
    width = -(-len(noise) // slabs)

    def one(first: int) -> tuple[Floats, Floats, Floats]:
        part = slice(first, first + width)
        own = Series(*(array[part] for array in series))
        return data_pass(own, centre, noise[part], prior[part], gammas[part], reduce)

    pool = _pool()
    A, b, squares = zip(*(pool.map if pool else map)(one, range(0, len(noise), width)), strict=True)
    return sum(A[1:], A[0]), sum(b[1:], b[0]), np.concatenate(squares)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_threads)
