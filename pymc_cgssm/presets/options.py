"""The arguments of `build_model`, as a preset receives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable

from pymc_cgssm.model.factor.loadings import Loadings
from pymc_cgssm.model.graphs import as_float, broadcast, shape_of
from pymc_cgssm.patterns.season import Period
from pymc_cgssm.presets.estimate import Estimate

Prior: TypeAlias = Variable | ArrayLike
"""An unnamed distribution, or a fixed value."""
FACTOR = ("factor",)


class Options(NamedTuple):
    """What the user asked of the model, apart from priors."""

    period: Period
    regressors: pd.DataFrame | None
    samples_noise: bool
    family: str | None = None

    @property
    def record(self) -> dict[str, object]:
        """What the record says of counts that are fitted as Gaussian rates."""
        return {"family": {"name": self.family, "is_linked": False}} if self.family else {}


def check_prior(name: str, prior: Prior) -> None:
    """Raise for a tensor that is not an unnamed distribution."""
    if isinstance(prior, Variable) and (
        prior.name is not None or not hasattr(getattr(prior.owner, "op", None), "ndim_supp")
    ):
        raise TypeError(
            f"priors[{name!r}] must be an unnamed distribution, such as pm.Beta.dist(2, 2), "
            "or a number"
        )


@dataclass
class Priors:
    """Adds variables to the current model, with the priors that the user gave."""

    given: Mapping[str, Prior]
    _offered: list[str] = field(default_factory=list)

    def variable(self, name: str, default: Prior | None, dims: Sequence[str] = ()) -> Variable:
        """Add a variable to the model, with the user's prior if there is one, else the default.

        A prior is an unnamed distribution. A number or an array fixes the value.
        """
        self._offered.append(name)
        model, prior = pm.modelcontext(None), self.given.get(name, default)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        meaning = f"({', '.join(dims)})"
        if not isinstance(prior, Variable):
            return broadcast(as_float(prior, f"priors[{name!r}]"), shape, name, meaning)
        check_prior(name, prior)
        if shape_of(prior) != shape:
            broadcast(prior, shape, f"priors[{name!r}]", meaning)
        return model.register_rv(change_dist_size(prior, shape), name, dims=tuple(dims) or None)

    def rate(self, name: str, default: Prior | None) -> Prior:
        """Like `variable`, but the user may also fix a rate for each date."""
        prior = self.given.get(name, default)
        if isinstance(prior, Variable) or not np.ndim(prior):
            return self.variable(name, default)
        self._offered.append(name)
        return prior

    def loadings(self, estimate: Estimate, precision: Prior | None = None) -> Prior:
        """The estimated loadings, or sampled ones that start there if they have anchors.

        By default their precision κ is centred on the value that fits the start.
        """
        start = estimate.reduction.loadings
        if estimate.anchoring is None:
            return start
        anchors, units = estimate.anchoring
        bare = start / units[:, None]
        if precision is None:
            precision = pm.Gamma.dist(2, 2 * (bare**2).mean(axis=0))
        return Loadings(
            "loadings",
            "series",
            "factor",
            anchors=anchors.tolist(),
            precision=self.variable("loadings_precision", precision, FACTOR),
            units=units,
            diagonal=bare[anchors].diagonal().round(12),
            start=start,
            check_anchors=False,
        )

    def check(self) -> None:
        """Raise if the user named a prior that the model does not have."""
        if unknown := sorted(set(self.given) - set(self._offered)):
            raise ValueError(f"unknown priors {unknown}; this model has {self._offered}")
