"""`basis="learned"`: choose anchors, and turn the EOF solution into a start that satisfies them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.model.factor.loadings import Loadings
from pymc_cgssm.observation.anchors import choose_anchors
from pymc_cgssm.observation.reduction import Reduction, equal_scales
from pymc_cgssm.presets.options import Options


@dataclass(frozen=True)
class Anchoring:
    """The anchor of each factor, and the unit of each series' loadings."""

    anchors: Ints
    units: Floats

    def loadings(self, start: Floats, options: Options, precision: Any = None) -> Any:
        """Add `loadings` to the model. By default κ is centred on the value that fits the start."""
        bare = start / self.units[:, None]
        if precision is None:
            precision = pm.Gamma.dist(2, 2 * (bare**2).mean(axis=0))
        return Loadings(
            "loadings",
            "series",
            "factor",
            anchors=self.anchors.tolist(),
            precision=options.variable("loadings_precision", precision, ("factor",)),
            units=self.units,
            diagonal=bare[self.anchors].diagonal().round(12),
            start=start,
            check_anchors=False,
        )


def anchor(
    reduction: Reduction, panel: Panel, options: Options, unit_free: bool = True
) -> tuple[Reduction, Anchoring | None]:
    """The same fit with a unit triangular block of anchors, if the loadings are to be learned.

    The columns are made orthogonal, which is what their prior expects of many series.
    """
    p, k = reduction.loadings.shape
    if not (isinstance(options.basis, str) and options.basis == "learned"):
        return reduction, None
    if p <= k:
        options.notes.append("Each series is a factor of its own, so no loadings are learned.")
        return reduction, None
    units = equal_scales(panel.values, panel.weights)[1] if unit_free else np.ones(p)
    bare = reduction.loadings / units[:, None]
    basis, root = np.linalg.qr(bare)
    anchors = choose_anchors(_in_standard_errors(reduction, panel))
    rotation, block = np.linalg.qr(basis[anchors].T)
    reduction = reduction.mixed(np.linalg.solve(root, rotation / block.diagonal()))
    labels = ", ".join(str(panel.layout.labels[row]) for row in anchors)
    options.notes.append(f"Anchor series: {labels}.")
    return replace(reduction, description="learned loadings"), Anchoring(anchors, units)


def _in_standard_errors(reduction: Reduction, panel: Panel) -> Floats:
    """The loadings (p, k) on uncorrelated factors of unit variance, over their standard errors."""
    scores = np.nan_to_num(reduction.scores() - np.nanmean(reduction.scores(), axis=0))
    root = np.linalg.qr(scores, mode="r") / np.sqrt(len(scores))
    weights = 1.0 if panel.weights is None else panel.weights
    information = (np.isfinite(panel.values) * weights).sum(axis=0)
    return reduction.loadings @ root.T * (np.sqrt(information) / reduction.noise)[:, None]
