"""The steps for a `DynamicFactor` of counts."""

from typing import ClassVar

from pymc_cgssm._backend.step_methods import ShowsBreaks, Stats
from pymc_cgssm.model.factor.counts import DISPERSION, ROLE
from pymc_cgssm.sampling.engines.cached import Point
from pymc_cgssm.sampling.engines.counts import CountEngine
from pymc_cgssm.sampling.steps.base import GibbsStep, register
from pymc_cgssm.sampling.steps.hyperparameters import NUTS


@register(place=42)
class CountStep(ShowsBreaks, GibbsStep):
    """Draws the regimes and the states behind counts.

    Gaussian pseudo-observations propose, and a Metropolis test against the counts' own likelihood
    makes each move exact. The pseudo-observations adapt while the chain tunes.

    Parameters
    ----------
    vars : list of TensorVariable, optional
        The regimes and the states; by default those of all counts in the model.
    """

    name = "counts"
    role = ROLE
    stats_dtypes_shapes: ClassVar[dict[str, tuple]] = {"breaks": (int, [])}

    def step(self, point: Point) -> tuple[Point, list[Stats]]:
        self.begin_step()
        engines = [engine for engine in self.engines if isinstance(engine, CountEngine)]
        for engine in engines:
            point = engine.update(point, self.rng, self.tune)
        breaks = sum(engine.is_lasting[engine.regime(point)].sum() for engine in engines)
        return point, [{"breaks": int(breaks)}]


@register(place=43)
class DispersionNUTS(NUTS):
    """`NUTS` for the `alpha` of negative binomial counts, given the states."""

    role = DISPERSION
