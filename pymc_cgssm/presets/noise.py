"""The default model's noise, and how it may change. docs/priors.md gives the reasons."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import floatX
from pytensor.graph import Variable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.components import VarianceBreak
from pymc_cgssm.model.factor.volatility import Volatility
from pymc_cgssm.model.priors import RootInverseGamma
from pymc_cgssm.patterns.reduction import Reduction
from pymc_cgssm.presets.estimate import Estimate
from pymc_cgssm.presets.options import Options, Prior, Priors
from pymc_cgssm.presets.scales import Scales, is_one_each
from pymc_cgssm.presets.volatility import MoveChanges, NoiseChange
from pymc_cgssm.sampling.steps import volatility as _  # noqa: F401  (it registers its step)
from pymc_cgssm.search.variance import SIDE

SWITCHES = ("variance_rate", "volatility")
"""A prior for either makes the noise change. With both at 0 it is constant."""


class Noise(NamedTuple):
    """The series' noise, and what it leaves to the factors."""

    sd: Prior | None
    """None for data that come reduced."""
    weights: np.ndarray | None
    volatility: Volatility | None
    cycle: Floats
    """(k,): the typical innovation of each factor's cycle, in steps."""
    irregular: Floats
    has_irregular: bool
    are_series: bool
    """Whether each factor is one series."""
    turns: list[VarianceBreak]
    dates: int
    notes: list[str]

    def at_start(self, scale: Prior) -> Prior:
        """A scale before the turns, given its geometric mean over the dates.

        The data fix that mean, whereas the first scale would have to move with every turn.
        """
        for turn in self.turns if not is_zero(scale) else ():
            scale = scale * pt.as_tensor(turn.ratio) ** (pt.as_tensor(turn.date) / self.dates - 1)
        return scale


def default_noise(
    blocks: Blocks, estimate: Estimate, scales: Scales, options: Options, priors: Priors
) -> Noise:
    """Add the variables of the noise to the current model."""
    reduction, weights = estimate.reduction, estimate.weights
    k, are_series = len(scales.step), is_one_each(reduction)
    changes = _noise_changes(scales, priors)
    is_changing = np.array([change is not None for change in changes])
    volatility, notes = None, []
    if is_changing.any():
        span = blocks.calendar.position[-1] + 1
        groups = np.where(is_changing, is_changing.cumsum() - 1, -1).tolist()
        found = [change for change in changes if change is not None]
        volatility = _volatility(found, groups if are_series else "shared", span, priors)
        notes += [f"The noise{_of(reduction, is_changing & are_series)} may change with time."]
    if scales.floor.any():
        notes += [
            f"Many values{_of(reduction, scales.floor > 0)} repeat, as counts and coarse readings "
            "do, so their scatter is treated as noise and not as events."
        ]
    if scales.weights.max() > 1:
        weights = scales.weights * (1.0 if weights is None else weights)

    # A series that is a factor has its noise in the irregular, unless that noise changes.
    is_moved = np.broadcast_to(is_changing & are_series, k)
    calm = np.array([change.calm if change else 1.0 for change in changes])
    cycle, irregular = np.where(is_moved, 0.3 * calm, 0.5), np.where(is_moved, 0.01 * calm, 0.3)
    sd, has_irregular, moves = None, True, scales.move_changes
    if is_zero(priors.given.get("variance_rate", 1)):
        moves = [MoveChanges()] * k
    if any(is_turning := np.array([bool(x.dates) for x in moves])):
        notes += [f"The size of the moves{_of(reduction, is_turning & are_series)} may change."]
    if isinstance(blocks, Panel):
        least = np.where(is_moved, 0.7, [0.2 * x.calm for x in moves]) * scales.step
        least = np.maximum(least, scales.floor)
        sd, has_irregular = _sd(blocks, reduction, least, scales.is_smooth, options, priors)
    turns = _turns(moves, n := len(blocks.calendar), priors)
    return Noise(
        sd, weights, volatility, cycle, irregular, has_irregular, are_series, turns, n, notes
    )


