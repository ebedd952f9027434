"""The largest sizes that are accepted. They are checked before anything of that size is made."""

MOST_DATES = 2_000_000
MOST_SERIES = 1_000_000_000
MOST_SERIES_IN_MEMORY = 20_000_000
MOST_FORECAST_STEPS = 100_000
MOST_LAGS = 10_000


def check_dates(count: int) -> None:
    """Refuse too many rows."""
    if count > MOST_DATES:
        raise ValueError(
            f"Too many dates: found {count:,} rows, and the limit is {MOST_DATES:,}. Average over "
            "longer periods, as `resample` does, or fit a part of the record. If the rows are not "
            "dates, give one row per date and one column per series."
        )


def check_series(count: int, in_memory: bool) -> None:
    """Refuse too many series."""
    if count > MOST_SERIES:
        raise ValueError(
            f"Too many series: found {count:,}, and the limit is {MOST_SERIES:,}. Fit a part of "
            "the scene, or average its pixels with `coarsen`."
        )
    if in_memory and count > MOST_SERIES_IN_MEMORY:
        raise ValueError(
            f"Too many series: found {count:,}, and the limit in memory is "
            f"{MOST_SERIES_IN_MEMORY:,}. Pass a DataArray that Dask holds, such as "
            '`data.chunk("auto")`, or use fit_tiles.'
        )


def check_steps(steps: int) -> None:
    """Refuse too long a forecast."""
    if steps > MOST_FORECAST_STEPS:
        raise ValueError(
            f"Too many steps: {steps:,} were asked for, and the limit is {MOST_FORECAST_STEPS:,}. "
            "`steps` counts dates. To look further ahead, fit averages over longer periods."
        )
