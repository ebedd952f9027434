"""The default model. docs/priors.md gives the reasons for each choice."""

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from pymc_cgssm.data.blocks import Blocks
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
from pymc_cgssm.model.factor.reduced import ReducedFactor
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.observation.estimate import Estimate
from pymc_cgssm.observation.reduction import Reduction
from pymc_cgssm.observation.scales import Scales
from pymc_cgssm.presets.options import FACTOR, Options, Prior, Priors


def default_dynamics(
    scales: Scales, span: float, options: Options, priors: Priors, has_irregular: bool = True
) -> tuple[Component, dict[str, Prior]]:
    """The components with their priors, and the rate of each kind of event.

    span is the length of the record in steps.
    """
    step, k = scales.step, len(scales.step)

    def scale(name: str, typical: ArrayLike, sigma: float = 1.0) -> Variable:
        return priors.variable(name, pm.LogNormal.dist(np.log(typical), sigma), FACTOR)

    def size(name: str, default: ArrayLike) -> Variable:
        return priors.variable(f"{name}_size", default, FACTOR)[:, None]

    def rate(kind: str, one_in: float) -> Prior:
        return priors.rate(f"{kind}_rate", pm.Beta.dist(1, one_in))

    # What fades within a twentieth of the record is passing; anything slower is for the trend.
    longest = np.exp(-1 / max(span / 20, 1.5))
    damping = priors.variable("damping", pm.Uniform.dist(0, longest), FACTOR)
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
    p, (n, k) = reduction.counts.series, reduction.evidence.b.shape
    season = " and ".join(f"{P:.4g} steps, {H} harmonics" for P, H in scales.season.items())
    changes = ", with breaks" if scales.season_changes else ""
    held = " Each series' noise is held at its estimate." * (not options.samples_noise)
    return (
        f"{p} series, {n} dates. Factors: {k} ({reduction.description}). "
        f"Season: {season or 'none'}{changes}.{held}"
    )


def default_model(blocks: Blocks, estimate: Estimate, options: Options, priors: Priors) -> str:
    """Add the default model to the current one, and describe it.

    A panel is observed series by series. Of other blocks the model sees the reduced data alone.
    """
    reduction, scales, model = estimate.reduction, estimate.scales, pm.modelcontext(None)
    assert scales is not None
    model.add_coord("factor", range(len(scales.step)))
    span = blocks.calendar.position[-1] + 1
    if isinstance(blocks, Panel):
        model.add_coord("series", blocks.layout.labels)
        noise, has_irregular = _noise(blocks, reduction, scales, options, priors)
        dynamics, rates = default_dynamics(scales, span, options, priors, has_irregular)
        DynamicFactor(
            "y",
            dynamics,
            loadings=priors.loadings(estimate),
            noise=noise,
            break_rate=rates,
            observed=blocks,
            offset=reduction.offset,
            weights=blocks.weights,
        )
    else:
        dynamics, rates = default_dynamics(scales, span, options, priors)
        ReducedFactor(
            "y",
            dynamics,
            evidence=reduction.evidence,
            constant=float(reduction.constant),
            calendar=blocks.calendar,
            break_rate=rates,
            series=reduction.record(),
        )
    return describe(reduction, scales, options)


def _noise(
    panel: Panel, reduction: Reduction, scales: Scales, options: Options, priors: Priors
) -> tuple[Prior, bool]:
    """Each series' noise, and whether the factors have an irregular besides."""
    if reduction.counts.series > len(scales.step):
        if not options.samples_noise:
            return reduction.noise, True
        prior = RootInverseGamma.dist(4, 4 * reduction.noise**2)
        return priors.variable("noise", prior, ("series",)), True
    # The noise and the irregular are then one thing. The first is kept as a floor, unless there
    # are weights, which act on it alone.
    noise = np.abs(reduction.loadings) @ (0.2 * scales.step)
    if panel.weights is not None:
        noise *= np.sqrt(panel.weights.sum(axis=0) / np.count_nonzero(panel.weights, axis=0))
        if options.samples_noise:
            prior = pm.LogNormal.dist(np.log(1.5 * noise), 1.0)
            extra = priors.variable("extra_noise", prior, ("series",))
            return pm.math.sqrt(noise**2 + extra**2), False
    return noise, True
