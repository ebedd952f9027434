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

MOST_STATES = 16
"""The kernels unroll their loops over a factor's states, which pays only for few."""


def suits_lanes(structure: Structure) -> bool:
    """Whether a factor has few states, and is a plain sum of some of them."""
    states = structure.states
    return len(states) <= MOST_STATES and np.array_equal(structure.Z, [states[:, system.SEEN]])


class Lanes:
    """For k factors with so many columns in their table.

    For updates of their parameters, give their `width` and each date's class of rates.
    """

    def __init__(
        self,
        structure: Structure,
        k: int,
        columns: int,
        width: int = 1,
        classes: Ints | None = None,
    ) -> None:
        self.structure, self.form = structure, _form(structure.states)
        self._sizes = k, columns, max(width, 1)
        self._classes = 0 * structure.gap if classes is None else classes

    def __getstate__(self) -> dict[str, object]:
        return {key: x for key, x in vars(self).items() if key != "factors"}  # to stay aligned

    @cached_property
    def factors(self) -> Factors:
        structure, (k, columns, width) = self.structure, self._sizes
        groups = -(-k // NARROW)
        (R, m), n, U = structure.events.shape, len(structure.gap), len(structure.spans)
        moved, classes = structure.events != ZERO, self._classes.max() + 1
        target = np.where(moved.sum(axis=1) == 1, moved.argmax(axis=1), -1)
        turns = structure.states.shape[1] - system.TURNS, 2
        shapes = (n,), (n,), (n,), (), (U + 1, 4, m), (R, m), turns, (classes, R), (n, m + 2)
        lanes = [aligned_zeros(groups, *shape) for shape in shapes]
        lanes += [aligned_zeros(2 * m + 5, max(R, m))]
        slots = k * max(NARROW // k, 1)
        sizes = slots, (classes, k, R), columns, (slots, m, 3), (slots + 1, width + 2)
        scratch = [np.full(size, np.nan) for size in sizes]
        row = np.r_[U, structure.gap[1:]]
        counts = np.bincount(self._classes[1:], minlength=classes)
        return Factors(structure, target, self._classes, counts, row, *lanes, *scratch)

    def draw_states(
        self, table: Floats, regime: Ints, evidence: Evidence, rng: np.random.Generator
    ) -> Floats:
        """The states (n, k, m) given diagonal evidence."""
        return draw_states(self.factors, self.form, table, regime, evidence, rng)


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
