"""Read a fit: its record, and the draws that the record points to (docs/format.md)."""

import json
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_cgssm._backend.compat import get_group
from pymc_cgssm._format import FORMAT_VERSION, PER_SERIES
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.kernels.factor.system import SEEN, Structure, harmonics_at

SCENE = "scene"
"""The group in which the fit of a lazy scene keeps each pixel's estimates (docs/dask.md)."""
EOF = "eof"
"""The dimension along which that group's loadings run."""


def read_record(idata: Any, model: str, name: str | None = None) -> dict[str, Any]:
    """The record of the one variable made by `model` ("DynamicFactor"), or of the one named."""
    constants, records = get_group(idata, "constant_data"), {}
    for key, version in ({} if constants is None else constants).items():
        if str(key).endswith("_format") and str(version.dims[0]).endswith("_record"):
            if (number := version.values.item()) > FORMAT_VERSION:
                raise ValueError(
                    f"this fit has format version {number}, and this pymc_cgssm reads up "
                    f"to {FORMAT_VERSION}. Upgrade pymc_cgssm"
                )
            record = json.loads(str(version[version.dims[0]].item()))
            if record["model"] == model:
                records[record["name"]] = record
    if not records or get_group(idata, "posterior") is None:
        raise ValueError(
            f"this is not a fit of a {model}. Pass the whole result of cg.fit or pm.sample, with "
            "its posterior and constant_data groups"
        )
    if name is None and len(records) == 1:
        return next(iter(records.values()))
    if name not in records:
        raise ValueError(f"this fit holds {sorted(records)}; choose one with `name`")
    return records[name]


