"""Time to the first draw, and of logp with its gradient, beside pymc-extras.

    python -m venv extras && extras/bin/pip install pymc-extras
    python examples/benchmarks/speed_start.py extras/bin/python

Each run is a new process, timed from after its imports. The first has empty compilation caches.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pymc as pm
import workload
from harness import best_times, show

import pymc_cgssm as cg


def ours() -> dict[str, float]:
    y, loadings = workload.simulate()
    start = time.perf_counter()
    with workload.build(y, loadings) as model:
        steps = cg.steps(max_treedepth=2, early_max_treedepth=2)
        pm.sample(
            1, tune=0, chains=1, step=steps, progressbar=False, compute_convergence_checks=False
        )
    seconds, point = time.perf_counter() - start, model.initial_point()
    q = pm.blocking.DictToArrayBijection.map({name: point[name] for name in steps[0].var_names})
    function = steps[0]._logp_dlogp_func._pytensor_function
    return {
        "first draw, s": seconds,
        "logp and gradient, ms": best_times(lambda: function(q.data))[0],
    }


def cold_and_warm(command: list[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        cold, warm = (
            json.loads(subprocess.check_output(command, env=os.environ | caches).splitlines()[-1])
            for _ in range(2)
        )
    return {"very first draw, s": cold["first draw, s"]} | warm


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", nargs="?", help="with pymc-extras; without it, one run of ours")
    if (python := parser.parse_args().python) is None:
        print(json.dumps(ours()))
    else:
        peer = [python, str(Path(__file__).with_name("extras_model.py"))]
        table = pd.DataFrame(
            {"ours": cold_and_warm([sys.executable, __file__]), "pymc-extras": cold_and_warm(peer)}
        )
        show(table.assign(faster=table["pymc-extras"] / table["ours"]), 2)
