"""Work in batches, on threads. The batches never depend on the threads, so no result does."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Batch = TypeVar("Batch")
Result = TypeVar("Result")
VALUES = 2**16
"""The temporary arrays of a batch with so many values stay in the processor's cache."""


def on_threads(
    function: Callable[[Batch], Result], batches: Sequence[Batch], threads: int
) -> Generator[Result, None, None]:
    """The results, in order."""
    if threads == 1 or len(batches) < 2:
        yield from map(function, batches)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, batches)
    finally:  # after Ctrl-C, wait only for the batches that have begun
        pool.shutdown(cancel_futures=True)


def slices(count: int, values: int, together: int = 1) -> list[slice]:
    """One or more batches of rows that have so many values each, and stay `together` in runs."""
    width = max(VALUES // (values * together), 1) * together
    return [slice(first, first + width) for first in range(0, max(count, 1), width)]


def by_rows(
    function: Callable[..., np.ndarray], *arrays: np.ndarray, threads: int, together: int = 1
) -> np.ndarray:
    """`function(*arrays)`, for one that treats each run of so many rows (p, n) on its own."""
    batches = slices(len(arrays[0]), arrays[0].shape[1], together)
    results = on_threads(lambda rows: function(*(x[rows] for x in arrays)), batches, threads)
    return np.concatenate(list(results))
