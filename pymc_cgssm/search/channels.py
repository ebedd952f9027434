"""From a pixel's bands to its channels: mixtures of the bands whose noise is uncorrelated.

The first channels follow the directions in which the scene's pixels shift most for their noise:
its maximum autocorrelation factors (Switzer and Green, 1984). Haze moves the bands in others, and
is regressed out. If there are more bands than channels, the last channel follows the direction in
which the pixel itself shifts most, among all that are left.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from pymc_cgssm._backend.batches import on_threads, slices
from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.kernels.series.bands import conditional_means, student_moments
from pymc_cgssm.patterns.gaps import row_medians
from pymc_cgssm.patterns.rank import FEW_SERIES
from pymc_cgssm.patterns.spikes import running_median
from pymc_cgssm.patterns.weather import row_coefficients, running_mean
from pymc_cgssm.search.pixels import Group, row_means

MOST_CHANNELS = 3
TAILS, PSEUDOCOUNT = 5.0, 50.0
"""The degrees of freedom of the bands' joint law; and the dates that the scene's law counts as."""
SLOW = 7
"""A shift is what a mean over so many dates keeps."""
SPELL = 31
"""A cloud is judged against so many dates around it."""
REDUNDANT = 1e-3
"""A mixture with less than this share of the bands' variance only repeats them."""
CLOUD_FREEDOMS = np.array([1e6, 30.0, 10.0, 4.0, 2.0, 1.0])


class Channels(NamedTuple):
    """What a scene of B bands teaches about them."""

    design: Floats
    """(n, q): a constant, the season, the user's regressors, and each band's median anomaly."""
    unit: Floats
    """(B,): the size of each band's usual move."""
    correlation: Floats
    """(B, B): that of their noise."""
    directions: Floats
    """(B, B): in those units, and in columns from the one that shifts most."""
    freedom: float = CLOUD_FREEDOMS[0]
    """That of the Student law under which an odd value in some channels discounts the others."""

    @classmethod
    def learn(cls, bands: Group, fixed: Floats) -> "Channels":
        """From a sample, whose series have the `Design`."""
        (p, B), design = (len(bands.pixels), bands.width), np.delete(fixed, 1, axis=1)
        anomalies = _anomalies(bands, design)
        moves = _moves(anomalies, bands)
        unit = row_medians(np.where((units := _units(moves, 0.0)) > 0, units, np.nan).T)
        unit[unit == 0] = 1.0
        level = row_means(np.where(units > 0, units / unit, np.nan), 1.0)[:, None, None]
        slow = np.nan_to_num(_slow(anomalies / unit[:, None] / level))
        noise = _pooled_scatter(moves / unit[:, None] / level)
        vectors = linalg.eigh(np.einsum("jat,jbt->ab", slow, slow), noise)[1][:, ::-1]
        if p > FEW_SERIES:
            common = row_medians((anomalies / unit[:, None]).reshape(p, -1).T).reshape(B, -1)
            design = np.hstack([design, common.T])
            moves = _moves(_anomalies(bands, design), bands)
        scatter = _pooled_scatter(moves / _units(moves, unit)[..., None])
        sd = np.sqrt(scatter.diagonal())
        learned = cls(design, unit, scatter / np.outer(sd, sd), _signed((noise @ vectors).T).T)
        return learned._replace(freedom=_cloud_freedom(_scatter(learned._whitened(bands).values)))

    @property
    def width(self) -> int:
        return min(len(self.unit), MOST_CHANNELS)

    def of(self, bands: Group, threads: int = 1) -> Group:
        """The channels of some pixels. One that only repeats others has no values."""
        B = bands.width

        def run(some: slice) -> tuple[Floats, ...]:
            rows = slice(some.start * B, some.stop * B)
            return self._mixed(
                Group(bands.values[rows], bands.weights[rows], bands.pixels[some], *bands[3:])
            )

        batches = slices(len(bands.pixels), bands.values[:B].size)
        parts = zip(*on_threads(run, batches, threads), strict=True)
        values, weights, clear, mixing = map(np.concatenate, parts)
        return bands._replace(values=values, weights=weights, clear=clear, mixing=mixing)

    def _mixed(self, bands: Group) -> tuple[Floats, ...]:
        (p, B), R, whitened = (len(bands.pixels), bands.width), self.width, self._whitened(bands)
        squares = _scatter(whitened.values)
        turn = np.tile(np.eye(R, B), (p, 1, 1))
        if B > R:
            slow = np.nan_to_num(_slow(whitened.values[:, R - 1 :]))
            turn[:, -1, R - 1 :] = _signed(np.linalg.eigh(slow @ slow.swapaxes(1, 2))[1][..., -1])
        own = _scatter(turn @ whitened.values)
        others = (np.nansum(squares, axis=1, keepdims=True) - np.nan_to_num(own)).clip(min=0)
        mixing = turn @ whitened.mixing
        values, weights = whitened.mixed(mixing)
        # Noise that lasts is a change, and no cloud.
        log_noise = np.where(weights > 0, np.log(self.freedom + others), np.nan)
        clear = np.nan_to_num(np.exp(_running_mean(log_noise, SPELL) - log_noise))
        weights *= (row_means(_moves(values, None) ** 2) > REDUNDANT)[..., None]
        values += mixing @ whitened.fitted
        # A change in one of the scene's directions then has the same size in every pixel.
        for x in values, mixing:
            x[:, : R - (B > R)] /= whitened.gain[:, : R - (B > R), None]
        mixing *= weights.any(axis=2, keepdims=True)
        values = np.where(weights > 0, values, np.nan).reshape(p * R, -1)
        weights = weights.reshape(values.shape)
        weights /= row_means(np.where(weights > 0, weights, np.nan), 1.0)[:, None]
        return values - row_means(values)[:, None], weights, clear.reshape(values.shape), mixing

    def _whitened(self, bands: Group) -> "_Whitened":
        values = bands.values.reshape((fitted := _regression(bands, self.design)).shape)
        anomalies = values - fitted
        moves, B = _moves(anomalies, bands), bands.width
        units = _units(moves, self.unit)
        noise = student_moments(moves / units[..., None], self.correlation, PSEUDOCOUNT, TAILS)[1]
        is_absent = np.isnan(moves).all(axis=2)[..., None]
        noise += np.eye(B) * (REDUNDANT**2 * 100 + is_absent / REDUNDANT**2)
        whitening = np.linalg.inv(np.linalg.cholesky(noise)) / units[:, None]
        rotation, gain = np.linalg.qr(whitening @ (self.unit[:, None] * self.directions))
        gain = np.diagonal(gain, axis1=1, axis2=2)
        mixing = (rotation * np.sign(gain)[:, None]).swapaxes(1, 2) @ whitening
        spread = _units(anomalies, self.unit)[..., None]
        mean, whole = student_moments(anomalies / spread, self.correlation, B, 10 * TAILS)
        mean, whole = mean * spread[..., 0], whole * spread * spread.swapaxes(1, 2)
        regression, weights = fitted + mean[..., None], bands.weights.reshape(values.shape)
        found = _Whitened(anomalies, weights, regression, mean, whole, units, mixing, np.abs(gain))
        return found._replace(values=found.mixed(mixing)[0])


