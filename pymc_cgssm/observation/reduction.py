"""Choose the loadings, and make the first estimates that a preset's priors are scaled by."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares
from pymc_cgssm.kernels.factor.projection import Series, count_observed, data_pass
from pymc_cgssm.observation.bases import fourier_basis, wavelet_basis
from pymc_cgssm.observation.patterns import coefficients, leading_patterns, series_scales
from pymc_cgssm.observation.rank import noise_edge

MOST_FACTORS = 6
CANDIDATES = 32
"""How many EOFs the factors are chosen from."""
FEW_SERIES = 8
"""Up to this many series, each is a factor of its own."""
SAMPLE = 20_000
"""About the most series that the shape of a pattern is judged from."""


@dataclass(frozen=True)
class Reduction:
    """The observation equation as first estimated, and the data reduced by it."""

    offset: Floats  # (p,)
    loadings: Floats  # (p, k)
    noise: Floats  # (p,)
    evidence: Evidence
    description: str
    sample: Floats
    """The loadings over the noise, of the series that `is_sampled`."""
    own: tuple[Any, ...] = ()
    """The labels of the series that have a factor of their own. Those factors come last."""

    def scores(self) -> Floats:
        """Least squares factors (n, k); NaN where a date says little about a factor."""
        A, b, centre = self.evidence
        information = np.einsum("tii->ti", A)
        typical = np.nanmedian(np.where(information > 0, information, np.nan), axis=0)
        return np.where(information > 0.25 * typical, centre + least_squares(A, b), np.nan)

    def mixed(self, M: Floats) -> "Reduction":
        """The same fit with the loadings times M (k, k)."""
        A, b, centre = self.evidence
        evidence = Evidence(M.T @ A @ M, b @ M, centre @ np.linalg.inv(M).T)
        return replace(self, loadings=self.loadings @ M, evidence=evidence, sample=self.sample @ M)

    def shared(self) -> "Reduction":
        """The same fit with the series' own factors integrated out."""
        if not self.own:
            return self
        (A, b, centre), k = self.evidence, self.loadings.shape[1] - len(self.own)
        gain = A[:, :k, k:] / np.einsum("tii->ti", A)[:, None, k:].clip(min=1e-300)
        A, b = A[:, :k, :k] - gain @ A[:, k:, :k], b[:, :k] - (gain @ b[:, k:, None])[..., 0]
        evidence, loadings = Evidence(A, b, centre[:, :k]), self.loadings[:, :k]
        return Reduction(self.offset, loadings, self.noise, evidence, "EOFs", self.sample[:, :k])


def equal_scales(values: np.ndarray, weights: np.ndarray | None) -> tuple[Floats, Floats]:
    """Each series' mean, and a scale by which all count equally, whatever their units.

    That is its noise, but at least a third of its spread, or smooth series would drown the rest.
    """
    offset, noise = series_scales(values, weights)
    p, n = values.T.shape
    series = as_series(values, None, offset, np.zeros((p, 1)))
    squares = data_pass(series, np.zeros((n, 1)), np.ones(p), *np.empty((2, 0)), False)[2]
    spread = np.sqrt(squares / count_observed(*series[:2])[0].clip(min=1))
    if weights is not None:  # the noise is that of weight 1
        spread *= np.sqrt(weights.sum(axis=0) / np.count_nonzero(weights, axis=0).clip(min=1))
    return offset, np.maximum(noise, spread / 3)


def lasting_directions(
    patterns: Floats, spectrum: Floats, shape: tuple[int, int], factors: Any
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


class Eofs(NamedTuple):
    """K temporal patterns (n, K), and the mixtures of them that are the factors."""

    patterns: Floats
    mixtures: Floats
    """(K, k): from a series' coefficients on the patterns to its loadings."""
    scores: Floats
    """(n, k): the factors that go with those loadings."""

    @staticmethod
    def candidates(factors: Any, n: int, p: int) -> int:
        """How many patterns `choose` needs."""
        return min(max(CANDIDATES, 0 if factors == "auto" else factors), p, n - 1)

    @classmethod
    def choose(cls, patterns: Floats, spectrum: Floats, p: int, factors: Any) -> "Eofs":
        directions = lasting_directions(patterns, spectrum, (len(patterns), p), factors)
        K = len(directions)
        unit = np.sqrt(spectrum[:K].clip(min=1e-12 * spectrum[0]))
        patterns = patterns[:, :K]
        return cls(patterns, directions / unit[:, None], (patterns * unit) @ directions)

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray | None, offset: Floats, scale: Floats, k: Any
    ) -> "Eofs":
        """`choose` k factors, or "auto", for series in memory."""
        n, p = values.shape
        leading = leading_patterns(values, offset, scale, cls.candidates(k, n, p), weights)
        return cls.choose(*leading, p, k)

    def regress(self, values: np.ndarray, weights: np.ndarray | None) -> tuple[Floats, Floats]:
        """The offsets and the loadings of some series."""
        offset, loadings = coefficients(values, self.patterns, weights)
        return offset, loadings @ self.mixtures


