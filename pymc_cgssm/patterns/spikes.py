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
from pymc_cgssm.patterns.gaps import row_medians
from pymc_cgssm.patterns.low_rank import coefficients, series_scales
from pymc_cgssm.patterns.rank import Eofs
from pymc_cgssm.patterns.ties import TIES

FAR = 3.5
"""A value so many sd from the fit is as likely a spike as not."""
MATERIAL = 0.2
"""The data are weighted only if spikes hold this share of the residuals' squares."""
COMMON = 0.3
"""A series is left as it is if this share of its values off the running median are spikes."""
WIDE = 2.5
"""All series are off on a date if their median residual is so many times that of those around."""
FADING = 0.2, 0.85
"""Far values that mostly keep such a share of their size a date later are a shock."""
FEWEST_DATES = 20
WIDTH = 2**16
"""About how many values are worked on at once."""


@dataclass(frozen=True, eq=False)
class Spikes:
    """What tells a spike in any series."""

    patterns: Floats
    """(n, k): what the series do together."""
    date_scale: Floats
    """(n,): how much noisier than usual each date is. What befalls most series is no spike."""
    share: float
    """That of the sample's values that are spikes."""

    @classmethod
    def find(cls, values: Floats, weights: np.ndarray | None) -> "Spikes | None":
        """Learn from a sample (n, p) of the series. None if spikes do not matter in it."""
        offset, scale = series_scales(values, weights)
        patterns = row_medians((values - offset) / scale)[:, None]
        for turn in range(2):
            z, distance, sd = _residuals(values, weights, patterns)
            date_scale = np.where(_are_fading(z, distance), np.inf, _date_scale(z))
            chance = _chance(distance / date_scale[:, None])
            squares = np.nan_to_num(z / date_scale[:, None]) ** 2
            if (chance * squares).sum() <= MATERIAL * squares.sum():
                return None
            spikes = cls(patterns, date_scale, (chance > 0.5).sum() / np.isfinite(values).sum())
            if not turn:
                tamed = values - chance * np.copysign(distance, z) * sd
                patterns = Eofs.of(tamed, weights, "auto").scores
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
    """The residuals (n, p) in their robust sd, how far each lies from those around it, and that sd.

    A step or a slow swing has no such distance. Nor has a gap, or a series that repeats its values.
    """
    offset, loadings = coefficients(values, patterns, weights)
    residuals = values - offset - (loadings @ patterns.T).T
    root = 1 / series_scales(residuals, weights)[1] * (1.0 if weights is None else np.sqrt(weights))
    distance = np.minimum(abs(residuals), abs(residuals - running_median(residuals.T).T))
    changes = np.diff(values, axis=0)
    is_judged = (changes == 0).sum(axis=0) < TIES * np.isfinite(changes).sum(axis=0)
    is_judged &= np.isfinite(values).sum(axis=0) >= FEWEST_DATES
    return residuals * root, np.nan_to_num(distance * root) * is_judged, 1 / root.clip(min=1e-300)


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


def _date_scale(z: Floats) -> Floats:
    """That of the dates around, which no cloud sets; or its own, if all series are off."""
    typical = np.where(np.isfinite(z).any(axis=1), row_medians(np.abs(z)), np.nan)
    typical /= np.nanmedian(typical) + 1e-300
    around = running_median(typical[None])[0].clip(min=1)
    return np.nan_to_num(np.where(typical > WIDE * around, typical, around), nan=1.0)


def _are_fading(z: Floats, distance: Floats) -> np.ndarray:
    """(n,): the dates on which a patch has a brief shock, which a cloud would not leave behind."""
    kept = np.roll(z, -1, axis=0) / np.where(distance > FAR, z, np.nan)
    fading = ((FADING[0] < kept) & (kept < FADING[1])).sum(axis=1)
    return fading > np.maximum(3, 2 / 3 * np.isfinite(kept).sum(axis=1))


def running_median(values: Floats) -> Floats:
    """That of the five observed values around each one in values (p, n); NaN in gaps."""
    is_seen = np.isfinite(values)
    counts, result = is_seen.sum(axis=1, keepdims=True), np.full(values.shape, np.nan)
    is_packed, packed = np.arange(values.shape[1]) < counts, np.zeros(values.shape)
    packed[is_packed] = values[is_seen]
    places = (counts - 1 - abs(counts - 1 - abs(np.arange(-2, values.shape[1] + 2)))).clip(min=0)
    result[is_seen] = _median_of_five(np.take_along_axis(packed, places, axis=1))[is_packed]
    return result


def without_wild_values(values: Floats) -> Floats:
    """Values (p, n) with NaN for lone ones that lie ten times the series' range beyond it."""
    smooth = running_median(values)
    low, high = (f.reduce(smooth, axis=1, keepdims=True) for f in (np.fmin, np.fmax))
    is_wild = (np.abs(values - smooth) > 10 * (high - low)) & (high > low)
    return np.where(is_wild, np.nan, values)
