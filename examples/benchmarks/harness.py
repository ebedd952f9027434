"""What the benchmarks share: quiet fits, repeated runs, timing and tables."""

import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_cgssm as cg


def quiet_fit(data: Any, seed: int, **options: Any) -> Any:
    """`cg.fit` with two chains in this process, and nothing printed."""
    settings = {"chains": 2, "cores": 1, "quiet": True, "compute_convergence_checks": False}
    with warnings.catch_warnings(action="ignore"):
        return cg.fit(data, random_seed=seed, progressbar=False, **(settings | options))


def run_all(task: Callable[..., list[dict]], cases: Iterable[tuple], jobs: int) -> pd.DataFrame:
    """The rows that the task returns for all cases, from `jobs` processes."""
    with ProcessPoolExecutor(jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
        running = [pool.submit(task, *case) for case in cases]
        return pd.DataFrame([row for one in running for row in one.result()])


def best_times(*functions: Callable[[], Any], rounds: int = 200) -> list[float]:
    """Each function's shortest time in ms, on one thread. They take turns, to share any load."""
    best = [float("inf")] * len(functions)
    with threadpool_limits(1):
        for _ in range(rounds):
            for index, function in enumerate(functions):
                start = time.perf_counter()
                function()
                best[index] = min(best[index], 1e3 * (time.perf_counter() - start))
    return best


def show(table: pd.DataFrame, digits: int = 3) -> None:
    """Print a table."""
    print(table.round(digits).to_string(), end="\n\n", flush=True)
