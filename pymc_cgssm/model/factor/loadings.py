"""Sampled loadings, identified as in the paper by a triangular block of anchor series.

loadings[anchor i] = (free, ..., free, 1, 0, ..., 0),    a free entry of column i ~ N(0, 1 / κ_i)
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor.random.basic import GammaRV

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.model import graphs
from pymc_cgssm.model.factor.noise import unwrap
from pymc_cgssm.model.graphs import JointRV, as_float, broadcast, require, shape_of
from pymc_cgssm.model.record import add_dim
from pymc_cgssm.observation.anchors import anchor_strengths, choose_anchors, signal_to_noise

LOADINGS_INPUT = 7
"""The place of the loadings among the inputs of a `FactorRV`."""
FIRM = 10.0
"""An anchor is firm if its factor shows in it with this many standard errors."""


@dataclass(eq=False)
class Triangular(Transform):
    """The identification. As a transform, it maps the matrix to the vector of its free entries."""

    anchors: Ints  # (k,)
    units: Floats  # (p,)
    fixed: Floats  # (p, k): the values of the entries that are not free, and 0 for the others
    is_checked: bool
    name = "free"
    ndim_supp = 2

    def __post_init__(self) -> None:
        self.is_free = np.ones(self.fixed.shape, dtype=bool)
        self.is_free[self.anchors] = np.tri(len(self.anchors), k=-1, dtype=bool)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.as_tensor(value).ravel()[np.flatnonzero(self.is_free)]

    def backward(self, value: Any, *inputs: Any) -> Any:
        flat = pt.constant(self.fixed.ravel())[np.flatnonzero(self.is_free)].set(value)
        return flat.reshape(self.fixed.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.constant(np.float64(0.0))


class LoadingsRV(JointRV):
    """Inputs: κ (k,); and, each (p, k), the fixed entries, the free ones' units, and the start."""

    name = "loadings"
    _print_name = ("Loadings", "\\operatorname{Loadings}")


@_support_point.register(LoadingsRV)
def _start(
    op: LoadingsRV, rv: Any, kappa: Any, fixed: Any, units: Any, start: Any, rng: Any
) -> Any:
    return pt.switch(units > 0, start, fixed)


@_logprob.register(LoadingsRV)
def _loadings_logp(
    op: LoadingsRV, values: Sequence[Any], kappa: Any, fixed: Any, units: Any, *_: Any, **__: Any
) -> Any:
    # The loadings enter through sums of squares, which stay fixed while a sampler moves κ.
    is_free = units > 0
    units = pt.switch(is_free, units, 1.0)
    squares = (((values[0] - fixed) / units) ** 2).sum(0)
    logp = 0.5 * (is_free.sum(0) * pt.log(kappa / (2 * np.pi)) - kappa * squares).sum()
    logp = pt.switch(pt.all(is_free | pt.isclose(values[0], fixed)), logp, -np.inf)
    return check_parameters(logp - pt.log(units).sum(), kappa > 0, msg="precision > 0")


def Loadings(
    name: str,
    series: int | str,
    factors: int | str,
    *,
    anchors: Sequence[Any] | None = None,
    precision: Any = None,
    units: Any = 1.0,
    diagonal: Any = 1.0,
    start: Any = 0.0,
    check_anchors: bool = True,
) -> Any:
    """Loadings (series, factor) to be sampled. Pass the result to `DynamicFactor` as it is.

    Anchor i loads 1 on factor i and 0 on later factors. Every other loading on factor i is
    N(0, 1 / precision[i]). So factor 0 is the signal of the first anchor, factor 1 is what the
    second adds to it, and so on.

    Parameters
    ----------
    series, factors : how many, or the name of a dimension of the model.
    anchors : one series for each factor, by position or by text label. By default the first ones.
    precision : κ, one value or (factor,): a number, an expression, or an unnamed distribution,
        which becomes `<name>_precision`. By default the paper's Gamma(10 / 2, 0.01 / 2).
    units : (series,) constants that multiply the rows, for series on different scales.
    diagonal : (factor,) constants that take the place of the anchors' 1.
    start : (series, factor) values from which sampling starts. Fixed entries are ignored.
    check_anchors : whether `DynamicFactor` warns of an anchor that barely shows its factor.
    """
    model = pm.modelcontext(None)
    p, k = _length(series, "series", model), _length(factors, "factors", model)
    if p < max(k, 2):
        raise ValueError(
            f"`Loadings` needs two or more series, and one for each factor, not {p} for {k}"
        )
    factor_dim = factors if isinstance(factors, str) else add_dim("factor", range(k), name, False)
    labels = model.coords.get(series) if isinstance(series, str) else None
    rows = _positions(range(k) if anchors is None else anchors, labels or (), p, k)
    units = _constant(units, (p,), "units", "(series,)")
    diagonal = _constant(diagonal, (k,), "diagonal", "(factor,)")
    require(units, lambda x: x > 0, "units", "positive")
    require(diagonal, lambda x: x != 0, "diagonal", "other than 0")
    start = _constant(start, (p, k), "start", "(series, factor)")
    fixed = np.zeros((p, k))
    fixed[rows, range(k)] = diagonal.data * units.data[rows]
    pattern = Triangular(rows, np.array(units.data), fixed, check_anchors)

    precision = pm.Gamma.dist(10 / 2, 0.01 / 2) if precision is None else precision
    if _is_unnamed_distribution(precision):
        broadcast(precision, (k,), "precision", "(factor,)")
        precision = change_dist_size(precision, (k,))
        precision = model.register_rv(precision, f"{name}_precision", dims=(factor_dim,))
    kappa = as_float(precision, "precision")
    require(kappa, lambda x: x > 0, "precision", "positive")

    def sample(kappa: Any, fixed: Any, units: Any, start: Any, rng: Any) -> tuple[Any, Any]:
        rng, normals = draw(pt.random.normal, rng=rng, size=(p, k))
        return rng, fixed + units * normals / pt.sqrt(kappa)

    kappa = broadcast(kappa, (k,), "precision", "(factor,)")
    rv = LoadingsRV.build([kappa, fixed, pattern.is_free * pattern.units[:, None], start], sample)
    dims = (series, factor_dim) if isinstance(series, str) else None
    return model.register_rv(rv, name, dims=dims, default_transform=pattern)


