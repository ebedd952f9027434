"""Whether there are draws enough: the rule by which `fit` stops, and what it left unsettled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cgssm._format import LASTING
from pymc_cgssm.events.factors import CHANGES, Event, event_sizes, find_events
from pymc_cgssm.events.intervals import LIKELY, NOTABLE
from pymc_cgssm.events.shared_change import series_of_factors
from pymc_cgssm.events.variance_breaks import turn_jumps
from pymc_cgssm.results.diagnosis import MOST_R_HAT, WINDOW, compare_chains, hyperparameter_table
from pymc_cgssm.sampling.convergence import convergence, split
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData
from pymc_cgssm.saved.volatility import variance_jumps

MOST_ERROR = 0.03
"""The Monte Carlo standard error of an event's probability."""
SIZE_ESS = 100
"""With so many effective draws, the Monte Carlo error of a size is a tenth of its sd."""
PARAMETER_ESS, PARAMETER_R_HAT = 412, 1.02
"""For until="parameters". The ESS is 400 and a margin, since estimators of it differ a little."""
IF_APART = 1.5
"""The shortfall of chains that disagree on a break."""


class Precision(NamedTuple):
    """How well the draws tell one event."""

    event: Event
    error: float
    """The Monte Carlo standard error of its probability."""
    r_hat: float
    """This and the ESS are those of its size, which is 0 in a draw without a break of its kind."""
    ess: float

    @property
    def shortfall(self) -> float:
        """About how many times as long the chains need to be."""
        of_r_hat = (self.r_hat - 1) / (MOST_R_HAT - 1)
        return float(np.nanmax([(self.error / MOST_ERROR) ** 2, of_r_hat, SIZE_ESS / self.ess]))


def shortfall(idata: InferenceData, until: str) -> float:
    """About how many times as long the chains need to be for that rule; 1 at most if it is met."""
    fit = Fitted(idata, None)
    found = [x.shortfall for x in precisions(fit)]
    found += [IF_APART * compare_chains(fit, window_probabilities(fit)[0])[2].any()]
    if until == "parameters":  # constants have NaN, and pass
        table = parameter_table(fit)
        found += [*PARAMETER_ESS / table["ess_bulk"]]
        found += [*(table["r_hat"] - 1) / (PARAMETER_R_HAT - 1)]
    return float(np.nanmax(found))


def precisions(fit: Fitted) -> Iterator[Precision]:
    """Those of the factors' lasting events that are probable, or within two errors of it."""
    k = len(fit.factor_labels)
    # Where each factor is a series, its own events are reported too.
    for factor in [None, *range(k if k > 1 and series_of_factors(fit) is not None else 0)]:
        has_break = fit.happened(*LASTING)[..., slice(None) if factor is None else [factor]]
        for event in find_events(fit, NOTABLE, factor, CHANGES):
            draws = np.zeros((2, len(has_break)))
            draws[:, event.draws] = np.ones(len(event.draws)), event_sizes(fit, event)
            if event.kind in LASTING:
                draws[0] = has_break[:, event.dates].any(axis=(1, 2))
            table, p = convergence(draws.reshape(2, fit.chains, fit.draws)), event.probability
            error = float(np.nan_to_num(np.sqrt(p * (1 - p) / table["ess_bulk"][0])))
            if p + 2 * error >= LIKELY:
                yield Precision(event, error, table["r_hat"][1], table["ess_bulk"][1])


def unsettled_events(fit: Fitted) -> str | None:
    """A sentence or two on the events that the draws do not tell well enough, if there are any."""
    found = sorted((x for x in precisions(fit) if x.shortfall > 1), key=lambda x: -x.shortfall)
    parts: dict[str, str] = {}
    for event, error, r_hat, ess in found:
        fault = f"probability {event.probability:.2f} ± {error:.3f}"
        if error <= MOST_ERROR:
            fault = f"its size has an R-hat of {r_hat:.2f} and an ESS of {ess:.0f}"
        parts.setdefault(f"the {event.kind} change at {fit.calendar.describe(event.date)}", fault)
    if not parts:
        return None
    named = ", ".join(f"{name} ({fault})" for name, fault in list(parts.items())[:3])
    more = f" and {len(parts) - 3} more" * (len(parts) > 3)
    return f"The chains have not settled on these events of the factors: {named}{more}."


def parameter_table(fit: Fitted) -> pd.DataFrame:
    """The moments, R-hat and ESS of the hyperparameters."""
    # The data tell only the product of the noise with its volatility.
    unidentified = fit.record["noise"].get("variable") if "volatility" in fit.record else None
    return hyperparameter_table(fit, (x for x in fit.record["parameters"] if x != unidentified))


def window_probabilities(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's probability of a lasting break in each window, and the windows' end dates."""
    has_break = fit.happened(*LASTING).any(axis=2)
    has_break |= variance_jumps(fit).any(axis=2) | turn_jumps(fit).any(axis=2)
    has_break = has_break.reshape(fit.chains, fit.draws, -1)
    observed = np.flatnonzero(fit.is_observed)
    if len(observed) < 2:
        observed = np.array([0, len(fit.calendar) - 1])
    # A break on an empty date first shows at the next observed one.
    counts = has_break.cumsum(axis=2, dtype=np.int32)[..., observed].transpose(2, 0, 1)
    width = min(WINDOW, len(observed) - 1)
    inside = counts[width:] > counts[:-width]
    if fit.chains == 1 and fit.draws > 1:
        inside = split(inside)
    ends = np.column_stack([observed[1 : len(inside) + 1], observed[width:]])
    return inside.mean(axis=2).T, ends
