"""The factors, taken apart."""

import numpy as np
import xarray as xr

from pymc_cgssm.data.saving import savable
from pymc_cgssm.results.statespace import smoothed
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import tails
from pymc_cgssm.saved.record import InferenceData, Record, is_state_space

COMPONENTS = ("trend", "cycle", "seasonal", "regression", "irregular")


@savable
def components(
    idata: InferenceData, *, interval: float = 0.95, name: str | None = None
) -> xr.Dataset:
    """The parts of each factor, as (time, factor) in the factors' own units.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    interval : float
        The probability inside the central intervals.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    Dataset
        The posterior means `trend`, `cycle`, `seasonal`, `regression` and `irregular`, as far as
        the model has them, and their sum `total`. Each has an interval, as `trend_lower` and
        `trend_upper`. Coefficients that change are there as `coefficient`, (time, factor,
        regressor). A `StateSpace` gives `mean`, `sd`, `lower` and `upper` as (time, state).
    """
    if is_state_space(idata, name):
        return smoothed.components(idata, interval=interval, name=name)
    fit, levels = Fitted(idata, name), tails(interval)
    fit.require_draws()
    present = {*fit.record["state_components"], *(t["component"] for t in fit.record["terms"])}
    moving = [term for term in fit.record["terms"] if "states" in term]
    coords = {"time": fit.time, "factor": fit.factor_labels}
    coords |= {"regressor": [x for term in moving for x in term["labels"]]} if moving else {}
    variables: dict[str, np.ndarray] = {}
    for key in [*(x for x in COMPONENTS if x in present), "total", *["coefficient"] * bool(moving)]:
        if key == "coefficient":
            draws = np.concatenate([_coefficients(fit, term) for term in moving], axis=3)
        else:
            draws = fit.path(None if key == "total" else key)
        lower, upper = np.quantile(draws, levels, axis=0)
        variables |= {key: draws.mean(axis=0), f"{key}_lower": lower, f"{key}_upper": upper}
    return xr.Dataset(
        {key: (tuple(coords)[: values.ndim], values) for key, values in variables.items()},
        coords,
        {"interval": interval},
    )


def _coefficients(fit: Fitted, term: Record) -> np.ndarray:
    """(S, n, k, q): those of the first date, and their changes since."""
    return fit.coefficients(term)[:, None] + fit.state[..., term["states"]] / term["units"]


def inclusion_probability(idata: InferenceData, *, name: str | None = None) -> xr.DataArray:
    """The posterior probability that each coefficient is not 0; at the first date, if it changes.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    DataArray
        (factor, regressor).
    """
    fit = Fitted(idata, name)
    fit.require_draws()
    terms = [t for t in fit.record["terms"] if t["component"] == "regression" and t["included"]]
    if not terms:
        raise ValueError(
            "this fit selects no regressors. Pass `regressors` to cg.fit, or give a Regression "
            "coefficients from SpikeSlab"
        )
    k = len(fit.factor_labels)
    shares = [
        fit.shaped({"variable": term["included"]}, k, len(term["labels"])).mean(axis=0)
        for term in terms
    ]
    coords = {"factor": fit.factor_labels, "regressor": [x for t in terms for x in t["labels"]]}
    return xr.DataArray(np.hstack(shares), coords, tuple(coords), name="inclusion_probability")
