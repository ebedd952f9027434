"""Search a few series that stand for many, such as the scores of the leading EOFs."""

from typing import NamedTuple

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.series.summary import Found
from pymc_cgssm.patterns.rank import FEW_SERIES, Eofs
from pymc_cgssm.patterns.season import Period, Season, choose_season, clear_waves, remove_season
from pymc_cgssm.patterns.weather import Weather
from pymc_cgssm.search.changes import ROOM
from pymc_cgssm.search.design import Design
from pymc_cgssm.search.errors import Wander
from pymc_cgssm.search.group import SearchModel, search_group
from pymc_cgssm.search.learn import Alone
from pymc_cgssm.search.pixels import Group
from pymc_cgssm.search.priors import SearchPriors
from pymc_cgssm.search.sample import SceneSample
from pymc_cgssm.search.shapes import Dates, passing_time
from pymc_cgssm.search.trend import terms


class Scores(NamedTuple):
    """The search of k series without a season, each alone."""

    found: Found
    dates: Dates
    observed: Ints

    @classmethod
    def search(cls, anomalies: Floats, calendar: Calendar) -> "Scores":
        """That of anomalies (n, k), which are NaN where missing."""
        is_seen = np.isfinite(anomalies)
        is_seen |= is_seen.sum(axis=0) < 2  # an empty one is searched as a constant
        observed = np.flatnonzero(is_seen.any(axis=1))
        dates = Dates(calendar.position[observed], passing_time(calendar))
        line = Design(dates.span, [], np.empty((len(observed), 0))).at(dates.position)
        values, weights = np.nan_to_num(anomalies[observed].T), 1.0 * is_seen[observed].T
        values -= np.average(values, axis=1, weights=weights, keepdims=True)
        return cls(Alone(dates, line).search(values, weights, ROOM[:2]), dates, observed)

    @property
    def errors(self) -> Floats:
        """(k, observed dates): the one-step errors, each over its scale."""
        found = self.found
        wander = Wander(
            self.dates.position, SearchPriors.freedom, found.noise.argmax(axis=1), found.scale
        )
        return wander.errors(found.residual, 1.0 * np.isfinite(found.residual))


def changing_parts(scores: Floats, calendar: Calendar, design: Design) -> tuple[set[str], Floats]:
    """Which of "seasonal" and "coefficient" likely change in scores (n, k), and what that adds."""
    path, columns = np.zeros(scores.shape), np.flatnonzero(np.isfinite(scores).sum(axis=0) > 1)
    scores = scores[:, columns]
    observed, k = np.flatnonzero(np.isfinite(scores).any(axis=1)), scores.shape[1]
    if not k or not (parts := design.parts(position := calendar.position[observed])):
        return set(), path
    group = Group.of(scores[observed], None, np.arange(k), Axes((k,)))
    alone = Alone(Dates(position, passing_time(calendar)), design.at(calendar.position)[observed])
    none = Weather.none(k, len(observed)), group.pixels, alone.priors, alone.priors
    learned = SearchModel(alone.fixed, design.noise_waves(position), parts, *none)
    regimes = search_group(group, learned, room=ROOM[:1]).regimes.likely
    path[np.ix_(observed, columns)] = regimes.path(alone.fixed, k).T
    return {parts[i].kind for i in regimes.part}, path


def find_season(
    sample: SceneSample, calendar: Calendar, period: Period
) -> tuple[Season, list[float]]:
    """The season, and the frequencies of its clear waves.

    Steps lend power to all low frequencies, so it is chosen again once they are taken out.
    """
    values, weights, position = sample.values, sample.weights, calendar.position
    scores = values.copy()
    if values.shape[1] > FEW_SERIES:
        eofs = Eofs.of(values, weights, "auto")
        scores = np.where(eofs.patterns.any(axis=1, keepdims=True), eofs.scores, np.nan)
    if season := choose_season(scores, calendar, period):
        found, dates, observed = Scores.search(remove_season(scores, position, season), calendar)
        if len(changes := terms(found)):
            scores[observed] -= dates.path(changes, scores.shape[1]).T
            season = choose_season(scores, calendar, period)
    return season, clear_waves(scores, position, season)
