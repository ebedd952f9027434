"""A fit without its long variables, for ArviZ's summaries and plots."""

import math
import warnings

import xarray as xr

from pymc_cgssm._backend.compat import get_group
from pymc_cgssm.saved.record import NO_DRAWS, InferenceData, read_group, read_records


def hyperparameters(idata: InferenceData, *, most: int | None = 40) -> InferenceData:
    """The fit with only its small variables, so that ArviZ's summaries and plots need no names.

    The regimes, the states and all else that runs over the dates are left out. So are the copies
    that the model keeps for its own results.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `cg.fit` or `pm.sample`.
    most : int or None, default 40
        The most numbers to keep from each draw; ArviZ refuses to draw more than 40 panels. Free
        variables go before Deterministics, and short ones before long ones. None keeps all.

    Returns
    -------
    DataTree or InferenceData
        Of the same kind as `idata`, with its `posterior`, `prior` and `sample_stats`. The
        posterior's attribute `left_out` names the variables for which there was no room.
    """
    posterior, records = read_group(idata, "posterior"), list(read_records(idata).values())
    if not all(record.get("shared", True) for record in records):
        raise ValueError(NO_DRAWS)
    if not posterior or not records:
        raise ValueError(
            "this is not a fit of a DynamicFactor or a StateSpace. Pass the whole result of cg.fit "
            "or pm.sample, with its posterior and constant_data groups"
        )
    free = {name for record in records for name in record.get("parameters", ())}
    paths = {x["name"] for record in records for x in record.get("regimes", ())}
    paths |= {record.get("regime") for record in records}
    dated, per_series = ({record["dims"][key] for record in records} for key in ("time", "series"))
    copies = {
        name
        for record in records
        for name in _stored(record)
        if name.startswith(f"{record['name']}_") and name not in free
    }
    sizes = {
        str(name): math.prod(x.shape) // (x.sizes["chain"] * x.sizes["draw"])
        for name, x in posterior.data_vars.items()
        if dated.isdisjoint(x.dims) and name not in paths | copies
    }
    room, left_out = math.inf if most is None else most, []
    for name in sorted(sizes, key=lambda name: (name not in free, sizes[name])):
        if sizes[name] <= room:
            room -= sizes[name]
        else:
            left_out.append(name)
    kept = [name for name in sizes if name not in left_out]
    if not kept:
        cure = "Raise `most`" if left_out else "Its matrices are all constants"
        raise ValueError(f"this fit has no small variables. {cure}")
    if missed := [x for x in left_out if x in free and per_series.isdisjoint(posterior[x].dims)]:
        warnings.warn(
            f"{', '.join(missed)} did not fit within most={most}. Pass most=None to keep all",
            stacklevel=2,
        )

    groups = {"posterior": posterior[kept].assign_attrs(left_out=", ".join(left_out))}
    if (prior := get_group(idata, "prior")) is not None:
        groups["prior"] = prior[[name for name in kept if name in prior]]
    if (stats := get_group(idata, "sample_stats")) is not None:
        groups["sample_stats"] = stats
    return (
        xr.DataTree.from_dict(groups) if isinstance(idata, xr.DataTree) else type(idata)(**groups)
    )


def _stored(entry: object) -> list[str]:
    """The variables that a part of a record points to."""
    if isinstance(entry, dict) and isinstance(entry.get("variable"), str):
        return [entry["variable"]]
    parts = entry.values() if isinstance(entry, dict) else entry if isinstance(entry, list) else ()
    return [name for part in parts for name in _stored(part)]
