"""Whether the chains of a `StateSpace` fit agree on the regimes and on the hyperparameters."""

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.results import diagnose as shared
from pymc_cgssm.results.convergence import split
from pymc_cgssm.results.saved import InferenceData
from pymc_cgssm.results.statespace.fitted import StateSpaceFit


def diagnose(idata: InferenceData, *, name: str | None = None) -> shared.Diagnosis:
    """`cg.diagnose` for a `StateSpace`.

    The chains are compared on the probability that each regime occurs within a few dates.
    """
    fit = StateSpaceFit(idata, name)
    fit.require_matrices()
    table, width = shared._hyperparameters(fit), min(shared.WINDOW, len(fit.calendar))  # type: ignore[arg-type]
    problems, widest, start = [], 0.0, 0
    for variable in (fit.regimes[j] for j in fit.sampled):
        paths = fit.paths(variable).reshape(fit.chains, fit.draws, -1)
        probability = np.array([_in_windows(paths == k, width) for k in range(variable.size)])
        low, high = probability.min(axis=2), probability.max(axis=2)
        middle, draws = (low + high) / 2, fit.chains * fit.draws / probability.shape[2]
        error = np.sqrt(2 * middle * (1 - middle) * shared.DRAWS_PER_EFFECTIVE / draws)
        gap = high - low
        if gap.max() > widest:
            widest, start = float(gap.max()), int(gap.max(axis=0).argmax())
        gap *= gap > np.maximum(shared.MATTERS, shared.STANDARD_ERRORS * error)
        if gap.any():
            k, date = divmod(int(gap.argmax()), gap.shape[1])
            first, last = (fit.calendar.describe(t) for t in (date, date + width - 1))
            who = "chains" if fit.chains > 1 else "two halves of the chain"
            problems.append(
                f"The {who} disagree on whether {variable.name} is {k} between {first} and {last}: "
                f"the probability is {low[k, date]:.2f} in one and {high[k, date]:.2f} in another. "
                "If the regimes can trade names, order them by their priors. Otherwise sample "
                "longer and with more chains."
            )
    chains_agree = not problems
    problems += shared._mixing_problems(fit, table) + shared._divergence_problems(fit)  # type: ignore[arg-type]
    where = fit.calendar.labels[start], fit.calendar.labels[start + width - 1]
    return shared.Diagnosis(table, widest, where, chains_agree, problems)


def _in_windows(occurs: np.ndarray, width: int) -> Floats:
    """From (chain, draw, date) to the share (window, chain) of draws with some occurrence."""
    inside = np.lib.stride_tricks.sliding_window_view(occurs, width, axis=2).any(axis=3)
    inside = inside.transpose(2, 0, 1)
    return (split(inside) if len(occurs) == 1 < occurs.shape[1] else inside).mean(axis=2)
