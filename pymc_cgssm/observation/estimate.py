"""All that a preset's model is given of the data: the default estimates, and the paper's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.suspicions import logarithm_advice
from pymc_cgssm.observation.anchors import choose_anchors
from pymc_cgssm.observation.eof import eof
from pymc_cgssm.observation.noise import batch_scales
from pymc_cgssm.observation.rank import Factors, check_factors
from pymc_cgssm.observation.reduction import FEW_SERIES, Reduction, reduce_blocks
from pymc_cgssm.observation.scales import Scales, standardise, warn_of_growth
from pymc_cgssm.observation.season import Period, periods_in_steps
from pymc_cgssm.observation.treatment import stuck_in_table, warn_of_stuck

LEAST_SHARE = 0.01
"""With the paper's factors="auto", each EOF explains at least this much of the variance."""
PAPER_FACTORS = 8
"""The most that this rule may choose."""


class Anchoring(NamedTuple):
    """For loadings that are sampled: the anchor of each factor, and each series' unit."""

    anchors: Ints
    units: Floats


class Estimate(NamedTuple):
    """The reduced data, and what was found on the way."""

    reduction: Reduction
    anchoring: Anchoring | None = None
    notes: tuple[str, ...] = ()
    scales: Scales | None = None


def default_estimate(
    blocks: Blocks, basis: str | ArrayLike, factors: Factors, period: Period, own: bool = False
) -> Estimate:
    """Factors in units that the data set, with their season. `own` leaves lone steps out."""
    if not (isinstance(period, str) and period == "auto"):
        periods_in_steps(period, blocks.calendar)  # refuse a bad one before the passes
    healthy = _without_stuck(blocks, factors)
    reduction = reduce_blocks(healthy or blocks, basis, factors, own, without_spikes=True)
    notes = ("Stuck values are treated as missing.",) if healthy else ()
    estimate = Estimate(replace(reduction, weighted=reduction.weighted or healthy), notes=notes)
    if isinstance(blocks, Panel) and isinstance(basis, str) and basis == "learned":
        estimate = _anchored(estimate, blocks, blocks.batch.once(batch_scales)[1])
    reduction, scales = standardise(estimate.reduction, blocks.calendar, period)
    if isinstance(blocks, Panel) and scales.season:
        warn_of_growth(reduction, blocks.calendar, scales.season, logarithm_advice(blocks.values))
    return estimate._replace(reduction=reduction, scales=scales)


def _without_stuck(blocks: Blocks, factors: Factors) -> Panel | None:
    """A table of more series than factors with its stuck values missing; None if it has none."""
    if not (isinstance(blocks, Panel) and blocks.is_table):
        return None
    if (p := blocks.values.shape[1]) == factors or (factors == "auto" and p <= FEW_SERIES):
        return None
    if not (stuck := stuck_in_table(blocks.values)).any():
        return None
    warn_of_stuck(stuck, blocks.layout.labels, blocks.calendar)
    values = np.where(stuck, np.nan, blocks.values)
    weights = np.isfinite(values) * (1 if blocks.weights is None else blocks.weights)
    values, weights = (np.asfortranarray(x, blocks.values.dtype) for x in (values, weights))
    return replace(blocks, values=values, weights=weights)


def paper_estimate(panel: Panel, basis: str | ArrayLike, factors: Factors) -> Estimate:
    """EOFs are those of the data in their own units, by the 1% rule."""
    if not (isinstance(basis, str) and basis in ("eof", "learned")):
        return Estimate(reduce_blocks(panel, basis, factors))
    check_factors(factors, *panel.values.shape)
    rule = LEAST_SHARE if factors == "auto" else factors
    patterns = eof(panel, rule, max_factors=PAPER_FACTORS)[panel.layout.kept]
    p, k = patterns.shape
    everywhere = np.zeros((panel.layout.size, k))
    everywhere[panel.layout.kept] = patterns * np.sqrt(p / panel.layout.size)
    reduction = replace(reduce_blocks(panel, everywhere, k), description="EOFs")
    if panel.weights is not None or np.isnan(panel.values.min()):
        # A plain mean would depend on which dates a series happens to have.
        offset = reduce_blocks(panel, "eof", k).fields["offset"]
        reduction = replace(reduction, fields=reduction.fields.assign(offset=offset))
    capped = f", of which the first {k} are kept" if k == PAPER_FACTORS else ""
    note = f"The factors are the EOFs that explain at least 1% each{capped}."
    estimate = Estimate(reduction, notes=(note,) * (factors == "auto"))
    return _anchored(estimate, panel, np.ones(p)) if basis == "learned" else estimate


def _anchored(estimate: Estimate, panel: Panel, units: Floats) -> Estimate:
    """The same fit with a unit triangular block of anchors, as a start for sampled loadings.

    The columns are made orthogonal, which is what their prior expects of many series.
    """
    reduction = estimate.reduction
    if reduction.counts.series <= reduction.mixing.shape[1]:
        note = "Each series is a factor of its own, so no loadings are learned."
        return Estimate(reduction, None, (*estimate.notes, note))
    basis, root = np.linalg.qr(reduction.loadings / units[:, None])
    anchors = choose_anchors(_in_standard_errors(reduction, panel))
    rotation, block = np.linalg.qr(basis[anchors].T)
    reduction = reduction.mixed(np.linalg.solve(root, rotation / block.diagonal()))
    reduction = replace(reduction, description="learned loadings", is_rotatable=False)
    note = f"Anchor series: {', '.join(map(str, panel.layout.labels[anchors]))}."
    return Estimate(reduction, Anchoring(anchors, units), (*estimate.notes, note))


def _in_standard_errors(reduction: Reduction, panel: Panel) -> Floats:
    """The loadings (p, k) on uncorrelated factors of unit variance, over their standard errors."""
    scores = np.nan_to_num(reduction.scores() - np.nanmean(reduction.scores(), axis=0))
    root = np.linalg.qr(scores, mode="r") / np.sqrt(len(scores))
    weights = 1.0 if panel.weights is None else panel.weights
    information = (np.isfinite(panel.values) * weights).sum(axis=0)
    return reduction.loadings @ root.T * (np.sqrt(information) / reduction.noise)[:, None]
