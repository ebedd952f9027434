"""The report that `diagnose` returns, and the checks of the chains that every model shares."""

import itertools
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.labels import Label
from pymc_cgssm.results.statespace.fitted import StateSpaceFit
from pymc_cgssm.sampling.convergence import convergence
from pymc_cgssm.saved.fitted import Fitted

Fit: TypeAlias = Fitted | StateSpaceFit

WINDOW = 5
"""Chains are compared on the probability of an event within this many observed dates."""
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
        neighbouring observed dates; for a `StateSpace`, in that of a regime. The halves of a single
        chain stand in for two.
    disagreement_at : tuple
        The first and the last of those dates.
    chains_agree : bool
        False if some difference is both beyond Monte Carlo error and above 0.25.
    problems : list of str
        What is wrong and what to do about it, as sentences. Empty if all is well.
    compared : str or None
        What the chains were compared on: "breaks", "regimes", or None in a model with neither.
    """

    hyperparameters: pd.DataFrame
    disagreement: float
    disagreement_at: tuple[Label, Label]
    chains_agree: bool
    problems: list[str]
    compared: str | None = "breaks"

    def __repr__(self) -> str:
        first, last = (str(label).removesuffix(" 00:00:00") for label in self.disagreement_at)
        lines = [
            f"The chains {'agree' if self.chains_agree else 'disagree'} on the {self.compared}: "
            f"they differ by at most {self.disagreement:.2f} in probability ({first} to {last})."
        ] * (self.compared is not None)
        lines += [f"Problem: {problem}" for problem in self.problems] or ["No problems found."]
        text = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)
        if self.hyperparameters.empty:
            return text
        formats = ["{:.3g}", "{:.3g}", "{:.2f}", "{:.0f}", "{:.0f}"]
        table = self.hyperparameters.to_string(formatters=[f.format for f in formats], max_rows=40)
        return f"{text}\n\n{table}"


def compare_chains(fit: Fit, probability: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """The least and the greatest of the chains' probabilities, and where the gap is a problem.

    `probability` has the chains, or the halves of a single one, on its first axis.
    """
    low, high = probability.min(axis=0), probability.max(axis=0)
    middle, draws = (low + high) / 2, fit.chains * fit.draws / len(probability)
    error = np.sqrt(2 * middle * (1 - middle) * DRAWS_PER_EFFECTIVE / draws)
    return low, high, high - low > np.maximum(MATTERS, STANDARD_ERRORS * error)


def hyperparameter_table(fit: Fit, names: Iterable[str]) -> pd.DataFrame:
    """The moments, R-hat and ESS of those of the variables that are continuous and short."""
    labels, blocks = [], [np.empty((0, fit.chains, fit.draws))]
    for name in names:
        if name not in fit.posterior or fit.posterior[name].dtype.kind != "f":
            continue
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


def sampling_problems(fit: Fit, table: pd.DataFrame) -> list[str]:
    """What R-hat, ESS and the divergences say is wrong."""
    return _mixing_problems(fit, table) + _divergence_problems(fit)


def _mixing_problems(fit: Fit, table: pd.DataFrame) -> list[str]:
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


def _divergence_problems(fit: Fit) -> list[str]:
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