class _Whitened(NamedTuple):
    """The bands (p, B, n) of some pixels, and B mixtures of them that have unit noise."""

    anomalies: Floats
    weights: Floats
    fitted: Floats
    mean: Floats
    covariance: Floats
    """Of the anomalies, changes included."""
    units: Floats
    mixing: Floats
    gain: Floats
    """(p, B): what each mixture shows of a change in its own direction."""
    values: Floats = np.empty(0)

    def mixed(self, mixing: Floats) -> tuple[Floats, Floats]:
        """The values and weights of some mixtures (p, R, B).

        Where bands are missing, the others predict a share of a mixture. The prediction over that
        share is unbiased, and the share's square is a weight that counts no band twice.
        """
        mixing = np.ascontiguousarray(mixing)
        expected, left = conditional_means(self.anomalies, self.mean, self.covariance, mixing)
        share = 1 - left / ((mixing @ self.covariance) * mixing).sum(axis=2, keepdims=True)
        parts, is_seen = (mixing * self.units[:, None]) ** 2, self.weights > 0
        spread = parts @ (is_seen / np.where(is_seen, self.weights, 1.0)) + 1e-300
        weights = np.nan_to_num(share) ** 2 * (parts @ is_seen) / spread
        return expected / share.clip(min=0.1), weights * (share > 0.1)


def _regression(bands: Group, design: Floats) -> Floats:
    fitted = row_coefficients(bands.weights, np.nan_to_num(bands.values), design, 1e-2) @ design.T
    return fitted.reshape(len(bands.pixels), bands.width, -1)


def _anomalies(bands: Group, design: Floats) -> Floats:
    fitted = _regression(bands, design)
    return bands.values.reshape(fitted.shape) - fitted


def _moves(x: Floats, bands: Group | None) -> Floats:
    """Each value less the mean of those just before."""
    weights = 1.0 * np.isfinite(x) if bands is None else bands.weights.reshape(x.shape)
    return (x - running_mean(x, weights)) * np.sqrt(weights)


def _units(x: Floats, usual: Floats | float) -> Floats:
    """(p, B): the sd that goes with each band's mean size, or the usual one if it has none."""
    sizes = np.sqrt(np.pi / 2) * row_means(np.abs(x))
    return np.where(sizes > 0, sizes, usual)


def _medians(x: Floats) -> Floats:
    return running_median(x.reshape(-1, x.shape[-1])).reshape(x.shape)


def _slow(x: Floats) -> Floats:
    """Running means of running medians, which no cloud moves."""
    return _running_mean(_medians(x), SLOW)


def _running_mean(x: Floats, width: int) -> Floats:
    total, count = (
        ndimage.uniform_filter1d(y, width) for y in (np.nan_to_num(x), 1.0 * np.isfinite(x))
    )
    return np.where(np.isnan(x), np.nan, total / count.clip(min=0.5 / width))


def _scatter(x: Floats) -> Floats:
    """The squared distances from the running median."""
    return (x - _medians(x)) ** 2


def _pooled_scatter(x: Floats) -> Floats:
    """(B, B): that of all pixels' values (p, B, n) together."""
    B = x.shape[1]
    pooled = np.ascontiguousarray(x.transpose(1, 0, 2).reshape(1, B, -1))
    return student_moments(pooled, np.eye(B), 1.0, TAILS)[1][0] + 100 * REDUNDANT**2 * np.eye(B)


def _signed(vectors: Floats) -> Floats:
    """Rows whose largest entry is positive."""
    return vectors * np.sign(vectors.max(axis=1) + vectors.min(axis=1) + 1e-300)[:, None]


def _cloud_freedom(squares: Floats) -> float:
    """The one under which the other mixtures best predict the size of the first one's errors."""
    own, others = squares[:, 0], np.nansum(squares[:, 1:], axis=1)
    sizes = []
    for nu in CLOUD_FREEDOMS:
        log_weight = np.where(np.isnan(own), np.nan, -np.log(nu + others))
        log_weight -= row_means(log_weight)[:, None]
        sizes.append(np.log(row_means(np.sqrt(own * np.exp(log_weight))) + 1e-300).mean())
    return float(CLOUD_FREEDOMS[np.argmin(sizes)])
