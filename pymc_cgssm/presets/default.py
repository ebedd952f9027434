"""The default model. docs/priors.md gives the reasons for each choice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.kernels.jit import Floats
from pymc_cgssm.model.components import Component, Cycle, Irregular, Regression, Seasonal, Trend
from pymc_cgssm.model.dynamic_factor import DynamicFactor
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.presets.learned import anchor
from pymc_cgssm.presets.options import Options
from pymc_cgssm.presets.reduction import Reduction, reduce_panel
from pymc_cgssm.presets.season import Season, choose_season, remove_season

import json, os
X = json.loads(os.environ.get("CGX", "{}"))
FACTOR = ("factor",)


@dataclass(frozen=True)
class Scales:
    """What the scores say about each factor, in units in which it has sd 1 without its season."""

    step: Floats
    """The usual size of the changes from one date to the next."""
    spread: Floats
    """The sd with the season."""
    season: Season


def standardise(reduction: Reduction, calendar: Calendar, period: Any) -> tuple[Reduction, Scales]:
    """Scale the factors to unit sd. EOFs are first turned so that their changes are uncorrelated."""
    season = choose_season(reduction.scores(), calendar, period)
    k = reduction.loadings.shape[1]
    if reduction.description == "EOFs" and k > 1:
        information, axes = np.linalg.eigh(reduction.evidence.A.mean(axis=0))
        reduction = reduction.mixed(axes / np.sqrt(information.clip(min=1e-12 * information[-1])))
        anomalies = remove_season(reduction.scores(), calendar.position, season)
        changes = np.diff(anomalies[np.isfinite(anomalies).all(axis=1)], axis=0)
        if not X.get("rot", 1): changes = anomalies[np.isfinite(anomalies).all(axis=1)]
        length = np.linalg.norm(changes, axis=1, keepdims=True)
        changes *= np.minimum(1, 2 * np.median(length) / (length + 1e-300))
        axes = np.linalg.eigh(changes.T @ changes)[1][:, ::-1]
        reduction = reduction.mixed(axes * np.where(reduction.loadings.sum(0) @ axes < 0, -1, 1))
    scores = reduction.scores()
    anomalies = remove_season(scores, calendar.position, season)
    spread = np.nanstd(scores, axis=0)
    spread = np.where(spread > 0, spread, 1.0)
    sd = np.maximum(np.nanstd(anomalies, axis=0), 1e-3 * spread)
    step = np.array([_usual_change(column) for column in (anomalies / sd).T])
    return reduction.mixed(np.diag(sd)), Scales(step, spread / sd, season)


def _usual_change(y: Floats) -> float:
    """The sd of the changes about their median, by their mean size: flat stretches only lower it."""
    changes = np.diff(y[np.isfinite(y)])
    if len(changes) < 2:
        return 1.0
    return max(np.sqrt(np.pi / 2) * float(np.abs(changes - np.median(changes)).mean()), 1e-3)


def default_dynamics(
    scales: Scales, calendar: Calendar, options: Options, has_noise: bool
) -> tuple[Component, dict[str, Any]]:
    """The components with their priors, and the rate of each kind of event."""
    step, k, n, span = scales.step, len(scales.step), len(calendar), calendar.position[-1] + 1
    each = np.ones(k)

    def scale(name: str, typical: Any, sigma: float = 1.0) -> Any:
        return options.variable(name, pm.LogNormal.dist(np.log(typical * each), sigma), FACTOR)

    def sizes(name: str, *values: Any) -> Any:
        return np.column_stack([value * each for value in values])

    longest = np.exp(-1 / max(span / X.get("tau", 20), 1.5)) * each
    damping = pm.Deterministic("damping", longest * options.variable("memory", pm.Beta.dist(2, 2), FACTOR), dims=FACTOR)
    drift = scale("drift", X.get("drift", 0.3) / span**1.5, X.get("dsig", 1.5)) if X.get("drift", 0.3) else None
    walk = scale("walk", X["walk"] * step, X.get("wsig", 1.5)) if X.get("walk") else None
    dynamics: Component = Trend(
        level_breaks=sizes("level", np.maximum(X.get("l1", 3) * step, X.get("l2", 1.0))),
        slope_breaks=sizes("slope", X.get("s1", 10) / span),
        init_level_sd=3.0,
        init_slope_sd=3.0 / span * each,
        slope_drift=drift,
        level_drift=walk,
    )
    dynamics += Cycle(damping, 0.0, scale("cycle_scale", 0.5 * step), sizes("shock", X.get("sh", 4) * step))
    irregular = scale("irregular_scale", 0.3 * step) if has_noise else 0.0
    dynamics += Irregular(irregular, sizes("outlier", 3 * step, 10 * step), init_sd=3 * step)
    if scales.season:
        dynamics += Seasonal(list(scales.season), list(scales.season.values()), scales.spread)
    if options.regressors is not None:
        table = options.regressors
        pm.modelcontext(None).add_coord("regressor", [str(label) for label in table.columns])
        sd = table.std().to_numpy()
        if not sd.all():
            raise ValueError(f"the regressor {table.columns[np.argmin(sd)]!r} is constant; drop it")
        coefficients = SpikeSlab("beta", 0.5, 1 / sd, dims=("factor", "regressor"))
        dynamics += Regression((table - table.mean()).to_numpy(), coefficients)

    def rate(kind: str, one_in: float) -> Any:
        return options.variable(f"{kind}_rate", pm.Beta.dist(1, np.array([one_in])), ("one",))[0]

    pm.modelcontext(None).add_coord("one", [0])
    rates = {
        "level": rate("level", X.get("lr", 1) * span * k),
        "slope": rate("slope", X.get("sr", 1) * span * k),
        "shock": rate("shock", 50),
        "outlier": rate("outlier", 50),
    }
    return dynamics, rates


def default_model(panel: Panel, options: Options) -> None:
    """Add the default model of a panel to the current model."""
    reduction = reduce_panel(panel, options.basis, options.factors)
    reduction, anchoring = anchor(reduction, panel, options)
    reduction, scales = standardise(reduction, panel.calendar, options.period)
    p, k = reduction.loadings.shape
    pm.modelcontext(None).add_coords({"factor": range(k), "series": panel.layout.labels})
    noise: Any = reduction.noise
    if p <= k:
        noise = np.abs(reduction.loadings) @ (X.get("floor", 0.2) * scales.step)
    elif options.noise == "sampled":
        noise = options.variable("noise", RootInverseGamma.dist(4, 4 * noise**2), ("series",))
    dynamics, rates = default_dynamics(scales, panel.calendar, options, True)
    DynamicFactor(
        "y",
        dynamics,
        loadings=anchoring.loadings(reduction.loadings, options) if anchoring else reduction.loadings,
        noise=noise,
        break_rate=rates,
        observed=panel,
        offset=reduction.offset,
        weights=panel.weights,
    )
    season = ", ".join(f"{P:.4g} steps ({H} harmonics)" for P, H in scales.season.items())
    options.notes.append(
        f"{p} series, {len(panel.calendar)} dates. Factors: {k} ({reduction.description}). "
        f"Season: {season or 'none'}."
    )
