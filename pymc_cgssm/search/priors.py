"""The priors of one series, and how a sample of series updates them (empirical Bayes)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import ndimage, sparse, special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import WANDERS, Model, occam_factors
from pymc_cgssm.kernels.series.noise import NoiseGrid
from pymc_cgssm.kernels.series.odds import ChangePrior
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.search.changes import LIKELY, ROOM, SURE, by_date
from pymc_cgssm.search.channels import MOST_CHANNELS
from pymc_cgssm.search.part_steps import PartPrior
from pymc_cgssm.search.shapes import BEND, JUMPS, KINDS, SHAPES, SHOCK, STEP, Dates
from pymc_cgssm.search.sizes import SizeClasses, usual_direction

SHAPE_SHARE = np.concatenate([np.geomspace(0.04, 0.01, STEP), [0.45], np.full(15, 0.02), [0.1]])
SHAPE_SHARE /= SHAPE_SHARE.sum()
CHANGES, SERIES = 2.0, 5.0
"""Before the data are seen, it is as if so many changes had been found in so many series."""
MEMORY, GAIN = np.array(
    [(memory, gain) for memory in (0.4, 0.7, 0.88, 0.96, 0.998) for gain in (0.05, 0.15, 0.4, 0.9)]
    + [(0.0, 0.0), (0.96, 0.02), (0.998, 0.015), (0.998, 0.65)]
    + [(memory, gain) for memory in (0.96, 0.998) for gain in (0.09, 0.26)]
    + [(0.998, 0.52), (0.96, 0.65), (0.88, 0.26), (0.7, 0.65)]
).T
"""The noise models: the AR coefficient, and the AR part's share of a prediction error. Saved fits
name a model by its place."""
STATIONARY = GAIN * (1 - MEMORY**2 * (1 - GAIN)) / (1 - MEMORY**2)
IS_SMOOTH = (GAIN > 0.5) & (MEMORY > 0.5)
"""The models under which a series has more moves than white noise."""
NOISE_SHARE = np.where(GAIN == 0, 9.0, 1.0) / 40
PSEUDOCOUNT = 16.0
"""Each of the shares above counts as so many series or changes that have been seen."""
FREEDOMS = np.array([3.0, 4.0, 5.0, 7.0, 10.0, 15.0, 30.0])
EM_STEPS = 12
SPELL = 31
"""The noise of a date is drawn toward the median of so many dates around it."""
VAGUE = 1e4
"""The prior variance of a coefficient about which nothing is known."""
LINE = 4.0
"""That of the line's rise over the record, with heavy tails. A free line would hide changes."""
REACH = 24
"""A change's probability is that of the dates this near to the likeliest."""


def noise_grid(gap: Floats, share: Floats, freedom: float, date_weight: Floats) -> NoiseGrid:
    """The noise models on dates so far from the next, with these prior probabilities.

    In a spell of dates that have less weight, the wander is rougher too.
    """
    roughness = 1 / ndimage.median_filter(date_weight, SPELL, mode="mirror")
    memory = MEMORY ** gap[:, None]
    return NoiseGrid(memory, STATIONARY, 1 - GAIN, np.log(share), float(freedom), roughness)


def _alike() -> Floats:
    """(shape, shape): a series that shares a change may fade or climb a little faster or slower."""
    shape = np.arange(SHAPES)
    is_kin = (shape < JUMPS) == (shape < JUMPS)[:, None]
    weight = is_kin * (4 - abs(shape - shape[:, None])).clip(min=0) * 1.0
    weight[[STEP, BEND], [STEP, BEND]] *= 4
    return weight / weight.sum(axis=1, keepdims=True)


ALIKE = _alike()


