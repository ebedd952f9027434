"""How the default model's time per iteration and the memory of `fit` grow with the problem.

python examples/benchmarks/speed_scaling.py
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import workload
from harness import quiet_fit, show

TUNE, DRAWS = 150, 100
CASES = {
    "base": (workload.SERIES, workload.DATES, 4),
    "16 factors": (workload.SERIES, workload.DATES, 16),
    "10 times the series": (10 * workload.SERIES, workload.DATES, 4),
    "10 times the dates": (workload.SERIES, 10 * workload.DATES, 4),
}


def measure(p: int, n: int, k: int) -> dict[str, float]:
    y, ticks = workload.simulate(p, n, k)[0], []
    start, settings = time.perf_counter(), {"draws": DRAWS, "tune": TUNE, "chains": 1}
    quiet_fit(
        y,
        1,
        factors=k,
        own=False,
        period=None,
        callback=lambda **_: ticks.append(time.perf_counter()),
        **settings,
    )
    return {
        "ms per iteration": 1e3 * float(np.diff(ticks[TUNE:]).mean()),
        "whole fit, s": time.perf_counter() - start,
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


if __name__ == "__main__":
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        table = pd.DataFrame(
            {name: pool.submit(measure, *case).result() for name, case in CASES.items()}
        ).T
    show(table.join((table / table.loc["base"]).add_suffix(" / base")), 2)
