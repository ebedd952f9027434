"""The steps before sampling: search each series, and then build the model of what they share."""

from dataclasses import dataclass
from typing import NamedTuple

import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from pymc_cgssm._backend.interrupts import interruptible
from pymc_cgssm._format import SCENE
from pymc_cgssm.data.blocks import Blocks
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.patterns.rank import FEW_SERIES
from pymc_cgssm.patterns.season import describe_season
from pymc_cgssm.presets.counts import counts_model
from pymc_cgssm.presets.default import default_model
from pymc_cgssm.presets.estimate import default_estimate, paper_estimate
from pymc_cgssm.presets.options import Options, Priors
from pymc_cgssm.presets.paper import paper_model
from pymc_cgssm.presets.request import Request
from pymc_cgssm.presets.search import Prepared, noise_periods, prepare
from pymc_cgssm.presets.unshared import unshared_groups

Groups = dict[str, xr.Dataset]


class Built(NamedTuple):
    """A model, the groups that its fit gets besides, and what was chosen."""

    model: pm.Model
    groups: Groups
    notes: str


@dataclass(frozen=True, eq=False)
class Pipeline:
    """A request for some data, after the search."""

    blocks: Blocks
    request: Request
    options: Options
    prepared: Prepared | None
    """None for the paper's preset, which has no search."""
    groups: Groups
    """What the search found in each series, if that was asked for."""

    @classmethod
    def search(cls, blocks: Blocks, request: Request, threads: int) -> "Pipeline":
        options = request.options(blocks)
        if request.preset == "paper":
            return cls(blocks, request, options, None, {})
        # The threads of BLAS would fight those of the search over small products.
        with interruptible("stopped during the search"), threadpool_limits(1, "blas"):
            prepared = prepare(blocks, options, request.priors or {}, threads)
            groups = prepared.search.everywhere(prepared.blocks) if request.own else {}
        return cls(blocks, request, options, prepared, groups)

    def build(self) -> Built:
        """The model of what the series share."""
        blocks, request, prepared = self.blocks, self.request, self.prepared
        priors, groups = Priors(request.priors or {}), dict(self.groups)
        if prepared is not None and isinstance(blocks, Panel) and self._is_linked(blocks):
            with interruptible("stopped while the model was built"), pm.Model(model=None) as model:
                description = counts_model(blocks, prepared.season, self.options, priors)
            priors.check()
            return Built(model, groups, self._notes(*blocks.notes, description))
        with interruptible("stopped while the model was built"), pm.Model(model=None) as model:
            if prepared is None:
                assert isinstance(blocks, Panel)
                estimate = paper_estimate(blocks, request.basis, request.factors)
                description = paper_model(blocks, estimate, self.options, priors)
            else:
                periods = noise_periods(request.period, prepared.season, blocks.calendar)
                choices = request.basis, request.factors, prepared.season, periods
                estimate = default_estimate(prepared.blocks, prepared.search, *choices)
                description = default_model(blocks, estimate, self.options, priors)
        priors.check()
        if not isinstance(blocks, Panel):  # whose model holds these fields itself
            found = {key: x.variable for key, x in groups.get(SCENE, xr.Dataset()).items()}
            groups[SCENE] = estimate.reduction.fields.assign(found)
        notes = blocks.notes_on(estimate.reduction.counts)
        return Built(
            model, groups, self._notes(*notes, *estimate.notes, description, *self._as_rates)
        )

    def _is_linked(self, panel: Panel) -> bool:
        """Whether the data are counts, and each series is to be a factor."""
        is_eof, factors = isinstance(self.request.basis, str), self.request.factors
        is_eof = is_eof and self.request.basis in ("eof", "learned")
        p = panel.values.shape[1]
        is_each = factors == p or (factors == "auto" and p <= FEW_SERIES)
        return panel.family is not None and is_eof and is_each

    @property
    def _as_rates(self) -> list[str]:
        note = "The counts are fitted as rates, weighted by their exposure, with estimated noise."
        return [note] * (self.options.family is not None)

    def unshared(self) -> tuple[Groups, str]:
        """The groups of a fit that is the search alone, and what was chosen."""
        blocks, prepared = self.blocks, self.prepared
        assert prepared is not None
        counts, season = prepared.search.sample.counts, describe_season(prepared.season)
        description = f"{counts.series} series, {len(blocks.calendar)} dates. Season: {season}."
        notes = self._notes(*blocks.notes_on(counts), description, *self._as_rates)
        values = blocks.values if isinstance(blocks, Panel) else None
        groups = unshared_groups(prepared, values, self.options, notes)
        return groups | self.groups, notes

    def _notes(self, *others: str) -> str:
        if (prepared := self.prepared) is None:
            return " ".join(others)
        searched = [prepared.search.describe()] if self.groups else []
        return " ".join([*others, *prepared.notes, *searched])
