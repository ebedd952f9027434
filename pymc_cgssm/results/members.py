"""What the changes that belong to one event do to each series."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.events.intervals import LIKELY
from pymc_cgssm.events.rows import Rows, is_kind
from pymc_cgssm.saved.columns import look_up


class Members(NamedTuple):
    """The moments of the change in the series that have rows, each row counting by its chance."""

    series: Ints
    moments: Floats
    """(5, series): the mean and variance of the size, the log of the chance of no change, and the
    mean and variance of what remains."""

    @classmethod
    def of(
        cls, rows: Rows, after: Rows | None = None, position: Floats | None = None, later: int = 0
    ) -> "Members":
        """With the calendar's `position`, also what is left of all rows at the date `later`."""
        every = rows if after is None else np.concatenate([rows, after])
        is_member, P = np.arange(len(every)) < len(rows), every["probability"]
        mean, variance = P * every["size"], P * (every["sd"] ** 2 + (1 - P) * every["size"] ** 2)
        left = 1.0 if position is None else _left(every, position[later] - position[every["date"]])
        with np.errstate(divide="ignore"):
            calm = np.log1p(-P * is_member)
        terms = mean * is_member, variance * is_member, calm, mean * left, variance * left**2
        series, place = np.unique(every["series"], return_inverse=True)
        return cls(series, np.array([np.bincount(place, x, len(series)) for x in terms], float))

    def at(self, index: Ints, unseen_sd: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The size, its variance and probability, and what remains with its variance.

        As far as no change was found in a series, one of sd `unseen_sd` may have been missed.
        """
        found, place = look_up(self.series, index)
        moments = np.zeros((len(self.moments), len(index)))
        moments[:, place] = self.moments[:, found]
        size, variance, calm, remaining, spread = moments
        unseen = np.exp(calm) * unseen_sd**2
        return size, variance + unseen, 1 - np.exp(calm), remaining, spread + unseen


def rows_after(rows: Rows, members: Rows, date: int, later: int) -> Rows:
    """The probable changes in the trend after an event's date and up to a later one."""
    is_between = (date < rows["date"]) & (rows["date"] <= later) & (rows["probability"] >= LIKELY)
    rows = rows[is_between & is_kind(rows, "level", "slope", "shock")]
    i, j = look_up(np.ascontiguousarray(members["series"]), rows["series"])
    is_member = (members["date"][i] == rows["date"][j]) & (
        members["magnitude"][i] == rows["magnitude"][j]
    )
    return np.delete(rows, j[is_member])


def _left(rows: Rows, steps: Floats) -> Floats:
    """The multiple of its size that each change adds so many steps after its date."""
    steps = steps.clip(min=0)
    faded = np.nan_to_num(0.5 ** (steps / rows["half_life"]))
    climbed = ((steps + 1) / rows["duration"].clip(min=1)).clip(max=1)
    return np.where(is_kind(rows, "slope"), steps + 1, climbed * faded)
