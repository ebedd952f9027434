"""What lone wild values look like across the channels, so that a few in a row are no change."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats

FAR, FARTHEST = 3.0, 30.0
"""An error is wild beyond so many sd, and one more for each further channel; and its bound."""
FREEDOMS = np.array([3.0, 1.0])
BROAD, PSEUDOCOUNT, RATE = 5.0, 20.0, 0.03
"""The scale of a cloud about which nothing is known; and before any is seen, it is as if so many
values had shown that rate."""


class Clouds(NamedTuple):
    """Sums over standardised errors, which add up."""

    values: float
    moments: Floats
    """(1 + R, 1 + R): those of 1 and the errors of each cloud."""

    @classmethod
    def of(cls, errors: Floats, following: Floats) -> "Clouds":
        """The wild among errors (e, R) after which the series went on as before."""
        sizes, later = (np.linalg.norm(np.nan_to_num(x), axis=1) for x in (errors, following))
        is_known = np.isfinite(errors).any(axis=1) & np.isfinite(following).any(axis=1)
        is_cloud = is_known & (sizes > FAR + errors.shape[1] - 1) & (later < sizes / 2)
        x = np.nan_to_num(errors[is_cloud]) * (FARTHEST / sizes[is_cloud, None]).clip(max=1)
        x = np.column_stack([np.ones(len(x)), x])
        return cls(float(is_known.sum()), x.T @ x)

    def plus(self, other: "Clouds") -> "Clouds":
        return Clouds(self.values + other.values, self.moments + other.moments)

    @property
    def rate(self) -> float:
        return max(
            (self.moments[0, 0] + PSEUDOCOUNT * RATE) / (self.values + PSEUDOCOUNT), RATE / 3
        )

    def laws(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Two Student laws, the learned one and a broad one, as a monitor's `Date` holds them."""
        count, R = self.moments[0, 0], len(self.moments) - 1
        mean = self.moments[0, 1:] / max(count, 1)
        scatter = (self.moments[1:, 1:] / max(count, 1) - np.outer(mean, mean)) / 2 + np.eye(R)
        roots = np.linalg.inv(np.linalg.cholesky([scatter, BROAD**2 * np.eye(R)]))
        share, nu = 0.8 * count / (count + PSEUDOCOUNT), FREEDOMS
        height = special.poch(nu / 2, R / 2) / (nu * np.pi) ** (R / 2) * np.linalg.det(roots)
        return np.array([mean, 0 * mean]), roots, height * [share, 1 - share], nu
