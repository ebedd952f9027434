"""Choose the periods of the season, and their harmonics, from the calendar and the scores."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.factor.system import harmonics_at

MOST_HARMONICS = 6
DECISIVE = 20.0
"""A gain in BIC that leaves no doubt."""
FEWEST = 8
"""A factor with fewer scores says nothing about the season."""
Column = tuple[Floats, Floats]
"""A factor's scores, and their positions in time."""
Span = float | str | timedelta | np.timedelta64
Period = Span | Sequence[Span] | None
"""What a user may give as `period`."""
Season = dict[float, int]
"""Each period in steps, and its number of harmonics."""


def waves(position: Floats, season: Season) -> Floats:
    """The season's sines and cosines, (n, q)."""
    angles = [2 * np.pi * h / period for period, H in season.items() for h in range(1, H + 1)]
    return harmonics_at(position, angles)


def periods_in_steps(period: Period, calendar: Calendar) -> list[float]:
    """The periods that a user gave."""
    if period is None:
        return []
    return [calendar.steps(one) for one in np.atleast_1d(np.array(period, dtype=object))]


def choose_season(scores: Floats, calendar: Calendar, period: Period) -> Season:
    """The season that scores (n, k), NaN on empty dates, support.

    A period that the user gave keeps at least one harmonic.
    """
    columns = [(y[np.isfinite(y)], calendar.position[np.isfinite(y)]) for y in scores.T]
    columns = [column for column in columns if len(column[0]) >= FEWEST]
    is_auto = isinstance(period, str) and period == "auto"
    if is_auto:
        length = calendar.position[-1] + 1
        periods = [steps for steps in calendar.natural_periods if length >= 1.5 * steps]
    else:
        periods = periods_in_steps(period, calendar)
        if min(periods, default=2) < 2:
            raise ValueError(f"a period must be at least 2 steps, but {period!r} gives {periods}")
    season: Season = {}
    for steps in sorted(periods):
        if count := max(_harmonics(columns, season, steps)[0], int(not is_auto)):
            season[steps] = count
    if is_auto and not season and (found := _hidden_period(columns)):
        season[found] = max(_harmonics(columns, {}, found)[0], 1)
    return season


def remove_season(scores: Floats, position: Floats, season: Season) -> Floats:
    """Scores less their fitted season."""
    X, anomalies = waves(position, season), scores.copy()
    for y in anomalies.T:
        if (seen := np.isfinite(y)).sum() >= max(FEWEST, 2 * X.shape[1]):
            y -= X @ _regress(y[seen], position[seen], X[seen])[0]
    return anomalies


def pattern_changes(scores: Floats, position: Floats, season: Season) -> bool:
    """Whether the longest period's wave of some factor clearly changes at some date."""
    for y in scores.T if season else ():
        at, y, period = position[np.isfinite(y)], y[np.isfinite(y)], max(season)
        if len(y) < 4 * FEWEST or np.ptp(at) < 4 * period:
            continue
        for date in np.linspace(at[0] + 2 * period, at[-1] - 2 * period, 12):
            after = (at > date)[:, None]
            X = np.hstack([waves(at, season), after])
            changed = np.hstack([X, after * waves(at, {period: 1})])
            if _regress(y, at, X)[2] - _regress(y, at, changed)[2] > DECISIVE:
                return True
    return False


def _regress(y: Floats, position: Floats, X: Floats) -> tuple[Floats, Floats, float]:
    """Regress on X and a line, with AR(1) errors whose large innovations count for less.

    Returns the coefficients of X, the innovations, and the fit's BIC.
    """
    line = (position - position.mean()) / np.ptp(position)
    Z, gaps = np.column_stack([X, np.ones(len(y)), line]), np.diff(position)
    memory, weight, floor = np.full(len(gaps), 0.5), np.ones(len(gaps)), 1e-6 * y.std() + 1e-300
    for _ in range(3):
        left, right = Z[1:] - memory[:, None] * Z[:-1], y[1:] - memory * y[:-1]
        normal = (left.T * weight) @ left + 1e-6 * np.eye(Z.shape[1])
        coefficients = np.linalg.solve(normal, (left.T * weight) @ right)
        e = y - Z @ coefficients
        memory = np.clip(e[1:] @ e[:-1] / (e @ e + floor**2), 0.0, 1.0) ** gaps
        innovations = e[1:] - memory * e[:-1]
        limit = 3 * np.abs(innovations).mean() + floor
        weight = limit / np.maximum(np.abs(innovations), limit)
    variance = np.mean((weight * innovations) ** 2) + floor**2
    spare = max(len(gaps) - X.shape[1] - 3, 1e-9)  # the small-sample term guards short records
    bic = len(gaps) * (np.log(variance) + X.shape[1] * np.log(len(gaps)) / spare)
    return coefficients[: X.shape[1]], weight * innovations, bic


def _harmonics(columns: Sequence[Column], known: Season, period: float) -> tuple[int, float]:
    """How many harmonics of this period the most demanding factor needs, and the gain in BIC."""
    seasons = [known | {period: H} for H in range(min(MOST_HARMONICS, int(period / 2)) + 1)]
    bic = np.array([[_regress(y, at, waves(at, one))[2] for one in seasons] for y, at in columns])
    bic = bic.reshape(len(columns), len(seasons))
    return int(bic.argmin(axis=1).max(initial=0)), float((bic[:, 0] - bic.min(axis=1)).sum())


def _sharpest_line(y: Floats, position: Floats) -> tuple[float, float]:
    """The spectrum's highest point over its surroundings, relative to chance; its frequency."""
    length, padding = round(position[-1] - position[0]) + 1, 16
    if len(y) < 30 or length > 20 * len(y):
        return 0.0, 0.0
    grid = np.zeros(length)
    grid[np.round(position[1:] - position[0]).astype(int)] = _regress(
        y, position, y[:, None][:, :0]
    )[1]
    power = np.abs(np.fft.rfft(grid, padding * length)) ** 2
    background = ndimage.median_filter(power[::padding], 31, mode="mirror") / np.log(2)
    height = power / (np.repeat(background, padding)[: len(power)] + 1e-300)
    height[: 5 * padding] = 0  # a season shows at least five times
    return height.max() / (1.5 * np.log(100 * length)), height.argmax() / (padding * length)


def _hidden_period(columns: Sequence[Column]) -> float | None:
    """A period that the calendar does not suggest: a sharp line in some factor's spectrum."""
    lines = [_sharpest_line(*column) for column in columns]
    if not lines or max(lines)[0] < 1:
        return None
    best, frequency = columns[lines.index(max(lines))], max(lines)[1]
    length = np.ptp(best[1]) + 1
    gains: dict[float, float] = {}
    # The line may be a harmonic. A whole period, as most records have, is given a head start.
    for order in range(1, MOST_HARMONICS + 1):
        if (period := order / frequency) <= length / 4:
            nearby = period * (1 + np.linspace(-0.1, 0.1, 5) / (frequency * length))
            gains |= {float(x): _harmonics([best], {}, x)[1] for x in nearby if x >= 2}
            if abs(order / (whole := float(round(period))) - frequency) < 0.3 / length:
                gains[whole] = _harmonics([best], {}, whole)[1] + DECISIVE
    return (
        max(gains, key=gains.__getitem__) if max(gains.values(), default=0) > 2 * DECISIVE else None
    )
