"""Checks of the model itself: what is left in the factors' one-step errors, and in their events.

A finding must be both far beyond chance and large enough to matter, and must show in two draws.
"""

from itertools import combinations

import numpy as np
from scipy import signal, stats

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm._format import LASTING, PASSING, SCENE
from pymc_cgssm.events.shared_change import series_of_factors
from pymc_cgssm.patterns.ties import least_noise
from pymc_cgssm.results.dispersion import dispersion_problems
from pymc_cgssm.results.errors import factor_errors
from pymc_cgssm.results.month_days import month_day_problems
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.search import variance

FEWEST = 40
"""Fewer errors are not judged."""
CHANCE = 1e-4
"""About how often a check fails a right model."""
CORRELATION = 0.25
SWING = 0.5
"""The least change in the correlation of two series that is named."""
QUIET = 0.3
"""Errors with so small a share of the sd that the model allows cannot pass for breaks."""
SHARE = 0.1
"""The least share of the errors' variance that a season must explain."""
SPELLS = 3.5
"""The least `variance.spells` of errors that are large in spells."""
WIDESPREAD = 0.05
"""Of an image, at least this share of the pixels must be fitted badly."""
REPEATS = 6
"""So many events must follow another at the same distance."""


def model_problems(fit: Fitted) -> list[str]:
    """What the model fails to describe, and the cure. One sentence for each kind of failure."""
    draws, found = fit.series.exact_draws, _recurring(fit)
    first = {} if fit.is_linked else _error_problems(fit, draws[-1])
    second = _error_problems(fit, draws[len(draws) // 4]) if first else {}
    found |= {kind: text for kind, text in first.items() if kind in second}
    if not found.keys().isdisjoint({"season", "recurring"}):  # it explains the others
        return [found.get("season") or found["recurring"]]
    return list(found.values())


def series_problems(fit: Fitted) -> list[str]:
    """Which series the search has fitted badly, and what the data themselves show to be amiss."""
    return _misfits(fit) + dispersion_problems(fit) + month_day_problems(fit)


def _misfits(fit: Fitted) -> list[str]:
    if fit.record["version"] < 3 or fit.search is None or not fit.has_more_series:
        return []
    count, named = fit.search.record["misfit_count"], fit.search.record["misfits"]
    grid = fit.series.grid
    if count <= (len(grid.dims) > 1) * WIDESPREAD * fit.series_count:
        return []
    names = ", ".join([*map(grid.describe, named), *["..."] * (count > len(named))])
    return [
        f"{count} of the {fit.series_count} series {'is' if count == 1 else 'are'} fitted badly "
        f"({names}): the one-step errors repeat or are autocorrelated, so some listed changes may "
        "be false. Look at them with cg.plot_series. A season of their own needs its `period`, "
        "growth needs logarithms, and smoothed data are better fitted raw."
    ]


def _where(fit: Fitted, factor: int) -> str:
    return f" of factor {fit.factor_labels[factor]}" * (len(fit.factor_labels) > 1)


def _error_problems(fit: Fitted, draw: int) -> dict[str, str]:
    errors, found = factor_errors(fit, draw), dict[str, str]()
    z = stats.norm.isf(CHANCE / (20 * errors.shape[1]))
    are_series = SCENE not in fit.record and len(fit.layout.kept) <= errors.shape[1]
    observed = fit.group("observed_data").get(fit.name)
    has_logs = SCENE not in fit.record and observed is not None and bool(observed.min() > 0)
    for factor, e in enumerate(errors.T):
        dates = np.flatnonzero(np.isfinite(e))[2:]  # the first ones only set the level and slope
        if len(dates) < FEWEST or e[dates].std() < QUIET:
            continue
        e, name = e[dates] - e[dates].mean(), f"The one-step errors{_where(fit, factor)}"
        if period := _leftover_period(e, fit.calendar.position[dates], errors.shape[1]):
            found["season"] = (
                f"{name} repeat every {period:.3g} steps, so a season is missing or has the wrong "
                "shape, and breaks may stand in for it. Give its `period`, which may be a multiple "
                "of that" + "; if its swing grows with the level, fit logarithms" * has_logs + "."
            )
        correlations = np.array([e[lag:] @ e[:-lag] for lag in range(1, 6)]) / (e @ e)
        lag = int(np.abs(correlations).argmax())
        if abs(correlations[lag]) > max(CORRELATION, z / np.sqrt(len(e))):
            found["memory"] = (
                f"{name} are autocorrelated ({correlations[lag]:.2f} at lag {lag + 1}), so slow "
                "swings may be taken for breaks. If the data are smoothed or interpolated, fit the "
                "raw values or every few dates; else give the model a Cycle that can follow them."
            )
        is_judged = are_series and not _is_discrete(fit, factor)
        if is_judged and (how := _changing_spread(fit, e[None], dates)):
            found["spread"] = (
                f"{name} {how}, so the noisy dates may get false breaks. If "
                + "the spread grows with the level, fit logarithms; if " * has_logs
                + "the series wanders, fit its differences; else let "
                'the noise change, with priors={"variance_rate": ...} or a Volatility.'
            )
    if are_series and (text := _changing_correlation(fit, errors)):
        found["correlation"] = text
    return found


def _changing_correlation(fit: Fitted, errors: Floats) -> str:
    """The clearest change in the correlation of two series' errors (n, k), if there is one."""
    pairs, series = list(combinations(range(errors.shape[1]), 2)), series_of_factors(fit)
    if series is None:
        return ""
    clearest, text = stats.norm.isf(CHANCE / (20 * max(len(pairs), 1))), ""
    for pair in pairs:
        dates = np.flatnonzero(np.isfinite(errors[:, pair]).all(axis=1))[2:]
        if len(dates) < 2 * FEWEST or errors[dates][:, pair].std(axis=0).min() < QUIET:
            continue
        z, place, before, after = _split_correlation(errors[dates][:, pair])
        if z > clearest and abs(after - before) > SWING:
            clearest, names = z, " and ".join(fit.series.grid.describe(series[i]) for i in pair)
            text = (
                f"The correlation between the one-step errors of {names} changes from "
                f"{before:.2f} to {after:.2f} at about {fit.calendar.describe(dates[place])}. No "
                "kind of event stands for that. To date it, fit one with the other as `regressors`."
            )
    return text


def _split_correlation(pair: Floats) -> tuple[float, int, float, float]:
    """Fisher's z for the best split of two columns, its place, and the correlations on each side.

    Normal scores keep heavy tails from passing for a change.
    """
    n = len(pair)
    u, v = stats.norm.ppf(stats.rankdata(pair, axis=0) / (n + 1)).T
    places, sums = np.arange(FEWEST, n - FEWEST + 1), np.cumsum([u * v, u * u, v * v], axis=1)
    sides = sums[:, places - 1], sums[:, -1:] - sums[:, places - 1]
    before, after = ((uv / np.sqrt(uu * vv + 1e-300)).clip(-0.99, 0.99) for uv, uu, vv in sides)
    z = np.abs(np.arctanh(after) - np.arctanh(before))
    z /= np.sqrt(1 / (places - 3) + 1 / (n - places - 3))
    return z.max(), places[z.argmax()], before[z.argmax()], after[z.argmax()]


def _is_discrete(fit: Fitted, series: int) -> bool:
    """The spread of counts goes with their mean, and says nothing against the model."""
    if (observed := fit.group("observed_data").get(fit.name)) is None:
        return False
    columns = observed.values.reshape(len(fit.calendar), -1).T
    return series < len(columns) and least_noise(columns[series], columns[series]) > 0


def _leftover_period(e: Floats, position: Floats, factors: int) -> float:
    """The period of a line in the errors' spectrum that stands out from those near it; or 0."""
    steps, padding = np.round(position - position[0]).astype(int), 4
    if steps[-1] > 20 * len(e):
        return 0.0
    power = np.abs(np.fft.rfft(np.bincount(steps, e), length := padding * (steps[-1] + 1))) ** 2
    top = 3 * padding + int(power[3 * padding :].argmax())
    around = np.median(power[max(top - 15 * padding, 0) : top + 15 * padding]) / np.log(2)
    is_clear = power[top] > np.log(factors * len(e) / CHANCE) * max(e @ e, around / 2)
    if not is_clear or 2 * power[top] < SHARE * len(e) * (e @ e):
        return 0.0
    whole = round(length / top)
    return whole if abs(length / whole - top) < padding / 2 else length / top


def _changing_spread(fit: Fitted, errors: Floats, dates: np.ndarray) -> str:
    (change,) = variance.noise_changes(errors)
    if change["probability"] > 1 - 100 * CHANCE:
        ratio, date = np.exp(change["log_ratio"]), fit.calendar.describe(dates[change["date"]])
        return f"are {ratio:.2g} times as large from {date} on"
    return "are large in spells" if variance.spells(errors)[0] > SPELLS else ""


def _recurring(fit: Fitted) -> dict[str, str]:
    """Events that keep coming at one distance from each other."""
    some, steps = fit.regime[:: 1 + len(fit.regime) // 100], fit.calendar.position.round()
    for family, word in ((LASTING, "breaks"), (PASSING, "spikes")):
        is_sure = np.array([False] + [x in family for x in fit.kinds])[some].mean(axis=0) > 0.5
        for factor in np.flatnonzero(is_sure.sum(axis=0) > REPEATS).tolist():
            when = (steps[is_sure[:, factor]] - steps[0]).astype(int)
            if lag := _common_distance(when, fit.is_observed.sum(), int(np.ptp(steps))):
                return {
                    "recurring": f"The {word}{_where(fit, factor)} come back every {lag} steps, so "
                    f"they are probably a season. Pass period={lag}, or give a Seasonal more "
                    "harmonics; for dates such as holidays, pass `regressors`."
                }
    return {}


def _common_distance(when: np.ndarray, dates: int, length: int) -> int:
    """The lag at which most of these steps are followed by another, far beyond chance; or 0."""
    train = np.bincount(when).clip(max=1).astype(float)
    pairs = signal.correlate(train, train)[len(train) - 1 :].round()
    lags = np.arange(3, min(len(train), length // 3))
    if not len(lags):
        return 0
    lag = lags[pairs[lags].argmax()]
    # A run of events also repeats itself, but best at a lag of 1.
    is_most = pairs[lag] >= max(REPEATS, 0.6 * len(when), pairs[1])
    chance = stats.binom.sf(pairs[lag] - 1, len(when), min(len(when) / dates, 1)) * len(lags)
    return int(lag) if is_most and chance < CHANCE else 0