@dataclass(frozen=True)
class SearchPriors:
    """What is expected of a series. The defaults hold until `updated` has seen some."""

    dates: Dates
    given: Mapping[str, Floats]
    """The user's: the rate of some kinds, per step or by date; and "wander", if that is 0."""
    variance: Floats
    """Of each coefficient, in units of the series' noise. A constant and a line come first."""
    changes: Floats
    """(size, shape): how many changes a series has in the whole record."""
    shared: Floats
    """(date, shape): the share of the other series that surely change on each date."""
    noise: Floats
    """The probability of each noise model."""
    date_weight: Floats
    """The precision that all series' values have on each date."""
    direction: Floats
    """(R,): the usual one of a change across the channels, in units of their noise."""
    omitted: int
    """How many more bands a pixel has."""
    freedom: float = 5.0
    parts: Mapping[int, PartPrior] = field(default_factory=dict)
    """Those that were learned, by their place among the parts."""

    @classmethod
    def default(
        cls, dates: Dates, q: int, given: Mapping[str, Floats] | None = None, bands: int = 1
    ) -> Self:
        """For q regressors."""
        n, direction = len(dates.position), np.eye(min(bands, MOST_CHANNELS))[0]
        changes = CHANGES / SERIES * np.outer(SizeClasses.of(direction).share, SHAPE_SHARE)
        rest = np.zeros((n, SHAPES)), NOISE_SHARE, np.ones(n), direction, bands - len(direction)
        return cls(dates, given or {}, _vague(q), changes, *rest)

    @property
    def channels(self) -> int:
        return len(self.direction)

    @property
    def sizes(self) -> SizeClasses:
        return SizeClasses.of(self.direction)

    def of_part(self, number: int, kind: str) -> tuple[PartPrior, Floats]:
        """A part's prior, and the odds (n,) of a change on each date."""
        prior = self.parts.get(number, PartPrior())
        return prior, self.given.get(kind, prior.odds / self.dates.span) * self.dates.shapes.gap[
            :-1
        ]

    @property
    def is_possible(self) -> np.ndarray:
        """(date, kind): False where the user's rate is 0."""
        every = np.ones(len(self.date_weight))
        return np.transpose([every * self.given.get(kind, 1) > 0 for kind in KINDS])

    def with_weather(self, fixed: int, count: int, hazard: Floats) -> Self:
        """The same for `count` new patterns after the `fixed` regressors, and more hazard."""
        variance = np.append(self.variance[:fixed], np.full(count, VAGUE))
        return replace(self, variance=variance, shared=np.maximum(self.shared, hazard))

    def model(self, X: Floats) -> Model:
        """The kernels' form, for regressors X (n, q)."""
        dates, forms, steady = self.dates, self.dates.shapes, self.changes.sum(axis=0)
        hazard = np.maximum(steady / dates.span, self.shared / forms.gap[:-1, None])
        for code, kind in enumerate(KINDS):
            if kind in self.given:
                share = (dates.kinds == code) * steady / steady[dates.kinds == code].sum()
                hazard = np.where(share > 0, np.reshape(self.given[kind], (-1, 1)) * share, hazard)
        lifetime = dates.forms(np.zeros(SHAPES, int), np.arange(SHAPES), steady)[:, -1] / np.log(2)
        sizes, lifetime = self.changes / steady, np.nan_to_num(lifetime, nan=1e300, posinf=1e300)
        log_hazard = np.log(hazard * dates.fits + 1e-305)
        prior = ChangePrior(log_hazard, sizes, *self.sizes[:2], self.omitted, lifetime, ALIKE)
        is_allowed = (MEMORY <= WANDERS) | bool(np.any(self.given.get("wander", 1)))
        grid = noise_grid(
            forms.gap[1:], np.where(is_allowed, self.noise, 1e-300), self.freedom, self.date_weight
        )
        information, volume = occam_factors(grid, forms, X.copy(), 1 / self.variance)
        tails = _tails(X.shape[1])
        expected = max(float(forms.gap[:-1] @ hazard.sum(axis=1)), float(steady.sum()))
        return Model(
            forms,
            grid,
            prior,
            self.variance,
            tails,
            information,
            volume,
            dates.kinds,
            expected,
            REACH,
            ROOM[0],
        )

    def updated(self, found: Found, precision: Floats | float = 1.0) -> Self:
        """The priors that suit a search of some series, which was made under these.

        The series teach the coefficients as far as they are calm, since others bend them to fit
        their changes. `precision` (n,) is what the median series' change of noise gave its values.
        """
        calm, each = np.where(np.isnan(found.score).all(axis=1), 0.0, 1.0), found.changes[:, 0]
        np.minimum.at(calm, found.changes["series"], 1 - 0.9 * found.changes["probability"])
        # Doubtful lasting changes on one date are mostly weather, and would vouch for each other.
        is_shock = self.dates.kinds[each["shape"]] == SHOCK
        is_counted = each["probability"] >= np.where(is_shock, LIKELY, SURE)
        shared = _count_by_date(found, is_counted) * self.channels / len(found.scale)
        shares = (self._steady_share(x)[each["date"]] for x in (self.shared, shared))
        changes, noise = _mixtures(self.changes, self.noise, found, *shares)
        weight = _date_weight(self.date_weight, found.score / np.sqrt(precision), self.freedom)
        return replace(
            self,
            variance=_variance(self.variance, found, calm),
            changes=changes,
            direction=usual_direction(found, self.channels - (self.omitted > 0)),
            shared=shared,
            noise=noise,
            date_weight=weight,
            freedom=_freedom(found.score[np.isfinite(found.score)]),
        )

    def _steady_share(self, shared: Floats) -> Floats:
        """(date, shape): the share of the hazard that is not owed to other series on that date."""
        steady = self.changes.sum(axis=0) / self.dates.span
        return steady / np.maximum(steady, shared / self.dates.shapes.gap[:-1, None])


def _count_by_date(found: Found, is_counted: np.ndarray) -> Floats:
    """(date, shape): how many of some changes there are, less a typical one of them."""
    row, date, value = by_date(found, 1.0 * is_counted)
    n, alike = found.score.shape[1], ALIKE[found.changes["shape"][:, 0]]
    total, squares = (
        sparse.csr_array((value**power, (date, row)), (n, len(alike))) @ alike**power
        for power in (1, 2)
    )
    return (total - squares / (total + 1e-300)).clip(min=0)


