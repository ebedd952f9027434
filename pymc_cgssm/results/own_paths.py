"""What the own dynamics of a hand-written model add to fitted values and forecasts."""

from collections.abc import Callable

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.moments import mixture_summary
from pymc_cgssm.saved.own_draws import OwnDraws, dated_offset

Paths = Callable[[Ints], Floats]
"""From the places of b series among those fitted, to what is added to them: (S or 1, dates, b)."""


def drawn_paths(fit: Fitted, draws: Ints) -> Paths | None:
    """The own dynamics and the dated offset of a hand-written model, if it has either."""
    if not {"own", "dated_offset"} & set(fit.record):
        return None

    def paths(series: Ints) -> Floats:
        total = dated_offset(fit, series) + np.zeros((1, len(fit.calendar), len(series)))
        total = total + OwnDraws(fit).path(series) if "own" in fit.record else total
        return total if len(total) == 1 else total[draws]

    return paths


def drawn_summary(
    fit: Fitted, equation: Equation, paths: Paths, factors: Floats, normals: Floats, interval: float
) -> Summary:
    """`mixture_summary` with the paths added, for few series at a time since they are large."""
    places, parts = np.searchsorted(fit.layout.kept, equation.fields["index"]), []
    for some in np.array_split(np.arange(len(places)), -(-len(places) // 8)):
        own = paths(places[some])
        parts.append(mixture_summary(equation.of_series(some), factors, normals, interval, own))
    return {key: np.hstack([part[key] for part in parts]) for key in parts[0]}
