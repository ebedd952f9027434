"""How users say that a matrix varies by date or by regime.

Nothing is guessed from shapes: a matrix is the same at all dates and in all regimes unless it is
wrapped in `by_time` or `by_regime`.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from pytensor.graph import Variable

from pymc_cgssm.model.graphs import Numeric


@dataclass(frozen=True)
class ByTime:
    """What `by_time` returns."""

    values: Numeric


@dataclass(frozen=True)
class ByRegime:
    """What `by_regime` returns."""

    choices: tuple["Matrix", ...]
    on: str | None = None


Matrix: TypeAlias = Numeric | ByTime | ByRegime


def by_time(values: Numeric) -> ByTime:
    """Mark an array or expression whose first axis runs over the dates.

    Entry t makes the state at t from the state at t - 1, and the observation at t. So entry 0 of a
    matrix of the state equation does not move the state, though it must be valid.

    Parameters
    ----------
    values : tensor_like
        One matrix for each date.
    """
    if isinstance(values, ByTime | ByRegime):
        raise TypeError("by_time takes an array. Write by_regime(by_time(a), by_time(b))")
    return ByTime(values)


def by_regime(*choices: Matrix, on: Variable | str | None = None) -> ByRegime:
    """Give one matrix for each regime, in order.

    Parameters
    ----------
    *choices : tensor_like, by_time or by_regime
        The matrices. A `by_regime` among them must be `on` another variable.
    on : Regimes or str, optional
        The regime variable that chooses, or its name. It is needed if the model has several.
    """
    name = on if on is None or isinstance(on, str) else getattr(on, "name", None)
    if on is not None and name is None:
        raise TypeError("`on` must be the result of cg.Regimes(...), or its name")
    if not choices or any(isinstance(x, ByRegime) and x.on in (None, name) for x in choices):
        raise TypeError(
            "by_regime takes one array, expression or by_time for each regime, or a by_regime "
            "that is `on` another variable"
        )
    return ByRegime(choices, name)


def tabulate(
    value: Matrix, counts: Mapping[str, int], argument: str
) -> tuple[tuple[int, ...], list[Numeric | ByTime]]:
    """A table of choices with one axis for each regime variable: its shape, and its entries.

    `counts` has the number of regimes of each variable. An axis has length 1 unless it is used.
    """
    used = _variables(value, counts, argument)
    shape = tuple(count if name in used else 1 for name, count in counts.items())
    entries = []
    for regimes in itertools.product(*map(range, shape)):
        entry, place = value, dict(zip(counts, regimes, strict=True))
        while isinstance(entry, ByRegime):
            entry = entry.choices[place[entry.on or next(iter(counts))]]
        entries.append(entry)
    return shape, entries


def _variables(value: Matrix, counts: Mapping[str, int], argument: str) -> set[str]:
    if not isinstance(value, ByRegime):
        return set()
    if not counts:
        raise ValueError(f"`{argument}` is given by_regime, so pass regimes=cg.Regimes(...)")
    name = value.on or next(iter(counts))
    if name not in counts or (value.on is None and len(counts) > 1):
        raise ValueError(
            f"by_regime in `{argument}` must say with `on` which of the regime variables "
            f"{list(counts)} chooses, but has on={value.on!r}"
        )
    if len(value.choices) != counts[name]:
        raise ValueError(
            f"by_regime in `{argument}` needs one argument for each of the {counts[name]} "
            f"regimes, but has {len(value.choices)}"
        )
    return {name}.union(*(_variables(choice, counts, argument) for choice in value.choices))
