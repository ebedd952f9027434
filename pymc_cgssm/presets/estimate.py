"""All that a preset's model is given of the data: the default estimates, and the paper's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.plausibility import logarithm_advice
from pymc_cgssm.data.reader import Counts
from pymc_cgssm.data.reweighted import reweighted
from pymc_cgssm.patterns.anchors import choose_anchors
from pymc_cgssm.patterns.eof import eof
from pymc_cgssm.patterns.hidden_step import WithStep, cosines, wave_scores
from pymc_cgssm.patterns.noise import batch_scales
from pymc_cgssm.patterns.rank import FEW_SERIES, Eofs, Factors, check_factors
from pymc_cgssm.patterns.reduction import (
    Reduction,
    reduce_by_basis,
    reduce_by_eofs,
    reduce_by_series,
)
from pymc_cgssm.patterns.season import Season
from pymc_cgssm.patterns.spikes import Spikes
from pymc_cgssm.presets.scales import Scales, standardise, warn_of_growth
from pymc_cgssm.search.priors import SPELL
from pymc_cgssm.search.scene import Search

LOUD = 2.0
"""A spell with so many times the usual variance would make EOFs of its noise."""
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
    weights: np.ndarray | None = None
    """Those of a panel's values, with any that were lowered."""
    spread: float = 1.0
    """The typical sd of a series."""


def default_estimate(
    blocks: Blocks,
    search: Search,
    basis: str | ArrayLike,
    factors: Factors,
    season: Season,
    periods: list[float],
) -> Estimate:
    """Factors in units that the data set. The noise may follow the periods."""
    counts, notes = search.sample.counts, tuple[str, ...]()
    if isinstance(blocks, Panel) and not _is_eof(basis):
        reduction = reduce_by_basis(blocks, basis, factors)
    elif factors == counts.series or (factors == "auto" and counts.series <= FEW_SERIES):
        if not isinstance(blocks, Panel):
            raise ValueError(
                f"Only {counts.series} series vary, so each would be a factor of its own. That "
                "model is fitted in memory: select those series, and call `.load()` on them."
            )
        reduction = reduce_by_series(blocks)
    else:
        check_factors(factors, counts.dates, len(search.sample.places))
        # Local changes would bend the EOFs, and so would spikes.
        values, weights = search.sample.values - search.local_changes(), search.sample.weights
        if spikes := Spikes.find(values, weights):
            blocks, weights = reweighted(blocks, spikes.weights), spikes.weights(values, weights)
            notes = (
                f"Spikes in single series, {spikes.share:.2%} of the values, are weighted down.",
            )
        eofs = Eofs.of(values, weights, factors, _evening(search.date_weight))
        scene, step = blocks.layout.axes, None
        if factors == "auto":
            waves = cosines(search.sample.places, scene)
            step = WithStep.find(eofs, wave_scores(search.sample.values, weights, waves), scene)
        reduction = reduce_by_eofs(blocks, step or eofs, counts)
    estimate = Estimate(reduction, notes=notes)
    if isinstance(blocks, Panel) and isinstance(basis, str) and basis == "learned":
        estimate = _anchored(estimate, blocks, blocks.batch.once(batch_scales)[1])
    reduction, scales = standardise(estimate.reduction, search, season, periods)
    if not isinstance(blocks, Panel):
        return estimate._replace(reduction=reduction, scales=scales, spread=search.spread)
    if season:
        warn_of_growth(reduction, blocks.calendar, season, logarithm_advice(blocks.values))
    return estimate._replace(reduction=reduction, scales=scales, weights=blocks.weights)


def _evening(date_weight: Floats) -> Floats | None:
    """Weights under which no date is noisier than most; None unless a whole spell of them is.

    They are squared, since too much weight on such a spell makes EOFs, and too little does not.
    """
    seen = date_weight[date_weight > 0]
    if ndimage.median_filter(seen, SPELL, mode="mirror").min() * LOUD > np.median(seen):
        return None
    return np.where(date_weight > 0, date_weight / np.quantile(seen, 0.75), 1).clip(max=1) ** 2


def _is_eof(basis: str | ArrayLike) -> bool:
    return isinstance(basis, str) and basis in ("eof", "learned")


def paper_estimate(panel: Panel, basis: str | ArrayLike, factors: Factors) -> Estimate:
    """EOFs are those of the data in their own units, by the 1% rule."""
    if not _is_eof(basis):
        return Estimate(reduce_by_basis(panel, basis, factors))
    check_factors(factors, *panel.values.shape)
    rule = LEAST_SHARE if factors == "auto" else factors
    patterns = eof(panel, rule, max_factors=PAPER_FACTORS)[panel.layout.kept]
    p, k = patterns.shape
    everywhere = np.zeros((panel.layout.size, k))
    everywhere[panel.layout.kept] = patterns * np.sqrt(p / panel.layout.size)
    reduction = replace(reduce_by_basis(panel, everywhere, k), description="EOFs")
    if k < p and (panel.weights is not None or np.isnan(panel.values.min())):
        # A plain mean would depend on which dates a series happens to have.
        eofs = Eofs.of(panel.values, panel.weights, k)
        offset = reduce_by_eofs(panel, eofs, Counts.of(panel.batch)).fields["offset"]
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
