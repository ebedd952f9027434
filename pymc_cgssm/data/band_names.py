"""Dates in the band names of a GeoTIFF, which rioxarray gives as the attribute `long_name`."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.time_columns import looks_dated

_YEAR, _MARK = r"(?<!\d)((?:19|20)\d\d)", r"[-_./]?"
_PATTERNS = {
    rf"{_YEAR}{_MARK}(\d\d){_MARK}(\d\d)T?(\d\d):?(\d\d):?(\d\d)(?!\d)": "%Y %m %d %H %M %S",
    rf"{_YEAR}{_MARK}(\d\d){_MARK}(\d\d)(?!\d)": "%Y %m %d",
    rf"{_YEAR}{_MARK}(\d\d\d)(?!\d)": "%Y %j",
    rf"{_YEAR}{_MARK}(\d\d)(?!\d)": "%Y %m",
}


def band_dates(array: xr.DataArray) -> pd.Index | None:
    """The date of each band, if every name is or holds one, as "NDVI_2020_01_17" does."""
    names = array.attrs.get("long_name")
    if "band" not in array.dims or not isinstance(names, tuple | list):
        return None
    # The names stay as they were when bands are chosen or reordered. Their numbers go along.
    numbers = array["band"].to_numpy() if "band" in array.coords else np.arange(len(names)) + 1
    if len(numbers) != array.sizes["band"] or not set(numbers) <= set(range(1, len(names) + 1)):
        return None
    labels = pd.Index([str(names[int(number) - 1]) for number in numbers], name="time")
    if looks_dated(labels):
        return labels
    for pattern, fields in _PATTERNS.items():
        found = [re.search(pattern, label) for label in labels]
        text = [" ".join(match.groups()) if match else "" for match in found]
        dates = pd.to_datetime(text, format=fields, errors="coerce").rename("time")
        if dates.hasnans:
            continue
        if dates.nunique() < labels.nunique():
            raise ValueError(
                f"The bands {labels[dates == dates[dates.duplicated()][0]].tolist()} have the same "
                "date. Choose those of one variable with `.sel(band=...)`, or give the dates as "
                'a coordinate: `data.assign_coords(time=("band", dates))`.'
            )
        return dates
    return None
