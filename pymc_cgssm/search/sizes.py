"""The prior of a change's size across the channels of a pixel."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.series.summary import Found

MAGNITUDES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
SIZE_SHARE = np.array([1, 2, 4, 6, 6, 2, 2, 6, 6, 4, 2, 1, 1, 0.1]) / 43.1
"""That of each magnitude, in units of a series' noise, down and up; and of two vague classes."""
ALONG, ACROSS = 0.35, 0.25
"""The sd of a change along the usual direction and across it, over the magnitude of its class."""
LEANING = 2.0
"""Before any change is seen, it is as if so many had gone the way of the first channel."""


class SizeClasses(NamedTuple):
    """The normal laws of a change in R channels. The last two are vague."""

    mean: Floats  # (S, R)
    sd: Floats  # (S, R)
    share: Floats  # (S,)

    @classmethod
    def of(cls, direction: Floats) -> "SizeClasses":
        """A change goes the usual way, or, if there are several channels, any way."""
        signed, R = np.append(-MAGNITUDES[::-1], MAGNITUDES), len(direction)
        anyway = np.append(MAGNITUDES[: len(MAGNITUDES) * (R > 1)], [150.0, 1e5])
        mean, spread = np.outer(np.append(signed, 0 * anyway), direction), ALONG * abs(direction)
        sd = np.vstack(
            [np.outer(abs(signed), spread.clip(min=ACROSS)), np.outer(anyway, np.ones(R))]
        )
        share = np.insert(SIZE_SHARE, -2, 2 * SIZE_SHARE[6 : 4 + len(anyway)])
        return cls(mean, sd, share / share.sum())


def usual_direction(found: Found, common: int) -> Floats:
    """The axis of the changes' directions, in the first channels, which all pixels have."""
    sizes, sd = (
        found.changes[key] / found.scale[found.changes["series"]] for key in ("size", "sd")
    )
    sizes *= np.sqrt(
        found.changes["probability"] / (sizes**2 + sd**2 + 1e-300).sum(axis=1)[:, None]
    )
    first = np.eye(sizes.shape[1])[0]
    moments = (sizes.T @ sizes + LEANING * np.outer(first, first))[:common, :common]
    axis = np.linalg.eigh(moments)[1][:, -1]
    return np.pad(np.copysign(1, axis[0]) * axis, (0, len(first) - common))
