"""The log-density of the hyperparameters, with all that does not move worked out beforehand."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_cgssm._backend.shortcuts import log_densities
from pymc_cgssm._backend.tape import Function
from pymc_cgssm.model.graphs import children
from pymc_cgssm.sampling.engines.base import Engine
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point


class Target:
    """logp as a function of some value variables, up to a constant.

    Terms without those variables are left out, and each largest subgraph without them is evaluated
    once per step. So a leapfrog step sees no array of length p unless its variables do.
    """

    def __init__(
        self,
        moving: Sequence[Variable],
        engines: Sequence[Engine],
        model: pm.Model,
        start: Point,
        with_gradient: bool,
        **compile_kwargs: object,
    ) -> None:
        self.names = [var.name for var in moving]
        terms = terms_of(moving, model)
        self._engines, self._reduced, parts, statistics = engines, [], [], []
        for engine in engines:
            terms = [term for term in terms if term.name != engine.state_name]
            observed = model[engine.observed_name]
            if observed in terms and (reduced := engine.reduced_logp(self.names, model)):
                terms.remove(observed)
                self._reduced.append(engine)
                parts.append(reduced[0])
                statistics += reduced[1]
        cost = pt.add(*(x.sum() for x in log_densities(terms, model)), *parts)

        (cost,), stand_ins = hoist([cost], [*moving, *statistics])
        self._fixed = CachedFunction(list(stand_ins), model)
        (cost,), q = join_nonshared_inputs(start, [cost], moving)
        inputs, self.dtype = [q, *stand_ins.values(), *statistics], q.dtype
        self._function = Function(inputs, [cost], int(with_gradient), **compile_kwargs)
        self._given: list[np.ndarray] = []

    def __call__(self, q: np.ndarray) -> list[np.ndarray]:
        """logp at the ravelled variables, and its gradient if that was asked for."""
        return self._function(q, *self._given)

    def open(self, point: Point, rng: np.random.Generator) -> None:
        """Become the conditional density at this point."""
        drawn = [x for engine in self._reduced for x in engine.draw_statistics(point, rng)]
        self._given = [*self._fixed(point), *drawn]

    def close(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the states that go with the moved point."""
        for engine in self._engines:
            if engine in self._reduced:
                point = engine.draw_state_given_statistics(point, rng)
            else:
                point = engine.update_state(point, rng)
        return point


def terms_of(moving: Sequence[Variable], model: pm.Model) -> list[Variable]:
    """The random variables and potentials whose log-density holds these value variables."""
    rvs = [model.values_to_rvs[var] for var in moving]
    return list(dict.fromkeys(rvs + [child for rv in rvs for child in children(rv, model)]))


def hoist(
    outputs: Sequence[Variable], moving: Sequence[Variable]
) -> tuple[list[Variable], dict[Variable, Variable]]:
    """Rebuild graphs with a stand-in for each largest subgraph that is neither moving nor constant.

    Returns the new outputs, and the stand-in of each subgraph.
    """
    live = {x: x for x in moving}
    stand_ins: dict[Variable, Variable] = {}

    variable = {x for x in graph_inputs(outputs) if not isinstance(x, Constant)}

    def rebuilt(x: Variable) -> Variable:
        if x in live or x not in variable:
            return live.get(x, x)
        if x.owner is None or isinstance(x.type, pt.TensorType):
            return stand_ins.setdefault(x, x.type())
        return x.owner.clone_with_new_inputs([rebuilt(y) for y in x.owner.inputs]).outputs[x.index]

    for node in toposort(outputs):
        if not variable.isdisjoint(node.inputs):
            variable.update(node.outputs)
        if any(x in live for x in node.inputs):
            clone = node.clone_with_new_inputs([rebuilt(x) for x in node.inputs])
            live.update(zip(node.outputs, clone.outputs, strict=True))
    return list(map(rebuilt, outputs)), stand_ins
