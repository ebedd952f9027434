"""Run the second stage for a fit, and add what it finds to the fit."""

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_cgssm._backend.compat import set_group
from pymc_cgssm._format import OWN, SCENE, WANTS_OWN
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.observation.own.priors import KINDS
from pymc_cgssm.observation.own.shared import Shared, SharedEvent
from pymc_cgssm.observation.own.stage import own_stage
from pymc_cgssm.results.events import find_events
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.own import own_terms
from pymc_cgssm.results.saved import InferenceData

HINTED = 0.95
"""The factors' events that are so probable are hints to the series. Most others are weather."""


def open_fit(idata: InferenceData, name: str | None = None) -> Fitted:
    """The fit. If `pm.sample` made it from `build_model`, it first gets its second stage."""
    fit = Fitted(idata, name)
    if fit.own is not None or WANTS_OWN not in fit.group("constant_data"):
        return fit
    values, weights = np.asfortranarray(fit.group("observed_data")[fit.name].values), None
    if fit.record["weights"]:
        weights = np.asfortranarray(fit.shaped(fit.record["weights"], *values.shape)[0])
    panel = Panel(values, weights, fit.calendar, fit.layout, len(fit.layout.dims) < 2, ())
    add_own_changes(fit, panel, values.shape[1], 1)
    return Fitted(idata, name)


def add_own_changes(fit: Fitted, blocks: Blocks, count: int, threads: int) -> str:
    """Give a fit of `count` series the group `own`, and its fields. Returns what to tell."""
    is_few = count <= len(fit.factor_labels)
    found = [] if is_few else find_events(fit, HINTED, kinds=("level", "slope"))
    events = [
        SharedEvent(x.date, x.dates[0], x.dates[-1], x.kind, x.probability, x.jump.mean(0)[:, 0])
        for x in found
    ]
    factors = Shared(fit.mean_path(), events)
    terms = own_terms(
        fit, [fit.regressors(term)[0] for term in fit.record["terms"]], len(fit.calendar)
    )
    with threadpool_limits(1, "blas"):  # its threads would fight the search's over small products
        stage = own_stage(blocks, count, fit.is_observed, terms, factors, _allowed(fit), threads)
    if is_few and not stage.changes.sizes["pattern"]:
        return ""  # the factors have said all there is
    scene = fit.group(SCENE).assign({key: x.variable for key, x in stage.fields.items()})
    set_group(fit.idata, SCENE, scene if fit.group(SCENE) else stage.fields)
    set_group(fit.idata, OWN, stage.changes)
    return stage.note


def _allowed(fit: Fitted) -> dict[str, np.ndarray]:
    """The dates on which the priors let each kind of event happen."""
    is_possible = fit.value(fit.record["rates"]).any(axis=(0, 2))
    kinds = np.array(fit.kinds)
    return {kind: is_possible[:, kinds == kind].any(axis=1) for kind in KINDS}
