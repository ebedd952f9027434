"""The priors of the series' own dynamics, and how a sample of series updates them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import Model, occam_factors
from pymc_cgssm.kernels.series.noise import NoiseGrid
from pymc_cgssm.kernels.series.odds import Prior
from pymc_cgssm.kernels.series.scan import Shapes
from pymc_cgssm.observation.own.changes import Search

KINDS = ("level", "slope", "shock")
FADING = 6
"""How many half-lives there are. The lasting step and the ramp follow them."""
STEP, RAMP = FADING, FADING + 1
PASSING_WITHIN = 0.1
"""A jump whose half-life is at most this share of the record is a shock."""
MAGNITUDES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
SIZE_MEAN = np.concatenate([-MAGNITUDES[::-1], MAGNITUDES, [0.0, 0.0]])
SIZE_SD = np.concatenate([0.35 * np.abs(SIZE_MEAN[:-2]), [150.0, 1e5]])
"""The classes of size, in units of a series' noise."""
SIZE_SHARE = np.array([1, 2, 4, 6, 6, 2, 2, 6, 6, 4, 2, 1, 1, 0.1]) / 43.1
SHAPE_SHARE = np.array([0.08, 0.06, 0.05, 0.05, 0.05, 0.08, 0.5, 0.13])
CHANGES, SERIES = 1.0, 5.0
"""Before the data are seen, it is as if so many changes had been found in so many series."""
MEMORY, GAIN = np.array(
    [(memory, gain) for memory in (0.4, 0.7, 0.88, 0.96, 0.998) for gain in (0.05, 0.15, 0.4, 0.9)]
    + [(0.0, 0.0), (0.96, 0.02), (0.998, 0.015), (0.998, 0.65)]
).T
"""The noise models: the AR coefficient, and the AR part's share of a prediction error."""
STATIONARY = GAIN * (1 - MEMORY**2 * (1 - GAIN)) / (1 - MEMORY**2)
WHITE = 6.0
"""At first, white noise is so many times as probable as each other model."""
NOISE_SERIES = 16.0
"""Those first probabilities count as so many series, or a small table would drop most models."""
FREEDOMS = np.array([3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 30.0])
EM_STEPS = 5
WIDE = 1e4
"""The prior variance of a coefficient about which nothing is known."""


def half_lives(span: float) -> Floats:
    """The half-life of each shape, in steps."""
    return np.append(np.geomspace(1.5, max(0.4 * span, 3.0), FADING), [np.inf, np.nan])


def shape_kinds(span: float) -> Ints:
    """Each shape's index in `KINDS`."""
    is_shock = half_lives(span) <= max(PASSING_WITHIN * span, 1.5)
    return np.append(np.where(is_shock[:RAMP], KINDS.index("shock"), 0), KINDS.index("slope"))


def size_units(span: float) -> Floats:
    """Of each shape's size. A ramp of one unit rises by the noise in an eighth of the record."""
    return np.append(np.ones(RAMP), 8 / span)


def shapes(position: Floats, span: float) -> Shapes:
    """The shapes of a change on these dates, for a record of `span` steps."""
    gap = np.diff(position, append=position[-1] + 1)
    decay = 0.5 ** (gap[:, None] / np.append(half_lives(span)[:RAMP], np.inf))
    return Shapes(decay, np.outer(gap, np.arange(RAMP + 1) == RAMP), gap)


def noise_grid(gap: Floats, share: Floats, freedom: float) -> NoiseGrid:
    """The noise models on dates so far apart, with these prior probabilities."""
    return NoiseGrid(MEMORY ** gap[:, None], STATIONARY, 1 - GAIN, np.log(share), float(freedom))


class Dates(NamedTuple):
    """The n dates that have data."""

    position: Floats
    span: float
    allowed: Floats
    """(n, shape): 0 where a change is ruled out, and else 1."""

    @property
    def shapes(self) -> Shapes:
        return shapes(self.position, self.span)


