"""A fit as it is saved: its record, and the arrays that the record points to (docs/format.md)."""

import json
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from pymc_cgssm._backend.compat import get_group
from pymc_cgssm._format import FORMAT_VERSION, PER_SERIES, SCENE
from pymc_cgssm.data.calendar import Calendar

InferenceData: TypeAlias = Any
"""What `pm.sample` returns: a DataTree, or under PyMC 5 ArviZ's InferenceData."""
Record = dict[str, Any]
"""A fit's record, or a part of it, as JSON gives it."""
UNFINISHED = (
    "this fit is unfinished: it lacks the record in its constant_data group, which cg.fit writes "
    "to a `store` last. If that process is still running, wait for it. If it was killed, fit again"
)
NO_DRAWS = (
    "this result needs the sampler's draws of what the series share, and this fit is the search of "
    "each series alone. Fit again with shared=True, which is the default"
)


def read_records(idata: InferenceData) -> dict[str, Record]:
    """The record of each variable that has one."""
    constants, records = get_group(idata, "constant_data"), {}
    for key, version in ({} if constants is None else constants).items():
        if str(key).endswith("_format") and str(version.dims[0]).endswith("_record"):
            number, text = version.values.item(), version[version.dims[0]].item()
            if not (number >= 1 and isinstance(text, str) and text):  # Zarr's fill values
                raise ValueError(UNFINISHED)
            if number > FORMAT_VERSION:
                raise ValueError(
                    f"this fit has format version {number}, and this pymc_cgssm reads up "
                    f"to {FORMAT_VERSION}. Upgrade pymc_cgssm"
                )
            record = json.loads(text)
            records[record["name"]] = record | {"version": number}
    if not records and get_group(idata, SCENE) is not None:
        raise ValueError(UNFINISHED)
    return records


def is_state_space(idata: InferenceData, name: str | None = None) -> bool:
    """Whether the variable named, or else every one in the fit, was made by `StateSpace`."""
    models = {x["model"] for key, x in read_records(idata).items() if name in (None, key)}
    return models == {"StateSpace"}


def read_record(idata: InferenceData, model: str, name: str | None = None) -> Record:
    """The record of the one variable made by `model` ("DynamicFactor"), or of the one named."""
    records = {key: x for key, x in read_records(idata).items() if x["model"] == model}
    if not records and (others := {x["model"] for x in read_records(idata).values()}):
        cure = "regime_probability" if model == "DynamicFactor" else "break_probability"
        raise ValueError(
            f"this is not a fit of a {model}, which this result needs, but of a {others.pop()}. "
            f"Its events are given by cg.{cure}"
        )
    is_sampled = all(record.get("shared", True) for record in records.values())
    if not records or (is_sampled and get_group(idata, "posterior") is None):
        raise ValueError(
            f"this is not a fit of a {model}. Pass the whole result of cg.fit or pm.sample, with "
            "its posterior and constant_data groups"
        )
    if name is None and len(records) == 1:
        return next(iter(records.values()))
    if name not in records:
        raise ValueError(f"this fit holds {sorted(records)}; choose one with `name`")
    return records[name]


def read_group(idata: InferenceData, name: str) -> xr.Dataset:
    """A group; empty if there is none. Draws get back the dimension of a single chain or draw."""
    if (group := get_group(idata, name)) is None:
        return xr.Dataset()
    if name in ("posterior", "sample_stats"):
        for axis, dim in enumerate(["chain", "draw"]):
            group = group if dim in group.dims else group.expand_dims(dim, axis)
    return group


def _embedded_groups(constants: xr.Dataset, name: str) -> dict[str, xr.Dataset]:
    """Those that a model from `build_model` has carried through `pm.sample`."""
    if f"{name}_groups" not in constants:
        return {}
    return {
        title: xr.Dataset(
            {
                key: (dims, constants[f"{name}_{title}_{key}"].data)
                for key, dims in x["dims"].items()
            },
            x["coords"],
            x["attrs"],
        )
        for title, x in json.loads(constants[f"{name}_contents"].item()).items()
    }


def broadcast_draws(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast each draw to a shape, without a copy."""
    padding = (1,) * (len(shape) + 1 - values.ndim)
    padded = values.reshape(len(values), *padding, *values.shape[1:])
    return np.broadcast_to(padded, (len(values), *shape))


def at(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Some draws of an array (S or 1, ...). A constant stays (1, ...)."""
    return values if len(values) == 1 else values[draws]


class Saved:
    """The arrays of a `DynamicFactor`'s fit. Draws of all chains share one axis, of length S."""

    def __init__(self, idata: InferenceData, record: Record) -> None:
        self.idata, self.record = idata, record
        self.name: str = record["name"]
        self.calendar = Calendar.from_record(record["calendar"])
        self.has_draws: bool = record.get("shared", True)
        self._embedded = _embedded_groups(read_group(idata, "constant_data"), self.name)
        self.posterior, self.factor_labels = xr.Dataset(), np.arange(0)
        self.chains = self.draws = 1
        if self.has_draws:
            self.posterior = self.group("posterior")
            self.chains, self.draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
            self.factor_labels = self.posterior[record["dims"]["factor"]].values

    def group(self, name: str) -> xr.Dataset:
        """A group of the fit; empty if it has none of that name."""
        return self._embedded[name] if name in self._embedded else read_group(self.idata, name)

    def require_draws(self) -> None:
        """Raise for a fit that is the search alone."""
        if not self.has_draws:
            raise ValueError(NO_DRAWS)

    def value(self, source: Record) -> np.ndarray:
        """What a source in the record stands for: (S, ...) if it is random, else (1, ...).

        A per-series variable that format 1 or 2 summarised gives its posterior mean.
        """
        if "value" in source:
            return np.array(source["value"], dtype=float)[None]
        name = source["variable"]
        if name in self.posterior:
            values = self.posterior[name].transpose("chain", "draw", ...).values
            return values.reshape(self.chains * self.draws, *values.shape[2:])
        for group, key in (("constant_data", name), (PER_SERIES, f"{name}_mean")):
            if key in self.group(group):
                return self.group(group)[key].values[None]
        raise ValueError(f"the fit lacks {name}; sample again without leaving it out of var_names")

    @property
    def user_regressors(self) -> np.ndarray:
        """(n, q): those of a preset's model, without the season."""
        terms = (term for term in self.record["terms"] if not term["frequencies"])
        given = (self.value(term["regressors"])[0] for term in terms)
        return np.hstack([np.empty((len(self.calendar), 0)), *given])

    def shaped(self, source: Record, *shape: int) -> np.ndarray:
        """`value`, broadcast to (S or 1, *shape)."""
        return broadcast_draws(self.value(source), shape)
