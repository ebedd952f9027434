"""What the parts of score.py share: timed fits, and the split of labels into halves."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from harness import quiet_fit

HALVES = "dev", "held-out", "all"
BANDS = {
    "brazil": ["green", "red", "nir", "swir1", "swir2"],
    "mato": ["red", "nir", "mir"],
    "crops": ["blue", "red", "nir", "mir", "ndvi", "evi"],
    "myanmar": ["vh", "vv"],
}
SHORT = {"draws": 150, "tune": 50}


class Line(NamedTuple):
    """A line of the table: the name of its scores, and their values in each half."""

    score: str
    values: Mapping[str, Iterable[Any]]


@dataclass
class Run:
    """One part's settings, and the CPU seconds of its fits so far."""

    folder: Path
    halves: Sequence[str] = HALVES
    search_only: bool = False
    seeds: int = 1
    seconds: list[float] = field(default_factory=list)

    def cube(self, name: str, variable: str) -> xr.DataArray:
        """One variable of a NetCDF file."""
        return xr.load_dataset(self.folder / f"{name}.nc")[variable]

    def bands(self, name: str) -> xr.DataArray:
        """The `BANDS` of a NetCDF file, as (time, band, ...)."""
        bands = xr.load_dataset(self.folder / f"{name}.nc")[BANDS[name]].to_dataarray("band")
        return bands.transpose("time", ...)

    def table(self, name: str) -> pd.DataFrame:
        """A table of dated series."""
        return pd.read_csv(self.folder / f"{name}.csv", index_col=0, parse_dates=True)

    def labels(self, name: str) -> pd.DataFrame:
        """A table of labels with a column `date`."""
        return pd.read_csv(self.folder / f"{name}.csv", parse_dates=["date"])

    @contextmanager
    def fit(self, data: Any, seed: int = 1, **instead: Any) -> Iterator[Any]:
        """A fit, timed with the block that reads it. `instead` replaces the run's options."""
        options = SHORT | ({"shared": False} if self.search_only else {})
        start = time.process_time()
        yield quiet_fit(data, seed, **(instead or options))
        self.seconds.append(time.process_time() - start)


def by_half(
    keys: Sequence[str],
    score: Callable[[pd.DataFrame], Any],
    labels: pd.DataFrame,
    is_dev: Any = None,
    prefix: str = "",
) -> Line:
    """Some keys of the score of each half of the labels. By default the even rows are dev."""
    is_dev = np.arange(len(labels)) % 2 == 0 if is_dev is None else is_dev
    scores = zip(HALVES, map(score, [labels[is_dev], labels[~is_dev], labels]), strict=True)
    return Line(prefix + " / ".join(keys), {half: [x[key] for key in keys] for half, x in scores})
