"""What all our steps share about one observed variable during sampling."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from functools import singledispatch
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_cgssm.model.graphs import children
from pymc_cgssm.sampling.engines.watch import Point


class Engine(ABC):
    """The updates of one state space model's regimes and states.

    Every method that returns a point has drawn the state last, so our steps are right in any order.
    """

    def __init__(self, observed: Any, regime: Any, state: Any, model: pm.Model) -> None:
        self.observed_name: str = observed.name
        self.regime_name: str = regime.name
        self.state_name: str = state.name
        above = set(ancestors([observed]))
        self.inputs = {model.rvs_to_values[rv].name for rv in model.free_RVs if rv in above}
        """The value variables that the posterior of the state depends on, or their parents."""
        refuse_other_users(state, [observed], model)
        refuse_other_users(regime, [observed, state], model)

    @abstractmethod
    def forget(self) -> None:
        """Drop all that was kept from earlier points, as a new chain begins."""

    @abstractmethod
    def update_state(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the state given all else."""

    @abstractmethod
    def update_regimes(self, point: Point, rng: np.random.Generator, block_moves: bool) -> Point:
        """Draw the regimes with the state integrated out, and then the state."""

    @abstractmethod
    def scatter_regimes(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the regimes from their prior, to give a chain a start of its own."""

    @abstractmethod
    def count_breaks(self, point: Point) -> int:
        """The number for the progress bar."""

    def shortcut(self, moving: Collection[str], model: pm.Model) -> tuple[Any, list[Any]] | None:
        """A cheaper log-likelihood for a step that moves only these value variables, if any.

        Returns its graph, and the placeholders in it that `lend` fills.
        """
        return None

    def lend(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        """Values for the placeholders of `shortcut`, good until `settle`."""
        return []

    def settle(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the state after a move that used what `lend` gave."""
        return self.update_state(point, rng)


def refuse_other_users(rv: Any, allowed: list[Any], model: pm.Model) -> None:
    """Raise if the model's density uses rv where our exact updates would not see it."""
    others = [user.name for user in children(rv, model) if user not in allowed]
    if others:
        raise ValueError(
            f"{', '.join(others)} must not depend on {rv.name}: its updates account for "
            f"{allowed[0].name} alone, so the posterior would be wrong. Add the extra data to "
            f"{allowed[0].name} as more series. A pm.Deterministic of {rv.name} is fine."
        )


@singledispatch
def make_engine(block: Any, observed: Any, model: pm.Model) -> Engine:
    """The engine for an observed variable, chosen by the type of its `tag.cgssm_block`."""
    raise TypeError(f"no engine for {type(block)}")


def engines(model: pm.Model) -> list[Any]:
    """The model's engines. All steps built for a model share them."""
    known = model.__dict__.setdefault("_cgssm_engines", {})
    key = tuple(map(id, [*model.basic_RVs, *model.potentials]))
    if key not in known:
        blocks = [(getattr(rv.tag, "cgssm_block", None), rv) for rv in model.observed_RVs]
        known.clear()
        known[key] = [make_engine(block, rv, model) for block, rv in blocks if block is not None]
    if not known[key]:
        raise ValueError("this model has no DynamicFactor or StateSpace for the step to work on")
    return known[key]