def _turns(moves: list[MoveChanges], n: int, priors: Priors) -> list[VarianceBreak]:
    """For each change that was seen, even odds of one anywhere nearer to it than to the others."""
    rows = []
    for factor, dates in enumerate(x.dates for x in moves):
        edges = [SIDE / 2, *(np.add(dates[1:], dates[:-1]) / 2), n - SIDE / 2]
        rows += [(factor, j, date, edges[j], edges[j + 1]) for j, date in enumerate(dates)]
    if not rows:
        return []
    factors, order, seen, first, last = map(np.array, zip(*rows, strict=True))
    pm.modelcontext(None).add_coord(
        "turn", [f"{i}/{j}" for i, j in zip(factors, order, strict=True)]
    )
    around = pm.Uniform.dist(*floatX([seen - (last - first), seen + (last - first)]))
    date = priors.variable("turn_date", around, ("turn",))
    ratio = pm.math.exp(priors.variable("turn_log_ratio", pm.Normal.dist(0, 1), ("turn",)))
    date = pm.math.where((first < date) & (date <= last), date, n)
    date, ratio = (pm.math.concatenate([x, [none]]) for x, none in ((date, n), (ratio, 1.0)))
    places = np.full((order.max() + 1, len(moves)), len(rows))
    places[order, factors] = range(len(rows))
    return [VarianceBreak(date[place], ratio[place]) for place in places]


def _noise_changes(scales: Scales, priors: Priors) -> list[NoiseChange | None]:
    """What the search found, unless the user's priors say otherwise."""
    given = [priors.given[name] for name in SWITCHES if name in priors.given]
    if not all(map(is_zero, given)):
        return [change or NoiseChange(()) for change in scales.noise_changes]
    if len(given) < len(SWITCHES) and any(scales.noise_changes):
        return scales.noise_changes
    for name in SWITCHES:
        priors.variable(name, 0.0)
    return [None] * len(scales.noise_changes)


def is_zero(prior: Prior) -> bool:
    """Whether a prior fixes its variable at 0."""
    return not isinstance(prior, Variable) and not np.any(prior)


def _volatility(
    changes: list[NoiseChange], groups: str | list[int], span: float, priors: Priors
) -> Volatility:
    pm.modelcontext(None).add_coord("noise_group", range(len(changes)))
    rate = priors.variable("variance_rate", pm.Beta.dist(1, 2 * span * len(changes)))
    size = priors.variable("variance_size", 1.0)
    periods = sorted({period for change in changes for period in change.periods}) or None
    if is_zero(priors.given.get("volatility", any(change.has_clusters for change in changes))):
        priors.variable("volatility", 0.0)
        return Volatility(rate, size, period=periods, groups=groups)
    clusters = priors.variable("volatility", pm.LogNormal.dist(np.log(0.3), 0.6), ("noise_group",))
    # Spells of noise are mostly long, and a prior that doubted it would cut them into breaks.
    damping = priors.variable("volatility_damping", pm.Beta.dist(6, 1), ("noise_group",))
    return Volatility(rate, size, clusters=clusters, damping=damping, period=periods, groups=groups)


def _of(reduction: Reduction, is_meant: np.ndarray) -> str:
    """Some series by name, if there are others."""
    if reduction.counts.series == 1 or not is_meant.any():
        return ""
    return " of series " + ", ".join(map(str, reduction.layout.labels[is_meant]))


def _sd(
    panel: Panel,
    reduction: Reduction,
    least: Floats,
    is_smooth: bool,
    options: Options,
    priors: Priors,
) -> tuple[Prior, bool]:
    """Each series' noise, and whether the factors have an irregular besides."""
    if reduction.counts.series > len(least):
        if not options.samples_noise:
            return reduction.noise, True
        # Smooth residuals count for far less than their number, and a factor could copy one series.
        is_held = reduction.is_rotatable and is_smooth
        weight = 4 * len(panel.calendar) if is_held else 4
        prior = RootInverseGamma.dist(weight, weight * reduction.noise**2)
        return priors.variable("noise", prior, ("series",)), True
    # The noise and the irregular are then one thing. The first is kept as a floor, unless there
    # are weights, which act on it alone.
    noise = np.abs(reduction.loadings) @ least
    if panel.weights is not None:
        noise *= np.sqrt(panel.weights.sum(axis=0) / np.count_nonzero(panel.weights, axis=0))
        if options.samples_noise:
            prior = pm.LogNormal.dist(np.log(1.5 * noise), 1.0)
            extra = priors.variable("extra_noise", prior, ("series",))
            return pm.math.sqrt(noise**2 + extra**2), False
    return noise, True
