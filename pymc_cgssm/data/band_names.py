"""Dates in the band names of a GeoTIFF, which rioxarray gives as the attribute `long_name`."""

import datetime
import re

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm.data.time_columns import looks_dated

_YEAR = r"(?<!\d)(?P<Y>(?:19|20)\d\d)(?P<mark>[-_./]?)"
_TIME = r"(?:[T ]?(?P<H>\d\d):?(?P<M>\d\d)(?::?(?P<S>\d\d))?)?(?!\d)"
_DAYS = (rf"{_YEAR}(?P<m>\d\d)(?P=mark)(?P<d>\d\d){_TIME}", rf"{_YEAR}(?P<j>\d\d\d){_TIME}")
_MONTHS = (rf"{_YEAR}(?P<m>\d\d)(?!\d)",)
_YEARS = (r"(?<!\d)(?P<Y>(?:19|20)\d\d)(?![-_./]?\d)",)
_NO_DATES = (
    # Landsat's path and row: in LC08_L2SP_198011_20140103, LC81980112014003LGN00, or on their own.
    r"L[COTEM]0?\d_(?:\w{2,4}_)?\d{6}(?=_)",
    r"L[COTEM]\d{7}(?=\d{7})",
    r"(?<!\d)\d{6}(?=_(?:19|20)\d\d[-_]?\d\d)",
    # Sentinel-2's names before 2017 give the time of processing first.
    r"\d{8}T\d{6}(?=_R\d{3}_V\d{8})",
)
_SCENE = r"^\d+_|(?<![A-Z])T\d\d[A-Z]{3}|\d{7,}(?:T\d+)?"
"""What tells apart the scenes of one variable and date: a counter, a tile, and further dates."""
_CURE = 'give the dates as a coordinate: `data.assign_coords(time=("band", dates))`.'


def band_dates(array: xr.DataArray) -> pd.Index | None:
    """The date of each band, if every name is or holds one, as "NDVI_2020_01_17" does."""
    names = array.attrs.get("long_name")
    if "band" not in array.dims or not isinstance(names, tuple | list):
        return None
    # The names stay as they were when bands are chosen or reordered. Their numbers go along.
    numbers = array["band"].to_numpy() if "band" in array.coords else np.arange(len(names)) + 1
    if array["band"].dtype.kind not in "iuf" or len(numbers) != array.sizes["band"]:
        return None
    is_named = np.isin(numbers, range(1, len(names) + 1))
    labels = pd.Index([str(names[int(number) - 1]) for number in numbers[is_named]], name="time")
    dates = labels if looks_dated(labels) else _dates_within(labels)
    if dates is not None and len(set(numbers)) < len(numbers):
        raise ValueError(
            f"The {len(numbers)} bands seem to come from several files, as their numbers repeat, "
            f"but `xr.concat` kept only the first file's {len(names)} band names. For each file "
            f"before joining them, or for the whole, {_CURE}"
        )
    return dates if is_named.all() else None


def file_date(stem: str) -> datetime.datetime | None:
    """The day, or else the month or the year, in a file's name."""
    cleaned = re.sub("|".join(_NO_DATES), "", stem)
    found = (_first_date(cleaned, patterns) for patterns in (_DAYS, _MONTHS, _YEARS))
    return next(filter(None, found), None)


def without_scene(name: str) -> str:
    """What the names of one variable's scenes of one date have in common."""
    return re.sub(_SCENE, "", re.sub("|".join(_NO_DATES), "", name))


def _dates_within(labels: pd.Index) -> pd.Index | None:
    cleaned = [re.sub("|".join(_NO_DATES), "", label) for label in labels]
    for patterns in _DAYS, _MONTHS:
        found = [_first_date(label, patterns) for label in cleaned]
        if not found or None in found:
            continue
        dates = pd.DatetimeIndex(found, name="time")
        variables = pd.Series([re.sub(_SCENE, "", x) for x in cleaned]).groupby(dates).nunique()
        if (variables > 1).any():
            raise ValueError(
                f"The bands {labels[dates == variables.idxmax()].tolist()[:10]} have the same "
                f"date. Choose those of one variable with `.sel(band=...)`, or {_CURE}"
            )
        return dates
    return None


def _first_date(label: str, patterns: tuple[str, ...]) -> datetime.datetime | None:
    """Product names give the date of acquisition before that of processing."""
    matches = [match for pattern in patterns for match in re.finditer(pattern, label)]
    for match in sorted(matches, key=lambda match: match.start()):
        fields = {key: x for key, x in match.groupdict().items() if x and key != "mark"}
        try:
            return datetime.datetime.strptime(" ".join(fields.values()), "%" + " %".join(fields))
        except ValueError:
            continue
    return None
