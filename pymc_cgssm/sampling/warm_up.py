"""Compile the sampler's kernels in a second process, while the first compiles the search's.

Numba compiles one function at a time in a process, and the two sets take about equally long. They
meet in the cache on disk. Whatever the second process fails to put there, the first compiles.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep

from pymc_cgssm._backend.cache import is_missing_from_disk
from pymc_cgssm._backend.compat import start_chain
from pymc_cgssm._backend.shortcuts import initial_point
from pymc_cgssm.kernels.factor.interleave import interleave
from pymc_cgssm.model.factor.components import Cycle, Irregular, Trend
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.sampling.resources import can_start_processes
from pymc_cgssm.sampling.steps.assign import steps

CODE = "from pymc_cgssm.sampling.warm_up import take_a_step; take_a_step()"


def take_a_step() -> None:
    """Of a tiny model with the default's usual states, whose factors the data tie together."""
    rng, loadings = np.random.default_rng(0), [[1.0, 0.4], [0.3, 1.0], [0.8, -0.2]]
    with pm.Model(model=None) as model:
        cycle = Cycle(0.5, 0.0, pm.LogNormal("scale", shape=2), 1.0)
        dynamics = Trend(1.0, 0.1, 1.0, 0.1) + cycle + Irregular(1.0, 1.0)
        y = rng.normal(size=(12, 3))
        DynamicFactor("y", dynamics, loadings=loadings, noise=1.0, break_rate=0.01, observed=y)
    point = initial_point(model)
    step = CompoundStep(steps(model, hyperparameters="interleaved", initial_point=point))
    start_chain(step, rng, 1, 1)
    step.step(point)


@contextmanager
def warming_up(is_wanted: bool) -> Iterator[Callable[[], object]]:
    """Start that process if it would help. Yields the function that waits for it."""
    # In a frozen program, or one that embeds Python, the executable is no interpreter.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    process = None
    if is_wanted and is_python and can_start_processes() and is_missing_from_disk(interleave):
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        silent = subprocess.DEVNULL
        with suppress(OSError):
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", CODE],
                env=env,
                stdin=silent,
                stdout=silent,
                stderr=silent,
            )
    if process is None:
        yield lambda: None
        return
    try:
        yield process.wait
    finally:
        process.kill()
        process.wait()
