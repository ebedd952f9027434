"""How many factors stand above the noise floor, and which mixtures of the EOFs they are."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.blocks import Batch
from pymc_cgssm.patterns.low_rank import coefficients, leading_patterns
from pymc_cgssm.patterns.noise import batch_scales, offsets_and_scales

Factors = int | Literal["auto"]
MOST_FACTORS = 6
FEW_SERIES = 8
"""Up to this many series, each is a factor of its own."""
CANDIDATES = 32
"""How many EOFs the factors are chosen from."""


def check_factors(factors: Factors, n: int, p: int) -> None:
    """Raise unless `factors` is "auto" or a count that n dates of p series can support."""
    is_count = isinstance(factors, int | np.integer) and not isinstance(factors, bool)
    if factors != "auto" and not (is_count and 1 <= factors <= min(p, n - 1)):
        raise ValueError(
            f'`factors` must be "auto" or a whole number from 1 to {min(p, n - 1)}, not {factors!r}'
        )


def lasting_directions(
    patterns: Floats, spectrum: Floats, shape: tuple[int, int], factors: Factors
) -> Floats:
    """The mixtures (K, k) of K EOFs that vary most once passing spikes are taken out.

    Ranked by variance alone, single clouds would crowd out a small lasting change. With "auto",
    a mixture must keep half the variance of the noise floor; noise itself keeps under a third.
    """
    seen = patterns.any(axis=1)
    edge = noise_edge(spectrum, (int(seen.sum()), shape[1]))
    least = 1 if factors == "auto" else factors
    K = int(np.clip((spectrum > edge).sum(), least, patterns.shape[1]))
    scores = patterns[seen, :K] / np.sqrt(len(patterns)) * np.sqrt(spectrum[:K].clip(min=0))
    smooth = ndimage.median_filter(scores, (5, 1), mode="mirror")
    variance, directions = np.linalg.eigh(smooth.T @ smooth)
    most = max(1, min(MOST_FACTORS, shape[1] // 2))
    count = int(np.clip((variance > edge / 2).sum(), 1, most)) if factors == "auto" else factors
    return directions[:, ::-1][:, :count]


@dataclass(frozen=True, eq=False)
class Eofs:
    """K temporal patterns (n, K), and the mixtures of them that are the factors."""

    patterns: Floats
    mixtures: Floats
    """(K, k): from a series' coefficients on the patterns to its loadings."""
    scores: Floats
    """(n, k): the factors that go with those loadings."""
    date_weight: Floats | float = 1.0

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        weights: np.ndarray | None,
        factors: Factors,
        date_weight: Floats | None = None,
    ) -> "Eofs":
        """Those of some series (n, p). The noise of dates with less weight would make EOFs."""
        (n, p), (offset, scale) = values.shape, offsets_and_scales(values, weights)
        if date_weight is not None:
            weights = (np.isfinite(values) if weights is None else weights) * date_weight[:, None]
        count = min(max(CANDIDATES, 0 if factors == "auto" else factors), p, n - 1)
        patterns, spectrum = leading_patterns(values, offset, scale, count, weights)
        directions = lasting_directions(patterns, spectrum, (n, p), factors)
        patterns = patterns[:, : len(directions)]
        unit = np.sqrt(spectrum[: len(directions)].clip(min=1e-12 * spectrum[0]))
        scores, weight = (patterns * unit) @ directions, 1.0 if date_weight is None else date_weight
        return cls(patterns, directions / unit[:, None], scores, weight)

    def regress(self, values: np.ndarray, weights: np.ndarray | None) -> tuple[Floats, Floats]:
        """The offsets and the loadings of some series."""
        offset, loadings = coefficients(values, self.patterns, weights, self.date_weight)
        return offset, loadings @ self.mixtures

    def design(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """The same for a batch, with its scales."""
        return *self.regress(batch.values, batch.weights), batch.once(batch_scales)[1]


def wishart_edge(rows: ArrayLike, columns: ArrayLike) -> Floats:
    """The largest squared singular value of standard noise, with a Tracy-Widom margin."""
    a, b = np.sqrt(rows), np.sqrt(columns)
    return (a + b) ** 2 + 2 * (a + b) * (1 / a + 1 / b) ** (1 / 3)


def noise_edge(spectrum: np.ndarray, shape: tuple[int, int]) -> float:
    """The largest eigenvalue that noise alone would plausibly give.

    `spectrum` is that of centred series with equal noise, largest first, and `shape` is (dates
    with data, series). The Marchenko-Pastur law is matched to the median eigenvalue. Gaps and
    unequal noise widen the bulk, so it is also matched to the quartiles, and the higher edge is
    taken.
    """
    small, large = sorted((shape[0] - 1, shape[1]))
    bulk, ratio = spectrum[:small], small / large
    law = _marchenko_pastur_quantiles(ratio, np.array([0.25, 0.5, 0.75]))
    law_edge = wishart_edge(small, large) / large
    lower, median, upper = np.quantile(bulk, [0.25, 0.5, 0.75])
    edge = median / law[1] * law_edge
    if small >= 40:
        edge = max(edge, median + (upper - lower) / (law[2] - law[0]) * (law_edge - law[1]))
    return float(max(edge, 1e-12 * spectrum[0]))


def _marchenko_pastur_quantiles(ratio: float, levels: np.ndarray) -> np.ndarray:
    """Quantiles of the law with mean 1, integrated over the angle that makes its density smooth."""
    edges = np.linspace(0, np.pi, 513)
    angle = (edges[1:] + edges[:-1]) / 2
    mass = np.cumsum(np.sin(angle) ** 2 / (1 + ratio - 2 * np.sqrt(ratio) * np.cos(angle)))
    return 1 + ratio - 2 * np.sqrt(ratio) * np.cos(np.interp(levels, mass / mass[-1], edges[1:]))
