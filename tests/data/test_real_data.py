"""Files that belong to others, and are read only where they are present."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pymc_cgssm.data import as_panel
from pymc_cgssm.patterns.eof import eof
from tests.rounding import rounding

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "data"


@pytest.mark.filterwarnings("error::pymc_cgssm.data.DataWarning")
@pytest.mark.parametrize(
    ("name", "shape", "periods", "regular"),
    [
        ("marismas.nc", (612, 715), (36,), True),
        ("mohinora.nc", (572, 4752), (23,), True),
        ("ohio.nc", (1066, 108), (365.25 / 16,), False),
        ("tura.nc", (166, 21164), (365.25 / 16,), False),
        ("seatbelts.csv", (192, 8), (12,), True),
        ("nile.csv", (100, 1), (), True),
        ("harvest.csv", (199, 1), (23,), True),
        ("fred_md.csv", (777, 118), (12,), True),
    ],
)
def test_files_are_read_as_they_come(name, shape, periods, regular):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is absent")
    if path.suffix == ".csv":
        panel = as_panel(pd.read_csv(path))
    else:
        decoded, packed = (
            xr.load_dataset(path, mask_and_scale=decode).drop_vars("reliability", errors="ignore")
            for decode in (True, False)
        )
        panel = as_panel(packed)
        atol = rounding(2, panel.values)  # a scale and an offset
        assert_allclose(panel.values, as_panel(decoded).values, rtol=1e-15, atol=atol)
    assert panel.values.shape == shape
    assert panel.calendar.natural_periods == periods
    assert panel.calendar.is_regular == regular
    assert_allclose(np.mean(eof(panel, 1) ** 2), 1)
