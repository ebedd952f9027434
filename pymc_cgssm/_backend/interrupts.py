"""Ctrl-C that ends the work soon, and only where nothing is lost by it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import ParamSpec, Self, TypeVar

from numba.core import event

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _PassListener(event.Listener):
    def __init__(self, check: Callable[[], None]) -> None:
        self._check, self._thread = check, threading.get_ident()

    def on_start(self, _: event.Event) -> None:
        if threading.get_ident() == self._thread:
            self._check()

    def on_end(self, _: event.Event) -> None:
        pass


@contextmanager
def between_compiler_passes(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` before each pass that Numba makes in this thread. It may raise to end them."""
    with event.install_listener("numba:run_pass", _PassListener(check)):
        yield


def _handler() -> object:
    """That of Ctrl-C; None in a thread that gets no signals."""
    is_main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if is_main else None


class CtrlC(ExitStack):
    """A context that remembers Ctrl-C, even if PyMC or a compiler swallows the exception.

    The first press raises KeyboardInterrupt as usual, unless `is_deferred`: then the code inside
    calls `check` where it can stop. A second press does nothing, so that a double press loses no
    work, and a third always raises. A handler that the application has installed is left in charge.
    """

    def __init__(self, is_deferred: bool = False) -> None:
        super().__init__()
        self.is_deferred, self.presses = is_deferred, 0

    def check(self) -> None:
        """Raise KeyboardInterrupt if Ctrl-C has been pressed."""
        if self.presses:
            raise KeyboardInterrupt

    def __enter__(self) -> Self:
        if _handler() is signal.default_int_handler:
            self.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGINT, self._press)
        return self

    def _press(self, *_: object) -> None:
        self.presses += 1
        if self.presses > 2 or (self.presses == 1 and not self.is_deferred):
            raise KeyboardInterrupt


@contextmanager
def interruptible(message: str) -> Iterator[CtrlC]:
    """Ctrl-C ends the work inside, compiling too, with this message in its KeyboardInterrupt."""
    with CtrlC() as ctrl_c:
        try:
            with between_compiler_passes(ctrl_c.check):
                yield ctrl_c
        except (Exception, KeyboardInterrupt) as error:
            # Compilers, and PyMC when it has no draws, turn an interrupt into errors of their own.
            if ctrl_c.presses or isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(message) from None
            raise


def uninterrupted(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Hold a first Ctrl-C back until the step is done, or until the next pass if it is compiling.

    Numba runs Python code to hand over a kernel's results. An interrupt raised in there becomes a
    SystemError or a crash, and the draws made so far would be lost.
    """

    @wraps(step)
    def held(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not callable(usual := _handler()):
            return step(*args, **kwargs)
        caught: list[int] = []

        def deliver() -> None:
            if caught:
                usual(caught.pop(), None)

        def hold(number: int, frame: object) -> None:
            caught.append(number)
            signal.signal(signal.SIGINT, usual)
            listening.enter_context(between_compiler_passes(deliver))

        with ExitStack() as listening:
            signal.signal(signal.SIGINT, hold)
            try:
                result = step(*args, **kwargs)
            finally:
                signal.signal(signal.SIGINT, usual)
        deliver()
        return result

    return held
