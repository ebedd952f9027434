"""The states of either model, as a variable that the likelihood has integrated out."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.jit import Floats, kernel
from pymc_cgssm._backend.kernel_op import KernelOp
from pymc_cgssm._backend.random_variables import JointRV
from pymc_cgssm.model.roles import refuse_generic_inference


@kernel
def _zero(state: Floats) -> Floats:
    return np.array(0.0)


class Integrated(KernelOp):
    """0, as an opaque function of the states: PyMC needs every variable to appear in logp."""

    function = _zero
    input_dtypes = (None,)
    output_ndims = (0,)

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        return [pt.zeros_like(inputs[0])]


class StateRV(JointRV):
    """The states. They are drawn from their prior, and add nothing to logp."""

    title = "State"
    role = "state"

    def logp(self, value: TensorVariable, x: tuple) -> TensorVariable:
        refuse_generic_inference(value, "is integrated out of logp")
        return Integrated()(value)