@dataclass(frozen=True)
class Priors:
    """What is expected of a series. The defaults hold until `updated` has seen some."""

    changes: Floats
    """(shape, size): how many changes a series has in the whole record."""
    noise: Floats
    """The probability of each noise model."""
    freedom: float
    variance: Floats
    """Of each coefficient, in units of the series' noise. A constant and a line come first."""
    date_weight: Floats
    """The precision that all series' values have on each date."""

    @classmethod
    def default(cls, n: int, q: int) -> Self:
        """For n dates and q regressors."""
        changes = CHANGES / SERIES * np.outer(SHAPE_SHARE, SIZE_SHARE)
        noise = np.where(GAIN == 0, WHITE, 1.0)
        return cls(changes, noise / noise.sum(), 5.0, np.full(q, WIDE), np.ones(n))

    def with_patterns(self, fixed: int, count: int) -> Self:
        """The same for `count` new patterns after the first `fixed` regressors."""
        return replace(self, variance=np.append(self.variance[:fixed], np.full(count, WIDE)))

    def model(self, dates: Dates, X: Floats, most: int) -> Model:
        """The kernels' form, for regressors X (n, q) and at most `most` changes in a series."""
        forms, unit, q = dates.shapes, size_units(dates.span), X.shape[1]
        lifetime = np.nan_to_num(half_lives(dates.span) / np.log(2), nan=np.inf, posinf=np.inf)
        sizes = np.outer(SIZE_MEAN, unit), np.outer(SIZE_SD, unit)
        prior = Prior(self.changes.T.copy() / dates.span, *sizes, lifetime, dates.allowed, _alike())
        grid = noise_grid(forms.gap, self.noise, self.freedom)
        information, volume = occam_factors(grid, forms, X.copy(), 1 / self.variance)
        reach, position, tails = int(np.clip(len(X) // 10, 5, 60)), dates.position, _tails(q)
        return Model(
            forms, grid, prior, self.variance, tails, information, volume, position, reach, most
        )

    def updated(self, found: Search, calm: np.ndarray) -> Self:
        """The priors that suit a search of some series, which was made under these.

        Only the `calm` ones teach the coefficients, since others bend them to fit their changes.
        """
        first = self.default(len(self.date_weight), len(self.variance))
        return replace(
            self,
            changes=_changes(self.changes, found),
            noise=_mixture(found.noise / self.noise, self.noise, first.noise),
            freedom=_freedom(found.score[np.isfinite(found.score)]),
            variance=_variance(self.variance, found, calm),
            date_weight=_date_weight(self.date_weight, found.score, self.freedom),
        )


def _alike() -> Floats:
    """A series may fade one half-life faster or slower than its hint does."""
    shape = np.arange(RAMP + 1)
    is_next = (abs(shape - shape[:, None]) == 1) & (np.maximum(shape, shape[:, None]) < RAMP)
    return 0.25 * is_next + np.diag(1 - 0.25 * is_next.sum(axis=1))


def _tails(q: int) -> Floats:
    """The degrees of freedom of the coefficients' priors. A lone series may well have a trend."""
    return np.where(np.arange(q) == 1, 3.0, 100.0)


def _changes(old: Floats, found: Search) -> Floats:
    """EM for the rates, with each change's likelihood held as the search left it."""
    rest, new, p = 1 - found.counts.sum(axis=(1, 2)), old, len(found.scale)
    for _ in range(EM_STEPS):
        each = found.counts * (new / old)
        each /= (each.sum(axis=(1, 2)) + rest.clip(min=1e-12))[:, None, None]
        by_shape = _others(each.sum(axis=2)) + 3 * SHAPE_SHARE
        by_size = _others(each.sum(axis=1)) + 3 * SIZE_SHARE
        # A few changes say more about the usual shape and the usual size than about each pair.
        shares = _others(each) + 20 * np.outer(by_shape / by_shape.sum(), by_size / by_size.sum())
        new = shares / shares.sum() * (_others(each.sum(axis=(1, 2))) + CHANGES) / (p + SERIES)
    return new


def _others(counts: Floats) -> Floats:
    """The sum of the rows, less a typical member's own part, so that none vouches for itself."""
    total = counts.sum(axis=0)
    return (total - (counts**2).sum(axis=0) / (total + 1e-300)).clip(min=0)


def _mixture(likelihood: Floats, share: Floats, default: Floats) -> Floats:
    """EM for the shares of the noise models, given each series' likelihood (p, model)."""
    for _ in range(30):
        counts = share * (1 / (likelihood @ share) @ likelihood) + NOISE_SERIES * default
        share = counts / counts.sum()
    return share


def _variance(old: Floats, found: Search, calm: np.ndarray) -> Floats:
    """MacKay's update of the coefficients' prior variances, drawn toward WIDE for few series."""
    squares, errors = (
        (x / found.scale[:, None] ** 2)[calm]
        for x in (found.coefficients**2, found.coefficient_variance)
    )
    precision = (_tails(len(old)) + 1) / (_tails(len(old)) * old + squares)
    determined = (1 - errors * precision).clip(min=1e-3).sum(axis=0)
    new = (old * (precision * squares).sum(axis=0) / determined).clip(min=1e-4)
    return np.append(WIDE, (new * (WIDE / new) ** (1 / (1 + len(squares) / 2)))[1:])


def _freedom(scores: Floats) -> float:
    """The likeliest degrees of freedom, each at its best scale."""
    squares, nu = scores[:: 1 + len(scores) // 20_000] ** 2, FREEDOMS[:, None]
    variance = np.ones(nu.shape)
    for _ in range(8):
        variance *= ((nu + 1) * squares / (nu * variance + squares)).mean(axis=1, keepdims=True)
        variance = variance.clip(min=1e-6)
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu * variance) / 2
    density = constant - (nu + 1) / 2 * np.log1p(squares / (nu * variance))
    return float(FREEDOMS[density.mean(axis=1).argmax()])


def _date_weight(weight: Floats, scores: Floats, nu: float) -> Floats:
    """Lower the weight of the dates on which many series are noisy at once."""
    seen = np.isfinite(scores)
    squares = np.where(seen, (nu + 1) * scores**2 / (nu + scores**2), 0.0)
    count = seen.sum(axis=0)
    variance = (squares.sum(axis=0) / count.clip(min=1)).clip(min=0.1) ** ((nu + 3) / nu) / weight
    excess = np.log(variance / np.median(variance[count > 0]))
    # Each date keeps the share of its excess that is more than chance.
    error = 2 * (nu + 3) / nu / count.clip(min=1e-9)
    spread = max(float(np.average(excess**2 - error.clip(max=1e3), weights=count)), 0.0)
    return np.exp(-excess * spread / (spread + error)).clip(1e-3, 4.0)
