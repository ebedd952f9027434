"""The measures by which `diagnose` judges chains are those by which `fit` stops them."""

from pymc_cgssm.sampling.convergence import convergence, split

__all__ = ["convergence", "split"]
