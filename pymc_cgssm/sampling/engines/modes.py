"""Find two modes of each factor's own parameters while a chain tunes.

A cycle either has a long memory, or has none and leaves that to the trend and its breaks. Short
steps seldom lead from one mode to the other, so `proposals.SWITCH` jumps between fits of both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.tape.machine import run_tape
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.interleave import interleave
from pymc_cgssm.kernels.factor.posterior import PriorArrays
from pymc_cgssm.kernels.factor.proposals import EXCHANGE, FITTED, LEAP, SINGLE, WALK, Proposals
from pymc_cgssm.kernels.factor.regression import Regression
from pymc_cgssm.sampling.engines.lanes import Lanes

OFFSETS = -3.0, 3.0
"""Added to the unconstrained entries that are no scales, such as a damping, for the two starts."""
CLIMB = np.array([[LEAP, SINGLE, SINGLE, EXCHANGE] * 4] * 12)
EXPLORE = np.array([[FITTED, EXCHANGE, SINGLE, WALK] * 4] * 18)
FIRST_SD = 0.3


class Modes(NamedTuple):
    """The posterior of the factors' own entries, given all else."""

    priors: PriorArrays
    lanes: Lanes
    evidence: Evidence
    regime: Ints
    x: Regression
    p: Proposals

    def start(self, initial: Floats, rng: np.random.Generator) -> None:
        """Climb to both from the initial registers, and leave each factor in the best place seen.

        From a mode that is far too low, breaks would take over the work and hold the chain there.
        """
        p, q, k = self.p, self.priors.registers, self.regime.shape[1]
        entries, place = p.entries[:k], np.arange(p.entries.shape[1])
        is_shifted = (place >= p.scales[:k, None]) & (place < p.size[:k, None])
        most = self._run(p, p.size, CLIMB[:1], rng)
        best = q[entries]
        for side, offset in enumerate(OFFSETS):
            q[entries] = initial[entries] + offset * is_shifted
            self._run(p, p.scales, CLIMB, rng)
            p.modes[:k, side, -1] = q[entries]
            density = self._run(p, p.size, CLIMB[:5], rng)
            best, most = (
                np.where((density > most)[:, None], q[entries], best),
                np.fmax(density, most),
            )
        q[entries] = best
        run_tape(self.priors.instructions, q)

    def refit(self, begin: Callable[[], Proposals], rng: np.random.Generator) -> None:
        """Fit a t to a short run in each, with proposals from `begin`. The registers are kept."""
        p, q, k = self.p, self.priors.registers, self.regime.shape[1]
        now = q.copy()
        for side in range(len(OFFSETS)):
            q[p.entries[:k]] = p.modes[:k, side, -1]
            self._run(p, p.scales, CLIMB[:3], rng)
            trial = begin()
            trial.covariance[:] *= FIRST_SD**2
            trial.root[:] *= FIRST_SD
            self._run(trial, p.size, EXPLORE, rng, tune=True)
            p.modes[:, side, :-1], p.modes[:, side, -1] = trial.root, trial.mean
        q[:] = now

    def _run(
        self, p: Proposals, size: Ints, kinds: Ints, rng: np.random.Generator, tune: bool = False
    ) -> Floats:
        """Move the first `size` entries of each factor. Returns the factors' log-densities."""
        f, k = self.lanes.factors, self.regime.shape[1]
        given = self.priors, f, self.lanes.form, self.evidence, self.regime, self.x
        interleave(*given, p._replace(size=size[:k]), kinds, rng, tune, False)
        return f.blocks[:k, p.entries.shape[1]].copy()
