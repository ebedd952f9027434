"""PyMC step methods: thin adapters around the kernels."""

from pymc_cgssm.sampling.steps import own  # noqa: F401  (no public name imports its steps)
