"""The arguments of `build_model`, as a preset receives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable

from pymc_cgssm.model.graphs import as_float, broadcast, shape_of


@dataclass
class Options:
    """What the user asked for, and what the preset says it chose."""

    factors: Any = "auto"
    period: Any = "auto"
    basis: Any = "eof"
    regressors: pd.DataFrame | None = None
    noise: str = "sampled"
    priors: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _offered: list[str] = field(default_factory=list)

    def variable(self, name: str, default: Any, dims: Sequence[str] = ()) -> Any:
        """Add a variable to the model, with the user's prior if there is one, else the default.

        A prior is an unnamed distribution. A number or an array fixes the value.
        """
        self._offered.append(name)
        model, prior = pm.modelcontext(None), self.priors.get(name, default)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        meaning = f"({', '.join(dims)})"
        if not isinstance(prior, Variable):
            return broadcast(as_float(prior, f"priors[{name!r}]"), shape, name, meaning)
        if prior.name is not None or not hasattr(getattr(prior.owner, "op", None), "ndim_supp"):
            raise TypeError(
                f"priors[{name!r}] must be an unnamed distribution, such as pm.Beta.dist(2, 2), "
                "or a number"
            )
        if shape_of(prior) != shape:
            broadcast(prior, shape, f"priors[{name!r}]", meaning)
        return model.register_rv(change_dist_size(prior, shape), name, dims=tuple(dims) or None)

    def rate(self, name: str, default: Any) -> Any:
        """Like `variable`, but the user may also fix a rate for each date."""
        prior = self.priors.get(name, default)
        if isinstance(prior, Variable) or not np.ndim(prior):
            return self.variable(name, default)
        self._offered.append(name)
        return prior

    def check_priors(self) -> None:
        """Raise if the user named a prior that the model does not have."""
        if unknown := sorted(set(self.priors) - set(self._offered)):
            raise ValueError(f"unknown priors {unknown}; this model has {self._offered}")
