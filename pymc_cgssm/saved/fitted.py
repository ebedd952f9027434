"""A fit of a `DynamicFactor`: the draws of its factors, and the reader of its series."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._format import CHANGES, SCENE, SEARCH
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.kernels.factor.system import (
    SEEN,
    Structure,
    factors_of,
    harmonics_at,
    with_regressors,
)
from pymc_cgssm.saved import format2
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.record import InferenceData, Record, Saved, read_record
from pymc_cgssm.saved.scene import read_estimates
from pymc_cgssm.saved.search import SavedSearch


class Fitted(Saved):
    """The one fit of a `DynamicFactor` in `idata`, or the one named."""

    def __init__(self, idata: InferenceData, name: str | None = None) -> None:
        super().__init__(idata, read_record(idata, "DynamicFactor", name))
        self.kinds: list[str] = self.record["kinds"]
        self.family: str | None = self.record.get("family", {}).get("name")
        self.is_linked: bool = self.record.get("family", {}).get("is_linked", False)
        """Whether the factors are the log or the logit of the counts' rates."""
        self.series = read_estimates(self)

    def group(self, name: str) -> xr.Dataset:
        """A group as today's format has it; empty if there is none of that name.

        Observed counts come as rates.
        """
        if name == "observed_data" and self.is_linked and self.record["weights"]:
            return self._observed_rates
        if self.record["version"] == 2 and name in (CHANGES, SEARCH, SCENE) and self._converted:
            return self._converted[name]
        return super().group(name)

    @cached_property
    def _observed_rates(self) -> xr.Dataset:
        if self.name not in (observed := super().group("observed_data")):
            return observed
        exposure = self.shaped(self.record["weights"], *observed[self.name].shape)[0]
        rates = observed[self.name] / np.where(exposure > 0, exposure, np.nan)
        return observed.assign({self.name: rates})

    @cached_property
    def _converted(self) -> dict[str, xr.Dataset]:
        return format2.converted(Saved(self.idata, self.record))

    @cached_property
    def structure(self) -> Structure:
        self.require_draws()
        states, events = (np.array(self.record[key], np.int64) for key in ("states", "events"))
        Z = self.design(self.regressors(term) for term in self.record["terms"])
        return Structure.on(states, events, self.calendar.position, Z)

    def design(self, regressors: Iterable[np.ndarray]) -> np.ndarray:
        """`Structure.Z` on the dates of these regressors, (S or 1, dates, q) for each term."""
        pairs = zip(self.record["terms"], regressors, strict=True)
        moving = [(term["states"], X[0] / term["units"]) for term, X in pairs if "states" in term]
        return with_regressors(np.array(self.record["states"])[:, SEEN], moving)

    @property
    def layout(self) -> Layout:
        return self.series.layout

    @property
    def loadings(self) -> np.ndarray:
        return self.series.loadings

    @property
    def loading_products(self) -> np.ndarray:
        return self.series.loading_products

    @property
    def is_observed(self) -> np.ndarray:
        return self.series.is_observed

    def measured(self) -> Equation:
        """That of the series over which the size of an event is taken."""
        return self.series.read([INDEX])

    def mean_cube(self, change: np.ndarray) -> float:
        return self.series.mean_cube(change)

    @property
    def series_count(self) -> int:
        """How many series were fitted. No field of a scene is read."""
        return int(self.record[SCENE]["series"] if SCENE in self.record else len(self.layout.kept))

    @property
    def has_more_series(self) -> bool:
        """Than factors."""
        return self.series_count > len(self.factor_labels)

    @cached_property
    def observed_place(self) -> Ints:
        """For each date, how many before it have data."""
        return np.cumsum(self.is_observed) - self.is_observed

    @cached_property
    def search(self) -> SavedSearch | None:
        """What the search found in each series, if there was one."""
        changes = self.group(CHANGES)
        return SavedSearch.of(changes, self.group(SEARCH)) if changes else None

    @cached_property
    def regime(self) -> np.ndarray:
        """(S, n, k). Regimes that `pm.do` or `pm.observe` fixed are the same in every draw."""
        self.require_draws()
        name, observed = f"{self.name}_regime", self.group("observed_data")
        values = observed[name].values[None] if name in observed else self.value({"variable": name})
        return np.broadcast_to(values, (self.chains * self.draws, *values.shape[1:]))

    @cached_property
    def state(self) -> np.ndarray:
        """(S, n, k, d)."""
        self.require_draws()
        return self.value({"variable": f"{self.name}_state"})

    @cached_property
    def table(self) -> np.ndarray:
        """The parameter table of each draw, (S, k, columns)."""
        S, _, k = self.regime.shape
        blocks = [np.broadcast_to([0.0, 1.0], (S, k, 2))]
        for column in self.record["columns"]:
            value = self.value(column)
            rows = (-1, column["width"]) if column["sizes"] else (-1, 1)
            blocks.append(
                np.broadcast_to(value.reshape(len(value), *rows), (S, k, column["width"]))
            )
        return np.concatenate(blocks, axis=2)

    def happened(self, *kinds: str) -> np.ndarray:
        """(S, n, k): where there is an event of one of these kinds."""
        return np.array([False] + [kind in kinds for kind in self.kinds])[self.regime]

    @property
    def time(self) -> pd.Index:
        """The user's own labels, as the coordinate of a result."""
        return self.calendar.time

    def regressors(self, term: Record) -> np.ndarray:
        """(S or 1, n, q), as they entered the model."""
        if term["frequencies"]:
            return harmonics_at(self.calendar.position, term["frequencies"])[None]
        return self.value(term["regressors"])

    def coefficients(self, term: Record) -> np.ndarray:
        """(S or 1, k, q)."""
        return self.shaped(term["coefficients"], len(self.factor_labels), len(term["labels"]))

    def shift(self, component: str | None = None) -> np.ndarray:
        """The part (S, n, k) of the factors, or of one component, that is not in the state."""
        total = np.zeros(self.regime.shape)
        for term in self.record["terms"]:
            if component in (None, term["component"]):
                total += self.regressors(term) @ self.coefficients(term).transpose(0, 2, 1)
        return total

    def mean_path(self) -> np.ndarray:
        """The mean (n, k) of `path()`, without the room for all its draws."""
        total = factors_of(self.state.mean(axis=0, dtype=float), self.structure.Z)
        for term in self.record["terms"]:
            total += self.regressors(term).mean(axis=0) @ self.coefficients(term).mean(axis=0).T
        return total

    @cached_property
    def steady_path(self) -> np.ndarray:
        """The factors (S, n, k) without their irregular."""
        return self.path() - self.path("irregular")

    def path(self, component: str | None = None) -> np.ndarray:
        """The factors (S, n, k), or one component of them."""
        total = self.shift(component)
        for index, owner in enumerate(self.record["state_components"]):
            if component in (None, owner) and (z := self.structure.Z[:, index, None]).any():
                total += self.state[..., index] * z
        return total
