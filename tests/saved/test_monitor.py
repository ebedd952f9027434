"""A saved monitor goes on, and a monitor starts from a fit of any format with a search."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_cgssm as cg
from pymc_cgssm._format import FORMAT_VERSION
from pymc_cgssm.monitor.store import MONITOR_FORMAT
from tests.saved.make import monitored

HERE = Path(__file__).parent
pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


@pytest.mark.parametrize("number", range(1, MONITOR_FORMAT + 1))
def test_a_saved_monitor_keeps_its_alerts_and_its_open_dates(number, tmp_path):
    shutil.unpack_archive(HERE / f"monitor_format{number}.tar.xz", tmp_path, filter="data")
    (scene, _, stop), monitor = monitored(), cg.Monitor.open(tmp_path / "monitor.zarr")
    counts = monitor.map()["alerts"].values
    assert counts[:2, :2].all() and counts.sum() == 4
    alerts = monitor.update(scene[stop:])
    assert sorted(alerts["series"]) == [22, 23, 28, 29]
    assert (alerts["time"] == scene["time"].values[stop - 1]).all()


@pytest.mark.parametrize("number", range(2, FORMAT_VERSION + 1))
def test_a_monitor_starts_from_a_saved_fit(number, tmp_path):
    shutil.unpack_archive(HERE / f"pymc6_format{number}.tar.xz", tmp_path, filter="data")
    idata, rain = az.from_netcdf(tmp_path / "fit.nc"), np.zeros(6)
    new = cg.forecast(idata, 6, regressors=rain, paths=200)["mean"]
    new += np.random.default_rng(0).normal(0, 0.02, new.shape)
    new[2:, 3, 3] -= 0.4
    table = pd.DataFrame({"rainfall": 0.0}, pd.date_range("2002-05-09", periods=7, freq="16D"))
    (alert,) = cg.Monitor(idata).update(new, regressors=table).itertuples()
    assert (alert.series, alert.time) == (27, new["time"].values[2])
    assert alert.size == pytest.approx(-0.4, abs=0.1)
