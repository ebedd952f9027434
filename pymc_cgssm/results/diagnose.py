"""Whether a fit can be trusted: does the model suit the data, and do the chains agree?"""

import itertools
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_cgssm._format import LASTING
from pymc_cgssm.data.labels import Label
from pymc_cgssm.results.checks import model_problems
from pymc_cgssm.results.convergence import convergence, split
from pymc_cgssm.results.fitted import Fitted
from pymc_cgssm.results.saved import InferenceData
from pymc_cgssm.results.volatility import variance_jumps

WINDOW = 5
"""Chains are compared on the probability of a break within this many observed dates."""
MATTERS = 0.25
"""The least difference in that probability that is a problem."""
DRAWS_PER_EFFECTIVE = 5
"""The autocorrelation that Monte Carlo error allows for. It is not estimated from the chains,
because a chain that mixes badly would then excuse itself."""
STANDARD_ERRORS = 3
MOST_R_HAT = 1.05
LEAST_ESS = 40
FEW_DRAWS = 100
"""With fewer draws in all, R-hat and ESS are mostly noise."""
MOST_DIVERGENT = 0.02
SHORT, SHORT_PER_SERIES = 200, 20
"""Variables with more entries are left out of the table."""


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """What `diagnose` found.

    Attributes
    ----------
    hyperparameters : DataFrame
        The mean, sd, r_hat, ess_bulk and ess_tail of the free scalars and short vectors.
    disagreement : float
        The largest difference between two chains in the probability of a lasting break within five
        neighbouring observed dates. The halves of a single chain stand in for two.
    disagreement_at : tuple
        The first and the last of those dates.
    chains_agree : bool
        False if some difference is both beyond Monte Carlo error and above 0.25.
    problems : list of str
        What is wrong and what to do about it, as sentences. Empty if all is well.
    """

    hyperparameters: pd.DataFrame
    disagreement: float
    disagreement_at: tuple[Label, Label]
    chains_agree: bool
    problems: list[str]

    def __repr__(self) -> str:
        first, last = (str(label).removesuffix(" 00:00:00") for label in self.disagreement_at)
        lines = [
            f"The chains {'agree' if self.chains_agree else 'disagree'} on the breaks: they "
            f"differ by at most {self.disagreement:.2f} in probability ({first} to {last})."
        ]
        lines += [f"Problem: {problem}" for problem in self.problems] or ["No problems found."]
        text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
        if self.hyperparameters.empty:
            return text
        formats = ["{:.3g}", "{:.3g}", "{:.2f}", "{:.0f}", "{:.0f}"]
        table = self.hyperparameters.to_string(formatters=[f.format for f in formats], max_rows=40)
        return f"{text}\n\n{table}"


def diagnose(idata: InferenceData, *, name: str | None = None) -> Diagnosis:
    """Check that the model suits the data, and that the chains agree and have explored it.

    The model is judged by its one-step prediction errors, and by events that recur.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of `fit` or `pm.sample`.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    Diagnosis
    """
    fit = Fitted(idata, name)
    table = _hyperparameters(fit)
    probability, dates = _window_probabilities(fit)
    low, high = probability.min(axis=0), probability.max(axis=0)
    draws = fit.chains * fit.draws / len(probability)
    middle = (low + high) / 2
    error = np.sqrt(2 * middle * (1 - middle) * DRAWS_PER_EFFECTIVE / draws)
    is_serious = high - low > np.maximum(MATTERS, STANDARD_ERRORS * error)
    problems = []
    if is_serious.any():
        worst = int(np.argmax((high - low) * is_serious))
        first, last = (fit.calendar.describe(date) for date in dates[worst])
        who = "chains" if fit.chains > 1 else "two halves of the chain"
        problems.append(
            f"The {who} disagree on a break between {first} and {last}: its probability is "
            f"{low[worst]:.2f} in one and {high[worst]:.2f} in another. Do not rely on it yet. "
            "Sample longer and with more chains (for example tune=2000, draws=4000, chains=4)."
        )
    problems += _mixing_problems(fit, table) + _divergence_problems(fit)
    if fit.chains * fit.draws >= FEW_DRAWS and (misfit := model_problems(fit)):
        unsettled = "The chains have not settled either. Mend the model first: more draws will not."
        problems = misfit + [unsettled] * bool(problems)
    widest = int(np.argmax(high - low))
    where = tuple(fit.calendar.labels[dates[widest]])
    return Diagnosis(table, float((high - low)[widest]), where, not is_serious.any(), problems)


def _window_probabilities(fit: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's probability of a lasting break in each window, and the windows' end dates."""
    has_break = fit.happened(*LASTING).any(axis=2)
    if "volatility" in fit.record:
        has_break |= variance_jumps(fit).any(axis=2)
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


def _hyperparameters(fit: Fitted) -> pd.DataFrame:
    labels, blocks = [], [np.empty((0, fit.chains, fit.draws))]
    for name in fit.record["parameters"]:
        if name not in fit.posterior or fit.posterior[name].dtype.kind != "f":
            continue
        if "volatility" in fit.record and name == fit.record["noise"].get("variable"):
            continue  # the data tell only its product with the volatility
        variable = fit.posterior[name].transpose(..., "chain", "draw")
        dims = variable.dims[:-2]
        most = SHORT_PER_SERIES if fit.record["dims"]["series"] in dims else SHORT
        if variable.size > most * fit.chains * fit.draws:
            continue
        blocks.append(variable.values.reshape(-1, fit.chains, fit.draws))
        places = itertools.product(*(map(str, variable[dim].values) for dim in dims))
        is_scalar = len(blocks[-1]) == 1
        labels += [name] if is_scalar else [f"{name}[{', '.join(place)}]" for place in places]
    draws = np.concatenate(blocks).astype(float)
    moments = {"mean": draws.mean(axis=(1, 2)), "sd": draws.std(axis=(1, 2))}
    return pd.DataFrame(moments | convergence(draws), index=pd.Index(labels, dtype=str))


def _mixing_problems(fit: Fitted, table: pd.DataFrame) -> list[str]:
    if (total := fit.chains * fit.draws) < FEW_DRAWS:
        return [
            f"There are only {total} draws, too few to trust the result or to check it. Sample at "
            "least two chains of 500."
        ]
    problems = []
    high = table["r_hat"][table["r_hat"] > MOST_R_HAT].sort_values(ascending=False)
    if len(high):
        problems.append(
            f"The chains have not settled on {_some(high.index)}: R-hat is up to "
            f"{np.ceil(100 * high.iloc[0]) / 100:.2f}, and should be below {MOST_R_HAT}. "
            "Raise `tune` and `draws`."
        )
    ess = table["ess_bulk"].drop(high.index)
    if len(low := ess[ess < LEAST_ESS].sort_values()):
        problems.append(
            f"The {total} draws of {_some(low.index)} are worth as few as {low.iloc[0]:.0f} "
            "independent ones, so their intervals are rough. Raise `draws`."
        )
    return problems


def _divergence_problems(fit: Fitted) -> list[str]:
    stats = fit.group("sample_stats")
    if "diverging" not in stats:
        return []
    diverged = stats["diverging"].transpose("chain", "draw", ...).values.astype(bool)
    share = diverged.reshape(*diverged.shape[:2], -1).any(axis=2).mean()
    if share <= MOST_DIVERGENT:
        return []
    return [
        f"NUTS diverged in {share:.0%} of the draws, so it may have missed part of the posterior. "
        "Raise `target_accept` to 0.95, or give the scales tighter priors."
    ]


def _some(names: pd.Index) -> str:
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more
