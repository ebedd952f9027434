"""The search from end to end: learn from a sample, and then search every series."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import CHANGES, SCENE, SEARCH, SEARCH_RECORD
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.search import passes
from pymc_cgssm.search.changes import NEAR, SURE
from pymc_cgssm.search.design import Design
from pymc_cgssm.search.disturbances import disturbances
from pymc_cgssm.search.group import Searched, SearchModel, fit_bands
from pymc_cgssm.search.learn import Alone, learn
from pymc_cgssm.search.neighbours import HALO
from pymc_cgssm.search.outlook import find_clouds, find_swing
from pymc_cgssm.search.pixels import Group
from pymc_cgssm.search.priors import IS_SMOOTH
from pymc_cgssm.search.sample import SceneSample
from pymc_cgssm.search.scores import Scores
from pymc_cgssm.search.shapes import LEVEL, Dates, passing_time
from pymc_cgssm.search.table import ALL_KINDS, as_dataset
from pymc_cgssm.search.trend import terms

NAMED = 5
"""So many of the series that are fitted badly are kept by name."""


class Settings(NamedTuple):
    """What is given to the search."""

    design: Design
    priors: Mapping[str, Floats] = {}
    """As `SearchPriors.given`, but rates by date run over the whole calendar."""
    threads: int = 1


@dataclass(frozen=True, eq=False)
class Search:
    """What was learned from a sample, and the search of that sample."""

    sample: SceneSample
    calendar: Calendar
    settings: Settings
    learned: SearchModel
    done: passes.Done

    @classmethod
    def learn(cls, blocks: Blocks, sample: SceneSample, settings: Settings) -> "Search":
        calendar, observed, (design, priors, threads) = blocks.calendar, sample.observed, settings
        weights = None if sample.weights is None else sample.weights[observed]
        group = Group.of(
            sample.values[observed], weights, sample.places, axes := blocks.layout.axes
        )
        dates = Dates(calendar.position[observed], passing_time(calendar))
        given = {key: x[observed] if np.ndim(x) else x for key, x in priors.items()}
        alone = Alone(dates, design.at(calendar.position)[observed], given, threads, axes.bands)
        regressors = design.noise_waves(dates.position), design.parts(dates.position)
        learned, channels, found = learn(group, alone, *regressors, axes)
        done = passes.Done(group, fit_bands(group, found, learned, threads), channels, found)
        return cls(sample, calendar, settings, learned, done)

    @property
    def group(self) -> Group:
        """The sample's bands."""
        return self.done.bands

    @property
    def found(self) -> Searched:
        return self.done.fitted

    @property
    def date_weight(self) -> Floats:
        """(n,): the precision that all series have on each date; 0 on empty ones."""
        return self._on_calendar(self.learned.series.date_weight, 0.0)

    @property
    def spread(self) -> float:
        """The root mean square of the series' sd."""
        return float(np.sqrt(np.mean(self.group.sd[self.group.places >= 0] ** 2)))

    @property
    def columns(self) -> Ints:
        """For each series of the sample, its row in the group."""
        return np.argsort(self.group.places)[-len(self.sample.places) :]

    def local_changes(self) -> Floats:
        """(n, p): what the sure changes that few series share add to the sample.

        Few are under the root of their number, or two.
        """
        (series, n), p = self.group.values.shape, len(self.group.pixels)
        changes = terms(self.found.series)
        count = np.bincount(changes["fit_date"], changes["probability"], n) / self.group.width
        together = np.convolve(count, np.ones(2 * NEAR + 1))[NEAR:][changes["fit_date"]]
        is_local = (together < max(np.sqrt(p), 2.5)) & (changes["probability"] >= SURE)
        paths = self.learned.series.dates.path(changes[is_local], series)
        regimes = self.found.regimes.likely
        if len(regimes.pixel) < max(np.sqrt(p), 2.5):
            paths += regimes.path(self.learned.fixed, series)
        return self._on_calendar(paths[self.columns].T, 0.0)

    @property
    def is_smooth(self) -> bool:
        """Whether most of what the weather leaves of the series is moves, and not white noise."""
        return bool(self.found.series.noise[self.columns][:, IS_SMOOTH].sum(axis=1).mean() > 0.5)

    def everywhere(self, blocks: Blocks) -> dict[str, xr.Dataset]:
        """Search all series. Returns the groups that a fit keeps of that (docs/format.md)."""
        learned, is_whole = self.learned, len(self.sample.places) == self.sample.counts.series
        done = self.done if is_whole and isinstance(blocks, Panel) else None
        threads = self.settings.threads if isinstance(blocks, Panel) else 1
        work = partial(
            passes.search_block,
            learned=learned,
            axes=blocks.layout.axes,
            observed=self.sample.observed,
            threads=threads,
            done=done,
        )
        (tables, misfits), fields = blocks.map(
            "Searching each series", work, passes.field_shapes(learned), HALO
        )
        patterns = self._on_calendar(learned.weather.patterns, np.nan)
        arrays = {
            "patterns": (("search_date", "pattern"), patterns),
            "date_weight": ("search_date", self.date_weight),
        }
        changes = as_dataset(tables, ALL_KINDS)
        record = self._record(
            patterns, changes, blocks.layout.axes, np.sort(np.concatenate(misfits))
        )
        shared = xr.Dataset(arrays, attrs={SEARCH_RECORD: json.dumps(record)})
        return {CHANGES: changes, SEARCH: shared, SCENE: fields}

    def describe(self) -> str:
        k = self.learned.weather.patterns.shape[1]
        return (
            f"Each series was searched given {k} weather pattern{'s' * (k != 1)}, with priors "
            f"learned from {len(self.sample.places)} series."
        )

    def _on_calendar(self, values: Floats, fill: float) -> Floats:
        whole = np.full((len(self.calendar), *values.shape[1:]), fill)
        whole[self.sample.observed] = values
        return whole

    def _watch(self) -> dict[str, object]:
        """What a monitor needs besides."""
        priors, channels = self.learned.series, self.learned.channels
        clouds = find_clouds(self.done.searched, priors.channels, self.learned)
        return {
            "direction": priors.direction.tolist(),
            "sizes": priors.changes.sum(axis=1).tolist(),
            "correlation": channels.correlation.tolist() if channels else [[1.0]],
            "swing": find_swing(self.done.searched, priors.channels),
            "values": clouds.values,
            "clouds": clouds.moments.tolist(),
        }

    def _record(
        self, patterns: Floats, changes: xr.Dataset, axes: Axes, misfits: Ints
    ) -> dict[str, object]:
        """What was learned, as far as results need it."""
        priors, design, dates = self.learned.series, self.settings.design, self.learned.series.dates
        lasting = priors.changes[:-2, dates.kinds == LEVEL].sum(axis=1)
        squares = (priors.sizes.mean**2 + priors.sizes.sd**2).mean(axis=1)
        weather = Scores.search(patterns, self.calendar).found if patterns.size else None
        listed = float(changes["probability"].sel(kind="level").sum()) / self.sample.counts.series
        return {
            "span": design.span,
            "frequencies": design.frequencies,
            "freedom": priors.freedom,
            "lasting_rate": max(float(lasting.sum()), listed) / dates.span,
            "lasting_square": float(np.average(squares[:-2], weights=lasting)),
            "pattern_model": weather.noise.argmax(axis=1).tolist() if weather else [],
            "pattern_scale": weather.scale.tolist() if weather else [],
            "disturbances": disturbances(
                changes, axes, self.sample.counts.series, self.calendar.position, dates.passing
            ),
            "watch": self._watch(),
            "misfit_count": len(misfits),
            "misfits": misfits[:NAMED].tolist(),
        }
