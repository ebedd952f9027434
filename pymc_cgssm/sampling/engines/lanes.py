"""The room in which `kernels.factor.banded` works on a model's factors."""

from functools import cached_property

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.known import Known
from pymc_cgssm._backend.lanes import NARROW
from pymc_cgssm._backend.stack import aligned_zeros
from pymc_cgssm.kernels.factor import banded, system
from pymc_cgssm.kernels.factor.evidence import Evidence
from pymc_cgssm.kernels.factor.posterior import Factors, draw_states
from pymc_cgssm.kernels.factor.system import ONE, ZERO, Structure


class Lanes:
    """For k factors with so many columns in their table, and `width` parameters each."""

    def __init__(
        self, structure: Structure, k: int, classes: Ints, columns: int, width: int
    ) -> None:
        self.structure, self.form = structure, _form(structure.states)
        self._sizes, self._classes = (k, columns, max(width, 1)), classes
        self.shape = -(-k // NARROW), len(structure.gap) + NARROW, min(k, NARROW)
        """That of random numbers for all factors and dates, with room to load whole lanes."""

    def __getstate__(self) -> dict[str, object]:
        return {key: x for key, x in vars(self).items() if key != "factors"}  # to stay aligned

    @cached_property
    def factors(self) -> Factors:
        structure, (k, columns, width), groups = self.structure, self._sizes, self.shape[0]
        (R, m), n, U = structure.events.shape, len(structure.gap), len(structure.spans)
        moved, classes = structure.events != ZERO, self._classes.max() + 1
        target = np.where(moved.sum(axis=1) == 1, moved.argmax(axis=1), -1)
        turns = structure.states.shape[1] - system.TURNS, 2
        shapes = (n,), (n,), (n,), (U + 1, 4, m), (R, m), turns, (classes, R), (n, m + 2)
        lanes = [aligned_zeros(groups, *shape) for shape in shapes] + [aligned_zeros(4, max(R, m))]
        slots = k * max(NARROW // k, 1)
        sizes = slots, (classes, k, R), columns, (slots, m, 3), (slots + 1, width + 2)
        scratch = [np.full(size, np.nan) for size in sizes]
        row = np.r_[U, structure.gap[1:]]
        return Factors(structure, target, self._classes, row, *lanes, *scratch)

    def draw_states(
        self, table: Floats, regime: Ints, evidence: Evidence, rng: np.random.Generator
    ) -> Floats:
        """The states (n, k, m) given diagonal evidence."""
        groups, n, lanes = self.shape
        normals = rng.standard_normal((groups, n, len(self.form) + 1, lanes))
        return draw_states(self.factors, self.form, table, regime, evidence, normals)


def _form(states: Ints) -> Known:
    role, partner, seen, damping, frequency = states[:, : system.SCALE].T
    is_fresh, has_next = role == system.FRESH, partner > np.arange(len(states))
    bits = {
        banded.IS_SEEN: seen != 0,
        banded.STAYS: (damping == ONE) & (frequency == ZERO) & ~is_fresh,
        banded.IS_FRESH: is_fresh,
        banded.TAKES_NEXT: has_next,
        banded.GIVES_NEXT: has_next & (role != system.LEVEL),
    }
    return Known(tuple(np.dot(list(bits), list(bits.values())).tolist()))
