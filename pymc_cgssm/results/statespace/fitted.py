"""Read the fit of a `StateSpace`: its data, its regimes, and the matrices of each draw."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout, Selection
from pymc_cgssm.kernels.statespace.joint import System
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement
from pymc_cgssm.model.statespace.formulas import evaluate
from pymc_cgssm.saved.record import InferenceData, read_group, read_record

BATCH = 50
"""Draws whose matrices are worked out together."""


class RegimeVariable(NamedTuple):
    """One path of regimes in a fit."""

    name: str
    size: int
    is_known: bool
    """Whether it was fixed, by `pm.do` or `pm.observe`, and not sampled."""


class StateSpaceFit:
    """A fit of a `StateSpace`. Draws of all chains share one leading axis, of length S."""

    def __init__(self, idata: InferenceData, name: str | None = None) -> None:
        self.idata, self.record = idata, read_record(idata, "StateSpace", name)
        self.name: str = self.record["name"]
        self.posterior = self.group("posterior")
        self.chains, self.draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        self.calendar = Calendar.from_record(self.record["calendar"])
        listed = self.record.get("regimes")
        if listed is None:  # format 1
            one = {"name": self.record["regime"], "count": self.record["regime_count"]}
            listed = [one] if one["name"] else []
        self.regimes = [
            RegimeVariable(x["name"], x["count"], x["name"] not in self.posterior) for x in listed
        ]
        self.counts = tuple(variable.size for variable in self.regimes)
        self.sampled = [j for j, variable in enumerate(self.regimes) if not variable.is_known]

    def group(self, name: str) -> xr.Dataset:
        """A group of the fit; empty if it has none of that name."""
        return read_group(self.idata, name)

    def value(self, name: str) -> np.ndarray:
        """A variable: (S, ...) if it is random, else (1, ...)."""
        if name in self.posterior:
            values = self.posterior[name].transpose("chain", "draw", ...).values
            return values.reshape(self.chains * self.draws, *values.shape[2:])
        for group in map(self.group, ("constant_data", "observed_data")):
            if name in group:
                return group[name].values[None]
        raise ValueError(f"the fit lacks {name}; sample again without leaving it out of var_names")

    def paths(self, variable: RegimeVariable) -> Ints:
        """(S, n)."""
        values = self.value(variable.name).astype(np.int64)
        return np.broadcast_to(values, (self.chains * self.draws, len(self.calendar)))

    @property
    def time(self) -> pd.Index:
        """The user's own labels, as the coordinate of a result."""
        return self.calendar.time

    @cached_property
    def observed(self) -> xr.DataArray:
        """(time, series)."""
        if self.name not in self.group("observed_data"):
            raise ValueError(
                f"this needs the data, and the fit has no {self.name} in observed_data"
            )
        data = self.group("observed_data")[self.name].transpose(self.record["dims"]["time"], ...)
        return data if data.ndim == 2 else data.expand_dims(self.record["dims"]["series"], 1)

    @cached_property
    def y(self) -> Floats:
        """(n, p)."""
        return np.array(self.observed.values, float, order="C")

    @cached_property
    def layout(self) -> Layout:
        return replace(Layout.from_cube(self.observed), kept=np.arange(self.observed.shape[1]))

    @property
    def has_state(self) -> bool:
        return self.record.get("states") != 0

    @cached_property
    def state(self) -> Floats:
        """(S, n, m)."""
        if not self.has_state:
            return np.empty((self.chains * self.draws, len(self.calendar), 0))
        return self.value(f"{self.name}_state")

    def thinned(self, most: int) -> Ints:
        """At most so many draws, evenly spread."""
        total = self.chains * self.draws
        return np.linspace(0, total, min(most, total), endpoint=False).astype(np.int64)

    def require_matrices(self) -> None:
        """Raise for a fit whose record names only the regimes."""
        if "terms" not in self.record:
            raise ValueError(
                f"this fit of {self.name} was made before fits kept their matrices (format 1). "
                "Sample the model again; cg.regime_probability(idata) works as it is"
            )

    def systems(self, draws: Ints) -> Iterator[tuple[System, list[Ints]]]:
        """The matrices and the paths of the regimes at each of some draws."""
        self.require_matrices()
        terms, places, laws = (self.record[key] for key in ("terms", "matrices", "regimes"))
        named = {x["variable"]: self.value(x["variable"]) for x in terms if "variable" in x}
        paths = [self.paths(variable) for variable in self.regimes]
        for first in range(0, len(draws), BATCH):
            batch = draws[first : first + BATCH]
            given = {name: x[batch] if len(x) > 1 else x for name, x in named.items()}
            values = evaluate(terms, given.__getitem__)
            for row, draw in enumerate(batch):
                now = [x[row % len(x)] for x in values]
                system = System(
                    Dynamics(*(now[places[key]] for key in Dynamics._fields)),
                    Measurement(*(now[places[key]] for key in Measurement._fields)),
                    {j: (now[x["first"]], now[x["table"]]) for j, x in enumerate(laws)},
                )
                yield system, [path[draw] for path in paths]

    def series_dataset(
        self, values: dict[str, Floats], time: pd.Index, series: Selection
    ) -> xr.Dataset:
        """Arrays (dates, chosen series) with their labels."""
        dim = self.layout.dims[0] if series is None else "series"
        coords = {"time": time, dim: self.layout.labels[self.layout.select(series)]}
        return xr.Dataset({key: (("time", dim), x) for key, x in values.items()}, coords)
