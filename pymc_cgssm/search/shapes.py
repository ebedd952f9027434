"""The shapes that a change can take, on the dates of one data set."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.series.scan import Shapes, add_paths

KINDS = ("level", "slope", "shock")
LEVEL, SLOPE, SHOCK = range(3)
HALF_LIVES = np.append(1.5 * 2 ** (np.arange(15) / 2), np.inf)
"""Those of the jumps, in steps. The last is a lasting step."""
LENGTHS = np.append(np.round(2 * 2 ** (np.arange(15) / 2)), np.inf)
"""The dates for which the ramps climb. The last is a bend, which climbs on."""
JUMPS, SHAPES = len(HALF_LIVES), len(HALF_LIVES) + len(LENGTHS)
STEP, BEND = JUMPS - 1, SHAPES - 1
PASSING = 8.0
"""A change is a shock if half of it is gone within so many steps."""
FORM = ("size", "start", "duration", "half_life")
"""What `add_paths` needs to know of a change."""


def passing_time(calendar: Calendar) -> float:
    """The longest half-life of a shock: half a year where that is one to five times `PASSING`."""
    half_year = (calendar.spacing.per_year or 0) / 2
    return half_year if PASSING < half_year <= 5 * PASSING else PASSING


def paths(p: int, position: Floats, series: Ints, date: Ints, forms: Floats) -> Floats:
    """(p, n): what changes with these `FORM`s add to their series."""
    total, indices = np.zeros((p, len(position))), (np.array(x, np.int64) for x in (series, date))
    add_paths(total, np.array(position, float), *indices, np.array(forms, float, order="C"))
    return total


@dataclass(frozen=True, eq=False)
class Dates:
    """The n dates that have data."""

    position: Floats
    passing: float = PASSING

    @property
    def span(self) -> float:
        """The length of the record in steps."""
        return self.position[-1] - self.position[0] + 1

    @cached_property
    def kinds(self) -> Ints:
        """Each shape's place in `KINDS`."""
        jumps = np.where(self.passing >= HALF_LIVES, SHOCK, LEVEL)
        return np.append(jumps, np.where(np.isinf(LENGTHS), SLOPE, LEVEL))

    @cached_property
    def shapes(self) -> Shapes:
        """The kernels' form."""
        n, at = len(self.position), self.position
        gap = np.diff(at, prepend=at[0] - 1, append=at[-1] + 1)
        length = LENGTHS.clip(max=n).astype(np.int64)
        end = at[(np.arange(n)[:, None] + length).clip(max=n) - 1]
        decay = 0.5 ** (gap[1:, None] / HALF_LIVES)
        return Shapes(decay, length, 1 / (end - (at - gap[:-1])[:, None]), gap)

    @cached_property
    def fits(self) -> np.ndarray:
        """(n, shape): False for a ramp that would not end within the record. That is a bend."""
        n = len(self.position)
        length = np.append(np.zeros(JUMPS), np.nan_to_num(LENGTHS, posinf=0))
        return np.arange(n)[:, None] + length < n

    def forms(self, date: Ints, shape: Ints, size: Floats) -> Floats:
        """(change, `FORM`)."""
        is_ramp, shapes = shape >= JUMPS, self.shapes
        duration = is_ramp / shapes.slope[date, (shape - JUMPS).clip(min=0)]
        half_life = np.where(shape == BEND, np.nan, HALF_LIVES[shape.clip(max=STEP)])
        return np.column_stack([size, self.position[date] - shapes.gap[date], duration, half_life])

    def path(self, changes: np.ndarray, p: int) -> Floats:
        """(p, n): what these changes add to the fit of their series."""
        date, shape, size = (changes[f"fit_{key}"].ravel() for key in ("date", "shape", "size"))
        return paths(
            p, self.position, changes["series"].ravel(), date, self.forms(date, shape, size)
        )

    def signatures(self, changes: np.ndarray) -> Floats:
        """(change, n): what each adds to the fit at a size of 1."""
        units = changes.copy()
        units["series"], units["fit_size"] = np.arange(len(units)), 1.0
        return self.path(units, len(units))
