"""A monitor's alerts as a table and as a map."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.labels import read_clock
from pymc_cgssm.monitor.alerts import pixels_of
from pymc_cgssm.monitor.history import BANDS, CONFIRMED, FROM, NUMBER, PROBABILITY, History
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.results.break_map import EPOCH, date_numbers
from pymc_cgssm.results.breaks import series_columns

COLUMNS = "time", "confirmed", "probability", "size"


def alert_table(rows: Floats, history: History, setup: Setup) -> pd.DataFrame:
    """Alerts that were just confirmed. Without a chosen band, each has a row for each band."""
    if (band := setup.record["band"]) is None:
        layout, sizes = setup.layout, rows[:, BANDS:].ravel()
        series, rows = layout.bands_of(pixels_of(rows)).ravel(), rows.repeat(setup.form.B, axis=0)
    else:
        layout, series, sizes = setup.pixels, pixels_of(rows), rows[:, BANDS + band]
    dates = (history.labels[_nearest(history.positions, rows[:, x])] for x in (FROM, CONFIRMED))
    columns = dict(zip(COLUMNS, (*dates, rows[:, PROBABILITY], sizes), strict=True))
    table = pd.DataFrame(series_columns(layout, series, *COLUMNS) | columns)
    return table[np.isfinite(sizes)].reset_index(drop=True)


def _date_attrs(setup: Setup) -> dict[str, str]:
    return date_numbers(setup.calendar)[1]


def _nearest(known: Floats, positions: Floats) -> np.ndarray:
    return np.searchsorted((known[1:] + known[:-1]) / 2, positions)


def _with_date_numbers(rows: Floats, history: History, setup: Setup) -> Floats:
    """The same rows with their positions as `break_map` gives dates."""
    rows, labels = rows.copy(), history.labels
    dates = replace(setup.calendar, labels=labels, clock=read_clock(labels)).coordinate
    if dates.dtype.kind == "M":  # in the fit's unit, whatever the times of day to come
        unit = pd.Timedelta(1, _date_attrs(setup)["units"].split()[0])
        dates = (dates - EPOCH) / unit.to_timedelta64()
    for column in FROM, CONFIRMED:
        rows[:, column] = dates[_nearest(history.positions, rows[:, column])]
    return rows


def with_alerts(history: History, new: Floats, setup: Setup) -> History:
    """With each of the new alerts in the place of its pixel's last."""
    if not len(new):
        return history
    old, new = history.alerts, _with_date_numbers(new, history, setup)
    is_again, new[:, NUMBER] = np.isin(pixels_of(old), pixels_of(new)), 1
    new[np.searchsorted(pixels_of(new), pixels_of(old[is_again])), NUMBER] += old[is_again, NUMBER]
    rows = np.vstack([old[~is_again], new])
    return history._replace(alerts=rows[np.argsort(pixels_of(rows))])


def alert_map(history: History, setup: Setup) -> xr.Dataset:
    """As `Monitor.map` describes it."""
    band, size = setup.record["band"], setup.pixels.size
    fills = {"probability": 0.0, "size": 0.0, "date": np.nan, "confirmed": np.nan}
    fills |= {"alerts": 0.0, "suspicion": 0.0}
    chosen = slice(None) if band is None else slice(band, band + 1)
    is_watched = np.unpackbits(history.watched, count=size).astype(bool)
    bands = setup.form.B if band is None else 1
    maps = {
        key: np.where(is_watched, x, np.nan)[:, None].repeat(bands, axis=1)
        for key, x in fills.items()
    }
    suspected = _with_date_numbers(history.suspected, history, setup)
    maps["suspicion"][pixels_of(suspected)] = suspected[:, [PROBABILITY]]
    for rows in suspected, history.alerts:
        for key, column in ("probability", PROBABILITY), ("date", FROM), ("alerts", NUMBER):
            maps[key][pixels_of(rows)] = rows[:, [column]]
        maps["size"][pixels_of(rows)] = rows[:, BANDS:][:, chosen]
    maps["confirmed"][pixels_of(history.alerts)] = history.alerts[:, [CONFIRMED]]
    layout = setup.layout if band is None else setup.pixels
    order = np.argsort(layout.bands_of(np.arange(size)).ravel())
    result = layout.label({key: x.ravel()[order].reshape(layout.shape) for key, x in maps.items()})
    attrs = _date_attrs(setup)
    for key in maps.keys() - {"size"}:
        result[key].attrs.pop("units", None)
        result[key].attrs.update(attrs if key in ("date", "confirmed") else {})
    return result.assign_attrs({"date_units": attrs["units"]} if attrs else {})
