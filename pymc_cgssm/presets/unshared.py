"""The fit that is the search alone: the groups that `pm.sample` would otherwise give."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_cgssm._format import FORMAT_VERSION, SCENE
from pymc_cgssm.data.panel import Panel
from pymc_cgssm.data.regressors import split_lag
from pymc_cgssm.model.record import Record
from pymc_cgssm.presets.options import Options
from pymc_cgssm.presets.search import Prepared


def unshared_groups(
    prepared: Prepared, values: np.ndarray | None, options: Options, notes: str
) -> dict[str, xr.Dataset]:
    """`constant_data` with the record (docs/format.md); and `observed_data`, given values."""
    blocks, counts = prepared.blocks, prepared.search.sample.counts
    arrays: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    regressors = options.regressors
    record: Record = options.record | {
        "model": "DynamicFactor",
        "shared": False,
        "name": "y",
        "dims": {"time": "time", "series": "series"},
        "calendar": blocks.calendar.to_record(),
        "layout": replace(blocks.layout, coords={}).to_record()[0],
        "kinds": [],
        "terms": [],
        "weights": None,
        SCENE: {
            "series": counts.series,
            "spread": prepared.search.spread,
            "mixing": [],
            "loading_products": [],
            "empty_dates": np.flatnonzero(counts.seen == 0).tolist(),
        },
    }
    if isinstance(blocks, Panel) and blocks.weights is not None:
        record["weights"] = {"variable": "y_weights"}
        arrays["y_weights"] = ("time", "series"), blocks.weights
    if regressors is not None:
        labels = list(map(str, regressors))
        term = {"component": "regression", "frequencies": None, "centre": None, "labels": labels}
        record["terms"] = [
            term | {"lags": list(map(split_lag, labels)), "regressors": {"variable": "y_X0"}}
        ]
        arrays["y_X0"] = ("time", "regressor"), regressors.to_numpy(float)
    arrays["y_format"] = ("y_record",), np.array([FORMAT_VERSION])
    text = json.dumps(record, separators=(",", ":"))
    groups = {"constant_data": xr.Dataset(arrays, {"y_record": [text]}, {"cgssm_choices": notes})}
    if values is not None:
        coords = {"time": blocks.calendar.coordinate, "series": blocks.layout.labels}
        groups["observed_data"] = xr.Dataset({"y": (tuple(coords), values)}, coords)
    return groups
