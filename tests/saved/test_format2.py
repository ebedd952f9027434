"""Fits of format 2 keep the results that the release which wrote them gave.

format2.json has the `checksums` that commit 4d4528b gives for each file. table_format2 is its fit
of 20 monthly series with gaps, steps, bends, shocks and a change of noise, cut to five draws.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg

HERE = Path(__file__).parent
KINDS = ["level", "slope", "variance", "shock", "outlier"]


def opened(name, folder):
    shutil.unpack_archive(HERE / f"{name}_format2.tar.xz", folder, filter="data")
    return xr.open_datatree(Path(folder) / "fit.nc").load()


def checksums(idata, regressors):
    """For each variable of each result, a sum in which every value has a weight of its own."""
    events = cg.find_breaks(idata, kinds="level")
    event, last = events.loc[events["size"].abs().idxmax()], cg.components(idata)["time"][-1]
    results = {by: cg.find_breaks(idata, 0.1, by, kinds=KINDS) for by in ("event", "series")}
    results |= {
        "probability": cg.break_probability(idata, by="series").to_dataset(),
        "map": cg.break_map(idata),
        "change": cg.change_map(idata, event, recovered_by=last),
        "predict": cg.predict(idata),
        "forecast": cg.forecast(idata, 2, None, regressors)[["mean"]],
        "errors": cg.prediction_errors(idata)[["standardized"]],
        "likelihood": cg.log_likelihood(idata.copy())["log_likelihood"].to_dataset(),
    }
    sums = {}
    for name, result in results.items():
        for key in result:
            x = np.ravel(result[key])
            x = x.astype("M8[D]") if x.dtype.kind == "M" else x
            x = np.array([sum(y.encode()) for y in x]) if x.dtype.kind in "OU" else x
            x = np.nan_to_num(x.astype(float), nan=0.0, posinf=1.0)
            sums[f"{name} {key}"] = float(np.abs(x) @ np.linspace(1, 2, len(x)) + x.sum() / 2)
    return sums


@pytest.mark.parametrize("name", ["pymc5", "pymc6", "table"])
def test_every_result_is_what_it_was(name, tmp_path):
    expected = json.loads((HERE / "format2.json").read_text(encoding="utf-8"))[name]
    found = checksums(opened(name, tmp_path), None if name == "table" else np.zeros(2))
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_a_bend_gets_its_magnitude(tmp_path):
    """The column c7 falls by 0.3 a month for the last 29 months."""
    idata = opened("table", tmp_path)
    (row,) = cg.find_breaks(idata, by="series", kinds="slope").query("series == 'c7'").itertuples()
    assert (row.duration, row.magnitude) == pytest.approx((29, -8.7), rel=0.1)
    assert row.relative == pytest.approx(row.magnitude / idata["observed_data/y"][:, 7].std())


@pytest.mark.parametrize("has_levels", [True, False])
def test_a_fit_that_was_saved_before_its_search_is_searched(has_levels, tmp_path):
    """`pm.sample` gave such fits for a model from `build_model`. Their priors still count."""
    idata = opened("table", tmp_path).drop_nodes(["own", "scene"])
    idata["constant_data/y_second_stage"] = xr.DataArray(np.int8(1))
    record = json.loads(idata["constant_data/y_record"].item())
    rates = idata["posterior"][record["rates"]["variable"]].values
    rates[..., np.array(record["kinds"]) == "level"] *= has_levels
    rows = cg.find_breaks(idata, by="series", kinds=["level"])
    assert rows.empty != has_levels
    if has_levels:
        (step,) = rows.query("series == 'c3'").itertuples()
        assert (step.time, step.size) == (pd.Timestamp("2007-09"), pytest.approx(-6, abs=1))
    assert "changes" not in idata.children
