"""The note that says what a fit lacks because of Ctrl-C."""

import warnings

from pymc_cgssm._backend.compat import InferenceData

NOTE = "cgssm_interrupted"
"""The attribute of the posterior that holds it."""


def note_interruption(idata: InferenceData, missing: str) -> None:
    """Add a sentence to the note."""
    attrs = idata.posterior.attrs
    attrs[NOTE] = f"{attrs.get(NOTE, 'Interrupted.')} {missing}"


def is_interrupted(idata: InferenceData) -> bool:
    return NOTE in idata.posterior.attrs


def warn_of_interruption(idata: InferenceData, stacklevel: int) -> None:
    """Give the note as a warning, if there is one."""
    if is_interrupted(idata):
        warnings.warn(idata.posterior.attrs[NOTE], stacklevel=stacklevel + 1)
