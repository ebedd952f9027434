"""Fail on a deprecation that our own code triggers, and on none that a library triggers itself.

The filters in pyproject.toml catch those that a library attributes to its caller. PyMC and PyTensor
attribute many to their own lines, so here we also look at who called the function that warned.
"""

import inspect
import linecache
import warnings
from contextlib import contextmanager

KINDS = DeprecationWarning, PendingDeprecationWarning, FutureWarning
OURS = "pymc_cgssm", "tests", "examples"


def _package(frame):
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _was_called_by_us(frame):
    while frame.f_globals is globals() or _package(frame) in ("warnings", "_py_warnings"):
        frame = frame.f_back
    # Otherwise this function is not deprecated: it has called compiled code that is.
    warns_itself = "warn" in linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    return warns_itself and frame.f_back is not None and _package(frame.f_back) in OURS


@contextmanager
def raising_our_deprecations():
    def show(message, category, filename, lineno, file=None, line=None):
        if issubclass(category, KINDS) and _was_called_by_us(inspect.currentframe()):
            raise message
        usual(message, category, filename, lineno, file, line)

    usual, warnings.showwarning = warnings.showwarning, show
    try:
        yield
    finally:
        warnings.showwarning = usual
