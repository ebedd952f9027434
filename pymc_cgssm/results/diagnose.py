"""Whether a fit can be trusted: does the model suit the data, and do the chains agree?"""

import warnings
from contextlib import suppress

import numpy as np

from pymc_cgssm._backend.interrupts import CtrlC, between_compiler_passes
from pymc_cgssm._format import UNTIL
from pymc_cgssm.results.checks import model_problems, series_problems
from pymc_cgssm.results.diagnosis import (
    FEW_DRAWS,
    Diagnosis,
    compare_chains,
    hyperparameter_table,
    sampling_problems,
)
from pymc_cgssm.results.settling import parameter_table, unsettled_events, window_probabilities
from pymc_cgssm.results.statespace import diagnose as state_space
from pymc_cgssm.sampling.interrupted import is_interrupted, note_interruption
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData, is_state_space

ADVICE = {
    "events": 'To sample for longer, pass until="parameters".',
    "parameters": "To sample for longer, give `draws` and more `chains`.",
}


def diagnose(idata: InferenceData, *, name: str | None = None) -> Diagnosis:
    """Check that the model suits the data, and that the chains agree and have explored it.

    A `DynamicFactor` is judged by its one-step prediction errors, and by events that recur. After
    `cg.fit` so is each series. Of a `StateSpace` only the chains are checked.

    Chains that `fit` ran until the events were settled are judged by those, and all others by
    the hyperparameters.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    name : str, optional
        Which `DynamicFactor` or `StateSpace`, if the model has several.

    Returns
    -------
    Diagnosis
    """
    if is_state_space(idata, name):
        return state_space.diagnose(idata, name=name)
    fit = Fitted(idata, name)
    if not fit.has_draws:
        ends = tuple(fit.calendar.labels[[0, -1]])
        return Diagnosis(hyperparameter_table(fit, ()), 0.0, ends, True, series_problems(fit), None)
    table, until = parameter_table(fit), fit.posterior.attrs.get(UNTIL, "")
    probability, dates = window_probabilities(fit)
    low, high, is_serious = compare_chains(fit, probability)
    problems = []
    unsettled = unsettled_events(fit) if until else None
    if unsettled:
        problems.append(f"{unsettled} {ADVICE[until]}")
    elif is_serious.any():
        worst = int(np.argmax((high - low) * is_serious))
        first, last = (fit.calendar.describe(date) for date in dates[worst])
        who = "chains" if fit.chains > 1 else "two halves of the chain"
        problems.append(
            f"The {who} disagree on a break between {first} and {last}: its probability is "
            f"{low[worst]:.2f} in one and {high[worst]:.2f} in another. Do not rely on it yet. "
            "Sample longer and with more chains (for example tune=2000, draws=4000, chains=4)."
        )
    problems += sampling_problems(fit, table[:0] if until == "events" else table)
    if fit.chains * fit.draws >= FEW_DRAWS and (misfit := model_problems(fit)):
        unsettled = unsettled or "The chains have not settled either."
        advice = "Mend the model first: more draws will not."
        problems = misfit + [f"{unsettled} {advice}"] * bool(problems)
    problems += series_problems(fit)
    widest = int(np.argmax(high - low))
    where = tuple(fit.calendar.labels[dates[widest]])
    return Diagnosis(table, float((high - low)[widest]), where, not is_serious.any(), problems)


def warn_of_problems(idata: InferenceData, is_stopped: bool) -> None:
    """The checks at the end of `fit`. Ctrl-C, now or earlier, skips them and leaves a note."""
    problems = None
    if not (is_stopped or is_interrupted(idata)):
        with CtrlC() as ctrl_c, suppress(KeyboardInterrupt), between_compiler_passes(ctrl_c.check):
            try:
                problems = diagnose(idata).problems
            except Exception:  # Numba turns an interrupt into errors of its own
                ctrl_c.check()
                raise
    if problems is None:
        note_interruption(idata, "It has not been checked: call cg.diagnose.")
    for problem in problems or ():
        warnings.warn(problem, stacklevel=3)
