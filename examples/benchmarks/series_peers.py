"""Other packages that find each series' breaks: pyxccd's COLD and S-CCD, nrt and Rbeast.

They need not share an environment with pymc_cgssm, so `run` starts this file under any Python that
has the peer and pandas. Each sees one band, and keeps its defaults unless stated.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Breaks = Iterator[tuple[int, int, float, float]]
"""Each break's series, date (an index), size and probability."""


def pyxccd(
    Y: np.ndarray,
    times: pd.DatetimeIndex,
    name: str,
    scale: float,
    offset: float = 0,
    **options: Any,
) -> Breaks:
    """COLD or S-CCD with λ = 20. They want integers from 0 to 10,000: (Y + offset) * scale."""
    from pyxccd import cold_detect_flex, sccd_detect_flex

    days = np.array([date.toordinal() for date in times])
    for j, y in enumerate(Y.T):
        if (seen := np.isfinite(y)).sum() < 12:
            continue
        values = np.round((y[seen, None] + offset) * scale).astype(np.int64)
        given = days[seen], values, np.zeros(seen.sum(), np.int64), 20
        if name == "COLD":
            segments = cold_detect_flex(*given, **options)
            segments = [x for x in segments if x["change_prob"] == 100]
        else:
            segments = sccd_detect_flex(*given, **options).rec_cg
        for x in segments:
            yield j, np.searchsorted(days, x["t_break"]), np.ravel(x["magnitude"])[0] / scale, 1.0


def nrt(Y: np.ndarray, times: pd.DatetimeIndex, name: str, start: str) -> Breaks:
    """CCDC or MoSum, told that the dates before `start` are stable.

    nrt gives no size, so that is the mean residual on the three dates up to the alarm.
    """
    import xarray as xr
    from nrt.monitor.ccdc import CCDC
    from nrt.monitor.mosum import MoSum

    first, cube = times.searchsorted(start), Y[:, None].astype(float)
    coords = {"time": times[:first], "y": [0.0], "x": np.arange(Y.shape[1] * 1.0)}
    monitor = {"CCDC": CCDC, "MoSum": MoSum}[name](trend=False)
    monitor.fit(xr.DataArray(cube[:first], coords), method="OLS", screen_outliers=None)
    residuals = []
    for t, date in enumerate(times[first:].to_pydatetime(), first):
        residuals.append((cube[t] - monitor.predict(date))[0])
        before = monitor.mask[0].copy()
        monitor.monitor(cube[t], date)
        for j in np.flatnonzero(monitor.mask[0] != before):
            yield j, t, np.nanmean([x[j] for x in residuals[-3:]]), 1.0


def rbeast(Y: np.ndarray, times: pd.DatetimeIndex) -> Breaks:
    """The trend's change points, under a yearly season, on a grid of the usual time step."""
    import Rbeast

    days = np.asarray((times - times[0]).days)
    step = np.median(np.diff(days))
    is_regular = np.diff(days).max() < 1.5 * step
    place = np.arange(len(days)) if is_regular else np.round(days / step).astype(int)
    period = round(365.25 / step) if is_regular else 365.25 / step
    for j, y in enumerate(Y.T):
        if np.isfinite(y).sum() < 12:
            continue
        grid = np.full(place[-1] + 1, np.nan)
        grid[place] = y
        trend = Rbeast.beast(grid, start=0, period=period, quiet=True, mcmc_seed=1).trend
        for at, size, chance in zip(trend.cp, trend.cpAbruptChange, trend.cpPr, strict=True):
            if chance > 0.5:
                yield j, np.searchsorted(place, at), size, chance


def run(
    python: str, peer: str, Y: np.ndarray, times: pd.Index, **options: Any
) -> tuple[pd.DataFrame, float]:
    """A peer's breaks in Y (time, series), like those of `find_breaks`; and its CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "data.npz", Y=Y, times=times.values)
        command = [python, __file__, folder, peer, json.dumps(options)]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        result = np.load(Path(folder) / "breaks.npz")
        (series, date, size, probability), seconds = result["rows"].T, float(result["seconds"])
    table = {"series": series.astype(int), "time": times[date.astype(int).clip(max=len(times) - 1)]}
    return pd.DataFrame(table | {"size": size, "probability": probability}), seconds


if __name__ == "__main__":
    folder, peer, options = Path(sys.argv[1]), globals()[sys.argv[2]], json.loads(sys.argv[3])
    data = np.load(folder / "data.npz")
    Y, times = data["Y"], pd.DatetimeIndex(data["times"])
    list(peer(Y[:, :2], times, **options))  # imports and compilation are not timed
    start = time.process_time()
    rows = np.reshape(list(peer(Y, times, **options)), (-1, 4))
    np.savez(folder / "breaks.npz", rows=rows, seconds=time.process_time() - start)
