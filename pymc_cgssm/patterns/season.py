"""Choose the periods of the season, and their harmonics, from the calendar and the scores."""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np
from scipy import ndimage

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.factor.system import harmonics_at

SMOOTH_HARMONICS = 6
"""So many are chosen among by BIC. More need a sharp profile that comes back in each cycle."""
MOST_HARMONICS = 168
"""Any weekly profile of half-hourly data."""
MOST_PERIODS = 3
DECISIVE = 20.0
"""A gain in BIC that leaves no doubt."""
EXACT = 1e-4
"""Errors below this share of a factor's sd are rounding."""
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
    """The season's sines and cosines, (n, q). A harmonic of two periods comes once."""
    return harmonics_at(position, [2 * np.pi * x for x in _frequencies(season).values()])


def _frequencies(season: Season) -> dict[float, float]:
    """Cycles per step, by their rounded value."""
    return {round(h / P, 10): h / P for P, H in season.items() for h in range(1, H + 1)}


def lowest_harmonics(season: Season, most: int) -> Season:
    """The season cut to so many waves, by one limit on the harmonics of all its periods."""
    limits = range(min(max(season.values()), most), 0, -1)
    cuts = ({period: min(count, limit) for period, count in season.items()} for limit in limits)
    return next((cut for cut in cuts if len(_frequencies(cut)) <= most), dict.fromkeys(season, 1))


def describe_season(season: Season) -> str:
    return " and ".join(f"{P:.4g} steps, {H} harmonics" for P, H in season.items()) or "none"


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
        season = _with_period(columns, season, steps, least=int(not is_auto))
    if not (is_auto and columns):
        return season
    # A sharp profile has too many lines in the spectrum for any one to give its period away.
    lags = {_repeat_lag(*column, season) for column in columns} - {0, *season}
    sharp = [(lag, _with_period(columns, season, lag)) for lag in sorted(lags)]
    starts = [season] + [one for lag, one in sharp if one.get(lag, 0) > SMOOTH_HARMONICS]
    rivals = [_with_hidden_periods(columns, start) for start in starts]
    if len(rivals) == 1:
        return rivals[0]
    return min(rivals, key=lambda one: sum(_regress(y, x, waves(x, one))[2] for y, x in columns))


def _with_hidden_periods(columns: Sequence[Column], season: Season) -> Season:
    while len(season) < MOST_PERIODS and (found := _hidden_period(columns, season)):
        if found in season:
            break
        season = _with_period(columns, season, found, least=1)
    return season


def _with_period(columns: Sequence[Column], known: Season, period: float, least: int = 0) -> Season:
    """The known season, and the harmonics of this period that the most demanding factor needs."""
    count, gain = _harmonics(columns, known, period)
    if count and gain < 2 * DECISIVE:
        count *= any(_stands_out(*column, known, period, count) for column in columns)
    count = max(count, least)
    # A season that changes can cancel over the whole record, or drown in its own misfit.
    for half in _halves(columns, 3 * period):
        bic = _bic_by_harmonics(*half, known, period)
        if (more := int(bic.argmin())) > count and bic[count] - bic[more] > 2 * DECISIVE:
            count = more
    for column in columns:
        while (more := _sharper(*column, known, period, count)) > count:
            count = more
    return known | {period: count} if count else known


def _halves(columns: Sequence[Column], shortest: float) -> list[Column]:
    """Each column's first and second half, if it spans so many steps."""
    halves = [
        x for y, at in columns for x in zip(*(np.array_split(v, 2) for v in (y, at)), strict=True)
    ]
    return [(y, at) for y, at in halves if len(y) >= 4 * FEWEST and np.ptp(at) >= shortest]


def _stands_out(y: Floats, position: Floats, known: Season, period: float, count: int) -> bool:
    """Whether the harmonics explain far more than the frequencies beside them.

    A step, or slow noise, lends power to all low frequencies alike.
    """
    if np.ptp(position) < 3 * period:
        return True
    errors = _regress(y, position, waves(position, known))[1]
    beside = np.arange(1, count + 1)[:, None] / period + np.arange(-2, 3) / np.ptp(position)
    power = np.abs(np.exp(2j * np.pi * beside[..., None] * position[1:]) @ errors) ** 2
    return bool((power[:, 2] > 5 * np.delete(power, 2, axis=1).mean(axis=1)).any())


