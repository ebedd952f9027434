"""The default model. docs/priors.md gives the reasons for each choice."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.components import (
    Component,
    Cycle,
    Irregular,
    Regression,
    Seasonal,
    Trend,
)
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.observation.own_factors import reduce_table
from pymc_cgssm.observation.reduction import Reduction, reduce_panel
from pymc_cgssm.observation.scales import Scales, standardise
from pymc_cgssm.presets.learned import anchor
from pymc_cgssm.presets.options import Options

FACTOR = ("factor",)


def default_dynamics(
    scales: Scales, span: float, options: Options, has_irregular: bool = True
) -> tuple[Component, dict[str, Any]]:
    """The components with their priors, and the rate of each kind of event.

    span is the length of the record in steps.
    """
    step, k = scales.step, len(scales.step)

    def scale(name: str, typical: Any, sigma: float = 1.0) -> Any:
        return options.variable(name, pm.LogNormal.dist(np.log(typical), sigma), FACTOR)

    def size(name: str, default: Any) -> Any:
        return options.variable(f"{name}_size", default, FACTOR)[:, None]

    def rate(kind: str, one_in: float) -> Any:
        return options.rate(f"{kind}_rate", pm.Beta.dist(1, one_in))

    # What fades within a twentieth of the record is passing; anything slower is for the trend.
    longest = np.exp(-1 / max(span / 20, 1.5))
    damping = options.variable("damping", pm.Uniform.dist(0, longest), FACTOR)
    spike = np.maximum(10 * step, scales.spike / 2)
    dynamics: Component = (
        Trend(
            level_breaks=size("level", np.maximum(3 * step, 1.0)),
            slope_breaks=size("slope", 20 / span),
            init_level_sd=3.0,
            init_slope_sd=40 / span,
            slope_drift=scale("drift", 0.3 / span**1.5, 1.5),
        )
        + Cycle(damping, 0.0, scale("cycle_scale", 0.5 * step), size("shock", 4 * step))
        + Irregular(
            scale("irregular_scale", 0.3 * step) if has_irregular else 0.0,
            pm.math.concatenate([size("outlier", 4 * step), size("spike", spike)], axis=1),
            init_sd=spike,
        )
    )
    rates = {kind: rate(kind, span * k) for kind in ("level", "slope")}
    rates |= {kind: rate(kind, 50) for kind in ("shock", "outlier")}
    if scales.season:
        dynamics += Seasonal(list(scales.season), list(scales.season.values()), scales.spread)
    if scales.season_changes:
        # It starts free, so that a break can come or go without the fixed pattern having to move.
        dynamics += Seasonal(max(scales.season), 1, scales.spread, size("seasonal", 1.0))
        rates["seasonal"] = rate("seasonal", span * k)
    if options.regressors is not None:
        table = options.regressors
        pm.modelcontext(None).add_coord("regressor", [str(label) for label in table.columns])
        sd = table.std().to_numpy()
        if not sd.all():
            raise ValueError(f"the regressor {table.columns[np.argmin(sd)]!r} is constant; drop it")
        coefficients = SpikeSlab("beta", 0.5, 1 / sd, dims=("factor", "regressor"))
        dynamics += Regression(table, coefficients, centre=True)
    return dynamics, rates


def describe(reduction: Reduction, scales: Scales, options: Options) -> str:
    """What was chosen, in a sentence or two."""
    (p, k), n = reduction.loadings.shape, len(reduction.evidence.b)
    season = " and ".join(f"{P:.4g} steps, {H} harmonics" for P, H in scales.season.items())
    changes = ", with breaks" if scales.season_changes else ""
    held = " Each series' noise is held at its estimate." * (options.noise == "fixed")
    own = ", ".join(map(repr, reduction.own))
    own = own and f", then one for each series that steps on its own: {own}"
    return (
        f"{p} series, {n} dates. Factors: {k} ({reduction.description}{own}). "
        f"Season: {season or 'none'}{changes}.{held}"
    )


def default_model(panel: Panel, options: Options) -> None:
    """Add the default model of a panel to the current model."""
    basis, factors = options.basis, options.factors
    if panel.is_table and isinstance(basis, str) and (basis, factors) == ("eof", "auto"):
        reduction = reduce_table(panel)
    else:
        reduction = reduce_panel(panel, basis, factors)
    reduction, anchoring = anchor(reduction, panel, options)
    reduction, scales = standardise(reduction, panel.calendar, options.period)
    loadings, (p, k) = reduction.loadings, reduction.loadings.shape
    pm.modelcontext(None).add_coords({"factor": range(k), "series": panel.layout.labels})
    noise: Any = reduction.noise
    has_irregular = True
    if p <= k:
        # The noise and the irregular are then one thing. The first is kept as a floor, unless
        # there are weights, which act on it alone.
        noise = np.abs(loadings) @ (0.2 * scales.step)
        if panel.weights is not None:
            typical = panel.weights.sum(axis=0) / np.count_nonzero(panel.weights, axis=0)
            noise *= np.sqrt(typical)
            if options.noise == "sampled":
                extra = pm.LogNormal.dist(np.log(1.5 * noise), 1.0)
                extra = options.variable("extra_noise", extra, ("series",))
                noise, has_irregular = pm.math.sqrt(noise**2 + extra**2), False
    elif options.noise == "sampled":
        noise = options.variable("noise", RootInverseGamma.dist(4, 4 * noise**2), ("series",))
    span = panel.calendar.position[-1] + 1
    dynamics, rates = default_dynamics(scales, span, options, has_irregular)
    DynamicFactor(
        "y",
        dynamics,
        loadings=anchoring.loadings(loadings, options) if anchoring else loadings,
        noise=noise,
        break_rate=rates,
        observed=panel,
        offset=reduction.offset,
        weights=panel.weights,
    )
    options.notes.append(describe(reduction, scales, options))
