"""Write into the model all that the results need, so that `pm.sample` carries it into the fit."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import SpecifyShape

from pymc_cgssm._format import FORMAT_VERSION

Record = dict[str, Any]
"""A part of the JSON record of docs/format.md."""
SMALL = 256
"""Constants with more entries than this are stored as data, not as text."""


def add_dim(dim: str, labels: Collection, owner: str, strict: bool = True) -> str:
    """A model dimension with these labels: `dim`, or `<owner>_<dim>s` if `dim` is another one.

    Unless `strict`, a dimension of the right length will do, whatever its labels.
    """
    model = pm.modelcontext(None)
    if dim in model.dim_lengths:
        known = model.coords.get(dim)
        length = int(model.dim_lengths[dim].eval()) if known is None else len(known)
        if length == len(labels) and (not strict or known == tuple(labels)):
            return dim
    if dim in model.dim_lengths or dim in model.named_vars:
        dim = f"{owner}_{dim}s"
    model.add_coord(dim, labels)
    return dim


def store(name: str, value: TensorVariable, dims: Sequence[str] | None = None) -> Record:
    """Make a tensor's value reach the fit, and say where to find it."""
    model = pm.modelcontext(None)
    while value.name is None and isinstance(getattr(value.owner, "op", None), SpecifyShape):
        value = value.owner.inputs[0]
    if isinstance(value, Constant):
        if value.data.size <= SMALL:
            return {"value": value.data.tolist()}
        value = pm.Data(name, np.asarray(value.data), dims=dims)
    elif model.named_vars.get(value.name) is not value or value in model.observed_RVs:
        # A node of its own: in a cloned model, a mere view would merge with the value.
        value = pm.Deterministic(name, value * np.int8(1), dims=dims)
    return {"variable": value.name}


def write_record(name: str, record: Record) -> None:
    """Add `<name>_format`: the format version, labelled with the record as JSON."""
    model = pm.modelcontext(None)
    dim = f"{model.name_for(name)}_record"
    model.add_coord(dim, [json.dumps(record, separators=(",", ":"))])
    pm.Data(f"{name}_format", np.array([FORMAT_VERSION]), dims=dim)


def embed_groups(name: str, groups: Mapping[str, xr.Dataset]) -> None:
    """Add whole groups as constant data, and `<name>_groups`, whose label says how as JSON."""
    model, described = pm.modelcontext(None), {}
    for title, group in groups.items():
        for key, x in group.items():  # `pm.Data` would refuse NaN, and round to floatX
            model.register_data_var(pytensor.shared(x.values, f"{name}_{title}_{key}"))
        described[title] = {
            "dims": {key: x.dims for key, x in group.items()},
            "coords": {key: x.values.tolist() for key, x in group.coords.items() if key == "kind"},
            "attrs": group.attrs,
        }
    model.add_coord(f"{name}_contents", [json.dumps(described)])
    pm.Data(f"{name}_groups", np.array([len(groups)]), dims=f"{name}_contents")