def _sharper(y: Floats, position: Floats, known: Season, period: float, count: int) -> int:
    """A larger count of harmonics, if lines of the spectrum are left at higher ones; else 0.

    Each line is judged against the power midway between the harmonics around it. That is the
    noise's alone, whatever its colour.
    """
    most = min(int(period / 2), MOST_HARMONICS, len(y) // 6)
    if most <= max(count, SMOOTH_HARMONICS) or np.ptp(position) + 1 < 3 * period:
        return 0
    season = known | {period: count}
    errors, taken = _regress(y, position, waves(position, season))[1], _frequencies(season)
    turn, wave, power = np.exp(1j * np.pi * position[1:] / period), errors + 0j, []
    for _ in range(2 * most):
        wave *= turn
        power.append(abs(wave.sum()) ** 2)
    between = ndimage.uniform_filter1d(power[::2], 12, mode="mirror")
    is_new = [round(h / period, 10) not in taken for h in range(1, most + 1)]
    gains = np.cumsum(is_new * (power[1::2] / (between + 1e-300) - 2))
    is_exact = np.abs(errors).max() < EXACT * y.std()
    return int(gains.argmax()) + 1 if gains.max() > DECISIVE and not is_exact else 0


def remove_season(scores: Floats, position: Floats, season: Season) -> Floats:
    """Scores less their fitted season."""
    X, anomalies = waves(position, season), scores.copy()
    for y in anomalies.T:
        if (seen := np.isfinite(y)).sum() >= max(FEWEST, 2 * X.shape[1]):
            y -= X @ _regress(y[seen], position[seen], X[seen])[0]
    return anomalies


def clear_waves(scores: Floats, position: Floats, season: Season) -> list[float]:
    """The season's frequencies, in radians per step, that some column of scores (n, k) needs.

    Those are each period's own, and the harmonics that pay for themselves by BIC.
    """
    cycles = np.array(sorted(_frequencies(season).values()))
    is_clear = np.isin(cycles, [1 / period for period in season])
    for y in scores.T if season else ():
        if (seen := np.isfinite(y)).sum() >= max(FEWEST, 4 * len(cycles)):
            at, each = (
                position[seen],
                [harmonics_at(position[seen], [2 * np.pi * x]) for x in cycles],
            )
            coefficients, errors, _ = _regress(y[seen], at, X := np.hstack(each))
            rest = y[seen] - X @ coefficients
            memory = np.clip(np.corrcoef(rest[1:], rest[:-1])[0, 1], 0, 1) if rest.std() else 0
            # Where a part of the cycle is never seen, harmonics can be large and cancel.
            root = np.linalg.qr(
                np.column_stack([np.ones(len(at) - 1), X[1:] - memory * X[:-1]]), "r"
            )
            ends = np.cumsum([0] + [x.shape[1] for x in each[:-1]])
            gain = np.add.reduceat((root[1:, 1:] @ coefficients) ** 2, ends)
            is_clear |= gain > 2 * np.log(len(at)) * np.mean(errors**2)
    return (2 * np.pi * cycles[is_clear]).tolist()


def swing_grows(y: Floats, position: Floats, season: Season) -> bool:
    """Whether a positive series' season is clearly in proportion to its level, and not fixed."""
    at, y = position[np.isfinite(y)], y[np.isfinite(y)]
    if not season or len(y) < 4 * FEWEST or y.min() <= 0 or np.ptp(at) < 3 * max(season):
        return False
    X = waves(at, season)
    swing = X @ _regress(y, at, X)[0]
    cycle = round(max(season) * len(y) / np.ptp(at))
    level = ndimage.uniform_filter1d(y - swing, max(cycle, 1), mode="nearest")
    growth = swing * (level / level.mean() - 1)
    coefficients, _, bic = _regress(y, at, np.column_stack([X, growth]))
    is_clear = _regress(y, at, X)[2] - bic > DECISIVE
    return bool(is_clear and 0.5 < coefficients[-1] < 2 and level.max() > 1.5 * level.min())


def _regress(y: Floats, position: Floats, X: Floats) -> tuple[Floats, Floats, float]:
    """Regress on X and a line, with AR(1) errors whose large innovations count for less.

    Returns the coefficients of X, the innovations, and the fit's BIC.
    """
    line = (position - position.mean()) / np.ptp(position)
    Z, gaps = np.column_stack([X, np.ones(len(y)), line]), np.diff(position)
    memory, weight, floor = np.full(len(gaps), 0.5), np.ones(len(gaps)), 1e-6 * y.std() + 1e-100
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
    bics = [_bic_by_harmonics(*column, known, period) for column in columns]
    return max((int(x.argmin()) for x in bics), default=0), sum(x[0] - x.min() for x in bics)


def _bic_by_harmonics(y: Floats, position: Floats, known: Season, period: float) -> Floats:
    """The BIC with 0, 1, 2, ... harmonics of this period."""
    seasons = [known | {period: H} for H in range(min(SMOOTH_HARMONICS, int(period / 2)) + 1)]
    return np.array([_regress(y, position, waves(position, one))[2] for one in seasons])


def _errors_by_step(y: Floats, position: Floats, known: Season) -> Floats | None:
    """The innovations about a season, with 0 on empty steps; None if they are too few to search."""
    length = round(position[-1] - position[0]) + 1
    # Visits that skip dates echo a known season at other frequencies.
    if len(y) < 30 or length > (1.1 if known else 20) * len(y):
        return None
    grid, errors = np.zeros(length), _regress(y, position, waves(position, known))[1]
    grid[np.round(position[1:] - position[0]).astype(int)] = errors
    return grid if np.abs(errors).max() > EXACT * y.std() else None


def _repeat_lag(y: Floats, position: Floats, known: Season) -> float:
    """The shortest lag at which the innovations repeat about as well as at any; 0 if at none."""
    if (grid := _errors_by_step(y, position, known)) is None:
        return 0
    length, lags = len(grid), np.arange(2 * SMOOTH_HARMONICS + 2, len(grid) // 4 + 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(grid, 2 * length)) ** 2)
    correlation = products[lags] / products[0] * length / (length - lags)
    if (best := correlation.max(initial=0)) < 6 / np.sqrt(len(y)):
        return 0
    return float(lags[np.argmax(correlation > best - 3 / np.sqrt(len(y)))])


def _sharpest_line(y: Floats, position: Floats, known: Season) -> tuple[float, float]:
    """The spectrum's highest point over its surroundings, relative to chance; its frequency."""
    if (grid := _errors_by_step(y, position, known)) is None:
        return 0.0, 0.0
    length, padding = len(grid), 16
    power = np.abs(np.fft.rfft(grid, padding * length)) ** 2
    background = ndimage.median_filter(power[::padding], 31, mode="mirror") / np.log(2)
    height = power / (np.repeat(background, padding)[: len(power)] + 1e-300)
    height[: 5 * padding] = 0  # a season shows at least five times
    frequency = np.arange(len(power)) / (padding * length)
    for period in known:  # a known season that changes, or is sharper, leaves lines at its own
        height[abs(frequency - np.round(frequency * period) / period) < 2 / length] = 0
    return height.max() / (1.5 * np.log(100 * length)), frequency[height.argmax()]


def _hidden_period(columns: Sequence[Column], known: Season) -> float | None:
    """A period that the calendar does not suggest: a sharp line in some factor's spectrum."""
    lines = [_sharpest_line(*column, known) for column in columns]
    if not lines or max(lines)[0] < 1:
        return None
    best, frequency = columns[lines.index(max(lines))], max(lines)[1]
    length = np.ptp(best[1]) + 1
    gains: dict[float, float] = {}
    # The line may be a harmonic. A whole period, as most records have, is given a head start.
    for order in range(1, SMOOTH_HARMONICS + 1):
        if (period := order / frequency) <= length / 4:
            nearby = period * (1 + np.linspace(-0.1, 0.1, 5) / (frequency * length))
            gains |= {float(x): _harmonics([best], known, x)[1] for x in nearby if x >= 2}
            if abs(order / (whole := float(round(period))) - frequency) < 0.3 / length:
                gains[whole] = _harmonics([best], known, whole)[1] + DECISIVE
    return (
        max(gains, key=gains.__getitem__) if max(gains.values(), default=0) > 2 * DECISIVE else None
    )
