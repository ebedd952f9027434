"""Give a factor of its own to each column of a table that steps by itself.

A step in one series of many shapes no EOF, so the shared factors alone would miss it.
"""

import warnings
from dataclasses import replace

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.suspicions import DataWarning
from pymc_cgssm.observation.noise import batch_scales
from pymc_cgssm.observation.own_steps import Steps, find_steps
from pymc_cgssm.observation.patterns import series_scales
from pymc_cgssm.observation.rank import Eofs
from pymc_cgssm.observation.reduction import FEW_SERIES, Reduction, reduce_blocks, reduce_by

MOST_SERIES = 1000
"""Wider tables are not searched."""
MOST_OWN = 16
MARGIN = 4.0
"""What steps must gain in BIC, beyond the 2 log p that pays for the choice of the series."""
ROUNDS = 6
TIE = 4.0
"""The most that the scores' errors in these series may sum to, each over its noise's variance.

Beyond it the factors must be updated together (`steps.factor_engine.LOOSE`), at a cost that grows
with their cube. So the most precise series do without the shared factors.
"""


def reduce_table(panel: Panel) -> Reduction:
    """As `reduce_blocks` with its own choice of EOFs, then a factor for each series that steps."""
    p = panel.values.shape[1]
    if not FEW_SERIES < p <= MOST_SERIES:
        return reduce_blocks(panel, "eof", "auto")
    offset, scale = batch_scales(panel.batch)
    eofs, own = _stepping_series(panel, offset, scale)
    if len(own) > MOST_OWN:
        _warn_of_too_many(panel, own)
    if not 0 < len(own) <= MOST_OWN:
        return reduce_blocks(panel, "eof", "auto")
    if len(own) > p // 2:
        return reduce_blocks(panel, "eof", p)
    return _with_own_factors(panel, eofs, own, scale)


def _with_own_factors(panel: Panel, eofs: Eofs, own: dict[int, Steps], scale: Floats) -> Reduction:
    """The reduction by the EOFs, then one factor for each of these series."""
    rows, (offset, shared) = np.array(list(own)), eofs.regress(panel.values, panel.weights)
    labels, scale = tuple(panel.layout.labels[rows].tolist()), scale.copy()

    def reduce() -> Reduction:
        offset[rows] = np.nanmean(panel.values[:, rows] - eofs.scores @ shared[rows].T, axis=0)
        loadings = np.hstack([shared, np.diag(scale)[:, rows]])
        reduction = reduce_by(panel, offset, loadings, scale, "EOFs")
        return replace(reduction, is_rotatable=True, own=labels)

    shared[rows] = [steps.coefficients[2:] for steps in own.values()]
    scale[rows] = np.maximum([steps.noise for steps in own.values()], 0.01 * scale[rows])
    # Their residuals also hold the errors of the scores, which are no noise of their own.
    covariance = np.linalg.pinv(reduce().shared().evidence.A.mean(axis=0), hermitian=True)
    error = ((shared[rows] @ covariance) * shared[rows]).sum(axis=1)
    scale[rows] = np.sqrt(np.maximum(scale[rows] ** 2 - error, scale[rows] ** 2 / 4))
    # Nor is the slow part of a smooth series' residuals: its noise is at most its own roughness.
    weights = None if panel.weights is None else panel.weights[:, rows]
    scale[rows] = np.minimum(scale[rows], series_scales(panel.values[:, rows], weights)[1])
    tie = error / scale[rows] ** 2
    shared[rows[np.argsort(tie)[np.sort(tie).cumsum() > TIE]]] = 0
    return reduce()


def _stepping_series(panel: Panel, offset: Floats, scale: Floats) -> tuple[Eofs, dict[int, Steps]]:
    """The series that step, and the EOFs of the others.

    Steps bend the EOFs, which hides some and makes others up. So the clearest series are set aside,
    and all are searched again. One that carries an EOF alone is set aside once, on trial.
    """
    values, weights, p = panel.values, panel.weights, len(scale)
    is_aside, is_tried = np.zeros((2, p), dtype=bool)
    for remaining in range(ROUNDS, -1, -1):
        rest = np.flatnonzero(~is_aside)
        others = values[:, rest], None if weights is None else weights[:, rest]
        eofs = Eofs.of(*others, offset[rest], scale[rest], "auto")
        found = _search(panel, offset, eofs.scores)
        gain = np.array([steps.gain for steps in found])
        is_own = gain > 2 * np.log(p) + MARGIN
        basis = np.linalg.qr(eofs.regress(*others)[1] / scale[rest, None])[0]
        wanted = is_own.copy()
        wanted[rest] |= ((basis**2).sum(axis=1) > 0.5) & ~is_tried[rest] & (remaining > 1)
        wanted[np.lexsort([-gain, ~wanted])[p // 2 :]] = False
        if not remaining or (wanted == is_aside).all():
            break
        is_aside, is_tried = wanted, is_tried | wanted
    if is_own.sum() <= p // 2:  # else not all could be set aside
        is_own &= is_aside
    return eofs, {j: found[j] for j in np.flatnonzero(is_own).tolist()}


def _search(panel: Panel, offset: Floats, scores: Floats) -> list[Steps]:
    """Each series' steps beyond a constant, a line and the scores."""
    position, found = panel.calendar.position, []
    X = np.column_stack([np.ones(len(position)), position / position[-1], scores])
    for j, y in enumerate(panel.values.T):
        seen = ~np.isnan(y)
        weight = np.ones(len(y)) if panel.weights is None else panel.weights[:, j].astype(float)
        found.append(find_steps(y[seen].astype(float) - offset[j], X[seen], weight[seen]))
    return found


def _warn_of_too_many(panel: Panel, own: dict[int, Steps]) -> None:
    clearest, p = sorted(own, key=lambda j: -own[j].gain)[:3], panel.values.shape[1]
    warnings.warn(
        f"{len(own)} of the {p} series seem to step on their own, most clearly "
        f"{panel.layout.labels[clearest].tolist()}. At most {MOST_OWN} can get a factor each, so "
        "this fit finds only the changes that series share. To find the others, fit fewer columns "
        "at a time. To accept it, give a number of `factors`",
        DataWarning,
        stacklevel=6,
    )
