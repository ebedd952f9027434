"""From blocks of series to the reduced data, in three passes: patterns, scores, and noise."""

import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._format import SCENE
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.reader import Counts
from pymc_cgssm.data.reweighted import reweighted
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares
from pymc_cgssm.observation import passes
from pymc_cgssm.observation.bases import fixed_basis
from pymc_cgssm.observation.hidden_step import WithStep
from pymc_cgssm.observation.loudness import by_date, date_weights
from pymc_cgssm.observation.noise import FirstFit, batch_scales
from pymc_cgssm.observation.own.stage import WHOLE, lone_steps
from pymc_cgssm.observation.patterns import leading_patterns, series_scales
from pymc_cgssm.observation.rank import Eofs, Factors, check_factors
from pymc_cgssm.observation.season import choose_season, waves
from pymc_cgssm.observation.spikes import Spikes

FEW_SERIES = 8
"""Up to this many series, each is a factor of its own."""


@dataclass(frozen=True)
class Reduction:
    """The observation equation as first estimated, and the data reduced by it."""

    evidence: Evidence
    constant: float
    """The log-likelihood at the evidence's centre."""
    counts: Counts
    layout: Layout
    fields: xr.Dataset
    """Each series' offset, noise, coverage and loadings, as a `scene_group`."""
    sums: passes.LoadingSums
    mixing: Floats
    """From the loadings in `fields` and `sums` to those of the factors."""
    description: str
    residuals: Floats
    """(4, n): their count, their squares, the small ones, and the signs kept (see `passes`)."""
    is_rotatable: bool = False
    """Whether any mixture of the factors would serve as well."""
    spikes: Spikes | None = None
    """What gave single values less weight, if anything did."""
    weighted: Blocks | None = None
    """The data as they were reduced, if some values lost weight."""

    @property
    def offset(self) -> Floats:
        """(p,). Like `noise` and `loadings`, it is for data in memory."""
        return self._of_kept("offset")

    @property
    def noise(self) -> Floats:
        return self._of_kept("noise")

    @property
    def loadings(self) -> Floats:
        return self._of_kept("loadings") @ self.mixing

    @property
    def sample(self) -> Floats:
        """The loadings over the noise, of an evenly spread sample of the series."""
        return np.vstack(self.sums.sample) @ self.mixing

    def _of_kept(self, key: str) -> Floats:
        values = self.fields[key].values
        return values.reshape(*values.shape[: -len(self.layout.shape)], -1).T[self.layout.kept]

    def scores(self) -> Floats:
        """Least squares factors (n, k); NaN where a date says little about a factor."""
        A, b, centre = self.evidence
        information = np.einsum("tii->ti", A)
        typical = np.nanmedian(np.where(information > 0, information, np.nan), axis=0)
        return np.where(information > 0.25 * typical, centre + least_squares(A, b), np.nan)

    def mixed(self, M: Floats) -> "Reduction":
        """The same fit with the loadings times M (k, k)."""
        A, b, centre = self.evidence
        evidence = Evidence(M.T @ A @ M, b @ M, centre @ np.linalg.inv(M).T)
        return replace(self, evidence=evidence, mixing=self.mixing @ M)

    def record(self) -> dict[str, object]:
        """The part of a fit's record about series that are kept in the group `scene`."""
        M, p, cubes = self.mixing, self.counts.series, np.asarray(self.sums.cubes)
        return {key: {SCENE: key} for key in ("loadings", "offset", "noise")} | {
            "weights": None,
            "layout": replace(self.layout, coords={}).to_record()[0],
            "layout_arrays": {},
            SCENE: {
                "series": p,
                "mixing": M.tolist(),
                "loading_products": (M.T @ self.sums.products @ M / p).tolist(),
                "loading_cubes": (np.tensordot(M.T, M.T @ cubes @ M, axes=1) / p).tolist(),
                "empty_dates": np.flatnonzero(self.counts.seen == 0).tolist(),
            },
        }