def _vague(q: int) -> Floats:
    """The coefficients' prior variances before any series is seen."""
    return np.where(np.arange(q) == 1, LINE, VAGUE)


def _tails(q: int) -> Floats:
    """The degrees of freedom of the coefficients' priors. A lone series may well have a trend."""
    return np.where(np.arange(q) == 1, 3.0, 100.0)


def _mixtures(
    changes: Floats, noise: Floats, found: Found, was_steady: Floats, is_steady: Floats
) -> tuple[Floats, Floats]:
    """EM for the rates of changes and the shares of the noise models, which are rivals.

    Each series' noise goes with its most doubtful change. The likelihoods are held as the search
    left them. The last two (change, shape) are the steady rate's share of each change's hazard, in
    that search and in the next.
    """
    series, probability = found.changes["series"], found.changes["probability"][:, 0]
    p, first = len(found.scale) // series.shape[1], (changes, noise)
    order = np.lexsort([np.abs(probability - 0.5), series[:, 0]])
    doubtful = order[np.unique(series[order, 0], return_index=True)[1]]
    counts, models = found.counts, found.noise.copy()
    hinted = (probability - counts.sum(axis=(1, 2))).clip(min=0)
    for _ in range(EM_STEPS):
        rates, shares = (changes / first[0]).astype(np.float32), noise / first[1]
        by_shape = (changes.sum(axis=0) / first[0].sum(axis=0)).astype(np.float32)
        each = (
            counts
            * rates
            * np.maximum(was_steady, (was_steady < 1) / by_shape)[:, None].astype(np.float32)
        )
        without, given = (gains := found.rivals @ shares).prod(axis=1).T
        none = (1 - probability) * without
        total = none + (each.sum(axis=(1, 2)) + hinted) * given + 1e-300
        sides = np.column_stack([none / total, 1 - none / total])[doubtful, None] / gains[doubtful]
        models[series[doubtful]] = np.einsum("jcs,jcsg->jcg", sides, found.rivals[doubtful])
        noise = shares * (1 / (models @ shares) @ models) + PSEUDOCOUNT * NOISE_SHARE
        noise /= noise.sum()
        each *= (given / total).astype(np.float32)[:, None, None]
        changes = _rates(each, is_steady, p, SizeClasses.of(np.ones(series.shape[1])).share)
    return changes, noise


def _rates(each: Floats, is_steady: Floats, p: int, size_share: Floats) -> Floats:
    """(size, shape): the changes per series, given each one's probability of each class."""
    by_size = _others(each.sum(axis=2)) + PSEUDOCOUNT / 4 * size_share
    by_shape = _others(each.sum(axis=1)) + PSEUDOCOUNT / 4 * SHAPE_SHARE
    # A few changes say more about the usual shape and the usual size than about each pair.
    typical = np.outer(by_size / by_size.sum(), by_shape / by_shape.sum())
    shares = _others(each) + PSEUDOCOUNT * typical
    return (
        shares
        / shares.sum()
        * (_others((each.sum(axis=1) * is_steady).sum(axis=1)) + CHANGES)
        / (p + SERIES)
    )


def _others(counts: Floats) -> Floats:
    """The sum of the rows, less a typical member's own part, so that none vouches for itself."""
    total = counts.sum(axis=0)
    return (total - (counts**2).sum(axis=0) / (total + 1e-30)).clip(min=0)


def _variance(old: Floats, found: Found, calm: Floats) -> Floats:
    """MacKay's update of the coefficients' prior variances, drawn toward `_vague` for few series.

    The line is only weakly determined, so its update is repeated, with the likelihoods held as the
    search left them. It never grows beyond `LINE`.
    """
    nu, default, scale, new = _tails(len(old)), _vague(len(old)), found.scale[:, None], old.copy()
    mean, errors = found.coefficients / scale, found.coefficient_variance / scale**2 + 1e-100
    score, information = mean / errors, (1 / errors - (nu + 1) / (nu * old + mean**2)).clip(min=0)
    for which in slice(None), *[slice(1, 2)] * EM_STEPS:
        precision = (nu + 1) / (nu * new + mean**2)
        errors = 1 / (information + precision)
        mean, determined = score * errors, calm @ (errors * information).clip(min=1e-3)
        new[which] = (new * (calm @ (precision * mean**2)) / determined).clip(1e-4, default)[which]
    return np.append(VAGUE, (new * (default / new) ** (1 / (1 + calm.sum() / 2)))[1:])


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
    error, around = 2 * (nu + 3) / nu / count.clip(min=1e-9), np.zeros(len(count))
    around[count > 0] = ndimage.median_filter(excess[count > 0], SPELL, mode="mirror")
    around = _shrunk(around, np.pi / 2 * error / SPELL, count)
    return np.exp(-around - _shrunk(excess - around, error, count)).clip(1e-3, 30.0)


def _shrunk(x: Floats, error: Floats, count: Ints) -> Floats:
    """The share of each x that is more than an error of this variance would give by chance."""
    spread = max(float(np.average(x**2 - error.clip(max=1e3), weights=count)), 0.0)
    return x * spread / (spread + error)
