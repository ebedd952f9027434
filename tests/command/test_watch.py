"""`cgssm monitor`, called as a scheduled job would."""

import numpy as np
import pandas as pd
import pytest
import rioxarray

from pymc_cgssm.command.main import main
from tests.scenes import cleared

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


@pytest.fixture(autouse=True)
def scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def test_a_growing_folder_gives_each_alert_once(tmp_path):
    def arrive(images):
        for image in images:
            image.rio.to_raster(path := f"images/{image['time'].dt.date.item()}.tif")
        return path

    def job(path):
        written = ["--alerts", "alerts.csv", "--map", "alerts.tif", "--overwrite"]
        main(["monitor", "state.zarr", path, "--direction", "drop", "--cores", "1", *written])

    (tmp_path / "images").mkdir()
    scene = cleared()[:, :8, 4:12]
    arrive(scene[:50])
    job("images")
    job(arrive(scene[50:51]))
    arrive(scene[51:59])
    job("images")
    job("images")
    alerts = pd.read_csv("alerts.csv")
    assert sorted(alerts["series"]) == [8 * y + x for y in range(2, 6) for x in range(3, 6)]
    with rioxarray.open_rasterio("alerts.tif") as found:
        assert found[found.attrs["long_name"].index("alerts")].sum() == 12


def test_a_table_and_a_file_that_is_not_ours(tmp_path, capsys):
    y = np.random.default_rng(0).normal(size=(70, 3))
    y[62:, 1] += 9
    dates = pd.date_range("2001", periods=70, freq="MS", name="date")
    table = pd.DataFrame(y, dates, list("abc"))
    table[:60].to_csv("old.csv")
    table[60:].to_csv("new.csv", sep=";")
    main(["monitor", "state.zarr", "old.csv", "--cores", "1"])
    before = (tmp_path / "old.csv").read_text()
    with pytest.raises(SystemExit):
        main(["monitor", "state.zarr", "new.csv", "--alerts", "old.csv"])
    assert "columns are not" in capsys.readouterr().err
    assert (tmp_path / "old.csv").read_text() == before
    main(["monitor", "state.zarr", "new.csv", "--alerts", "alerts.csv"])
    assert pd.read_csv("alerts.csv")[["series", "time"]].values.tolist() == [["b", "2006-03-01"]]
