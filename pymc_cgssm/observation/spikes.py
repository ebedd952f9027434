"""Heavy tails per value: weights under which a cloud or a lone spike counts for next to nothing.

A value is either ordinary, or a spike that is z sd from the fit. With P the chance of the latter,
its weight is 1 - P + P / z⁴. A Student law's 1 / z² would leave a trace of one sd in each pixel of
a cloud, and those add up to a pattern. The fit is a regression on patterns that are learned from a
sample, so each series' weights depend on no other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.observation.gaps import row_medians
from pymc_cgssm.observation.patterns import coefficients, series_scales
from pymc_cgssm.observation.rank import Eofs
from pymc_cgssm.observation.treatment import TIES

FAR = 3.5
"""A value so many sd from the fit is as likely a spike as not."""
MATERIAL = 0.2
"""The data are weighted only if spikes hold this share of the residuals' squares."""
COMMON = 0.3
"""A series is left as it is if this share of its values off the running median are spikes."""
WIDE = 2.5
"""A date whose median residual is so many times that of the dates around it is left as it is."""
FADING = 0.2, 0.85
"""So is one whose spikes mostly keep such a share of their size a date later, as a shock does."""
FEWEST_DATES, FEWEST_SERIES = 20, 8
WIDTH = 2**16
"""About how many values are worked on at once."""


@dataclass(frozen=True, eq=False)
class Spikes:
    """What tells a spike in any series."""

    patterns: Floats
    """(n, k): what the series do together."""
    date_scale: Floats
    """(n,): how much noisier than usual each date is; inf if it is to be left as it is."""
    share: float
    """That of the sample's values that are spikes."""

    @classmethod
    def find(cls, values: np.ndarray, weights: np.ndarray | None) -> "Spikes | None":
        """Learn from a sample (n, p) of the series. None if spikes do not matter in it."""
        is_seen = ~np.isnan(values).all(axis=1)
        if is_seen.sum() < FEWEST_DATES or values.shape[1] < FEWEST_SERIES:
            return None
        offset, scale = series_scales(values, weights)
        patterns = row_medians((values - offset) / scale)[:, None]
        for turn in range(2):
            z, distance, sd = _residuals(values, weights, patterns)
            date_scale = _date_scale(z, distance)
            chance = _chance(distance / date_scale[:, None])
            squares = np.nan_to_num(z / date_scale[:, None]) ** 2
            if (chance * squares).sum() <= MATERIAL * squares.sum():
                return None
            spikes = cls(patterns, date_scale, (chance > 0.5).sum() / np.isfinite(values).sum())
            if not turn:
                tamed = values - chance * np.copysign(distance, z) * sd
                patterns = Eofs.of(tamed, weights, *series_scales(tamed, weights), "auto").scores
                patterns = patterns / np.sqrt(np.mean(patterns**2, axis=0))
        return spikes

    def weights(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The given weights of values (n, p), lowered for the spikes. They are 0 in gaps."""
        result, width = np.empty(values.shape, values.dtype, order="F"), 1 + WIDTH // len(values)
        for first in range(0, values.shape[1], width):
            part = np.s_[:, first : first + width]
            given = None if weights is None else weights[part]
            z = _residuals(values[part], given, self.patterns)[1] / self.date_scale[:, None]
            lowered = 1 - _chance(z) * (1 - np.maximum(z, 1) ** -4.0)
            result[part] = lowered * (np.isfinite(values[part]) if given is None else given)
        return result


def _residuals(
    values: np.ndarray, weights: np.ndarray | None, patterns: Floats
) -> tuple[Floats, Floats, Floats]:
    """The residuals in their robust sd, how far each lies from those around it too, and that sd.

    A step or a slow swing has no such distance. Nor has a gap, or a series that repeats its values.
    """
    offset, loadings = coefficients(values, patterns, weights)
    residuals = values - offset - (loadings @ patterns.T).T
    root = 1 / series_scales(residuals, weights)[1] * (1.0 if weights is None else np.sqrt(weights))
    is_seen = np.isfinite(values).T
    counts = is_seen.sum(axis=1)
    is_packed = np.arange(len(values)) < counts[:, None]
    packed, distance = np.zeros((len(counts), len(values) + 4)), np.zeros(is_seen.shape)
    packed[:, 2:-2][is_packed] = values.T[is_seen]
    ties = ((packed[:, 3:-2] == packed[:, 2:-3]) & is_packed[:, 1:]).sum(axis=1)
    (middle := packed[:, 2:-2])[is_packed] = residuals.T[is_seen]
    distance[is_seen] = np.minimum(abs(middle), abs(middle - _median_of_five(packed)))[is_packed]
    is_judged = (ties < TIES * counts) & (counts >= FEWEST_DATES)
    return residuals * root, distance.T * root * is_judged, 1 / root.clip(min=1e-300)


def _median_of_five(x: Floats) -> Floats:
    """That of each run of five along the last axis."""
    a, b, middle, c, d = (x[..., i : x.shape[-1] - 4 + i] for i in range(5))
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return middle.clip(np.minimum(one, other), np.maximum(one, other))


def _chance(z: Floats) -> Floats:
    """That of each value (n, p) being a spike."""
    chance = special.expit((z**2 - FAR**2) / 2) * (z > 1)
    return chance * (chance.sum(axis=0) < COMMON * np.count_nonzero(z, axis=0))


def _date_scale(z: Floats, distance: Floats) -> Floats:
    """What befalls most series, or fades, is for the factors. A noisy spell is no run of spikes."""
    scale, seen = np.full(len(z), np.inf), np.flatnonzero(np.isfinite(z).any(axis=1))
    z, distance = z[seen], distance[seen]
    own = row_medians(np.abs(z))
    own /= np.median(own) + 1e-300
    around = _median_of_five(np.pad(own, 2, mode="reflect")).clip(min=1)
    is_far = distance[:-1] > FAR * around[:-1, None]
    kept = z[1:] / np.where(is_far, z[:-1], np.nan)
    fading = ((FADING[0] < kept) & (kept < FADING[1])).sum(axis=1)
    fades = fading > np.maximum(3, 2 / 3 * np.isfinite(kept).sum(axis=1))
    scale[seen] = np.where((own > WIDE * around) | np.append(fades, False), np.inf, around)
    return scale
