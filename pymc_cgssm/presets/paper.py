"""The model of Strickland et al. (2013), with the priors of their Table 3. See docs/paper.md."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.components import Component, Cycle, Regression, Trend
from pymc_cgssm.model.factor.dynamic_factor import DynamicFactor
from pymc_cgssm.model.priors import RootInverseGamma, SpikeSlab
from pymc_cgssm.observation.eof import eof
from pymc_cgssm.observation.reduction import Reduction, check_factors, reduce_panel
from pymc_cgssm.presets.learned import anchor
from pymc_cgssm.presets.options import Options

FACTOR = ("factor",)
MODIS_YEAR = 23.0
LEAST_SHARE = 0.01
"""With factors="auto", each EOF explains at least this much of the variance."""
MOST_FACTORS = 8
BREAK_RATE = 0.01
"""π, which the paper does not give: one change in a hundred dates, among all factors."""
SUMS_OF_SQUARES = {"level": (30.0, 300.0), "slope": (0.1, 0.4)}
"""s of the small and the large η."""


def paper_period(calendar: Calendar, period: Any) -> float | None:
    """The period in steps that the cycle's prior is centred on; None for an AR(1)."""
    if isinstance(period, str) and period == "auto":
        natural = sorted(calendar.natural_periods) or [MODIS_YEAR]
        seen = [steps for steps in natural if calendar.position[-1] + 1 >= 1.5 * steps]
        return max(seen, default=natural[0])
    periods = [] if period is None else list(period) if np.ndim(period) else [period]
    steps = [calendar.steps(one) for one in periods]
    if len(steps) > 1 or min(steps, default=2) < 2:
        raise ValueError(
            f"the paper's model has one cycle, so `period` must be one period of at least 2 steps, "
            f"or None; not {period!r}"
        )
    return steps[0] if steps else None


def paper_dynamics(period: float | None, span: float, options: Options) -> Component:
    """Trend, cycle and regression, for a record of `span` steps."""
    damping = options.variable("damping", pm.Beta.dist(15, 1.5), FACTOR)
    frequency: Any = 0.0
    if "frequency" in options.priors:
        frequency = options.variable("frequency", None, FACTOR)
    elif period is not None:
        share = options.variable("frequency_share", pm.Beta.dist(2, 2), FACTOR)
        frequency = pm.Deterministic("frequency", 4 * np.pi / period * share, dims=FACTOR)
    scale = options.variable("scale", RootInverseGamma.dist(10, 0.1), FACTOR)

    def sizes(kind: str) -> Any:
        etas = [
            options.variable(f"{size}_{kind}", RootInverseGamma.dist(3, s), FACTOR)
            for size, s in zip(("small", "large"), SUMS_OF_SQUARES[kind], strict=True)
        ]
        return scale[:, None] * pt.stack(etas, axis=1)

    dynamics = Trend(
        level_breaks=sizes("level"),
        slope_breaks=sizes("slope"),
        init_level_sd=options.variable("init_level_sd", 3.0),
        init_slope_sd=options.variable("init_slope_sd", 3.0 / span),
    ) + Cycle(damping, frequency, scale)
    if (table := options.regressors) is None:
        return dynamics
    pm.modelcontext(None).add_coord("regressor", [str(label) for label in table.columns])
    inclusion, slab_sd = options.variable("inclusion", 0.5), options.variable("slab_sd", 3.0)
    coefficients = SpikeSlab("beta", inclusion, slab_sd, dims=("factor", "regressor"))
    return dynamics + Regression(table, coefficients)


def paper_reduction(panel: Panel, options: Options) -> Reduction:
    """As `reduce_panel`, but EOFs are those of the data in their own units, by the 1% rule."""
    basis, factors, values = options.basis, options.factors, panel.values
    if not (isinstance(basis, str) and basis in ("eof", "learned")):
        return reduce_panel(panel, basis, factors)
    check_factors(factors, *values.shape)
    rule = LEAST_SHARE if factors == "auto" else factors
    patterns = eof(values, rule, weights=panel.weights, max_factors=MOST_FACTORS)
    k = patterns.shape[1]
    if factors == "auto":
        capped = f", of which the first {k} are kept" if k == MOST_FACTORS else ""
        options.notes.append(f"The factors are the EOFs that explain at least 1% each{capped}.")
    everywhere = np.zeros((panel.layout.size, k))
    everywhere[panel.layout.kept] = patterns
    reduction = replace(reduce_panel(panel, everywhere, k), description="EOFs")
    if panel.weights is not None or np.isnan(values.min()):
        # A plain mean would depend on which dates a series happens to have.
        reduction = replace(reduction, offset=reduce_panel(panel, "eof", k).offset)
    return reduction


def paper_model(panel: Panel, options: Options) -> None:
    """Add the paper's model of a centred panel to the current model."""
    calendar, period = panel.calendar, paper_period(panel.calendar, options.period)
    reduction, anchoring = anchor(paper_reduction(panel, options), panel, options, unit_free=False)
    p, k = reduction.loadings.shape
    pm.modelcontext(None).add_coords({"factor": range(k), "series": panel.layout.labels})
    loadings: Any = reduction.loadings
    if anchoring is not None:
        loadings = anchoring.loadings(loadings, options, pm.Gamma.dist(10 / 2, 0.01 / 2))
    noise: Any = reduction.noise
    if options.noise == "sampled":
        noise = options.variable("noise", RootInverseGamma.dist(10, 0.1), ("series",))
    DynamicFactor(
        "y",
        paper_dynamics(period, calendar.position[-1] + 1, options),
        loadings=loadings,
        noise=noise,
        break_rate=options.rate("break_rate", BREAK_RATE),
        observed=panel,
        offset=reduction.offset,
        weights=panel.weights,
        simultaneous=False,
    )
    cycle = "AR(1)" if period is None else f"about {period:.4g} steps"
    options.notes.append(
        f"{p} series, {len(calendar)} dates. Factors: {k} ({reduction.description}). "
        f"Cycle: {'as given' if 'frequency' in options.priors else cycle}. "
        f"Break rate: {'as given' if 'break_rate' in options.priors else BREAK_RATE}. "
        "The paper's priors assume data on the scale of NDVI."
    )
