"""Collect what the components add, and make a parameter table and a `Structure` of it."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.kernels.factor.system import ONE, SEEN, TURNS, ZERO, Structure, with_regressors
from pymc_cgssm.model.factor.conditionals import NormalTerm
from pymc_cgssm.model.graphs import Numeric, as_float, broadcast, require, shape_of
from pymc_cgssm.model.record import Record, store

FEW_SIZES = 3
"""More sizes than this, and just as many as there are series, are taken for a slip."""


@dataclass
class Term:
    """A part of the factors that needs no state: regressors (n, q) times coefficients (k, q)."""

    component: str
    regressors: TensorVariable
    coefficients: TensorVariable
    labels: list[str]
    normal: str | None = None
    """The name of the normal variable behind the coefficients, if they can be drawn exactly."""
    included: str | None = None
    frequencies: list[float] | None = None
    """For harmonics, which continue beyond the record."""
    lags: list[tuple[str, int]] | None = None
    """For each column of a regression, the user's regressor behind it and its lag."""
    centre: TensorVariable | None = None
    """The means (q,) that were subtracted from the regressors, if any were."""
    states: list[int] | None = None
    """If the coefficients change: the states that hold each one's change, times its unit."""
    units: Floats | None = None
    """(q,): the regressors' root mean squares."""


@dataclass
class SystemBuilder:
    """The dynamics of k factors, as it is being put together."""

    name: str
    k: int
    calendar: Calendar
    dim: str
    """The model's dimension of length k."""
    axis: str = "factor"
    """What the k things are, for messages: factors, or series with dynamics of their own."""
    arguments: dict[str, TensorVariable] = field(default_factory=dict)
    """As the user gave them, in the order of their columns."""
    columns: list[TensorVariable] = field(default_factory=list)
    sized: set[int] = field(default_factory=set)
    """Which of the arguments are sizes of events, with sizes on their last axis."""
    states: list[list[int]] = field(default_factory=list)
    state_names: list[str] = field(default_factory=list)
    state_components: list[str] = field(default_factory=list)
    events: list[tuple[str, int, Sequence[int]]] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    turns: dict[int, TensorVariable] = field(default_factory=dict)
    """The date of each `VarianceBreak`, by its column."""

    def _add_columns(self, argument: str, value: TensorVariable, block: TensorVariable) -> range:
        first = 2 + sum(column.type.shape[1] for column in self.columns)
        self.arguments[unique(argument, self.arguments)] = value
        self.columns.append(block)
        return range(first, first + block.type.shape[1])

    def parameter(self, argument: str, value: Numeric | None, signed: bool = False) -> int:
        """The column of a parameter with one value, or one per factor."""
        if value is None:
            return ZERO
        value = as_float(value, argument)
        require(value, lambda x: signed | (x >= 0), argument, "0 or more")
        block = broadcast(value, (self.k,), argument, f"({self.axis},)")[:, None]
        return self._add_columns(argument, value, block)[0]

    def event(self, kind: str, argument: str, sizes: Numeric | None, states: Sequence[int]) -> None:
        """One regime for each size, which adds a jump of that sd to the states."""
        if sizes is None:
            return
        sizes = as_float(sizes, argument, first=self.dim)
        require(sizes, lambda x: x >= 0, argument, "0 or more")
        if self.axis == "series" and shape_of(sizes) == (self.k,) and self.k > FEW_SIZES:
            raise ValueError(
                f"`{argument}` would be {self.k} sizes that every series may take. For one size "
                f"per series, give the shape (series, 1), as in {argument}=sizes[:, None]"
            )
        shape = (self.k, *(shape_of(sizes)[-1:] or (1,)))
        block = broadcast(sizes, shape, argument, f"({self.axis}, size)")
        self.sized.add(len(self.arguments))
        self.events += [(kind, c, states) for c in self._add_columns(argument, sizes, block)]

    def state(
        self,
        component: str,
        name: str,
        role: int,
        *,
        start: int,
        partner: int = 0,
        seen: bool = True,
        damping: int = ONE,
        frequency: int = ZERO,
        scale: int = ZERO,
    ) -> int:
        """Add a state, whose partner lies `partner` places on; return its index."""
        index = len(self.states)
        self.states.append([role, index + partner, seen, damping, frequency, scale, start])
        self.state_names.append(unique(name, self.state_names))
        self.state_components.append(component)
        return index

    @property
    def kinds(self) -> list[str]:
        """The kind of each regime from 1 on."""
        return [kind for kind, _, _ in self.events]

    def table(self) -> TensorVariable:
        """The parameter table (k, columns)."""
        return pt.concatenate([np.tile([0.0, 1.0], (self.k, 1)), *self.columns], axis=1)

    def structure(self) -> Structure:
        events = np.full((1 + len(self.events), len(self.states)), ZERO, dtype=np.int64)
        for regime, (_, column, states) in enumerate(self.events, start=1):
            events[regime, list(states)] = column
        fields = np.array([[*state, *self.turns] for state in self.states], dtype=np.int64)
        fields = fields.reshape(-1, TURNS + len(self.turns))
        moving = [(x.states, x.regressors.data / x.units) for x in self.terms if x.states]
        Z = with_regressors(fields[:, SEEN], moving)
        return Structure.on(fields, events, self.calendar.position, Z)

    def joined_terms(self) -> tuple[TensorVariable, TensorVariable]:
        """All regressors (n, q) and their coefficients (k, q)."""
        n, widths = len(self.calendar), [len(term.labels) for term in self.terms]
        if not self.terms:
            return pt.constant(np.empty((n, 0))), pt.constant(np.empty((self.k, 0)))
        X = pt.concatenate([term.regressors for term in self.terms], axis=1)
        blocks = [
            broadcast(term.coefficients, (self.k, q), "coefficients", f"({self.axis}, regressor)")
            for term, q in zip(self.terms, widths, strict=True)
        ]
        return pt.specify_shape(X, (n, sum(widths))), pt.concatenate(blocks, axis=1)

    def normal_terms(self) -> tuple[NormalTerm, ...]:
        """Where the terms with a normal prior lie among the joined ones."""
        edges = np.cumsum([0] + [len(term.labels) for term in self.terms]).tolist()
        return tuple(
            NormalTerm(edges[i], edges[i + 1], term.normal, term.included)
            for i, term in enumerate(self.terms)
            if term.normal
        )

    def describe(self) -> Record:
        """The dynamics, for the record."""
        name, structure = self.name, self.structure()
        terms = [
            {
                "component": term.component,
                "labels": term.labels,
                "frequencies": term.frequencies,
                "included": term.included,
                "lags": term.lags,
                "centre": None if term.centre is None else store(f"{name}_centre{i}", term.centre),
                "regressors": None if term.frequencies else store(f"{name}_X{i}", term.regressors),
                "coefficients": store(f"{name}_coefficients{i}", term.coefficients),
            }
            | ({} if term.units is None else {"states": term.states, "units": term.units.tolist()})
            for i, term in enumerate(self.terms)
        ]
        return {
            "states": structure.states.tolist(),
            "events": structure.events.tolist(),
            "state_components": self.state_components,
            "kinds": self.kinds,
            "columns": [
                {"width": self.columns[i].type.shape[1], "sizes": i in self.sized}
                | store(f"{name}_{key}", value)
                for i, (key, value) in enumerate(self.arguments.items())
            ],
            "terms": terms,
        }


def unique(name: str, taken: Container[str]) -> str:
    """The name, with a number added if it is taken."""
    number, candidate = 1, name
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate
