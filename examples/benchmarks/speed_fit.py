"""The time of a default `fit`, beside Rbeast on the same data and cores.

    python examples/benchmarks/speed_fit.py nile
    python examples/benchmarks/speed_fit.py long
    python examples/benchmarks/speed_fit.py paper
    python examples/benchmarks/speed_fit.py steps    (without Rbeast)
    python examples/benchmarks/speed_fit.py first    (likewise)

All but `first` start with a short fit, so that the kernels are compiled and loaded.
speed_files.py does the same for real data.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import peers
from harness import show
from statsmodels.datasets import nile

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.sampling.resources import usable_cores

CORES = min(2, usable_cores())
SILENT = {"progressbar": False, "quiet": True, "cores": CORES}
NILE = nile.load_pandas().data["volume"].to_numpy()
EXAMPLE = """
import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_scene

ndvi = simulate_scene((24, 24), 138, change="none")["ndvi"]
ndvi[60:, 3:8, 4:9] -= 0.15
ndvi[95:, 15:18, 10:20] -= 0.10
idata = cg.fit(ndvi, random_seed=0, shared={shared}, progressbar=False)
cg.find_breaks(idata), cg.find_breaks(idata, by="series"), cg.plot_break_map(idata)
"""


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def warm(data: object) -> None:
    with warnings.catch_warnings(action="ignore"):
        cg.fit(data, draws=2, tune=2, chains=1, own=False, **SILENT)
        cg.fit(np.random.default_rng(0).normal(size=(40, 4, 4)), draws=2, tune=2, **SILENT)


def measure(data: object, peer: Callable[[], object], seed: int = 1) -> pd.Series:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        start = time.perf_counter()
        idata = cg.fit(data, random_seed=seed, **SILENT)
        row = {"fit, s": time.perf_counter() - start}
    row["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row["iterations"] = idata.posterior.sizes["draw"] * idata.posterior.attrs["thinning"]
    row["warnings"] = sum(issubclass(warning.category, UserWarning) for warning in caught)
    row["Rbeast, s"] = seconds(peer)
    row["fit / Rbeast"] = row["fit, s"] / row["Rbeast, s"]
    return pd.Series(row)


def series_rows(cases: dict[str, tuple[np.ndarray, int]]) -> pd.DataFrame:
    warm(NILE)
    rows = {name: measure(y, lambda y=y: peers.beast(y), seed) for name, (y, seed) in cases.items()}
    return pd.DataFrame(rows).T


def two_steps(n: int) -> np.ndarray:
    t = np.arange(n)
    return np.random.default_rng(0).normal(size=n) + 2.0 * (t >= n // 3) - 1.5 * (t >= 2 * n // 3)


def paper_row() -> pd.Series:
    cube = simulate_flood((127, 139), 268)["ndvi"]
    warm(cube[:, ::4, ::4])
    return measure(
        cube, lambda: peers.beast_cube(np.moveaxis(cube.values, 0, -1).copy(), 23, CORES)
    )


def steps_rows() -> pd.DataFrame:
    """Seconds to build the steps for each of several small series of the same form."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(6):
        y, row = rng.normal(size=100), {}
        for scheme in ("interleaved", "nuts"):
            model = cg.build_model(y, period=None)
            row[scheme] = seconds(lambda m=model, s=scheme: cg.steps(m, hyperparameters=s))
        rows.append(row)
    return pd.DataFrame(rows)


def first_rows() -> pd.DataFrame:
    """Seconds for a new process that runs the README's example."""
    rows = {}
    for shared in (True, False):
        with tempfile.TemporaryDirectory() as cache:
            env = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            command = [sys.executable, "-c", EXAMPLE.format(shared=shared)]
            run = partial(subprocess.run, command, env=os.environ | env, check=True)
            rows[f"shared={shared}"] = {"empty cache, s": seconds(run), "warm, s": seconds(run)}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tables = {
        "nile": lambda: series_rows({f"seed {seed}": (NILE, seed) for seed in range(7)}),
        "long": lambda: series_rows({f"{n} dates": (two_steps(n), 1) for n in (5_000, 50_000)}),
        "paper": paper_row,
        "steps": steps_rows,
        "first": first_rows,
    }
    parser.add_argument("row", choices=tables)
    arguments = parser.parse_args()
    show(tables[arguments.row]())
