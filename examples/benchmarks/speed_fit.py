"""The time of a default `fit` to a converged answer, beside Rbeast on the same data and cores.

    python examples/benchmarks/speed_fit.py nile
    python examples/benchmarks/speed_fit.py long
    python examples/benchmarks/speed_fit.py paper
    python examples/benchmarks/speed_fit.py cube marismas.nc --period 36
    python examples/benchmarks/speed_fit.py files nile.csv ohio.nc ...    (without Rbeast)
    python examples/benchmarks/speed_fit.py steps                         (likewise)
    python examples/benchmarks/speed_fit.py first                         (likewise)

All but `first` start with a short fit, so that the kernels are compiled and loaded.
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
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import xarray as xr
from harness import show
from statsmodels.datasets import nile

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.sampling.resources import usable_cores

CORES = min(2, usable_cores())
SILENT = {"progressbar": False, "quiet": True, "cores": CORES}
NILE = nile.load_pandas().data["volume"].to_numpy()


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def warm(data: object) -> None:
    with warnings.catch_warnings(action="ignore"):
        cg.fit(data, draws=2, tune=2, chains=1, own=False, **SILENT)
        cg.fit(np.random.default_rng(0).normal(size=(40, 4, 4)), draws=2, tune=2, **SILENT)


def measure(data: object, peer: Callable[[], object] | None = None, seed: int = 1) -> pd.Series:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        start = time.perf_counter()
        idata = cg.fit(data, random_seed=seed, **SILENT)
        row = {"fit, s": time.perf_counter() - start}
    row["peak GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if peer is None:
        show(cg.find_breaks(idata).set_index(["time", "earliest", "latest"]))
        print(*(warning.message for warning in caught), sep="\n")
    table = cg.diagnose(idata).hyperparameters
    row["iterations"] = idata.posterior.sizes["draw"] * idata.posterior.attrs["thinning"]
    row |= {"least ESS": table["ess_bulk"].min(), "largest R-hat": table["r_hat"].max()}
    row["warnings"] = sum(issubclass(warning.category, UserWarning) for warning in caught)
    if peer is not None:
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


def cube_row(cube: xr.DataArray, period: float) -> pd.Series:
    warm(cube)
    by_pixel = np.moveaxis(cube.values, 0, -1).copy()
    return measure(cube, lambda: peers.beast_cube(by_pixel, period, CORES))


def read(path: Path) -> xr.DataArray | pd.DataFrame:
    if path.suffix == ".csv":
        return pd.read_csv(path)
    data = xr.load_dataset(path)
    return data[min(str(name) for name, cube in data.items() if cube.ndim == 3)]


def file_row(path: Path) -> pd.Series:
    warm(data := read(path))
    return measure(data)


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


def first_row() -> pd.Series:
    """Seconds for a new process that imports the package and fits the Nile."""
    code = f"import pymc_cgssm as cg; cg.fit({NILE.tolist()}, progressbar=False)"
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}

        def run() -> None:
            subprocess.run([sys.executable, "-c", code], env=env, check=True)

        return pd.Series({"empty cache, s": seconds(run), "warm cache, s": seconds(run)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    tables = {
        "nile": lambda: series_rows({f"seed {seed}": (NILE, seed) for seed in range(7)}),
        "long": lambda: series_rows({f"{n} dates": (two_steps(n), 1) for n in (5_000, 50_000)}),
        "paper": lambda: cube_row(simulate_flood((127, 139), 268)["ndvi"], 23),
        "cube": lambda: cube_row(read(arguments.files[0]), arguments.period),
        "files": lambda: pd.DataFrame({path.name: file_row(path) for path in arguments.files}).T,
        "steps": steps_rows,
        "first": first_row,
    }
    parser.add_argument("row", choices=tables)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--period", type=float, default=23, help="for Rbeast, in dates")
    arguments = parser.parse_args()
    show(tables[arguments.row]())
