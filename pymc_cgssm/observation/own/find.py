"""Search a group of series with what was learned: each alone, and then with its neighbours."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.kernels.series.fit import Model
from pymc_cgssm.kernels.series.odds import Hints
from pymc_cgssm.observation.own import neighbours
from pymc_cgssm.observation.own.changes import NEAR, Search, SeriesHints, search_series
from pymc_cgssm.observation.own.neighbours import Neighbours
from pymc_cgssm.observation.own.priors import Dates, Priors


class Group(NamedTuple):
    """p series on the dates that have data."""

    values: Floats  # (p, n): less their mean, and NaN where missing
    weights: Floats  # (p, n): over their mean, and 0 where missing
    places: Ints  # (p,): flat indices in the scene
    neighbours: Neighbours
    mean: Floats
    mean_weight: Floats

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray | None, index: Ints, scene: tuple[int, ...]
    ) -> "Group":
        """That of values (n, p) at these increasing flat indices in a scene."""
        values = np.array(values.T, float, order="C")
        mean, is_seen = np.nanmean(values, axis=1), ~np.isnan(values)
        weights = is_seen * (1.0 if weights is None else weights.T.astype(float))
        weight = weights.sum(axis=1) / is_seen.sum(axis=1)
        near = Neighbours.of(index, scene)
        return cls(values - mean[:, None], weights / weight[:, None], index, near, mean, weight)


@dataclass(frozen=True, eq=False)
class Learned:
    """All that the search of any series needs."""

    dates: Dates
    design: Floats  # (n, q)
    designs: Floats
    """(1, n, q), or in a small data set one for each of the series at `index`."""
    index: Ints
    series: Priors
    windows: Priors | None
    shared: Hints
    """The events of the factors, which are hints to every series."""
    most: int

    @cached_property
    def series_model(self) -> Model:
        return self.series.model(self.dates, self.design, self.most)


class Found(NamedTuple):
    """The search of the series, and that of their windows before these hinted to each other."""

    series: Search
    windows: Search | None


class _Problem(NamedTuple):
    """The first arguments of `search_series`."""

    values: Floats
    weights: Floats
    X: Floats
    model: Model

    def again(self, found: Search, new: SeriesHints, old: SeriesHints, threads: int) -> Search:
        """A search, done anew for the series that get a hint of something they are unsure of."""
        changes, n = found.changes, self.values.shape[1]
        _, first, last = changes.dates().T
        is_settled = np.zeros((len(self.values), n), bool)
        sure = changes[(changes.probability >= neighbours.SURE) & (first == last)]
        for shift in range(-NEAR, NEAR + 1):
            is_settled[sure.series, (sure.date + shift).clip(0, n - 1)] = True
        chosen = np.unique(new.series[~is_settled[new.series, new.hints.dates[:, 0]]])
        values, weights = self.values[chosen], self.weights[chosen]
        X = self.X[chosen] if len(self.X) > 1 else self.X
        hints = SeriesHints.join(new, old).among(chosen)
        return found.amended(chosen, search_series(values, weights, X, self.model, hints, threads))


def find(group: Group, learned: Learned, threads: int = 1, is_rough: bool = False) -> Found:
    """Search all series of a group. If a rough answer will do, neighbours give no hints."""
    X, p, count = learned.designs, len(group.places), len(learned.shared.shape)
    X = X[np.searchsorted(learned.index, group.places)] if len(X) > 1 else X
    weights, each = group.weights * learned.series.date_weight, np.tile(np.arange(count), p)
    shared = SeriesHints(np.arange(p).repeat(count), Hints._make(x[each] for x in learned.shared))
    alone = _Problem(group.values, weights, X, learned.series_model)
    found = search_series(*alone, shared, threads)
    if learned.windows is None:
        return Found(found, None)

    windows, none = group.neighbours.windows, SeriesHints.join()
    means, strength = _window_series(group, found, X, learned)
    model = learned.windows.model(learned.dates, learned.design, learned.most)
    pooled = _Problem(means, strength * learned.windows.date_weight, learned.design[None], model)
    first = search_series(*pooled, none, threads)
    if is_rough:
        return Found(found, first)
    hints = neighbours.from_beside(first.changes, windows @ windows.T, first.scale)
    second = pooled.again(first, hints, none, threads)
    hints = SeriesHints.join(
        neighbours.from_windows(second.changes, windows, found.scale),
        neighbours.from_beside(found.changes, group.neighbours.touching, found.scale),
    )
    return Found(alone.again(found, hints, shared, threads), first)


def _window_series(
    group: Group, found: Search, X: Floats, learned: Learned
) -> tuple[Floats, Floats]:
    """Each window's mean without the pixels' sure changes, and its weight.

    The regression is averaged apart, so that a pixel that is missing does not shift the mean.
    """
    windows, sure = group.neighbours.windows, found.changes.probability >= neighbours.SURE
    left = group.values - found.changes[sure].path(learned.dates.shapes, len(found.scale))
    left -= (X @ found.coefficients[..., None])[..., 0]
    means, strength = neighbours.window_means(windows, left, group.weights, found.scale)
    share = windows * found.scale**-2
    coefficients = share @ found.coefficients / share.sum(axis=1)[:, None]
    return means + coefficients @ learned.design.T, strength
