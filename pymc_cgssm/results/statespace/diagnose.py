"""Whether the chains of a `StateSpace` fit agree on the regimes and on the hyperparameters."""

import numpy as np

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.results.diagnosis import (
    WINDOW,
    Diagnosis,
    compare_chains,
    hyperparameter_table,
    sampling_problems,
)
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.sampling.convergence import split
from pymc_cgssm.saved.record import InferenceData


def diagnose(idata: InferenceData, *, name: str | None = None) -> Diagnosis:
    """`cg.diagnose` for a `StateSpace`.

    The chains are compared on the probability that each regime occurs within a few dates.
    """
    fit = StateSpaceFit(idata, name)
    fit.require_matrices()
    table = hyperparameter_table(fit, fit.record["parameters"])
    width = min(WINDOW, len(fit.calendar))
    problems, widest, start = [], 0.0, 0
    for variable in (fit.regimes[j] for j in fit.sampled):
        paths = fit.paths(variable).reshape(fit.chains, fit.draws, -1)
        probability = np.array([_in_windows(paths == k, width) for k in range(variable.size)])
        low, high, is_serious = compare_chains(fit, probability.transpose(2, 0, 1))
        gap = high - low
        if gap.max() > widest:
            widest, start = float(gap.max()), int(gap.max(axis=0).argmax())
        gap *= is_serious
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
    problems += sampling_problems(fit, table)
    where = fit.calendar.labels[start], fit.calendar.labels[start + width - 1]
    return Diagnosis(
        table, widest, where, chains_agree, problems, "regimes" if fit.sampled else None
    )


def _in_windows(occurs: np.ndarray, width: int) -> Floats:
    """From (chain, draw, date) to the share (window, chain) of draws with some occurrence."""
    inside = np.lib.stride_tricks.sliding_window_view(occurs, width, axis=2).any(axis=3)
    inside = inside.transpose(2, 0, 1)
    return (split(inside) if len(occurs) == 1 < occurs.shape[1] else inside).mean(axis=2)