def fixed_basis(basis: Any, factors: Any, layout: Layout) -> tuple[Floats, str]:
    """Loadings that do not depend on the data's values, and their description."""
    if isinstance(basis, str):
        makers: dict[str, Any] = {"fourier": fourier_basis, "wavelet": wavelet_basis}
        if basis not in makers:
            raise ValueError(
                f'`basis` must be "eof", "fourier", "wavelet", "learned" or an array, not {basis!r}'
            )
        usual = {"fourier": 9, "wavelet": 16}[basis]
        count = min(usual, len(layout.kept)) if factors == "auto" else factors
        loadings = makers[basis](layout.shape, count)[layout.kept]
        return loadings[:, loadings.any(axis=0)], f"{basis} basis"
    loadings = np.array(basis, dtype=float)
    if loadings.shape[:-1] == layout.shape:
        loadings = loadings.reshape(layout.size, -1)
    if loadings.ndim != 2 or len(loadings) != layout.size:
        raise ValueError(
            f"`basis` must be (series, factor) with {layout.size} series, not {loadings.shape}"
        )
    if factors not in ("auto", loadings.shape[1]):
        raise ValueError(f"factors={factors}, but `basis` has {loadings.shape[1]} columns")
    loadings = loadings[layout.kept]
    if not (np.isfinite(loadings).all() and loadings.any(axis=0).all()):
        raise ValueError("`basis` must be finite on all series with data, with no column all zero")
    return loadings, "given basis"


def check_factors(factors: Any, n: int, p: int) -> None:
    """Raise unless `factors` is "auto" or a count that n dates of p series can support."""
    is_count = isinstance(factors, int | np.integer) and not isinstance(factors, bool)
    if factors != "auto" and not (is_count and 1 <= factors <= min(p, n - 1)):
        raise ValueError(
            f'`factors` must be "auto" or a whole number from 1 to {min(p, n - 1)}, not {factors!r}'
        )


def reduce_panel(panel: Panel, basis: Any, factors: Any) -> Reduction:
    """The reduction of data in memory."""
    values, weights = panel.values, panel.weights
    p = values.shape[1]
    offset, scale = equal_scales(values, weights)
    if not (isinstance(basis, str) and basis in ("eof", "learned")):
        loadings, description = fixed_basis(basis, factors, panel.layout)
    elif factors == p or (factors == "auto" and p <= FEW_SERIES):
        loadings, description = np.diag(scale), "one for each series"
    else:
        check_factors(factors, int((~np.isnan(np.fmax.reduce(values, axis=1))).sum()), p)
        offset, loadings = Eofs.of(values, weights, offset, scale, factors).regress(values, weights)
        description = "EOFs"
    return reduce_by(panel, offset, loadings, scale, description)


def reduce_by(
    panel: Panel, offset: Floats, loadings: Floats, scale: Floats, description: str
) -> Reduction:
    """The reduction by these loadings. The scale (p,) is a first guess at the noise."""
    series = as_series(panel.values, panel.weights, offset, loadings)
    first = FirstFit.solve(*first_projection(series, scale))
    noise, A, b, _ = estimate_noise(series, first, scale)
    sample = (loadings / noise[:, None])[is_sampled(panel.layout.kept, panel.layout.size)]
    return Reduction(offset, loadings, noise, Evidence(A, b, first.centre), description, sample)


def is_sampled(index: np.ndarray, size: int) -> np.ndarray:
    """Which of these flat indices in a scene belong to an evenly spread sample of it."""
    return index * (np.sqrt(5) - 1) / 2 % 1 < SAMPLE / size


def first_projection(series: Series, scale: Floats) -> tuple[Floats, Floats]:
    """A and b about 0, with the scale as the noise. They add up over blocks of series."""
    origin, none = np.zeros((series.y.shape[1], series.loadings.shape[1])), np.empty(0)
    return data_pass(series, origin, scale, none, none, True)[:2]


class FirstFit(NamedTuple):
    """The least squares factors (n, k), and the inverse (k, k) of all the dates' information."""

    centre: Floats
    metric: Floats

    @classmethod
    def solve(cls, A: Floats, b: Floats) -> "FirstFit":
        total = A.sum(axis=0)
        units = np.outer(*[np.sqrt(total.diagonal().clip(min=1e-300))] * 2)
        return cls(least_squares(A, b), np.linalg.pinv(total / units, hermitian=True) / units)


def estimate_noise(
    series: Series, first: FirstFit, scale: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each series' noise about the first fit, A and b with that noise, and its squares.

    A series that carries a factor alone is fitted almost exactly, so each loses degrees of freedom
    by its own leverage; with none left, its noise is its scale. The noise is never below a
    hundredth of the scale, so that data without any do not collapse it.
    """
    counts, scaled = count_observed(*series[:2])[0], series.loadings / scale[:, None]
    weight = series.weights.sum(axis=1, dtype=float) if series.weights.size else counts
    leverage = weight * ((scaled @ first.metric) * scaled).sum(axis=1)
    freedom = counts * (1 - leverage).clip(min=0) + 1
    noise, floor = np.empty(len(scale)), scale**2 * (0.01**2 * freedom + 1 / freedom)
    A, b, squares = data_pass(series, first.centre, noise, floor, freedom / 2, True)
    return noise, A, b, squares


def as_series(values: Any, weights: Any, offset: Floats, loadings: Floats) -> Series:
    """The kernels' form of (date, series) values and weights."""
    weights = np.empty((0, 0)) if weights is None else weights
    return Series(
        *(np.require(a, None, ["C", "W"]) for a in (values.T, weights.T, offset, loadings))
    )
