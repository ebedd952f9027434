"""PyMC's frames still hold what we read from them."""

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep, Competence, CompoundStep

from pymc_cgssm._backend import call_stack
from pymc_cgssm.model.graphs import INTERPRETED


class Probe(BlockedStep):
    name = "probe"

    def __init__(self, vars, **_):
        self.vars = vars

    def step(self, point):
        self.siblings = call_stack.sibling_steps(self)
        return point, [{}]

    @classmethod
    def competence(cls, var, has_grad):
        cls.model = call_stack.model_being_assigned()
        return Competence.IDEAL


def test_a_step_finds_its_siblings_through_nested_compounds():
    with pm.Model():
        a, b, c = (Probe([pm.Normal(name)]) for name in "abc")
    CompoundStep([a, CompoundStep([b, c])]).step({})
    assert a.siblings == c.siblings == [a, b, c]


def test_competence_finds_a_model_that_is_in_no_context():
    with pm.Model() as model:
        pm.Normal("a")
    assign_step_methods(model, methods=[Probe])
    assert Probe.model is model


def test_a_density_finds_the_step_that_asks_for_it():
    callers = []

    def logp(value):
        callers.append(call_stack.logp_caller())
        return -(value**2)

    with pm.Model() as model:
        a, _ = pm.CustomDist("a", logp=logp), pm.Normal("b")
        model.logp()
        assert callers == [None]
        for step in pm.Metropolis, pm.Slice, pm.NUTS, pm.HamiltonianMC:
            step([a], compile_kwargs={"mode": INTERPRETED})
            assert callers.pop() == (step.__name__, {"a"})
