"""The steps for the regimes and for the states."""

from collections.abc import Callable
from typing import Any, ClassVar

from rich.progress import TextColumn
from rich.table import Column

from pymc_cgssm.sampling.engines.watch import Point
from pymc_cgssm.sampling.steps.base import GibbsStep


class GCK(GibbsStep):
    """Draws the regimes with the states integrated out (Gerlach, Carter and Kohn, 2000).

    Parameters
    ----------
    vars : the regime variables; by default all in the model.
    block_moves : also redraw pairs of dates, and move events to other dates and kinds. Without
        these, a strong break stays wherever it first appears.
    """

    name = "gck"
    role = "regime"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"breaks": (int, [])}

    def __init__(self, vars: Any = None, *, block_moves: bool = True, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.block_moves = block_moves

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        scatter = self.begin_step()
        for engine in self.engines:
            if scatter and not point[engine.regime_name].any():
                point = engine.scatter_regimes(point, self.rng)
            point = engine.update_regimes(point, self.rng, self.block_moves)
        return point, [{"breaks": sum(engine.count_breaks(point) for engine in self.engines)}]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        column = TextColumn("{task.fields[breaks]}", table_column=Column("Breaks", ratio=1))
        return [column], {"breaks": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        return (lambda stats: {"breaks": stats["breaks"]},)


class FFBS(GibbsStep):
    """Draws the states given all else, by a forward filter and a backward pass.

    Parameters
    ----------
    vars : the state variables; by default all in the model.
    """

    name = "ffbs"
    role = "state"

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.begin_step()
        for engine in self.engines:
            point = engine.update_state(point, self.rng)
        return point, [{}]
