"""The future values of the matrices that vary by date, as a forecast is given them."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.tables import Data
from pymc_cgssm.kernels.statespace.joint import System
from pymc_cgssm.kernels.statespace.system import Dynamics, Measurement, roots
from pymc_cgssm.model.statespace.choices import ByTime, Matrix, tabulate
from pymc_cgssm.model.statespace.regimes import SUM_TOLERANCE
from pymc_cgssm.results.statespace.fitted import StateSpaceFit

Regressors: TypeAlias = Data | Mapping[str, Matrix] | None
"""What a forecast is told of the future: a table, or for a `StateSpace` a mapping of matrices."""
ARGUMENTS = {
    "g": "obs_intercept",
    "H": "design",
    "R": "obs_cov",
    "c": "state_intercept",
    "F": "transition",
    "Q": "state_cov",
}


class Future:
    """Puts the user's values in place of those that varied by date in the fit."""

    def __init__(self, fit: StateSpaceFit, like: System, steps: int, given: Regressors) -> None:
        self.fit, self.steps, J = fit, steps, len(fit.regimes)
        matrices = like.dynamics._asdict() | like.measurement._asdict()
        dated = {name: key for key, name in ARGUMENTS.items() if matrices[key].shape[J] > 1}
        laws = {x.name: j for j, x in enumerate(fit.regimes) if like.laws[j][1].shape[1] > 1}
        given = {} if given is None else given
        if not isinstance(given, Mapping) or set(given) != {*dated, *laws}:
            needed = [*dated, *laws]
            if not needed:
                raise ValueError(f"nothing in {fit.name} varies by date; leave `regressors` out")
            raise ValueError(
                f"{needed} vary by date, so a forecast needs their next {steps} values, and no "
                f"others. Pass a dict, as in regressors={{{needed[0]!r}: cg.by_time(values)}}"
            )
        self.matrices = {
            key: self._matrix(given[name], name, matrices[key].shape[J + 1 :])
            for name, key in dated.items()
        }
        self.tables = {
            j: self._table(given[name], name, like.laws[j][1]) for name, j in laws.items()
        }

    def __call__(self, system: System, draw: int) -> System:
        """The system of a draw, with date 0 the first of the future."""
        now = {key: X[draw % len(X)] for key, X in self.matrices.items()}
        now = system.dynamics._asdict() | system.measurement._asdict() | now
        dynamics = Dynamics(*(now[key] for key in Dynamics._fields))
        measurement = Measurement(*(now[key] for key in Measurement._fields))
        laws = dict(system.laws)
        for j, table in self.tables.items():
            laws[j] = laws[j][0], table[draw % len(table)]
        return System(dynamics, measurement, laws)

    def _read(self, value: Matrix, name: str) -> Floats:
        """(S or 1, steps or 1, ...)."""
        x = value.values if isinstance(value, ByTime) else value
        if isinstance(x, xr.DataArray) and {"chain", "draw"} <= set(x.dims):
            x = x.sel(chain=self.fit.posterior["chain"], draw=self.fit.posterior["draw"])
            x = x.transpose("chain", "draw", ...).values
            values = x.reshape(-1, *x.shape[2:]).astype(float)
        else:
            try:
                values = np.array(x, float)[None]
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"the future of {name!r} must be numbers, or a DataArray that is computed from "
                    "idata.posterior"
                ) from error
        if not np.isfinite(values).all():
            raise ValueError(f"the future of {name!r} holds NaN or infinity; give finite numbers")
        if isinstance(value, ByTime) and values.shape[1:2] != (self.steps,):
            raise ValueError(
                f"by_time in the future of {name!r} needs a first axis of {self.steps} dates, but "
                f"has the shape {values.shape[1:]}"
            )
        return values if isinstance(value, ByTime) else values[:, None]

    def _matrix(self, value: Matrix, name: str, core: tuple[int, ...]) -> Floats:
        """(S or 1, *regimes, steps or 1, *core), with a covariance full if any choice is."""
        counts = {variable.name: variable.size for variable in self.fit.regimes}
        shape, entries = tabulate(value, counts, name)
        choices, size = [self._read(entry, name) for entry in entries], core[-1]
        is_covariance = name.endswith("_cov")
        if is_covariance and any(x.ndim == 4 for x in choices):
            core = (size, size)
        for index, x in enumerate(choices):
            found = x.shape[2:]
            if name.endswith("_intercept") or is_covariance:
                fits = found in ((), (size,), core)
            else:
                fits = found == core[len(core) - len(found) :] and np.prod(found) == np.prod(core)
            if not fits:
                raise ValueError(
                    f"the future of {name!r} has the shape {found}, which does not fit {core}. "
                    "Give it as to StateSpace, and mark what varies by date with cg.by_time"
                )
            x = x.reshape(*x.shape[:2], *[1] * (len(core) - len(found)), *found)
            choices[index] = x * np.eye(size) if is_covariance and len(found) < 2 <= core[0] else x
        lead = np.broadcast_shapes(*(x.shape[:2] for x in choices))
        X = np.stack([np.broadcast_to(x, (*lead, *core)) for x in choices], axis=1)
        if is_covariance and not roots(np.array(X.reshape(-1, lead[1], *core), order="C"))[1]:
            raise ValueError(f"the future of {name!r} is not a covariance")
        return X.reshape(lead[0], *shape, lead[1], *core)

    def _table(self, value: Matrix, name: str, like: Floats) -> Floats:
        """(S or 1, regime before or 1, steps or 1, regime)."""
        x, (previous, _, R) = self._read(value, name), like.shape
        wanted, argument = ((R, R), "markov") if previous > 1 else ((R,), "p")
        if x.shape[2:] != wanted or x.min() < 0 or abs(x.sum(-1) - 1).max() > SUM_TOLERANCE:
            raise ValueError(
                f"the future of {name!r} is that of its `{argument}`: probabilities of the shape "
                f"{wanted} that sum to 1, or cg.by_time of those"
            )
        return x.swapaxes(1, 2) if previous > 1 else x[:, None]