def broadcast_draws(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast each draw to a shape, without a copy."""
    padding = (1,) * (len(shape) + 1 - values.ndim)
    padded = values.reshape(len(values), *padding, *values.shape[1:])
    return np.broadcast_to(padded, (len(values), *shape))


def at(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Some draws of an array (S or 1, ...). A constant stays (1, ...)."""
    return values if len(values) == 1 else values[draws]


def _flat(estimates: xr.DataArray, grid: Layout) -> np.ndarray:
    """A variable of a scene, read, as (pixel, ...)."""
    values = estimates.transpose(*grid.dims, ...).values
    return values.reshape(grid.size, *values.shape[len(grid.dims) :])


class Fitted:
    """A fit of a `DynamicFactor`. Draws of all chains share one leading axis, of length S."""

    def __init__(self, idata: Any, name: str | None = None) -> None:
        self.idata, self.record = idata, read_record(idata, "DynamicFactor", name)
        self.name: str = self.record["name"]
        self.kinds: list[str] = self.record["kinds"]
        self.is_scene = SCENE in self.record
        """Whether the data were lazy. `layout` and `loadings` then read arrays of length p."""
        self.posterior = self.group("posterior")
        self.chains, self.draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        self.calendar = Calendar.from_record(self.record["calendar"])
        states, events = (
            np.array(self.record[key], dtype=np.int64) for key in ("states", "events")
        )
        self.structure = Structure.on(states, events, self.calendar.position)

    def group(self, name: str) -> xr.Dataset:
        """A group of the fit; empty if it has none of that name."""
        found = get_group(self.idata, name)
        return xr.Dataset() if found is None else found

    def value(self, source: dict[str, Any]) -> np.ndarray:
        """What a source in the record stands for: (S, ...) if it is random, else (1, ...).

        A per-series variable that `fit` summarised gives its posterior mean.
        """
        if "value" in source:
            return np.array(source["value"], dtype=float)[None]
        if SCENE in source:
            kept = _flat(self.scene[source[SCENE]], self.grid)[self.layout.kept].astype(float)
            return (kept if kept.ndim == 1 else kept @ self.record[SCENE]["mixing"])[None]
        name = source["variable"]
        if name in self.posterior:
            values = self.posterior[name].transpose("chain", "draw", ...).values
            return values.reshape(self.chains * self.draws, *values.shape[2:])
        for group, key in (("constant_data", name), (PER_SERIES, f"{name}_mean")):
            if key in self.group(group):
                return self.group(group)[key].values[None]
        raise ValueError(f"the fit lacks {name}; sample again without leaving it out of var_names")

    def shaped(self, source: dict[str, Any], *shape: int) -> np.ndarray:
        """`value`, broadcast to (S or 1, *shape)."""
        return broadcast_draws(self.value(source), shape)

    @cached_property
    def scene(self) -> xr.Dataset:
        """The estimates of each pixel of a lazy scene, not yet read."""
        if not (found := self.group(SCENE)):
            raise ValueError(
                f"this fit of a lazy scene lacks the group {SCENE!r}, which has the estimates of "
                "each pixel. cg.fit keeps it; build_model and pm.sample do not"
            )
        return found

    @cached_property
    def grid(self) -> Layout:
        """The layout, which for a lazy scene does not say which series were kept."""
        constants = self.group("constant_data")
        arrays = {key: constants[name].values for key, name in self.record["layout_arrays"].items()}
        layout = Layout.from_record(self.record["layout"], arrays)
        if not self.is_scene:
            return layout
        coords = self.scene["noise"].coords.items()
        return replace(
            layout, coords={str(key): xr.Variable(x.dims, x.values, x.attrs) for key, x in coords}
        )

    @cached_property
    def layout(self) -> Layout:
        if not self.is_scene:
            return self.grid
        noise, offset = (_flat(self.scene[key], self.grid) for key in ("noise", "offset"))
        kept, constant = np.flatnonzero(noise > 0), np.flatnonzero(noise == 0)
        return replace(self.grid, kept=kept, constant=constant, constant_values=offset[constant])

    @cached_property
    def regime(self) -> np.ndarray:
        """(S, n, k)."""
        return self.value({"variable": f"{self.name}_regime"})

    @cached_property
    def state(self) -> np.ndarray:
        """(S, n, k, d)."""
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

    @cached_property
    def loadings(self) -> np.ndarray:
        """(S or 1, p, k)."""
        return self.value(self.record["loadings"])

    @cached_property
    def loading_products(self) -> np.ndarray:
        """The mean over the series of the loadings' products, (S or 1, k, k)."""
        if self.is_scene:
            return np.array([self.record[SCENE]["loading_products"]])
        return self.loadings.transpose(0, 2, 1) @ self.loadings / self.loadings.shape[1]

    def mean_cube(self, change: np.ndarray) -> float:
        """The mean over the series of the cube of their change, for one (k,) in the factors."""
        if self.is_scene:
            return float(np.array(self.record[SCENE]["loading_cubes"]) @ change @ change @ change)
        return float(((self.loadings.mean(axis=0) @ change) ** 3).mean())

    @cached_property
    def is_observed(self) -> np.ndarray:
        """(n,): whether each date has any value."""
        if self.is_scene:
            return ~np.isin(np.arange(len(self.calendar)), self.record[SCENE]["empty_dates"])
        observed = self.group("observed_data")
        if self.name not in observed:
            return np.ones(len(self.calendar), dtype=bool)
        return ~np.isnan(np.fmax.reduce(observed[self.name].values, axis=1))

    @cached_property
    def factor_labels(self) -> np.ndarray:
        return self.posterior[self.record["dims"]["factor"]].values

    def happened(self, *kinds: str) -> np.ndarray:
        """(S, n, k): where there is an event of one of these kinds."""
        return np.array([False] + [kind in kinds for kind in self.kinds])[self.regime]

    @property
    def time(self) -> Any:
        """The user's own labels, as the coordinate of a result."""
        return self.calendar.labels.rename("time")

    def regressors(self, term: dict[str, Any]) -> np.ndarray:
        """(S or 1, n, q), as they entered the model."""
        if term["frequencies"]:
            return harmonics_at(self.calendar.position, term["frequencies"])[None]
        return self.value(term["regressors"])

    def coefficients(self, term: dict[str, Any]) -> np.ndarray:
        """(S or 1, k, q)."""
        return self.shaped(term["coefficients"], len(self.factor_labels), len(term["labels"]))

    def shift(self, component: str | None = None) -> np.ndarray:
        """The part (S, n, k) of the factors, or of one component, that is not in the state."""
        total = np.zeros(self.regime.shape)
        for term in self.record["terms"]:
            if component in (None, term["component"]):
                total += self.regressors(term) @ self.coefficients(term).transpose(0, 2, 1)
        return total

    def path(self, component: str | None = None) -> np.ndarray:
        """The factors (S, n, k), or one component of them."""
        total = self.shift(component)
        for index, owner in enumerate(self.record["state_components"]):
            if component in (None, owner) and self.structure.states[index, SEEN]:
                total += self.state[..., index]
        return total
