"""From blocks of series to the reduced data, in two passes: the scores, and the noise."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._format import SCENE
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.reader import Counts
from pymc_cgssm.kernels.factor.evidence import Evidence, least_squares
from pymc_cgssm.patterns import passes
from pymc_cgssm.patterns.bases import fixed_basis
from pymc_cgssm.patterns.hidden_step import WithStep
from pymc_cgssm.patterns.noise import FirstFit, batch_scales
from pymc_cgssm.patterns.rank import Eofs, Factors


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
    """(2, n): their count, and their squares in units of the noise."""
    is_rotatable: bool = False
    """Whether any mixture of the factors would serve as well."""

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
        seen = np.where(information > 0, information, np.nan)
        # Where weights span orders of magnitude, most of the information lies far above the median.
        median = np.nanmedian(seen, axis=0)
        typical = np.clip(np.nanmean(seen, axis=0), median, 3.9 * median)
        return np.where(information > 0.25 * typical, centre + least_squares(A, b), np.nan)

    def mixed(self, M: Floats) -> "Reduction":
        """The same fit with the loadings times M (k, k)."""
        A, b, centre = self.evidence
        evidence = Evidence(M.T @ A @ M, b @ M, centre @ np.linalg.inv(M).T)
        return replace(self, evidence=evidence, mixing=self.mixing @ M)

    def record(self, spread: float) -> dict[str, object]:
        """The part of a fit's record about series that are kept in the group `scene`.

        `spread` is their typical sd.
        """
        M, p, cubes = self.mixing, self.counts.series, np.asarray(self.sums.cubes)
        return {key: {SCENE: key} for key in ("loadings", "offset", "noise")} | {
            "weights": None,
            "layout": replace(self.layout, coords={}).to_record()[0],
            "layout_arrays": {},
            SCENE: {
                "series": p,
                "spread": spread,
                "mixing": M.tolist(),
                "loading_products": (M.T @ self.sums.products @ M / p).tolist(),
                "loading_cubes": (np.tensordot(M.T, M.T @ cubes @ M, axes=1) / p).tolist(),
                "empty_dates": np.flatnonzero(self.counts.seen == 0).tolist(),
            },
        }


def reduce_by_eofs(blocks: Blocks, eofs: Eofs | WithStep, counts: Counts) -> Reduction:
    """Each series' loadings are those of its regression on the EOFs."""
    description = "EOFs" + ", and one for a step that they miss" * isinstance(eofs, WithStep)
    return replace(_reduce(blocks, eofs.design, counts, description), is_rotatable=True)


def reduce_by_basis(panel: Panel, basis: str | ArrayLike, factors: Factors) -> Reduction:
    """For a basis that the data have no say in."""
    return _reduce_by(panel, *fixed_basis(basis, factors, panel.layout))


def reduce_by_series(panel: Panel) -> Reduction:
    """Each series is a factor of its own."""
    return _reduce_by(panel, np.diag(panel.batch.once(batch_scales)[1]), "one for each series")


def _reduce_by(panel: Panel, loadings: Floats, description: str) -> Reduction:
    offset, scale = panel.batch.once(batch_scales)
    return _reduce(panel, lambda _: (offset, loadings, scale), Counts.of(panel.batch), description)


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
