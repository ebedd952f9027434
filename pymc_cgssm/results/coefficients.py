"""The effect of each regressor on each series."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.layout import Fill, Selection
from pymc_cgssm.results.coefficient_error import Smoother, information_of
from pymc_cgssm.results.predict import by_date
from pymc_cgssm.results.series_fit import FIELDS, SeriesFit
from pymc_cgssm.saved.counts import SavedCounts
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX, Summarise
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.own_draws import OwnDraws
from pymc_cgssm.saved.record import InferenceData, Record, at
from pymc_cgssm.search.priors import VAGUE

KEYS = "mean", "sd", "lower", "upper"


def coefficients(
    idata: InferenceData,
    series: Selection = None,
    *,
    interval: float = 0.95,
    band: Hashable = None,
    name: str | None = None,
) -> xr.Dataset:
    """How much each series changes when a regressor rises by one of its own units.

    A coefficient that changes is given as it is at the last date. For counts the effect is on their
    rate or share, at its average over the dates.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit with regressors.
    series, interval, band, name
        As in `predict`.

    Returns
    -------
    Dataset
        `mean`, `sd`, `lower` and `upper`, along `regressor` and the dimensions of the series.
    """
    fit, levels = Fitted(idata, name), tails(interval)
    own_terms = fit.record.get("own", {}).get("terms", [])
    terms = [term for term in fit.record["terms"] + own_terms if not term["frequencies"]]
    if not terms:
        raise ValueError("this fit has no regressors. Pass `regressors` to cg.fit, or a Regression")
    labels = pd.Index([label for term in terms for label in term["labels"]]).unique()
    if (searched := SeriesFit.of(fit)) is None:
        summarise, fields = _of_draws(fit, terms, labels, levels), [INDEX]
    else:
        summarise, fields = _of_search(searched, fit.user_regressors, levels), list(FIELDS)
    constant: dict[str, Fill] = dict.fromkeys(KEYS, 0.0)
    result = by_date(fit, summarise, labels, series, band, fields, constant)
    for values in result.values():
        values.attrs.pop("units", None)
    return result.rename(time="regressor").assign_attrs(interval=interval)


def _of_search(searched: SeriesFit, regressors: Floats, levels: Floats) -> Summarise:
    """Each series' own coefficients, and what it has of the regressors through the weather."""
    q, last = regressors.shape[1], searched.fixed.shape[1]
    contrast = np.eye(len(searched.design))[last - q : last]
    seen = searched.search.date_weight > 0
    shared = np.linalg.lstsq(searched.fixed[seen], searched.design[last:, seen].T, rcond=None)[0]
    contrast[:, last:] = shared[last - q :]
    # The weather's own error: how well the patterns' regression on the regressors is known.
    smoother = Smoother(searched.weather, 1.0 * ~np.isnan(searched.patterns))
    covariance = np.linalg.inv(information_of(smoother, searched.fixed.T, np.full(last, VAGUE))[0])
    weather = np.einsum("kii->ik", covariance)[last - q :] * searched.weather.scale**2
    unit = regressors.std(axis=0)[:, None]

    def summarise(equation: Equation) -> Summary:
        found = equation.fields["search_coefficients"]
        from_start = np.zeros(len(seen), int)
        changed = searched.search.regime_path(equation.fields[INDEX], np.eye(last), from_start)
        given = searched.smoother(equation), searched.design, searched.prior_variance
        covariance = np.linalg.inv(information_of(*given)[0]) * searched.inflation
        mean = contrast @ found + changed.T[last - q :]
        variance = np.einsum("ri,bij,rj->rb", contrast, covariance, contrast)
        sd = np.sqrt(variance * equation.fields["search_scale"] ** 2 + weather @ found[last:] ** 2)
        values = mean, sd, *(mean + z * sd for z in special.ndtri(levels))
        return {key: x / unit for key, x in zip(KEYS, values, strict=True)}

    return summarise


def _of_draws(fit: Fitted, terms: list[Record], labels: pd.Index, levels: Floats) -> Summarise:
    draws, counts = fit.series.draws, SavedCounts.of(fit)
    shared = np.zeros((len(draws), len(fit.factor_labels), len(labels)))
    is_shared = [any(term is x for x in fit.record["terms"]) for term in terms]
    for term in (term for term, x in zip(terms, is_shared, strict=True) if x):
        moved = fit.state[draws, -1][..., term["states"]] / term["units"] if "states" in term else 0
        shared[..., labels.get_indexer(term["labels"])] += at(fit.coefficients(term), draws) + moved
    path = fit.path()[draws]

    def summarise(equation: Equation) -> Summary:
        effects = equation.loadings @ shared
        places = np.searchsorted(fit.layout.kept, equation.fields[INDEX])
        for term in (term for term, x in zip(terms, is_shared, strict=True) if not x):
            own = OwnDraws(fit).coefficients(term, places).swapaxes(1, 2)
            effects[..., labels.get_indexer(term["labels"])] += at(own, draws)
        for j in range(len(places) if counts else 0):
            assert counts is not None
            rate = counts.family.rate(
                counts.predictor(equation.of_series(np.array([j])), path, draws)
            )
            effects[:, j] *= counts.family.slope(rate).mean(axis=1)
        values = effects.mean(axis=0), effects.std(axis=0), *np.quantile(effects, levels, axis=0)
        return {key: x.T for key, x in zip(KEYS, values, strict=True)}

    return summarise
