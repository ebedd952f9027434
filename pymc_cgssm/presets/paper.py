"""The model of Strickland et al. (2013), with the priors of their Table 3. See docs/paper.md."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.components import Component, Cycle, Regression, Trend
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.patterns.season import Period, periods_in_steps
from pymc_cgssm.presets.estimate import Estimate
from pymc_cgssm.presets.options import FACTOR, Options, Prior, Priors

MODIS_YEAR = 23.0
BREAK_RATE = 0.01
"""π, which the paper does not give: one change in a hundred dates, among all factors."""
SUMS_OF_SQUARES = {"level": (30.0, 300.0), "slope": (0.1, 0.4)}
"""s of the small and the large η."""


def paper_period(calendar: Calendar, period: Period) -> float | None:
    """The period in steps that the cycle's prior is centred on; None for an AR(1)."""
    if isinstance(period, str) and period == "auto":
        natural = sorted(calendar.natural_periods) or [MODIS_YEAR]
        seen = [steps for steps in natural if calendar.position[-1] + 1 >= 1.5 * steps]
        return max(seen, default=natural[0])
    steps = periods_in_steps(period, calendar)
    if len(steps) > 1 or min(steps, default=2) < 2:
        raise ValueError(
            f"the paper's model has one cycle, so `period` must be one period of at least 2 steps, "
            f"or None; not {period!r}"
        )
    return steps[0] if steps else None


def paper_dynamics(
    period: float | None, span: float, options: Options, priors: Priors
) -> Component:
    """Trend, cycle and regression, for a record of `span` steps."""
    damping = priors.variable("damping", pm.Beta.dist(15, 1.5), FACTOR)
    frequency: Prior = 0.0
    if "frequency" in priors.given:
        frequency = priors.variable("frequency", None, FACTOR)
    elif period is not None:
        share = priors.variable("frequency_share", pm.Beta.dist(2, 2), FACTOR)
        frequency = pm.Deterministic("frequency", 4 * np.pi / period * share, dims=FACTOR)
    scale = priors.variable("scale", RootInverseGamma.dist(10, 0.1), FACTOR)

    def sizes(kind: str) -> Variable:
        etas = [
            priors.variable(f"{size}_{kind}", RootInverseGamma.dist(3, s), FACTOR)
            for size, s in zip(("small", "large"), SUMS_OF_SQUARES[kind], strict=True)
        ]
        return scale[:, None] * pt.stack(etas, axis=1)

    dynamics = Trend(
        level_breaks=sizes("level"),
        slope_breaks=sizes("slope"),
        init_level_sd=priors.variable("init_level_sd", 3.0),
        init_slope_sd=priors.variable("init_slope_sd", 3.0 / span),
    ) + Cycle(damping, frequency, scale)
    if (table := options.regressors) is None:
        return dynamics
    pm.modelcontext(None).add_coord("regressor", [str(label) for label in table.columns])
    inclusion, slab_sd = priors.variable("inclusion", 0.5), priors.variable("slab_sd", 3.0)
    coefficients = SpikeSlab("beta", inclusion, slab_sd, dims=("factor", "regressor"))
    return dynamics + Regression(table, coefficients)


def paper_model(panel: Panel, estimate: Estimate, options: Options, priors: Priors) -> str:
    """Add the paper's model of a centred panel to the current model, and describe it."""
    calendar, period = panel.calendar, paper_period(panel.calendar, options.period)
    reduction = estimate.reduction
    p, k = reduction.counts.series, reduction.mixing.shape[1]
    pm.modelcontext(None).add_coords({"factor": range(k), "series": panel.layout.labels})
    loadings = priors.loadings(estimate, pm.Gamma.dist(10 / 2, 0.01 / 2))
    noise: Prior = reduction.noise
    if options.samples_noise:
        noise = priors.variable("noise", RootInverseGamma.dist(10, 0.1), ("series",))
    DynamicFactor(
        "y",
        paper_dynamics(period, calendar.position[-1] + 1, options, priors),
        loadings=loadings,
        noise=noise,
        break_rate=priors.rate("break_rate", BREAK_RATE),
        observed=panel,
        offset=reduction.offset,
        weights=panel.weights,
        simultaneous=False,
    )
    cycle = "AR(1)" if period is None else f"about {period:.4g} steps"
    return (
        f"{p} series, {len(calendar)} dates. Factors: {k} ({reduction.description}). "
        f"Cycle: {'as given' if 'frequency' in priors.given else cycle}. "
        f"Break rate: {'as given' if 'break_rate' in priors.given else BREAK_RATE}. "
        "The paper's priors assume data on the scale of NDVI."
    )
