"""Give freed memory back to the system."""

import contextlib
import ctypes
import sys


def trim_heap() -> None:
    """glibc keeps what is freed below a live allocation, which can be most of a process.

    Dask counts that as used, and pauses a worker for good once it is 80% of the limit.
    """
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # musl has no such call
            ctypes.CDLL(None).malloc_trim(0)
