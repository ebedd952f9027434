"""From the pixels' evidence to alerts: pool it between neighbours, confirm, and learn."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.monitor.state import Laws
from pymc_cgssm.kernels.monitor.update import COUNT, EVIDENCE, GAP, ONSET, PIXEL, POOLED, SIZES
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.saved.search import SavedSearch
from pymc_cgssm.search.changes import NEAR
from pymc_cgssm.search.neighbours import Neighbours
from pymc_cgssm.search.priors import GAIN, MEMORY, PSEUDOCOUNT, STATIONARY
from pymc_cgssm.search.sizes import SizeClasses

NOISE_MODELS = np.log(MEMORY + 1e-300), STATIONARY.copy(), 1 - GAIN
LEAST_RATE = 0.01
"""The fewest changes that a pixel is expected to have in a year, whatever the past has shown."""
LARGEST_FACTOR = 1000.0
"""The most that one neighbour counts for, as a Bayes factor."""
IN_PATCH, POOLED_ODDS = 0.5, 20.0
"""The odds that a pixel changes if the patch around it does; and the least odds of an alert that
rests on those."""


class Learned(NamedTuple):
    """The prior of a change, as sums over the fit's changes and the monitor's own."""

    changes: float
    steps: float
    """Those of all pixels together."""
    sizes: Floats
    """(S,): the changes in each class."""
    moments: Floats
    """(R, R): those of their directions across the channels."""

    @classmethod
    def of(cls, search: SavedSearch, pixels: float, R: int) -> "Learned":
        record, watch = search.record, search.record.get("watch", {})
        direction = np.array(watch.get("direction", np.eye(R)[0]))
        sizes = np.array(watch.get("sizes", SizeClasses.of(direction).share))
        changes = record["lasting_rate"] * record["span"] * pixels
        count = min(changes, 10 * PSEUDOCOUNT)
        moments = (count + 2) * np.outer(direction, direction)
        return cls(changes, record["span"] * pixels, count * sizes / sizes.sum(), moments)

    def hazard(self, setup: Setup) -> float:
        """Per pixel and step."""
        return max(self.changes / self.steps, LEAST_RATE / setup.year)

    def classes(self) -> SizeClasses:
        """Half of the prior stays the default, since the next change may be of a new kind."""
        axis = np.linalg.eigh(self.moments)[1][:, -1]
        mean, sd, share = SizeClasses.of(np.copysign(1, axis[0]) * axis)
        learned = (self.sizes + PSEUDOCOUNT * share) / (self.sizes.sum() + PSEUDOCOUNT)
        return SizeClasses(mean, sd, (share + learned) / 2)

    def laws(self, setup: Setup) -> Laws:
        correlation = np.array(setup.record["correlation"])
        return Laws(*NOISE_MODELS, float(setup.record["freedom"]), correlation, *self.classes())

    def after(self, sizes: Floats, steps: float, setup: Setup) -> "Learned":
        """With changes of these sizes (e, R) in the channels, and so many more steps."""
        mean, sd, share = self.classes()
        log = -0.5 * ((sizes[:, None] - mean) ** 2 / (sd**2 + 0.3) + np.log(sd**2 + 0.3)).sum(
            axis=2
        )
        classes = special.softmax(log + np.log(share), axis=1).sum(axis=0) if len(sizes) else 0.0
        unit = sizes / np.linalg.norm(sizes, axis=1, keepdims=True)
        unit[:, -1] *= setup.form.B == setup.form.R  # or the last channel is each pixel's own
        counts = self.changes + len(sizes), self.steps + steps
        return Learned(*counts, self.sizes + classes, self.moments + unit.T @ unit)


def judge(
    suspicions: Floats, earlier: Floats, setup: Setup, hazard: float
) -> tuple[Floats, np.ndarray]:
    """The probability of each suspicion, and whether it is confirmed.

    `earlier` are the rows of changes that were confirmed lately.
    """
    odds = hazard * np.exp(suspicions[:, EVIDENCE])
    least = hazard * np.exp(setup.least_evidence)
    is_confirmed = odds >= max(least, 1.0)
    if setup.pixels.map and len(suspicions):
        pooled = _patch_odds(suspicions, earlier, setup, hazard)
        is_confirmed |= pooled >= max(least, POOLED_ODDS)
        odds = np.maximum(odds, pooled)
    return odds / (1 + odds), is_confirmed & (suspicions[:, COUNT] > 1)


def _patch_odds(suspicions: Floats, earlier: Floats, setup: Setup, hazard: float) -> Floats:
    """The odds of each, as a part of a patch of 3 x 3 pixels of which half change together.

    The noise of neighbours is alike, so each counts as half a witness.
    """
    earlier = earlier[~np.isin(earlier[:, PIXEL], suspicions[:, PIXEL])]
    rows, axes = np.vstack([suspicions, earlier]), setup.pixels.axes
    factor = np.exp(rows[:, POOLED].clip(max=300)) / rows[:, GAP]
    factor[len(suspicions) :] = LARGEST_FACTOR
    order = np.argsort(pixel := axes.split(pixels_of(rows))[0])
    i, j = (order[x] for x in Neighbours.of(pixel[order], axes.pixel_shape).touching.nonzero())
    reach = NEAR * np.maximum(rows[i, GAP], rows[j, GAP])
    sizes = rows[:, -setup.form.R :]
    agrees = (
        (i != j) & (abs(rows[i, ONSET] - rows[j, ONSET]) <= reach) & (sizes[i, 0] * sizes[j, 0] > 0)
    )
    support = np.bincount(
        i[agrees], np.log1p(factor[j[agrees]].clip(max=LARGEST_FACTOR)), len(rows)
    )
    patch = special.expit(np.log(hazard * rows[:, GAP]) + (support - 8 * np.log(2)) / 2)
    return (patch * IN_PATCH * factor)[: len(suspicions)]


def pixels_of(rows: Floats) -> Ints:
    return rows[:, PIXEL].astype(np.int64)


def sizes_of(rows: Floats, setup: Setup) -> Floats:
    """(row, band), in the data's units."""
    return rows[:, SIZES : SIZES + setup.form.B]
