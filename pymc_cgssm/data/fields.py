"""Per-series fields as the group `scene` of a fit, with the input's coordinates."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from pymc_cgssm._format import FIELDS
from pymc_cgssm.data.layout import Layout

NAMES = "cgssm_names"
"""The group's attribute that gives, as JSON, the user's names for those that had to change."""


def scene_group(layout: Layout, fields: Mapping[str, ArrayLike]) -> xr.Dataset:
    """Fields (..., *layout.shape) as a group that any store can hold, whatever the user's names."""
    taken, stored = {*FIELDS, *(dim for dims in FIELDS.values() for dim in dims)}, {}
    for number, name in enumerate(dict.fromkeys([*layout.dims, *layout.coords])):
        if name.lower() in taken or not re.fullmatch(r"(?!cgssm_)[A-Za-z]\w{,99}", name, re.ASCII):
            stored[name] = f"cgssm_{number}"
        taken.add(name.lower())  # some file systems ignore case
    layout = layout.renamed(stored)
    variables = {key: ((*FIELDS[key], *layout.dims), x) for key, x in fields.items()}
    attrs = {NAMES: json.dumps({new: old for old, new in stored.items()})} if stored else {}
    return xr.Dataset(variables, layout.coords, attrs)


def with_coords_of(layout: Layout, group: xr.Dataset) -> Layout:
    """A layout with the coordinates that its `scene_group` holds."""
    coords = {str(key): xr.Variable(x.dims, x.values, x.attrs) for key, x in group.coords.items()}
    names = json.loads(group.attrs.get(NAMES, "{}"))
    return replace(layout, coords=replace(layout, coords=coords).renamed(names).coords)
