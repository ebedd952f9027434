"""Whether daily data follow the days of the month, which no fixed period can describe."""

import numpy as np
import pandas as pd
from scipy import stats

from pymc_cgssm.saved.fitted import Fitted

CHANCE = 1e-4
"""About how often data without such days are named."""
LEAST_SDS = 1.0
"""A day must stand out by so many sd of the other days."""
FEWEST_MONTHS, MOST_SERIES = 6, 64


def month_day_problems(fit: Fitted) -> list[str]:
    """Advice that names the days which stand out from those around them in most months."""
    dates, observed = fit.calendar.labels, fit.group("observed_data").get(fit.name)
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    is_daily = isinstance(dates, pd.DatetimeIndex) and {5, 7} & set(fit.calendar.natural_periods)
    if observed is None or not is_daily:
        return []
    table = pd.DataFrame(observed.values[:, :: 1 + observed.shape[1] // MOST_SERIES], dates)
    X = np.column_stack([pd.get_dummies(dates.day_of_week), fit.user_regressors]).astype(float)
    X = _anomalies(pd.DataFrame(X), "mean").to_numpy()
    errors = _anomalies(table, "mean")
    errors -= X @ np.linalg.lstsq(X, errors.fillna(0), rcond=None)[0]
    errors = _anomalies(errors, "median").dropna(axis=1, how="all")
    z = errors / (1.4826 * errors.abs().median()).clip(lower=0.1 * errors.std() + 1e-300)
    # Clipped, so that a few wild values make no day. Month ends count as the day 0.
    groups = z.clip(-4, 4).groupby(np.where(dates.is_month_end, 0, dates.day))
    mean, count = groups.mean(), groups.count()
    limit = stats.norm.isf(CHANCE / (2 * mean.size)) * z.clip(-4, 4).std() / np.sqrt(count)
    stands_out = (mean.abs() > limit.clip(lower=LEAST_SDS)) & (count >= FEWEST_MONTHS)
    if not (days := mean.index[stands_out.any(axis=1)].tolist()):
        return []
    names = ", ".join([*(f"day {day}" for day in days if day), *["the last day"] * (0 in days)])
    example = f"dates.day == {days[-1]}" if days[-1] else "dates.is_month_end"
    return [
        f"Some days of the month stand out in most months ({names}). Months differ in length, so "
        "no `period` fits them: they are taken for outliers, and forecasts miss them. Pass them as "
        f'`regressors`, such as pd.DataFrame({{"day": {example}}}, dates).'
    ]


def _anomalies(table: pd.DataFrame, centre: str) -> pd.DataFrame:
    return table - table.rolling(15, center=True, min_periods=1).agg(centre)
