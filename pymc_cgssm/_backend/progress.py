"""Progress bars for work that turns out to take a while."""

import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

from rich import progress
from rich.console import Console
from rich.theme import Theme

T = TypeVar("T")
PATIENCE = 2.0
"""Seconds before the first bar appears."""
_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


def bar(theme: object = None, *, show: bool = True, transient: bool = False) -> progress.Progress:
    """One that tells the count, the time spent and the time left."""
    return progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(theme=theme if isinstance(theme, Theme) else None),
        disable=not show,
        transient=transient,
    )


@contextmanager
def showing_progress(show: bool) -> Iterator[None]:
    """Inside, and in this thread only, `track` shows its bar or does not."""
    # In a notebook without ipywidgets, each bar would leave a warning or a blank output.
    show = show and not (Console().is_jupyter and find_spec("ipywidgets") is None)
    token = _BEGAN.set(time.monotonic() if show else None)
    try:
        yield
    finally:
        _BEGAN.reset(token)


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """The items. Once `showing_progress` has lasted a while, a bar counts them until they end."""
    began, shown = _BEGAN.get(), None
    with ExitStack() as stack:
        for done, item in enumerate(items, start=1):
            if began is not None and done < total and time.monotonic() - began > PATIENCE:
                if shown is None:
                    shown = stack.enter_context(bar(transient=True))
                    task = shown.add_task(label, total=total, completed=done)
                shown.update(task, completed=done)
            yield item
