"""All that leans on the insides of Numba, PyTensor or PyMC."""
