"""The default model of a few series of counts, each a factor. docs/counts.md describes it."""

import numpy as np
import pymc as pm
from pymc.pytensorf import floatX
from pytensor.graph import Variable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.families import Family, as_counts
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.components import (
    Component,
    Cycle,
    Irregular,
    Regression,
    Seasonal,
    Trend,
)
from pymc_cgssm.model.factor.counts import alpha_prior
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.model.priors import SpikeSlab
from pymc_cgssm.patterns.season import Season, choose_season, describe_season
from pymc_cgssm.presets.options import FACTOR, Options, Priors
from pymc_cgssm.search.shapes import passing_time


def _offset_and_unit(panel: Panel, family: Family) -> tuple[Floats, Floats]:
    """Each series' link of its mean rate, and the sd that its data show on that scale.

    Sparse counts would show more than any change, so the rates themselves count up to 1 only.
    """
    exposure = np.isfinite(panel.values) * (1.0 if panel.weights is None else panel.weights)
    rates = np.nan_to_num(panel.values)
    mean = np.average(rates, 0, exposure)
    spread = np.sqrt(np.average((rates - mean) ** 2, 0, exposure)) / family.slope(mean)
    eta = family.estimate(as_counts(rates, exposure), exposure)
    squares = (eta - np.average(eta, 0, exposure)) ** 2
    wide = np.sqrt(np.average(squares, 0, exposure))
    return family.link(mean), np.minimum(spread, np.maximum(wide, 1.0))


def counts_model(panel: Panel, season: Season, options: Options, priors: Priors) -> str:
    """Add the model to the current one, and describe it."""
    assert panel.family is not None
    model, (n, p), calendar = pm.modelcontext(None), panel.values.shape, panel.calendar
    model.add_coords({"factor": range(p), "series": panel.layout.labels})
    offset, unit = _offset_and_unit(panel, Family(panel.family))
    span = calendar.position[-1] + 1

    def size(name: str, default: float) -> Variable:
        return priors.variable(f"{name}_size", default, FACTOR)[:, None]

    longest = min(np.exp(-1 / max(span / 20, 1.5)), 0.5 ** (1 / passing_time(calendar)))
    damping = priors.variable("damping", pm.Uniform.dist(*floatX([0, longest])), FACTOR)
    # A step is about as large as the scatter of small counts, and a steep line would mimic it.
    trend = Trend(
        level_breaks=pm.math.concatenate([size("level", 1.0), size("large_level", 4.0)], axis=1),
        slope_breaks=size("slope", 20 / span),
        init_level_sd=3.0,
        init_slope_sd=priors.variable("trend", pm.LogNormal.dist(np.log(0.3), 2.0), FACTOR) / span,
        level_drift=priors.variable("wander", pm.Gamma.dist(0.5, 5 * span**0.5), FACTOR),
    )
    # Runs of zeros say little, so with heavy tails the cycle or the wander would hide outbreaks.
    cycle_scale = priors.variable("cycle_scale", pm.Gamma.dist(2, 20), FACTOR)
    cycle = Cycle(damping, 0.0, cycle_scale, size("shock", 3.0))
    dynamics: Component = trend + cycle + Irregular(0.0, size("outlier", 2.5))
    beliefs = {"level": span * p / 2, "slope": 5 * span * p, "shock": span, "outlier": span}
    rates = {
        kind: priors.rate(f"{kind}_rate", pm.Beta.dist(1, quiet)) for kind, quiet in beliefs.items()
    }
    if season:
        # One outbreak would pass for a season in a series that is lent that of the others.
        roots = np.sqrt(panel.values).T[..., None]
        has_season = [p == 1 or bool(choose_season(y, calendar, options.period)) for y in roots]
        sd = np.where(has_season, 1.0, 0.1)
        dynamics += Seasonal(list(season), list(season.values()), sd)
    if (table := options.regressors) is not None:
        model.add_coord("regressor", [str(label) for label in table.columns])
        beta = SpikeSlab("beta", 0.5, 1 / table.std().to_numpy(), dims=("factor", "regressor"))
        dynamics += Regression(table, beta, centre=True)
    alpha = None
    if panel.family == "negative_binomial":
        alpha = priors.variable("alpha", alpha_prior(p), ("series",))
    DynamicFactor(
        "y",
        dynamics,
        loadings=np.diag(unit),
        break_rate=rates,
        observed=panel,
        offset=offset,
        family=panel.family,
        alpha=alpha,
    )
    return (
        f"{p} series of {panel.family.replace('_', ' ')} counts, {n} dates. Factors: {p} (one for "
        f"each series). Season: {describe_season(season)}."
    )
