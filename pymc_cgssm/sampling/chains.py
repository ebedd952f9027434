"""Run chains side by side until a rule says that there are draws enough.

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
from typing import NamedTuple

import numpy as np
from pymc.step_methods.compound import CompoundStep
from rich.progress import Progress

from pymc_cgssm._backend.compat import InferenceData, start_chain
from pymc_cgssm._backend.copies import copy_for_chain
from pymc_cgssm._backend.interrupts import CtrlC, between_compiler_passes
from pymc_cgssm._backend.trace import to_inference_data
from pymc_cgssm._format import UNTIL
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.trace import LeanTrace

LIMITS = {"first": 272, "most": 6000}
"""Iterations of each chain after tuning: before the first check, and at most."""
LEAST = {"first": 96, "most": 200}
"""Where iterations are costly, the rule for the events lowers those limits, but no further."""
WORK, WORK_PER_VALUE = 7e6, 4
"""What a chain may spend under that rule, in updates of one state on one date: some five seconds,
and more for many values. It is a count and not a time, so that a seed gives one answer."""
OVERHEAD = 5000
"""What an iteration costs besides, in the same unit."""
GRACE = 1.0
"""Seconds to wait for the threads after Ctrl-C. One that is inside LLVM ends later, by itself."""

RULES = "events", "parameters"


class Rule(NamedTuple):
    """When the chains stop."""

    until: str
    """What has to be settled: one of RULES."""
    shortfall: Callable[[InferenceData], float]
    """From the draws so far, about how many times as many are needed."""

    def limits(self, states: int, values: int) -> tuple[int, int]:
        """The iterations before the first check and at most, given the states of all dates."""
        first, most = LIMITS["first"], LIMITS["most"]
        if self.until == "events":
            afforded = 8 * int((WORK + WORK_PER_VALUE * values) / (states + OVERHEAD) / 8)
            first = min(first, max(8 * (afforded // 32), LEAST["first"]))
            most = min(most, max(afforded, LEAST["most"]))
        return min(first, most), most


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
    """Chains that go on until the rule is met, or up to its limit.

    The trace holds `room` draws of each. When it is full, every second one is dropped, and from
    then on half as many are stored.
    """

    def __init__(
        self,
        rule: Rule,
        limits: tuple[int, int],
        step: CompoundStep,
        trace: LeanTrace,
        starts: Sequence[Point],
        rngs: Sequence[np.random.Generator],
        tune: int,
        room: int,
    ) -> None:
        self.rule, self.tune, self.room, self.thin = rule, tune, room, 1
        self.first, self.most = limits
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
        total = len(self.chains) * (self.tune + self.most)
        task = progress.add_task(f"Sampling until the {self.rule.until} settle", total=total)
        stop, until, idata = threading.Event(), self.first, None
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
                    running = [pool.submit(advance, chain) for chain in self.chains]
                    _wait_for(running, check)
                    if until >= self.most:
                        self.ending = "up to the limit"
                    elif (shortfall := self._judge(idata := self._draws(outputs), check)) <= 1:
                        self.ending = f"until the {self.rule.until} were settled"
                        progress.update(task, total=len(self.chains) * (self.tune + until))
                    else:
                        idata = None
                        check()
                        until = self._extend(until, shortfall)
        finally:
            stop.set()
            pool.shutdown(wait=not wait(running, GRACE).not_done)
        return self._draws(outputs) if idata is None else idata

    def _draws(self, outputs: dict[str, object]) -> InferenceData:
        traces = [chain.trace for chain in self.chains]
        idata = to_inference_data(traces, self.tune, time.time() - self._began, **outputs)
        idata.posterior.attrs |= {"thinning": self.thin, UNTIL: self.rule.until}
        return idata

    def _judge(self, idata: InferenceData, check: Callable[[], None]) -> float:
        try:
            return self.rule.shortfall(idata)
        except Exception:  # Numba turns an interrupt into errors of its own
            check()
            raise

    def describe(self) -> str:
        """How long the chains ran, and why they stopped."""
        thinned = f" One draw in {self.thin} is stored." * (self.thin > 1)
        return (
            f"Sampled {self.ending or 'until interrupted'}: {len(self.chains)} chains of "
            f"{self.tune} tuning and {max(self.chains[0].iteration, 0)} further iterations, in "
            f"{time.time() - self._began:.1f} s.{thinned}"
        )

    def _extend(self, until: int, shortfall: float) -> int:
        """When to check next, having made room for the draws until then."""
        if until >= self.room * self.thin:
            self.thin *= 2
            for chain in self.chains:
                chain.trace.halve()
        wanted = 8 * math.ceil(until * np.clip(1.05 * shortfall, 1.2, 1.6) / 8)
        return min(wanted, self.room * self.thin, self.most)


def _wait_for(running: Sequence[Future[None]], check: Callable[[], None]) -> None:
    """Return when all have finished. Raise as soon as one of them does, or `check`."""
    while running:
        done, pending = wait(running, timeout=0.1)
        for future in done:
            future.result()
        running = list(pending)
        check()
