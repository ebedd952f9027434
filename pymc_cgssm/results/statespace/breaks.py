"""The events of a fitted `StateSpace`."""

import numpy as np
import pandas as pd

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.events.intervals import Jumps, gather
from pymc_cgssm.kernels.statespace.joint import Joint
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.results.statespace.paths import signal
from pymc_cgssm.saved.record import InferenceData

MOST_DRAWS = 400
"""The size of an event is taken from so many."""
COLUMNS = {"time": int, "earliest": int, "latest": int, "kind": str, "regime": int}
COLUMNS |= dict.fromkeys(["probability", "size", "size_lower", "size_upper"], float)


def find_breaks(idata: InferenceData, threshold: float, name: str | None = None) -> pd.DataFrame:
    """`cg.find_breaks` for a `StateSpace`.

    In a Markov chain an event is a switch to a regime. Among independent regimes it is a date in
    any but the commonest.
    """
    fit, rows = StateSpaceFit(idata, name), []
    if not fit.regimes:
        raise ValueError(f"{fit.name} was built without regimes, so it has no events")
    laws, is_observed = next(fit.systems(fit.thinned(1)))[0].laws, np.isfinite(fit.y).any(axis=1)
    for j, variable in enumerate(fit.regimes):
        paths, is_markov = fit.paths(variable), len(laws[j][1]) > 1
        usual = np.bincount(paths.ravel()).argmax()
        is_new = np.diff(paths, axis=1, prepend=paths[:, :1]) != 0 if is_markov else paths != usual
        for regime in range(variable.size):
            has_event = is_new & (paths == regime)
            # A switch lasts, so all the dates that the draws give it are one event.
            lasts = Jumps(has_event.mean(axis=0)[:, None], is_observed) if is_markov else None
            for dates, _ in gather(has_event[..., None], is_observed, threshold, lasts):
                inside = has_event[:, dates]
                date, draws = dates[inside.sum(axis=0).argmax()], np.flatnonzero(inside.any(axis=1))
                sizes = _sizes(fit, draws, dates[inside[draws].argmax(axis=1)])
                what = variable.name, regime, len(draws) / len(paths)
                rows.append(
                    (date, *dates[[0, -1]], *what, *np.quantile(sizes, [0.5, 0.025, 0.975]))
                )
    table = pd.DataFrame(sorted(rows), columns=list(COLUMNS)).astype(COLUMNS)
    return table.assign(**{key: fit.calendar.labels[table[key]] for key in list(COLUMNS)[:3]})


def _sizes(fit: StateSpaceFit, draws: Ints, dates: Ints) -> Floats:
    """The signed root mean square over the series of the signal's step at each draw's date."""
    some, along, steps = slice(None, None, 1 + len(draws) // MOST_DRAWS), Joint(fit.counts, ()), []
    for draw, t, (system, paths) in zip(
        draws[some], dates[some], fit.systems(draws[some]), strict=True
    ):
        values = signal(along.measurement(system.measurement, paths), fit.state[draw])
        steps.append(values[t] - values[t - 1])
    return np.sign(np.power(steps, 3).sum(axis=1)) * np.sqrt(np.square(steps).mean(axis=1))
