"""How our steps join `pm.sample`: its choice of steps, and its progress bar."""

from collections.abc import Callable
from functools import cache, wraps
from types import SimpleNamespace

import numpy as np
import pymc as pm
from pymc.sampling import mcmc
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.stats.convergence import warn_divergences, warn_treedepth
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, CompoundStep, flatten_steps
from pytensor.graph import Variable
from rich.console import Console
from rich.progress import TextColumn
from rich.table import Column

Stats = dict[str, object]
WIDE = 110
"""The least width of a screen on which all the columns of the progress bar can be read."""


def offer_to_pymc(step: type[BlockedStep]) -> None:
    """Let `pm.sample` choose a step. It goes in front: among equals, PyMC takes the first."""
    STEP_METHODS.insert(0, step)


def remaining_steps(model: pm.Model, given: list[BlockedStep]) -> list[BlockedStep]:
    """PyMC's choice of steps for the variables that have none."""
    found = instantiate_steppers(model, [], assign_step_methods(model, given)[1])
    return flatten_steps(CompoundStep(found) if isinstance(found, list) else found)


@cache
def exempt_from_convergence_checks(is_exempt: Callable[[Variable], object]) -> None:
    """Keep some variables out of the R-hat and ESS with which `pm.sample` ends.

    PyMC has no switch for that, so its check is wrapped, once. A model without such variables is
    passed on as it is. This is the only function of PyMC's that we replace (docs/own-model.md).
    """
    check = mcmc.run_convergence_checks

    @wraps(check)
    def check_the_rest(idata: object, model: pm.Model) -> list:
        rest = [rv for rv in model.free_RVs if not is_exempt(rv)]
        if len(rest) == len(model.free_RVs):
            return check(idata, model)
        if not any(rv.name in getattr(idata, "posterior", ()) for rv in rest):
            return warn_divergences(idata) + warn_treedepth(idata)
        # Fixed loadings and sure indicators never move, and have no R-hat.
        with np.errstate(divide="ignore", invalid="ignore"):
            return check(idata, SimpleNamespace(free_RVs=rest, deterministics=model.deterministics))

    mcmc.run_convergence_checks = check_the_rest


class FitsNarrowScreens:
    """Leaves the columns of NUTS out of a progress bar in which they would cut off the times.

    A chain that has diverged still turns its bar red.
    """

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        columns, stats = pm.NUTS._progressbar_config(n_chains)
        return columns if Console().width >= WIDE else [], stats


class ShowsBreaks:
    """Gives the progress bar a column for a step's statistic `breaks`."""

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        column = TextColumn("{task.fields[breaks]}", table_column=Column("Breaks", width=6))
        return [column], {"breaks": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Stats], Stats]]:
        return (lambda stats: {"breaks": stats["breaks"]},)
