"""The log-density of the hyperparameters, with all that does not move worked out beforehand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.core import ValueGradFunction
from pytensor.graph import Constant
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_cgssm._backend.tape import TAPE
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
        moving: Sequence[Any],
        engines: Sequence[Engine],
        model: pm.Model,
        start: Point,
        **compile_kwargs: Any,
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
        inputs = [*stand_ins.values(), *lent]
        for index, x in enumerate(inputs):
            x.name = f"fixed_{index}"
        values = dict(zip(inputs, self._inputs(start, np.random.default_rng(0)), strict=True))
        options = {"ravel_inputs": True, "on_unused_input": "ignore", "mode": TAPE}
        options |= compile_kwargs
        self.function = ValueGradFunction([cost], moving, values, initial_point=start, **options)
        self.function.set_extra_values({x.name: value for x, value in values.items()})
        self.function.trust_input = self.function._pytensor_function.trust_input = True
        self._slots = [self.function._extra_vars_shared[x.name] for x in inputs]

    def _inputs(self, point: Point, rng: np.random.Generator) -> list[np.ndarray]:
        lent = [array for engine in self._lenders for array in engine.lend(point, rng)]
        return [*self._fixed(point), *lent]

    def open(self, point: Point, rng: np.random.Generator) -> None:
        """Make `function` the conditional density at this point."""
        for slot, value in zip(self._slots, self._inputs(point, rng), strict=True):
            slot.set_value(value, borrow=True)

    def close(self, point: Point, rng: np.random.Generator) -> Point:
        """Draw the states that go with the moved point."""
        for engine in self._engines:
            draw = engine.settle if engine in self._lenders else engine.update_state
            point = draw(point, rng)
        return point


def _hoist(cost: Any, moving: Sequence[Any]) -> tuple[Any, dict[Any, Any]]:
    """Rebuild cost with a stand-in for each largest subgraph that is neither moving nor constant.

    Returns the new cost, and the stand-in of each subgraph.
    """
    live = {x: x for x in moving}
    stand_ins: dict[Any, Any] = {}

    def rebuilt(x: Any) -> Any:
        if x in live or all(isinstance(root, Constant) for root in graph_inputs([x])):
            return live.get(x, x)
        if isinstance(x.type, pt.TensorType):
            return stand_ins.setdefault(x, x.type())
        return x.owner.clone_with_new_inputs([rebuilt(y) for y in x.owner.inputs]).outputs[x.index]

    for node in toposort([cost]):
        if any(x in live for x in node.inputs):
            clone = node.clone_with_new_inputs([rebuilt(x) for x in node.inputs])
            live.update(zip(node.outputs, clone.outputs, strict=True))
    return live[cost], stand_ins
