"""Run tasks on the scheduler that the user chose, and show their progress."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import Delayed
from rich import progress

from pymc_cgssm.data.blocks import add_up

if TYPE_CHECKING:
    from distributed import Client


def current_client() -> "Client | None":
    """The `dask.distributed` client that would run a task now; None for a local scheduler."""
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "gather") else None


def runs_here() -> bool:
    """Whether a task would now run in this process."""
    return get_scheduler() in (None, dask.threaded.get, dask.local.get_sync)


def task(function: Callable[..., object], *bound: object) -> Callable[..., Any]:
    """`dask.delayed` of a function, with arguments bound that Dask is not to look into.

    Dask cannot tell such tasks apart by their arguments, so they are never pure to it.
    """
    name = function.__name__.strip("_")
    return dask.delayed(partial(function, *bound), name=name, pure=False, traverse=False)


def tree_sum(parts: Sequence[Delayed]) -> Delayed:
    """`add_up` in pairs, as parts may be large. The order is fixed, so no bit depends on luck."""
    while len(parts) > 1:
        parts = [task(_add)(*parts[i : i + 2]) for i in range(0, len(parts), 2)]
    return parts[0]


def _add(*parts: object) -> object:
    return add_up(parts)


@contextmanager
def progress_bar(label: str, total: int, show: bool) -> Iterator[Callable[[], None]]:
    """Yields the function that advances the bar by one."""
    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn()
    if not show:
        yield lambda: None
        return
    with progress.Progress(label, *columns, progress.TimeRemainingColumn()) as bar:
        yield partial(bar.advance, bar.add_task(label, total=total))


def compute(
    label: str, steps: Sequence[Delayed], results: Sequence[Delayed], show: bool
) -> list[Any]:
    """The values of `results`. The bar counts `steps`, on which they depend."""
    client = current_client()
    with progress_bar(label, len(steps), show) as advance:
        if client is None:
            keys = {step.key for step in steps}
            with Callback(posttask=lambda key, *_: key in keys and advance()):
                return list(dask.compute(*results))

        from distributed import as_completed

        wanted, counted = ({x.key for x in tasks} for tasks in (results, steps))
        others, values = [step for step in steps if step.key not in wanted], {}
        # No future is kept, so that workers drop each value once it is used or fetched.
        pending = as_completed(client.compute([*results, *others]))
        try:
            for future in pending:
                if future.key in wanted or future.status != "finished":
                    values[future.key] = future.result()
                if future.key in counted:
                    advance()
            return [values[result.key] for result in results]
        finally:
            client.cancel(list(pending.futures))
