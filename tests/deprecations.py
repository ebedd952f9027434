"""Fail on a deprecation that our own code triggers, and on none that a library triggers itself.

The filters in pyproject.toml catch those that a library attributes to its caller. PyMC and PyTensor
attribute many to their own lines, so here we also look at who called the function that warned.

`pytest.warns` sets the filters aside, and issues the warnings that it did not expect again when its
block ends. The stack then says nothing of their cause, so each is judged when it is first issued.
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


def _is_blamed_on_us(frame, filename):
    while frame is not None and frame.f_code.co_filename != filename:
        frame = frame.f_back
    return frame is not None and _package(frame) in OURS


@contextmanager
def raising_our_deprecations():
    def judge(issued):
        """Unlike `showwarning`, this is also called while warnings are being recorded."""
        if issubclass(issued.category, KINDS) and not hasattr(issued.message, "is_ours"):
            frame = inspect.currentframe()
            is_blamed = _is_blamed_on_us(frame.f_back, issued.filename)
            issued.message.is_ours = is_blamed or _was_called_by_us(frame)
        dispatch(issued)

    def show(message, category, filename, lineno, file=None, line=None):
        if getattr(message, "is_ours", False):
            raise message
        usual(message, category, filename, lineno, file, line)

    usual, warnings.showwarning = warnings.showwarning, show
    dispatch, warnings._showwarnmsg = warnings._showwarnmsg, judge
    try:
        yield
    finally:
        warnings.showwarning, warnings._showwarnmsg = usual, dispatch
