"""The default model. docs/priors.md gives the reasons for each choice."""

from collections.abc import Container

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.pytensorf import floatX
from pytensor.graph import Variable

from pymc_cgssm._format import OF_PATTERN
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.components import (
    Component,
    Cycle,
    Irregular,
    LevelFollows,
    Regression,
    Seasonal,
    Trend,
)
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.model.factor.reduced import ReducedFactor
from pymc_cgssm.model.priors import SpikeSlab
from pymc_cgssm.patterns.reduction import Reduction
from pymc_cgssm.patterns.season import describe_season, lowest_harmonics
from pymc_cgssm.presets.estimate import Estimate
from pymc_cgssm.presets.noise import Noise, default_noise, is_zero
from pymc_cgssm.presets.options import FACTOR, Options, Prior, Priors
from pymc_cgssm.presets.scales import Scales
from pymc_cgssm.search.shapes import passing_time

MOVING_WAVES = 6
"""The most that a break of the season moves. With more, the interleaved step could not run."""


def _changing(scales: Scales, priors: Priors) -> set[str]:
    """The kinds of change in a pattern that the search saw, or that the user gave a rate."""
    asked = {kind for kind in OF_PATTERN if f"{kind}_rate" in priors.given}
    for kind in asked - scales.changing:
        if is_zero(priors.given[f"{kind}_rate"]):
            priors.rate(f"{kind}_rate", None)  # it is heeded, and needs no states
            asked.remove(kind)
    return scales.changing | asked


