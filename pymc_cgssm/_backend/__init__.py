"""All that leans on the insides of Numba, PyTensor or PyMC."""

from pymc_cgssm._backend.folders import redirect_caches

redirect_caches()
