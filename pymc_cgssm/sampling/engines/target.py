"""The log-density of the hyperparameters, with all that does not move worked out beforehand."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_cgssm._backend.tape import Function
from pymc_cgssm.model.graphs import children
from pymc_cgssm.sampling.engines.base import Engine
from pymc_cgssm.sampling.engines.watch import Point, Watch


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
        rvs = [model.values_to_rvs[var] for var in moving]
        terms = dict.fromkeys(rvs + [child for rv in rvs for child in children(rv, model)])
        self._engines, self._lenders, parts, lent = engines, [], [], []
        for engine in engines:
            terms.pop(model[engine.state_name], None)
            observed = model[engine.observed_name]
            if observed in terms and (shortcut := engine.shortcut(self.names, model)):
                del terms[observed]
                self._lenders.append(engine)
                parts.append(shortcut[0])
                lent += shortcut[1]
        cost = pt.add(model.logp(vars=list(terms)), *parts)

        cost, stand_ins = _hoist(cost, [*moving, *lent])
        self._fixed = Watch(list(stand_ins), model)
        (cost,), q = join_nonshared_inputs(start, [cost], moving)
        inputs, self.dtype = [q, *stand_ins.values(), *lent], q.dtype
        self._function = Function(inputs, [cost], int(with_gradient), **compile_kwargs)
        self._given: list[np.ndarray] = []

    def __call__(self, q: np.ndarray) -> list[np.ndarray]:
        """logp at the ravelled variables, and its gradient if that was asked for."""
        return self._function(q, *self._given)

    def open(self, point: Point, rng: np.random.Generator) -> None:
        """Become the conditional density at this point."""
        lent = [array for engine in self._lenders for array in engine.lend(point, rng)]
        self._given = [*self._fixed(point), *lent]

    def close(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the states that go with the moved point."""
        for engine in self._engines:
            draw = engine.settle if engine in self._lenders else engine.update_state
            point = draw(point, rng)
        return point


def _hoist(cost: Variable, moving: Sequence[Variable]) -> tuple[Variable, dict[Variable, Variable]]:
    """Rebuild cost with a stand-in for each largest subgraph that is neither moving nor constant.

    Returns the new cost, and the stand-in of each subgraph.
    """
    live = {x: x for x in moving}
    stand_ins: dict[Variable, Variable] = {}

    variable = {x for x in graph_inputs([cost]) if not isinstance(x, Constant)}

    def rebuilt(x: Variable) -> Variable:
        if x in live or x not in variable:
            return live.get(x, x)
        if x.owner is None or isinstance(x.type, pt.TensorType):
            return stand_ins.setdefault(x, x.type())
        return x.owner.clone_with_new_inputs([rebuilt(y) for y in x.owner.inputs]).outputs[x.index]

    for node in toposort([cost]):
        if not variable.isdisjoint(node.inputs):
            variable.update(node.outputs)
        if any(x in live for x in node.inputs):
            clone = node.clone_with_new_inputs([rebuilt(x) for x in node.inputs])
            live.update(zip(node.outputs, clone.outputs, strict=True))
    return live[cost], stand_ins
