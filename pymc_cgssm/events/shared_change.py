"""What an event of the factors does to each series, through the loadings."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import SCENE
from pymc_cgssm.events.factors import Event, find_events
from pymc_cgssm.events.rate_change import RateChange
from pymc_cgssm.events.rows import KINDS, Rows, for_each, new_rows
from pymc_cgssm.events.variance_breaks import MoveChange
from pymc_cgssm.events.variance_change import VarianceChange
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX, SPREAD
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import load, moments

CLEAR_SDS = 3.0
"""An event clearly moved a series if its change is at least this many sd."""
FIELDS = (INDEX, SPREAD, "coverage")
"""Those that a `SharedChange` needs in an equation."""


class Change(NamedTuple):
    """A change in the factors."""

    draws: np.ndarray  # (S, k, parts), as in `Event.jump`
    leverage: float
    """The variance that estimated loadings add to a complete series with noise of sd 1."""


@dataclass(frozen=True, eq=False)
class SharedChange:
    """An event of the factors, as a pure function of some series' equation."""

    row: Rows
    """The event's dates, kind, probability and half-life."""
    draws: Ints
    """Which of the equation's draws have the event."""
    jump: Change
    covariance: Floats
    """(k, k): that of a series' estimated loadings, if its noise has sd 1."""
    is_direct: bool
    """Whether each factor is one series, so that no loading can leak the event into another."""
    rates: RateChange | None = None
    """For factors on the log or logit scale."""

    def load(self, equation: Equation, draws: np.ndarray) -> tuple[Floats, Floats]:
        """The mean and sd (b,) of another change in the factors, given at the event's draws."""
        return self._load(equation, _with_leverage(draws, self.covariance))

    def _load(self, equation: Equation, change: Change) -> tuple[Floats, Floats]:
        if self.rates is not None:
            sizes = self.rates.sizes(equation, change.draws)
            return sizes.mean(axis=1), sizes.std(axis=1)
        error = equation.noise_variance / equation.fields["coverage"]
        return _mean_and_sd(equation.of_draws(self.draws).loadings, change, error)

    def summary(self, equation: Equation) -> Summary:
        """Each series' size and sd given the event, and the probability of a move that way."""
        size, sd = self._load(equation, self.jump)
        # The sign is judged among the draws that move the series at all.
        moved = _share_moved(equation.of_draws(self.draws).loadings, self.jump.draws)
        spread = np.sqrt((moved * sd**2 - (1 - moved) * size**2).clip(min=0))
        direction = moved * special.ndtr(abs(size) / spread.clip(min=1e-300)) * (size != 0)
        return {"size": size, "sd": sd, "probability": self.row["probability"] * direction}

    def is_moved(self, summary: Summary) -> np.ndarray:
        """Which series the event clearly moved, given that it happened."""
        if self.is_direct:
            return summary["probability"] > self.row["probability"] / 2
        return np.abs(summary["size"]) > CLEAR_SDS * summary["sd"]

    def rows(self, equation: Equation) -> Rows:
        """A row for each series that the event clearly moved."""
        summary = self.summary(equation)
        keys = ["size", "sd"] if self.is_direct else ["size", "sd", "probability"]
        rows = for_each(self.row, equation, {key: summary[key] for key in keys})
        if self.jump.draws.shape[2] > 1:  # its size has no sign
            loadings = equation.of_draws(self.draws).loadings.mean(axis=0)
            for key in "magnitude", "relative":
                rows[key][loadings @ self.jump.draws[..., 0].mean(axis=0) < 0] *= -1
        return rows[self.is_moved(summary)]


Loaded: TypeAlias = SharedChange | VarianceChange | MoveChange


def load_events(fit: Fitted, events: Sequence[Event], loading_error: bool = True) -> list[Loaded]:
    """What each event does to the series, if it is in some draw with loadings."""
    if not events:
        return []
    usable, is_estimated = fit.series.draws, fit.series.is_estimated & loading_error
    covariance = _loading_covariance(fit) * np.outer(is_estimated, is_estimated)
    is_direct, changes = series_of_factors(fit) is not None, list[Loaded]()
    for event in events:
        if event.kind == "variance" and event.jump.any():
            changes.append(MoveChange(event_row(event), event.jump[..., 0]))
        elif event.kind == "variance":
            changes.append(VarianceChange.of(fit, event, event_row(event)))
        elif len(draws := np.flatnonzero(np.isin(usable, event.draws))):
            jump = _with_leverage(event.jump[np.isin(event.draws, usable)], covariance)
            rates = RateChange.of(fit, event.draws, event.before)
            changes.append(
                SharedChange(event_row(event), draws, jump, covariance, is_direct, rates)
            )
    return changes


def event_row(event: Event) -> Rows:
    """An event as a row of no series and no size."""
    return new_rows(
        1,
        date=event.date,
        earliest=event.dates[0],
        latest=event.dates[-1],
        kind=KINDS.index(event.kind),
        probability=event.probability,
        half_life=np.inf if event.kind == "level" else event.half_life,
        duration=event.duration,
    )


def series_of_factors(fit: Fitted) -> Ints | None:
    """Each factor's series, as a flat index, if there is one factor for each series."""
    if fit.has_more_series or SCENE in fit.record or fit.loadings.shape[1] != fit.loadings.shape[2]:
        return None
    is_loaded = fit.loadings.any(axis=0)
    is_direct = (is_loaded.sum(axis=0) == 1).all() and is_loaded.any(axis=1).all()
    return fit.layout.kept[is_loaded.argmax(axis=0)] if is_direct else None


def shared_changes(fit: Fitted, threshold: float, kinds: Sequence[str]) -> list[Loaded]:
    """The factors' events. Where each factor is a series, it has events of its own."""
    factors = [None] if series_of_factors(fit) is None else range(len(fit.factor_labels))
    means, noise = [x for x in kinds if x != "variance"], [x for x in kinds if x == "variance"]
    events = [event for i in factors for event in find_events(fit, threshold, i, means)]
    return load_events(fit, events + find_events(fit, threshold, kinds=noise))


def _share_moved(loadings: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each series, the share of the draws with a jump in a factor that it loads on."""
    patterns, counts = np.unique(jumps.any(axis=2), axis=0, return_counts=True)
    return (loadings.any(axis=0) @ patterns.T) @ counts / len(jumps)


def _mean_and_sd(
    loadings: np.ndarray, change: Change, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    parts = change.draws.transpose(2, 0, 1)
    if len(parts) == 1:
        (mean,), (variance,) = moments(loadings, parts)
    else:  # those of a season or of a regression
        sizes = np.sqrt(sum(load(loadings, part) ** 2 for part in parts))
        mean, variance = sizes.mean(axis=1), sizes.var(axis=1)
    return mean, np.sqrt(variance + change.leverage * error)


def _loading_covariance(fit: Fitted) -> np.ndarray:
    """(F'F)⁻¹: the covariance of a regression of a series with noise of sd 1 on the factors."""
    factors = fit.mean_path()[fit.is_observed]
    factors -= factors.mean(axis=0)
    return np.linalg.pinv(factors.T @ factors, hermitian=True)


def _with_leverage(draws: np.ndarray, covariance: np.ndarray) -> Change:
    squares = float(np.einsum("sic,ij,sjc->", draws, covariance, draws)) / len(draws)
    return Change(draws, squares)
