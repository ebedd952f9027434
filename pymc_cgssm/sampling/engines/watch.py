"""Former names of what is in `cached`."""

from pymc_cgssm.sampling.engines.cached import CachedFunction as Watch
from pymc_cgssm.sampling.engines.cached import Point

__all__ = ["Point", "Watch"]
