"""The step for the hyperparameters of a switching model whose regimes are summed out."""

from pymc.blocking import RaveledVars
from pymc.step_methods.compound import Competence
from pytensor.graph import Variable

from pymc_cgssm._backend.call_stack import model_being_assigned
from pymc_cgssm._backend.random_variables import inputs_of
from pymc_cgssm._backend.step_methods import Stats, offer_to_pymc
from pymc_cgssm.model.roles import marginal_variables
from pymc_cgssm.model.statespace.distribution import StateSpaceRV
from pymc_cgssm.sampling.engines.independence import IndependenceMetropolis
from pymc_cgssm.sampling.steps.assign import NUTS  # offered to PyMC there, so ours comes first

TRIES = 3
"""Independent proposals before each trajectory."""


class SwitchingNUTS(NUTS):
    """`NUTS`, with a few independent Metropolis proposals before each trajectory.

    The posterior of a switching model often has several modes, such as many mild spells or a few
    wild ones, and a trajectory seldom crosses between them. With the regimes summed out, nothing
    else ties the hyperparameters to their mode, and a proposal from afar can be accepted.
    """

    _jumps: IndependenceMetropolis | None = None

    @classmethod
    def competence(cls, var: Variable, has_grad: bool = True) -> Competence:
        model = model_being_assigned()
        is_summed = model is not None and all(
            isinstance(y.owner.op, StateSpaceRV)
            and not y.owner.op.carries_over
            and any(K in model.free_RVs for K in inputs_of(y).regimes)
            for y in marginal_variables(model)
        )
        return super().competence(var, has_grad) if is_summed else Competence.INCOMPATIBLE

    def begin_chain(self) -> None:
        super().begin_chain()
        self._jumps = None

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[Stats]]:
        jumps = self._jumps = self._jumps or IndependenceMetropolis()
        x = jumps(q0.data, lambda x: float(self._target(x)[0]), TRIES, self.rng)
        q, stats = super().astep(RaveledVars(x, q0.point_map_info))
        if self.tune:
            jumps.learn(q.data)
        return q, stats


offer_to_pymc(SwitchingNUTS)
