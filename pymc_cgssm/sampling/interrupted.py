"""The note that says what a fit lacks because of Ctrl-C."""

import warnings

from pymc_cgssm._backend.compat import InferenceData, group_names

NOTE = "cgssm_interrupted"
"""The attribute that holds it: of the posterior, or of `constant_data` in a fit without draws."""


def _attrs(idata: InferenceData) -> dict[str, str]:
    return idata["posterior" if "posterior" in group_names(idata) else "constant_data"].attrs


def note_interruption(idata: InferenceData, missing: str) -> None:
    """Add a sentence to the note."""
    attrs = _attrs(idata)
    attrs[NOTE] = f"{attrs.get(NOTE, 'Interrupted.')} {missing}"


def is_interrupted(idata: InferenceData) -> bool:
    return NOTE in _attrs(idata)


def warn_of_interruption(idata: InferenceData, stacklevel: int) -> None:
    """Give the note as a warning, if there is one."""
    if is_interrupted(idata):
        warnings.warn(_attrs(idata)[NOTE], stacklevel=stacklevel + 1)
