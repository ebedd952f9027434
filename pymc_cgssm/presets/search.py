"""Set the search up for a user's data and arguments, and learn from a sample."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.regimes import step_rates
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.patterns.season import Period, Season, periods_in_steps
from pymc_cgssm.patterns.ties import stuck_in_table, warn_of_stuck
from pymc_cgssm.presets.noise import is_zero
from pymc_cgssm.presets.options import Options, Prior, check_prior
from pymc_cgssm.search.design import Design
from pymc_cgssm.search.sample import SceneSample
from pymc_cgssm.search.scene import Search, Settings
from pymc_cgssm.search.scores import find_season
from pymc_cgssm.search.shapes import JUMPS
from pymc_cgssm.search.trend import terms

RATES = {
    f"{kind}_rate": kind
    for kind in ("level", "slope", "shock", "variance", "seasonal", "coefficient")
}
BENDS = 4
"""A series that takes so many ramps may be a curve."""
PRIORS = (*RATES, "wander", "drift")
"""Those that the search heeds."""


class Prepared(NamedTuple):
    """What all later steps start from."""

    blocks: Blocks
    """The data, with stuck values missing."""
    search: Search
    season: Season
    notes: tuple[str, ...]


def prepare(
    blocks: Blocks, options: Options, priors: Mapping[str, Prior], threads: int
) -> Prepared:
    """Choose the season, and learn the weather and the priors of the series."""
    calendar, period, notes = blocks.calendar, options.period, tuple[str, ...]()
    if not (isinstance(period, str) and period == "auto"):
        periods_in_steps(period, calendar)  # refuse a bad one before the passes
    given, regressors = _search_priors(priors, calendar), _checked(options.regressors, calendar)
    if (
        isinstance(blocks, Panel)
        and blocks.is_table
        and options.family is None
        and (stuck := stuck_in_table(blocks.values)).any()
    ):
        warn_of_stuck(stuck, blocks.layout.labels, calendar)
        blocks, notes = _without(blocks, stuck), ("Stuck values are treated as missing.",)
    sample = SceneSample.of(blocks)
    season, frequencies = find_season(sample, calendar, period)
    design = Design(calendar.position[-1] + 1, frequencies, regressors.to_numpy(float))
    search = Search.learn(blocks, sample, Settings(design, given, threads))
    if isinstance(blocks, Panel) and blocks.is_table and options.family is None:
        _warn_of_curves(search, blocks)
    return Prepared(blocks, search, season, notes)


def _warn_of_curves(search: Search, panel: Panel) -> None:
    """Name the positive series that take many bends to fit, and whose logarithm is straighter."""
    changes, position = terms(search.found.series), panel.calendar.position
    bends = np.bincount(changes["series"], changes["shape"] >= JUMPS, len(search.group.places))
    names = []
    for j in np.flatnonzero(bends[search.columns] >= BENDS):
        seen = np.isfinite(y := search.sample.values[:, j])
        if y[seen].min() > 0:
            raw, logs = (np.corrcoef(position[seen], x)[0, 1] for x in (y[seen], np.log(y[seen])))
            names += [panel.layout.describe(search.sample.places[j])] * bool(
                1 - logs**2 < (1 - raw**2) / 4
            )
    if names:
        more = f" So do {len(names) - 1} more series." * (len(names) > 1)
        warnings.warn(
            f"The growth of {names[0]} is in proportion to its level, and is fitted as many "
            f"breaks.{more} Fit the logarithms of such series.",
            DataWarning,
            stacklevel=5,
        )


def noise_periods(period: Period, season: Season, calendar: Calendar) -> list[float]:
    """Those that the noise may follow, even if the mean does not."""
    return [] if period is None else sorted({*season, *calendar.natural_periods})


def _without(panel: Panel, is_stuck: np.ndarray) -> Panel:
    values = np.where(is_stuck, np.nan, panel.values)
    weights = np.isfinite(values) * (1 if panel.weights is None else panel.weights)
    values, weights = (np.asfortranarray(x, panel.values.dtype) for x in (values, weights))
    return replace(panel, values=values, weights=weights)


def _checked(regressors: pd.DataFrame | None, calendar: Calendar) -> pd.DataFrame:
    if regressors is None:
        return pd.DataFrame(index=range(len(calendar)))
    if not (sd := regressors.std()).all():
        raise ValueError(f"the regressor {sd.idxmin()!r} is constant; drop it")
    return regressors


def _search_priors(priors: Mapping[str, Prior], calendar: Calendar) -> dict[str, Floats]:
    """The user's rates, with a distribution at its mean; and whether a series may wander."""
    given = {}
    for name in RATES.keys() & priors.keys():
        check_prior(name, rate := priors[name])
        if isinstance(rate, Variable):
            rate = support_point(rate).eval(mode=INTERPRETED).mean()
        k = np.shape(rate)[1] if np.ndim(rate) == 2 else 1
        rates = step_rates(rate, [RATES[name]], calendar, k, True, f"priors[{name!r}]").data
        given[RATES[name]] = rates.mean(axis=(1, 2)).squeeze()
    if is_zero(priors.get("wander", priors.get("drift", 1))):
        given["wander"] = np.zeros(())
    return given