def reduce_blocks(
    blocks: Blocks,
    basis: str | ArrayLike,
    factors: Factors,
    without_lone_steps: bool = False,
    without_spikes: bool = False,
) -> Reduction:
    """The reduction by a basis. Any but the EOFs needs a `Panel`.

    Steps in single series bend the EOFs of a small data set, unless they are taken out first.
    Spikes bend those of any, unless they are weighted down. That takes one more pass, and so
    does a noisy stretch of dates.
    """
    n, layout, panel = len(blocks.calendar), blocks.layout, isinstance(blocks, Panel) and blocks
    if panel and not (isinstance(basis, str) and basis in ("eof", "learned")):
        loadings, description = fixed_basis(basis, factors, layout)
        offset, scale = panel.batch.once(batch_scales)
        return reduce_by(panel, offset, loadings, scale, description)

    most = len(layout.kept) if panel else layout.size
    if factors != most:
        check_factors(factors, n, most)
    survey = partial(passes.survey, products=most >= n)
    counts, gram, scores, sample = blocks.sum("Factors: patterns    ", survey)
    for text in counts.warnings(layout):
        warnings.warn(text, DataWarning, stacklevel=5)
    counts.check(layout)
    if factors == (p := counts.series) or (factors == "auto" and p <= FEW_SERIES):
        if not panel:
            raise ValueError(
                f"Only {p} series vary, so each would be a factor of its own. That model is "
                "fitted in memory: select those series, and call `.load()` on them."
            )
        offset, scale = panel.batch.once(batch_scales)
        return reduce_by(panel, offset, np.diag(scale), scale, "one for each series")

    check_factors(factors, counts.dates, p)
    if spikes := Spikes.find(*passes.joined(sample)) if without_spikes else None:
        blocks = reweighted(blocks, spikes.weights)
        _, gram, scores, sample = blocks.sum("Factors: spikes      ", survey)
    even, date_weight = blocks, date_weights(*passes.joined(sample)) if without_spikes else None
    if date_weight is not None:
        even = reweighted(blocks, partial(by_date, date_weight))
    count = Eofs.candidates(factors, n, p)
    is_cleaned = without_lone_steps and p <= WHOLE
    if gram and p >= n and not is_cleaned:
        if date_weight is not None:
            gram = even.sum("Factors: noisy dates ", survey)[1]
        assert gram is not None
        patterns, spectrum = gram.patterns(count)
    else:
        patterns, spectrum = _of_few(even, count, is_cleaned)
    eofs = Eofs.choose(patterns, spectrum, p, factors)
    eofs = eofs if date_weight is None else replace(eofs, date_weight=date_weight)
    step = (
        WithStep.find(eofs, scores, layout.shape)
        if factors == "auto" and scores is not None
        else None
    )
    description = "EOFs" if step is None else "EOFs, and one for a step that they miss"
    reduction = _reduce(blocks, (step or eofs).design, counts, description)
    return replace(reduction, is_rotatable=True, spikes=spikes, weighted=blocks if spikes else None)


def reduce_by(
    panel: Panel, offset: Floats, loadings: Floats, scale: Floats, description: str
) -> Reduction:
    """The reduction by these loadings. The scale (p,) is a first guess at the noise."""
    return _reduce(panel, lambda _: (offset, loadings, scale), Counts.of(panel.batch), description)


def _of_few(blocks: Blocks, count: int, is_cleaned: bool) -> tuple[Floats, Floats]:
    """The patterns of series so few that they can be gathered here."""
    batches = blocks.sum("Gathering few series ", passes.gather)
    offset, scale = np.hstack([batch.once(batch_scales) for batch in batches])
    values, weights = passes.joined(batches)
    patterns, spectrum = leading_patterns(values, offset, scale, count, weights)
    if is_cleaned:
        calendar, is_seen = blocks.calendar, patterns.any(axis=1, keepdims=True)
        season = choose_season(np.where(is_seen, patterns[:, :3], np.nan), calendar, "auto")
        if (steps := lone_steps(values, weights, calendar, waves(calendar.position, season))).any():
            offset = series_scales(values := values - steps, weights)[0]
            return leading_patterns(values, offset, scale, count, weights)
    return patterns, spectrum


def _reduce(blocks: Blocks, design: passes.Design, counts: Counts, description: str) -> Reduction:
    normal = blocks.sum("Factors: scores      ", partial(passes.project, design=design))
    first, cubes = FirstFit.solve(*normal), not isinstance(blocks, Panel)
    k = len(first.metric)
    (A, b, constant, sums, residuals), fields = blocks.map(
        "Factors: noise       ",
        partial(passes.reduce, design=design, first=first, dates=counts.dates, cubes=cubes),
        {"offset": (), "noise": (), "coverage": (), "loadings": (k,)},
    )
    evidence, layout = Evidence(A, b, first.centre), blocks.layout
    return Reduction(
        evidence, constant, counts, layout, fields, sums, np.eye(k), description, residuals
    )
