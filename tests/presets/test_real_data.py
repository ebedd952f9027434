"""`cg.fit` with its defaults on files that belong to others, where they are present."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cgssm as cg
from tests.data.test_real_data import FOLDER

study = pytest.mark.study


def load(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is absent")
    return (xr.load_dataset if name.endswith(".nc") else pd.read_csv)(FOLDER / name)


def fit(data, seed=1, is_short=False, **options):
    short = {"draws": 200, "tune": 200, "chains": 2, "cores": 1} if is_short else {}
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return cg.fit(data, random_seed=seed, **quiet, **short, **options)


@cache
def stack_fit(name, seed):
    return fit(next(iter(load(name).data_vars.values())), seed)


def largest(events):
    return events.loc[events["size"].abs().idxmax()]


def test_nile():
    (year,) = cg.find_breaks(fit(load("nile.csv"), is_short=True))["time"]
    assert abs(year - 1899) <= 1


def test_runs_of_wet_and_dry_years_in_a_calm_forest_are_no_new_season():
    forest = load("mohinora.nc")["ndvi"][:, :20, :20]
    found = cg.find_breaks(fit(forest, shared=False), by="series", kinds="seasonal")
    assert len(found) <= 0.02 * forest[0].size


def test_harvest():
    event = largest(cg.find_breaks(fit(load("harvest.csv"), is_short=True)))
    assert 2004.5 < event["time"] < 2005 and event["size"] < 0


def test_seatbelts():
    idata = fit(load("seatbelts.csv")[["date", "front", "rear"]], is_short=True)
    events = cg.find_breaks(idata).set_index("time")
    (date,) = [date for date in events.index if "1983-01" <= str(date) < "1983-04"]
    front, rear = cg.change_map(idata, date)["size"].values
    assert front < -4 * abs(rear)


@study
@pytest.mark.parametrize("is_short", [True, False])
def test_marismas(is_short):
    idata = fit(load("marismas.nc")["ndmi"], 1, True) if is_short else stack_fit("marismas.nc", 1)
    events = cg.find_breaks(idata)
    event = largest(events)
    assert pd.Timestamp("2002-10-11") <= event["time"] <= pd.Timestamp("2002-11-11")
    assert event["size"] < 0 and event["probability"] >= 0.95
    assert events["time"][events["time"].dt.month.isin([6, 7])].dt.year.nunique() <= 3


@study
@pytest.mark.parametrize("with_flags", [False, True])
def test_mohinora(with_flags):
    data = load("mohinora.nc")
    weights = (data["reliability"] == 0) + 0.5 * (data["reliability"] == 1)
    # The shared events alone: with their own changes, many small patches are listed too.
    idata = fit(data["ndvi"], weights=weights if with_flags else None, own=False)
    events, mean = cg.find_breaks(idata), data["ndvi"].mean(data["ndvi"].dims[1:]).to_series()
    is_spike = np.minimum(mean.shift(1), mean.shift(-1)) - mean > 0.025
    assert is_spike.sum() >= 5 and len(events) <= 4
    assert not (is_spike | is_spike.shift(1, fill_value=False))[events["time"]].any()


@study
def test_ohio():
    event = largest(cg.find_breaks(stack_fit("ohio.nc", 1)))
    assert event["time"].year in (2012, 2013) and event["size"] < 0


@study
@pytest.mark.parametrize("name", ["marismas.nc", "mohinora.nc", "ohio.nc"])
def test_two_seeds_agree(name):
    one, other = (cg.break_probability(stack_fit(name, seed)).sel(kind="level") for seed in (1, 2))
    difference = float(abs((one - other).rolling(time=5).sum()).max())
    print(
        name, f"largest difference {difference:.3f}", cg.find_breaks(stack_fit(name, 1)), sep="\n"
    )
    assert difference <= 0.15