def _length(value: Any, argument: str, model: pm.Model) -> int:
    if isinstance(value, str) and value in model.dim_lengths:
        return int(model.dim_lengths[value].eval(mode=graphs.INTERPRETED))
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and value > 0:
        return int(value)
    raise ValueError(f"`{argument}` must be a count or a dimension of the model, not {value!r}")


def _positions(anchors: Any, labels: Sequence[Any], p: int, k: int) -> Ints:
    given = list(anchors) if np.iterable(anchors) and not isinstance(anchors, str) else [anchors]
    rows = [labels.index(a) if isinstance(a, str) and a in labels else a for a in given]
    are_series = all(isinstance(row, int | np.integer) and 0 <= row < p for row in rows)
    if not (are_series and len(rows) == len(set(rows)) == k):
        raise ValueError(
            f"`anchors` must be {k} different series, as positions from 0 to {p - 1} or as labels "
            f"of the dimension `series`, not {given}"
        )
    return np.array(rows, dtype=np.int64)


def _constant(value: Any, shape: tuple[int, ...], argument: str, meaning: str) -> Any:
    if isinstance(value, Variable) and not isinstance(value, Constant):
        raise TypeError(f"`{argument}` must be numbers, not a PyMC variable")
    return broadcast(as_float(value, argument), shape, argument, meaning)


def _is_unnamed_distribution(x: Any) -> bool:
    is_unnamed = isinstance(x, Variable) and x.name is None
    return is_unnamed and hasattr(getattr(x.owner, "op", None), "ndim_supp")


def loadings_variable(y: Any, model: pm.Model) -> Any | None:
    """The `Loadings` variable that is y's loadings and serves nothing else, or None."""
    inputs = list(y.owner.inputs)
    rv = inputs.pop(LOADINGS_INPUT)
    suitable = (
        isinstance(model.rvs_to_transforms.get(rv), Triangular)
        and graphs.children(rv, model) == [y]
        and rv not in graphs.free_parents(inputs, model)
    )
    return rv if suitable else None


def conjugate_precision(loadings: Any, model: pm.Model) -> Any | None:
    """κ, if it is a Gamma variable with one entry per factor that serves nothing else."""
    rv = unwrap(loadings.owner.inputs[0])
    suitable = (
        rv in model.free_RVs
        and isinstance(rv.owner.op, GammaRV)
        and shape_of(rv) == loadings.type.shape[1:]
        and getattr(model.rvs_to_transforms[rv], "name", None) == "log"
        and graphs.children(rv, model) == [loadings]
    )
    return rv if suitable else None


def exact_variables(y: Any, model: pm.Model) -> list[Any]:
    """Those of y's loadings and κ that the loadings step can draw."""
    rv = loadings_variable(y, model)
    found = [] if rv is None else [rv, conjugate_precision(rv, model)]
    return [variable for variable in found if variable is not None]


def claim_loadings(y: Any, values: Any, model: pm.Model) -> None:
    """Mark y's sampled loadings and their κ for the loadings step, and check the anchors."""
    for rv in exact_variables(y, model):
        graphs.set_role(rv, "loadings")
    for parent in graphs.free_parents([y.owner.inputs[LOADINGS_INPUT]], model):
        pattern = model.rvs_to_transforms[parent]
        if isinstance(pattern, Triangular) and pattern.is_checked:
            _warn_of_poor_anchor(parent.name, pattern, values, y.owner.inputs[LOADINGS_INPUT - 2])


def _known(x: Any) -> Any:
    """The array behind data; None for an expression."""
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    return getattr(x, "data", None) if isinstance(x, Variable) else x


def _warn_of_poor_anchor(name: str, pattern: Triangular, values: Any, weights: Any) -> None:
    values, weights = _known(values), _known(unwrap(weights))
    if values.shape[1] != len(pattern.units):
        return
    weights = weights if np.shape(weights) == values.shape else None
    signal = signal_to_noise(values, weights, len(pattern.anchors))
    better = choose_anchors(signal)
    found, best = (anchor_strengths(signal, rows) for rows in (pattern.anchors, better))
    if len(poor := np.flatnonzero(found < np.minimum(FIRM, best / 3))):
        warnings.warn(
            f"Series {pattern.anchors[poor[0]]} is a poor anchor for factor {poor[0]} of `{name}`: "
            f"its signal, beyond that of earlier anchors, is only {found[poor[0]]:.1f} standard "
            "errors. The factor's sign and scale will be ill determined, and breaks may be missed. "
            f"Try Loadings(..., anchors={better.tolist()}).",
            stacklevel=4,
        )
