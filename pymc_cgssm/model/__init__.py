"""Components, distributions and PyTensor Ops: all that goes inside `with pm.Model()`."""
