"""Run chains side by side until they have converged.

`pm.sample` fixes the number of draws beforehand, and finishes one chain before it starts the next.
Here each chain has its own copy of the CompoundStep, and all pause together to be checked. They
run on threads, since the kernels release the GIL. The checks look at the draws alone, so a seed
gives one answer on any number of cores.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from rich.progress import Progress

from pymc_cgssm._backend.compat import InferenceData, start_chain
from pymc_cgssm._backend.copies import copy_for_chain
from pymc_cgssm._backend.trace import to_inference_data
from pymc_cgssm.model.roles import roles
from pymc_cgssm.results.convergence import convergence
from pymc_cgssm.results.diagnose import diagnose
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.trace import LeanTrace

LEAST_ESS, MOST_R_HAT = 400, 1.02
MARGIN = 1.03
"""On the ESS, since estimators of it differ by a few percent."""
LIMITS = {"first": 304, "most": 6000}
"""Iterations of each chain after tuning: before the first check, and at most."""


class _Chain:
    def __init__(
        self,
        step: CompoundStep,
        trace: LeanTrace,
        point: Point,
        rng: np.random.Generator,
        tune: int,
    ) -> None:
        self.step, self.trace, self.point, self.iteration = step, trace, point, -tune
        start_chain(step, rng, tune, LIMITS["most"])

    def advance(
        self, until: int, thin: int, stop: threading.Event, tick: Callable[[], None]
    ) -> None:
        try:
            while self.iteration < until and not stop.is_set():
                if self.iteration == 0:
                    self.step.stop_tuning()
                self.point, stats = self.step.step(self.point)
                if self.iteration >= 0 and self.iteration % thin == 0:
                    self.trace.record(self.point, stats, in_warmup=False)
                self.iteration += 1
                tick()
        except BaseException:
            stop.set()
            raise


class Run:
    """Chains that go on until every hyperparameter has converged, and they agree on the breaks.

    The trace holds `room` draws of each. When it is full, every second one is dropped, and from
    then on half as many are stored.
    """

    def __init__(
        self,
        model: pm.Model,
        step: CompoundStep,
        trace: LeanTrace,
        starts: Sequence[Point],
        rngs: Sequence[np.random.Generator],
        tune: int,
        room: int,
    ) -> None:
        self.model, self.tune, self.room, self.thin = model, tune, room, 1
        self.chains = [
            _Chain(copy_for_chain(step), trace.for_chain(i, room, step.stats_dtypes), *given, tune)
            for i, given in enumerate(zip(starts, rngs, strict=True))
        ]
        self._began, self._ending = time.time(), "until interrupted"

    def sample(self, threads: int, progress: Progress, **outputs: object) -> InferenceData:
        """The draws. Ctrl-C keeps those made so far."""
        task, stop, until = progress.add_task("Sampling"), threading.Event(), LIMITS["first"]

        def advance(chain: _Chain) -> None:
            chain.advance(until, self.thin, stop, lambda: progress.advance(task))

        with progress, ThreadPoolExecutor(threads) as pool:
            try:
                while True:
                    progress.update(task, total=len(self.chains) * (self.tune + until))
                    list(pool.map(advance, self.chains))
                    idata, shortfall = None, self._shortfall(self._hyperparameters())
                    if shortfall <= 1:
                        idata = self._result(outputs)
                        found = diagnose(idata)
                        shortfall = self._shortfall(found.hyperparameters, found.chains_agree)
                    if shortfall <= 1 or until >= LIMITS["most"]:
                        self._ending = "until converged" if shortfall <= 1 else "up to the limit"
                        return self._result(outputs) if idata is None else idata
                    idata, until = None, self._extend(until, shortfall)
            except KeyboardInterrupt:
                pass
            finally:
                stop.set()
        return self._result(outputs)

    def describe(self) -> str:
        """How long the chains ran, and why they stopped."""
        thinned = f" One draw in {self.thin} is stored." * (self.thin > 1)
        return (
            f"Sampled {self._ending}: {len(self.chains)} chains of {self.tune} tuning and "
            f"{max(self.chains[0].iteration, 0)} further iterations, in "
            f"{time.time() - self._began:.1f} s.{thinned}"
        )

    def _hyperparameters(self) -> dict[str, np.ndarray]:
        """A first look, which spares making the result while it has no chance."""
        traces = [chain.trace for chain in self.chains]
        names = [rv.name for rv, role in roles(self.model).items() if role == "hyperparameter"]
        blocks = [np.empty((len(traces), len(traces[0]), 0))]
        for name in (name for name in names if name in traces[0].samples):
            blocks.append(np.array([x.samples[name][: len(x)].reshape(len(x), -1) for x in traces]))
        return convergence(np.moveaxis(np.concatenate(blocks, axis=2), 2, 0))

    @staticmethod
    def _shortfall(table: dict[str, np.ndarray], chains_agree: bool = True) -> float:
        """About how many times as long the chains need to be. Constants have NaN, and pass."""
        ess = MARGIN * LEAST_ESS / np.nanmin([*table["ess_bulk"], np.inf])
        r_hat = (np.nanmax([*table["r_hat"], 1.0]) - 1) / (MOST_R_HAT - 1)
        return max(ess, r_hat, 0 if chains_agree else 1.5)

    def _extend(self, until: int, shortfall: float) -> int:
        """When to check next, having made room for the draws until then."""
        if until >= self.room * self.thin:
            self.thin *= 2
            for chain in self.chains:
                chain.trace.halve()
        wanted = 8 * math.ceil(until * np.clip(1.05 * shortfall, 1.15, 2) / 8)
        return min(wanted, self.room * self.thin, LIMITS["most"])

    def _result(self, outputs: dict[str, object]) -> InferenceData:
        traces = [chain.trace for chain in self.chains]
        idata = to_inference_data(traces, self.tune, time.time() - self._began, **outputs)
        idata.posterior.attrs["thinning"] = self.thin
        return idata