def default_dynamics(
    scales: Scales, calendar: Calendar, options: Options, priors: Priors, noise: Noise
) -> tuple[Component, dict[str, Prior]]:
    """The components with their priors, and the rate of each kind of event."""
    step, k = scales.step, len(scales.step)
    span, passing = calendar.position[-1] + 1, passing_time(calendar)

    def scale(name: str, typical: ArrayLike, sigma: float = 1.0) -> Variable:
        prior = pm.LogNormal.dist(np.log(typical), sigma)
        return noise.at_start(priors.variable(name, prior, FACTOR))

    def size(name: str, default: ArrayLike) -> Variable:
        return priors.variable(f"{name}_size", default, FACTOR)[:, None]

    def passing_rate(name: str) -> Prior:
        rate = priors.rate(name, pm.Beta.dist(1, 50))
        if name in priors.given or not scales.floor.any():
            return rate
        # Were such events common, they would take the place of a discrete series' rarer values.
        return rate * np.where(scales.floor > 0, 1 / span, 1)[None]

    # With `drift` at 0 the user has asked for straight lines.
    wanders = scales.wanders and not is_zero(priors.given.get("drift", 1))
    typical = pm.LogNormal.dist(np.log(0.1 / span**0.5), 2.0) if wanders else 0.0
    wander = noise.at_start(priors.variable("wander", typical, FACTOR))
    # A short record cannot tell the slowest shocks from changes in the trend.
    longest = min(np.exp(-1 / max(span / 20, 1.5)), 0.5 ** (1 / passing))
    damping = priors.variable("damping", pm.Uniform.dist(*floatX([0, longest])), FACTOR)
    spike = np.maximum(10 * step, scales.spike / 2)
    # In a series that is mostly scatter, a step is about as large as that, and a line would mimic
    # it. So the series may also have no trend at all: the prior is heaped at both ends.
    is_scatter, slope = noise.are_series & ((step > 1) | (scales.floor > 0)), 40 / span
    level_size = size("level", np.maximum(np.where(is_scatter, 1.5, 3) * step, 1.0))
    drift = scale("drift", 0.3 / span**1.5, 1.5)
    if is_scatter.any() or "trend" in priors.given:
        trend = priors.variable("trend", pm.Beta.dist(0.25, 0.25), FACTOR) ** 4
        trend = trend if "trend" in priors.given else pm.math.where(is_scatter, trend, 1.0)
        slope, drift = trend * slope, trend * drift
        wander = wander * trend if wanders and "wander" not in priors.given else wander
    dynamics: Component = (
        Trend(
            level_breaks=level_size,
            slope_breaks=size("slope", 20 / span),
            init_level_sd=3.0,
            init_slope_sd=slope,
            level_drift=wander,
            slope_drift=drift,
        )
        + Cycle(damping, 0.0, scale("cycle_scale", noise.cycle * step), size("shock", 4 * step))
        + Irregular(
            scale("irregular_scale", noise.irregular * step) if noise.has_irregular else 0.0,
            pm.math.concatenate([size("outlier", 4 * step), size("spike", spike)], axis=1),
            init_sd=spike,
        )
    )
    dynamics = sum(noise.turns, dynamics)
    # The rate of a series' steps is quick to learn. Not so that of bends, since many are a curve,
    # nor that of a pattern's steps, which would feed on the weather that no factor holds.
    steps = (0.5, span * k / 8) if noise.are_series else (1, span * k)
    # A random walk often seems to bend.
    bends = span * k * (5 if wanders and scales.are_walks else 1)
    rates = {
        "level": priors.rate("level_rate", pm.Beta.dist(*steps)),
        "slope": priors.rate("slope_rate", pm.Beta.dist(1, bends)),
    }
    rates |= {kind: passing_rate(f"{kind}_rate") for kind in ("shock", "outlier")}
    changing = _changing(scales, priors)
    if scales.season:
        dynamics += Seasonal(list(scales.season), list(scales.season.values()), scales.spread)
    if scales.season and "seasonal" in changing:
        # Each pattern gets these states, though few have the break. So patterns share the waves.
        waves = MOVING_WAVES if noise.are_series else max(MOVING_WAVES // k, 1)
        moving = lowest_harmonics(scales.season, waves)
        # It starts free, so that a break can come or go without the fixed pattern having to move.
        dynamics += Seasonal(
            list(moving),
            list(moving.values()),
            scales.spread,
            size("seasonal", 1.0),
            drift=scale("seasonal_drift", 0.1 / span**0.5, 2.0),
        )
        rates["seasonal"] = priors.rate("seasonal_rate", pm.Beta.dist(1, span * k))
    if options.regressors is not None:
        table = options.regressors
        pm.modelcontext(None).add_coord("regressor", [str(label) for label in table.columns])
        sd = table.std().to_numpy()
        coefficients = SpikeSlab("beta", 0.5, 1 / sd, dims=("factor", "regressor"))
        breaks = None
        if "coefficient" in changing:
            breaks = size("coefficient", 2.0)
            rates["coefficient"] = priors.rate("coefficient_rate", pm.Beta.dist(1, span * k))
        dynamics += Regression(table, coefficients, breaks=breaks, centre=True)
    return dynamics + LevelFollows(), rates


def describe(reduction: Reduction, scales: Scales, options: Options, kinds: Container[str]) -> str:
    """What was chosen, in a sentence or two."""
    p, (n, k) = reduction.counts.series, reduction.evidence.b.shape
    changes = ", with breaks" if "seasonal" in kinds else ""
    moving = " The regressors' coefficients may break." * ("coefficient" in kinds)
    held = " Each series' noise is held at its estimate." * (not options.samples_noise)
    return (
        f"{p} series, {n} dates. Factors: {k} ({reduction.description}). "
        f"Season: {describe_season(scales.season)}{changes}.{moving}{held}"
    )


def default_model(blocks: Blocks, estimate: Estimate, options: Options, priors: Priors) -> str:
    """Add the default model to the current one, and describe it.

    A panel is observed series by series. Of other blocks the model sees the reduced data alone.
    """
    reduction, scales, model = estimate.reduction, estimate.scales, pm.modelcontext(None)
    assert scales is not None
    model.add_coord("factor", range(len(scales.step)))
    if isinstance(blocks, Panel):
        model.add_coord("series", blocks.layout.labels)
    noise = default_noise(blocks, estimate, scales, options, priors)
    dynamics, rates = default_dynamics(scales, blocks.calendar, options, priors, noise)
    if isinstance(blocks, Panel):
        DynamicFactor(
            "y",
            dynamics,
            loadings=priors.loadings(estimate),
            noise=noise.sd,
            break_rate=rates,
            observed=blocks,
            offset=reduction.offset,
            weights=noise.weights,
            volatility=noise.volatility,
        )
    else:
        ReducedFactor(
            "y",
            dynamics,
            evidence=reduction.evidence,
            constant=float(reduction.constant),
            calendar=blocks.calendar,
            break_rate=rates,
            series=reduction.record(estimate.spread) | options.record,
            volatility=noise.volatility,
            residuals=reduction.residuals,
        )
    return " ".join([describe(reduction, scales, options, rates), *noise.notes])
