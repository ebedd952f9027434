"""The steps for the regimes and for the states."""

from typing import Any, ClassVar

from pymc_cgssm._backend.step_methods import ShowsBreaks, Stats
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.steps.base import GibbsStep, Variables, register

SETTLING = 0.93
"""The factor by which `Engine.settling` falls in each iteration."""


@register(place=40)
class GCK(ShowsBreaks, GibbsStep):
    """Draws the regimes with the states integrated out (Gerlach, Carter and Kohn, 2000).

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The regime variables; by default all in the model.
    block_moves : bool, default True
        Also redraw pairs of dates, move events to other dates and kinds, and split and merge
        lasting breaks. Without these, a strong break stays wherever it first appears.
    """

    name = "gck"
    role = "regime"
    stats_dtypes_shapes: ClassVar[dict[str, tuple]] = {"breaks": (int, [])}

    def __init__(self, vars: Variables = None, *, block_moves: bool = True, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.block_moves = block_moves

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        scatter, rests = self.begin_step(), self.rests()
        for engine in self.engines:
            if rests:
                point = engine.move_lasting(point, self.rng) if self.block_moves else point
                continue
            if scatter and not point[engine.regime_name].any():
                point = engine.scatter_regimes(point, self.rng)
            point = engine.update_regimes(point, self.rng, self.block_moves)
        return point, [{"breaks": sum(engine.count_breaks(point) for engine in self.engines)}]

    def begin_step(self) -> bool:
        for engine in self.engines:
            engine.settling = SETTLING**self._iteration if self.tune else 0.0
        return super().begin_step()


@register(place=50)
class FFBS(GibbsStep):
    """Draws the states given all else, by a forward filter and a backward pass.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The state variables; by default all in the model.
    """

    name = "ffbs"
    role = "state"

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        self.begin_step()
        for engine in self.engines:
            point = engine.update_state(point, self.rng)
        return point, [{}]
