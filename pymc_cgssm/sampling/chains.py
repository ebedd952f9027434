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
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from rich.progress import Progress

from pymc_cgssm._backend.compat import InferenceData, start_chain
from pymc_cgssm._backend.copies import copy_for_chain
from pymc_cgssm._backend.interrupts import CtrlC, between_compiler_passes
from pymc_cgssm._backend.trace import to_inference_data
from pymc_cgssm.model.graphs import role_of
from pymc_cgssm.sampling.convergence import break_probabilities, convergence
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.trace import LeanTrace

LEAST_ESS, MOST_R_HAT = 400, 1.02
MARGIN = 1.03
"""On the ESS, since estimators of it differ by a few percent."""
WINDOW, MOST_DISAGREEMENT = 5, 0.25
"""The chains' probabilities of a lasting break within so many dates may differ by so much."""
SHORT, SHORT_PER_SERIES = 200, 20
"""Variables with more entries are not checked."""
LIMITS = {"first": 272, "most": 6000}
"""Iterations of each chain after tuning: before the first check, and at most."""
HOPELESS = 1200, 3.0
"""From so many iterations on, chains stop if their R-hat seems to need so many times the most.

The ESS cannot tell: one excursion lowers it for a while, and then counts ever less.
"""
GRACE = 1.0
"""Seconds to wait for the threads after Ctrl-C. One that is inside LLVM ends later, by itself."""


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
        self, until: int, thin: int, check: Callable[[], None], tick: Callable[[], None]
    ) -> None:
        """Iterate, until `check` raises at the latest."""
        with between_compiler_passes(check):
            while self.iteration < until:
                check()
                if self.iteration == 0:
                    self.step.stop_tuning()
                self.point, stats = self.step.step(self.point)
                if self.iteration >= 0 and self.iteration % thin == 0:
                    self.trace.record(self.point, stats, in_warmup=False)
                self.iteration += 1
                tick()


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
        self._began = time.time()
        self.ending: str | None = None
        """Why the chains stopped; None if they were interrupted."""

    def sample(
        self, threads: int, progress: Progress, ctrl_c: CtrlC, **outputs: object
    ) -> InferenceData:
        """The draws. Ctrl-C keeps those made so far."""
        task, stop, until = progress.add_task("Sampling"), threading.Event(), LIMITS["first"]
        pool, running = ThreadPoolExecutor(threads), list[Future[None]]()

        def check() -> None:
            if ctrl_c.presses or stop.is_set():
                raise KeyboardInterrupt

        def advance(chain: _Chain) -> None:
            chain.advance(until, self.thin, check, lambda: progress.advance(task))

        ctrl_c.is_deferred = True
        try:
            with progress, suppress(KeyboardInterrupt):
                while self.ending is None:
                    progress.update(task, total=len(self.chains) * (self.tune + until))
                    running = [pool.submit(advance, chain) for chain in self.chains]
                    _wait_for(running, check)
                    shortfall, of_r_hat = self._shortfall()
                    if shortfall <= 1 or until >= LIMITS["most"]:
                        self.ending = "until converged" if shortfall <= 1 else "up to the limit"
                    elif until >= HOPELESS[0] and until * of_r_hat > HOPELESS[1] * LIMITS["most"]:
                        self.ending = "until it was clear that the limit would not be enough"
                    else:
                        check()
                        until = self._extend(until, shortfall)
        finally:
            stop.set()
            pool.shutdown(wait=not wait(running, GRACE).not_done)
        traces = [chain.trace for chain in self.chains]
        idata = to_inference_data(traces, self.tune, time.time() - self._began, **outputs)
        idata.posterior.attrs["thinning"] = self.thin
        return idata

    def describe(self) -> str:
        """How long the chains ran, and why they stopped."""
        thinned = f" One draw in {self.thin} is stored." * (self.thin > 1)
        return (
            f"Sampled {self.ending or 'until interrupted'}: {len(self.chains)} chains of "
            f"{self.tune} tuning and {max(self.chains[0].iteration, 0)} further iterations, in "
            f"{time.time() - self._began:.1f} s.{thinned}"
        )

    def _shortfall(self) -> tuple[float, float]:
        """About how many times as long the chains need to be, and that for R-hat alone.

        Constants have NaN, and pass.
        """
        table = convergence(self._parameters())
        ess = MARGIN * LEAST_ESS / np.nanmin([*table["ess_bulk"], np.inf])
        r_hat = (np.nanmax([*table["r_hat"], 1.0]) - 1) / (MOST_R_HAT - 1)
        if max(ess, r_hat) > 1 or self._disagreement() <= MOST_DISAGREEMENT:
            return max(ess, r_hat), r_hat
        return 1.5, r_hat

    def _parameters(self) -> np.ndarray:
        """The draws (entry, chain, draw) of the short continuous variables."""
        traces = [chain.trace for chain in self.chains]
        blocks = [np.empty((len(traces), len(traces[0]), 0))]
        for rv in self.model.free_RVs:
            if rv.name in traces[0].samples and rv.dtype.startswith("float") and not role_of(rv):
                most = SHORT_PER_SERIES if traces[0].is_per_series(rv.name) else SHORT
                draws = [x.samples[rv.name][: len(x)].reshape(len(x), -1) for x in traces]
                blocks += [np.array(draws)] if draws[0].shape[1] <= most else []
        return np.moveaxis(np.concatenate(blocks, axis=2), 2, 0)

    def _disagreement(self) -> float:
        """The largest difference between the chains, or between the halves of a single one."""
        first, largest = self.chains[0], 0.0
        for engine in {x for step in first.step.methods for x in getattr(step, "engines", ())}:
            if isinstance(engine, FactorEngine) and engine.draws_regimes:
                observed = np.asarray(engine.evidence(first.point).A.any(axis=(1, 2)))
                parts = [x.trace.samples[engine.regime_name][: len(x.trace)] for x in self.chains]
                found = [
                    break_probabilities(engine.is_lasting[part].any(axis=2), observed, WINDOW)
                    for part in (parts if len(parts) > 1 else np.array_split(parts[0], 2))
                ]
                largest = max(largest, np.ptp(found, axis=0).max())
        return largest

    def _extend(self, until: int, shortfall: float) -> int:
        """When to check next, having made room for the draws until then."""
        if until >= self.room * self.thin:
            self.thin *= 2
            for chain in self.chains:
                chain.trace.halve()
        wanted = 8 * math.ceil(until * np.clip(1.05 * shortfall, 1.12, 1.4) / 8)
        return min(wanted, self.room * self.thin, LIMITS["most"])


def _wait_for(running: Sequence[Future[None]], check: Callable[[], None]) -> None:
    """Return when all have finished. Raise as soon as one of them does, or `check`."""
    while running:
        done, pending = wait(running, timeout=0.1)
        for future in done:
            future.result()
        running = list(pending)
        check()
