"""Whether counts scatter more than a Poisson or a binomial allows."""

import numpy as np
from scipy import stats

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.families import Family
from pymc_cgssm.kernels.factor.system import SCALE
from pymc_cgssm.results.series_fit import FIELDS, SeriesFit
from pymc_cgssm.saved.counts import SavedCounts
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted

LEAST_RATIO, CHANCE = 1.5, 1e-3
"""The scatter must be so many times that of the family, and so unlikely under it."""
CAP = 9.0
"""A squared error counts up to this much, so that a few events are not taken for scatter."""
MOST_SERIES = 256
"""So many series are judged."""


def dispersion_problems(fit: Fitted) -> list[str]:
    """A warning of overdispersion, if there is any."""
    if fit.family not in ("poisson", "binomial") or fit.name not in fit.group("observed_data"):
        return []
    if (found := _expected(fit)) is None or (fit.family == "binomial" and not fit.is_linked):
        return []
    (places, expected), family = found, Family(fit.family)
    rates = fit.group("observed_data")[fit.name].values[:, places]
    exposure = np.ones(rates.shape)
    if fit.record["weights"]:
        exposure = fit.shaped(fit.record["weights"], len(rates), len(fit.layout.kept))[0][:, places]
    squares = _squared_errors(family, rates, exposure, expected)
    pairs = np.isfinite(squares).sum(axis=0).clip(min=1)
    ratio = np.nansum(squares.clip(max=CAP), axis=0) / pairs
    # Neighbouring pairs share a value, which leaves them two thirds of their degrees of freedom.
    chance = stats.chi2.sf(ratio * pairs / 1.5, pairs / 1.5) * len(places)
    if not (is_over := (ratio > LEAST_RATIO) & (chance < CHANCE)).any():
        return []
    worst, others = np.argmax(ratio * is_over), is_over.sum() - 1
    who = f" of {fit.layout.describe(fit.layout.kept[places[worst]])}" * (len(places) > 1)
    cure = 'Use family="negative_binomial".'
    if fit.family == "binomial":
        cure = "Fit the shares with the trials as `weights`, or give the model an Irregular."
    harm = ", so chance may be taken for events" * fit.is_linked
    return [
        f"The counts{who} are overdispersed: their variance is {ratio[worst]:.1f} times that of "
        f"a {fit.family.replace('poisson', 'Poisson')} or more{harm}. "
        + f"So are those of {others} more series. " * bool(others)
        + cure
    ]


def _expected(fit: Fitted) -> tuple[np.ndarray, Floats] | None:
    """Some series' places, and their rates (n, b) without a cycle, which could hide the scatter."""
    places = np.unique(np.linspace(0, len(fit.layout.kept) - 1, MOST_SERIES).astype(int))
    if (counts := SavedCounts.of(fit)) is not None:
        draws = fit.series.draws[:: 1 + len(fit.series.draws) // 40]
        equation = fit.series.read([INDEX]).of_draws(draws).of_series(places)
        eta = counts.predictor(equation, (fit.path() - fit.path("cycle"))[draws], draws)
        if fit.table[..., _irregular_scales(fit)].any():  # the model has scatter of its own
            return None
        return places, counts.family.rate(np.median(eta, axis=0))
    if (searched := SeriesFit.of(fit)) is None:
        return None
    rates = searched.mean(fit.series.read(FIELDS).of_series(places)).T
    return places, np.maximum(rates, np.abs(rates).mean(axis=0) / 4)


def _irregular_scales(fit: Fitted) -> np.ndarray:
    return fit.structure.states[np.array(fit.record["state_components"]) == "irregular", SCALE]


def _squared_errors(family: Family, rates: Floats, exposure: Floats, expected: Floats) -> Floats:
    """For each pair of dates, that of one count given the pair's total. Its mean is about 1."""
    counts, mean = rates * exposure, expected * exposure
    total, both = counts[1:] + counts[:-1], exposure[1:] + exposure[:-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = mean[1:] / (mean[1:] + mean[:-1])
        variance = total * share * (1 - share)
        if family.name == "binomial":
            variance *= (both - total) / (both - 1)
        return np.where(variance > 0, (counts[1:] - total * share) ** 2 / variance, np.nan)
