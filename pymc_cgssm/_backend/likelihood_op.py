"""An Op that returns a log-likelihood together with as many of its gradients as are used."""

from collections.abc import Sequence

import numpy as np
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_cgssm._backend.kernel_op import KernelOp, disconnected, is_connected


class LikelihoodOp(KernelOp):
    """(*inputs, depth) -> the value, then its gradient for each of the leading inputs.

    The adjoint reuses the filter's run, so one Op returns both. A rewrite lowers the constant
    `depth` to what the compiled graph uses.
    """

    def depth_for(self, gradients: int) -> int:
        """The least depth at which the kernel works out this many leading gradients."""
        raise NotImplementedError

    def value(self, *inputs: object) -> Variable:
        """The log-likelihood, differentiable in all the leading inputs."""
        return self(*inputs, np.int64(self.depth_for(len(self.output_ndims) - 1)))[0]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        outputs = len(node.outputs)
        return [[index < outputs - 1] * outputs for index in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        if any(map(is_connected, cotangents[1:])):
            raise NotImplementedError("the marginal likelihood has no second derivatives")
        gradients = [cotangents[0] * g for g in outputs[1:]]
        return gradients + [disconnected() for _ in inputs[len(gradients) :]]


@node_rewriter([LikelihoodOp])
def _skip_unused_gradients(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    last = max((i for i, out in enumerate(node.outputs) if fgraph.clients[out]), default=0)
    depth = node.op.depth_for(last)
    return node.op(*node.inputs[:-1], np.int64(depth)) if depth < node.inputs[-1].data else None


# After the last merge, and only when compiling: a graph that may yet be differentiated keeps all.
optdb.register(
    "cgssm_skip_unused_gradients",
    in2out(_skip_unused_gradients),
    "fast_run",
    "fast_compile",
    position=49.2,
)
