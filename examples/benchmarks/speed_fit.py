"""A whole default `fit` at the paper's size, beside Rbeast on the same cube and cores.

python examples/benchmarks/speed_fit.py
"""

import argparse
import resource
import time

import numpy as np
import peers

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood
from pymc_cgssm.sampling.resources import usable_cores


def timed_fit(cube: object, cores: int) -> float:
    start = time.perf_counter()
    idata = cg.fit(cube, random_seed=1, chains=2, cores=cores, progressbar=False, quiet=True)
    seconds, table = time.perf_counter() - start, cg.diagnose(idata).hyperparameters
    print(f"fit on {cores} cores: {seconds:.1f} s")
    is_harmonic = table.index.str.startswith("y_seasonal")
    for name, part in {
        "hyperparameters": table[~is_harmonic],
        "harmonics": table[is_harmonic],
    }.items():
        ess, r_hat = part["ess_bulk"].min(), part["r_hat"].max()
        print(f"  {name}: least bulk ESS {ess:.0f}, largest R-hat {r_hat:.3f}", flush=True)
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=127, help="of 127 for Rbeast; then scaled up")
    rows, cores = parser.parse_args().rows, min(2, usable_cores())
    cube = simulate_flood((127, 139), 268)["ndvi"]
    cg.fit(
        cube[:, :20, :20],
        draws=2,
        tune=2,
        chains=1,
        quiet=True,
        progressbar=False,
        compute_convergence_checks=False,
    )  # warms the cache
    ours = timed_fit(cube, cores)
    who = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    print(
        "peak GB, main process and largest chain:",
        *(f"{resource.getrusage(w).ru_maxrss / 1e6:.2f}" for w in who),
    )
    print(f"two chains at once are {timed_fit(cube, 1) / ours:.2f} times as fast as in turn")
    start = time.perf_counter()
    peers.beast_cube(np.moveaxis(cube.values, 0, -1)[:rows].copy(), 23, cores)
    peer = (time.perf_counter() - start) * 127 / rows
    print(f"Rbeast: {peer:.0f} s, which is {peer / ours:.1f} times as long")
