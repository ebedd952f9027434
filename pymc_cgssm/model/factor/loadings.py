"""Sampled loadings, identified as in the paper by a triangular block of anchor series.

loadings[anchor i] = (free, ..., free, 1, 0, ..., 0),    a free entry of column i ~ N(0, 1 / κ_i)
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import Draw, JointRV
from pymc_cgssm.model import graphs
from pymc_cgssm.model.graphs import Numeric, as_float, broadcast, require, unwrap
from pymc_cgssm.model.record import add_dim
from pymc_cgssm.patterns.anchors import anchor_strengths, choose_anchors, signal_to_noise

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

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.as_tensor(value).ravel()[np.flatnonzero(self.is_free)]

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        flat = pt.constant(self.fixed.ravel())[np.flatnonzero(self.is_free)].set(value)
        return flat.reshape(self.fixed.shape)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return pt.constant(np.float64(0.0))


class LoadingsInputs(NamedTuple):
    """The inputs of a `LoadingsRV`."""

    kappa: TensorVariable  # (k,)
    fixed: TensorVariable  # (p, k)
    units: TensorVariable  # (p, k): 0 for the fixed entries
    start: TensorVariable  # (p, k)

    def sample(self, rng: Variable) -> Draw:
        rng, normals = draw(pt.random.normal, rng=rng, size=self.fixed.type.shape)
        return rng, self.fixed + self.units * normals / pt.sqrt(self.kappa)


class LoadingsRV(JointRV):
    """The loadings (p, k)."""

    title = "Loadings"

    def start(self, shape: tuple[int, ...], x: LoadingsInputs) -> TensorVariable:
        return pt.switch(x.units > 0, x.start, x.fixed)

    def logp(self, value: TensorVariable, x: LoadingsInputs) -> TensorVariable:
        # The loadings enter through sums of squares, which stay fixed while a sampler moves κ.
        is_free, kappa = x.units > 0, x.kappa
        units = pt.switch(is_free, x.units, 1.0)
        squares = (((value - x.fixed) / units) ** 2).sum(0)
        logp = 0.5 * (is_free.sum(0) * pt.log(kappa / (2 * np.pi)) - kappa * squares).sum()
        logp = pt.switch(pt.all(is_free | pt.isclose(value, x.fixed)), logp, -np.inf)
        return check_parameters(logp - pt.log(units).sum(), kappa > 0, msg="precision > 0")


def Loadings(
    name: str,
    series: int | str,
    factors: int | str,
    *,
    anchors: Sequence[int | str] | None = None,
    precision: Numeric | None = None,
    units: ArrayLike = 1.0,
    diagonal: ArrayLike = 1.0,
    start: ArrayLike = 0.0,
    check_anchors: bool = True,
) -> TensorVariable:
    """Loadings (series, factor) to be sampled. Pass the result to `DynamicFactor` as it is.

    Anchor i loads 1 on factor i and 0 on later factors. Every other loading on factor i is
    N(0, 1 / precision[i]). So factor 0 is the signal of the first anchor, factor 1 is what the
    second adds to it, and so on.

    Parameters
    ----------
    name : str
    series, factors : int or str
        How many, or the name of a dimension of the model.
    anchors : sequence of int or str, optional
        One series for each factor, by position or by text label. By default the first ones.
    precision : tensor_like, optional
        κ, one value or (factor,): a number, an expression, or an unnamed distribution, which
        becomes `<name>_precision`. By default the paper's Gamma(10 / 2, 0.01 / 2).
    units : array_like, default 1
        (series,) constants that multiply the rows, for series on different scales.
    diagonal : array_like, default 1
        (factor,) constants that take the place of the anchors' 1.
    start : array_like, default 0
        (series, factor) values from which sampling starts. Fixed entries are ignored.
    check_anchors : bool, default True
        Whether `DynamicFactor` warns of an anchor that barely shows its factor.

    Returns
    -------
    TensorVariable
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
    scale = _constant(units, (p,), "units", "(series,)")
    lead = _constant(diagonal, (k,), "diagonal", "(factor,)")
    require(scale, lambda x: x > 0, "units", "positive")
    require(lead, lambda x: x != 0, "diagonal", "other than 0")
    start = _constant(start, (p, k), "start", "(series, factor)")
    fixed = np.zeros((p, k))
    fixed[rows, range(k)] = lead.data * scale.data[rows]
    pattern = Triangular(rows, np.array(scale.data), fixed, check_anchors)

    precision = pm.Gamma.dist(10 / 2, 0.01 / 2) if precision is None else precision
    if _is_unnamed_distribution(precision):
        broadcast(precision, (k,), "precision", "(factor,)")
        precision = change_dist_size(precision, (k,))
        precision = model.register_rv(precision, f"{name}_precision", dims=(factor_dim,))
    kappa = as_float(precision, "precision")
    require(kappa, lambda x: x > 0, "precision", "positive")

    kappa = broadcast(kappa, (k,), "precision", "(factor,)")
    inputs = LoadingsInputs(kappa, fixed, pattern.is_free * pattern.units[:, None], start)
    rv = LoadingsRV.build(inputs, LoadingsInputs.sample)
    dims = (series, factor_dim) if isinstance(series, str) else None
    return model.register_rv(rv, name, dims=dims, default_transform=pattern)


def _length(value: int | str, argument: str, model: pm.Model) -> int:
    if isinstance(value, str) and value in model.dim_lengths:
        return int(model.dim_lengths[value].eval(mode=graphs.INTERPRETED))
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and value > 0:
        return int(value)
    raise ValueError(f"`{argument}` must be a count or a dimension of the model, not {value!r}")


def _positions(anchors: Sequence[int | str], labels: Sequence[object], p: int, k: int) -> Ints:
    given = list(anchors) if np.iterable(anchors) and not isinstance(anchors, str) else [anchors]
    rows = [labels.index(a) if isinstance(a, str) and a in labels else a for a in given]
    are_series = all(isinstance(row, int | np.integer) and 0 <= row < p for row in rows)
    if not (are_series and len(rows) == len(set(rows)) == k):
        raise ValueError(
            f"`anchors` must be {k} different series, as positions from 0 to {p - 1} or as labels "
            f"of the dimension `series`, not {given}"
        )
    return np.array(rows, dtype=np.int64)


def _constant(
    value: ArrayLike, shape: tuple[int, ...], argument: str, meaning: str
) -> TensorVariable:
    if isinstance(value, Variable) and not isinstance(value, Constant):
        raise TypeError(f"`{argument}` must be numbers, not a PyMC variable")
    return broadcast(as_float(value, argument), shape, argument, meaning)


def _is_unnamed_distribution(x: TensorVariable) -> bool:
    is_unnamed = isinstance(x, Variable) and x.name is None
    return is_unnamed and hasattr(getattr(x.owner, "op", None), "ndim_supp")


def check_anchors(
    loadings: TensorVariable, values: Numeric, weights: TensorVariable, model: pm.Model
) -> None:
    """Warn if the loadings are made of `Loadings` with an anchor that barely shows its factor."""
    for parent in graphs.free_parents([loadings], model):
        pattern = model.rvs_to_transforms[parent]
        if isinstance(pattern, Triangular) and pattern.is_checked:
            _warn_of_poor_anchor(parent.name, pattern, _known(values), _known(unwrap(weights)))


def _known(x: Numeric) -> Any:
    """The array behind data; None for an expression."""
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    return getattr(x, "data", None) if isinstance(x, Variable) else x


def _warn_of_poor_anchor(
    name: str, pattern: Triangular, values: Floats | None, weights: Floats | None
) -> None:
    if values is None or values.shape[1:] != pattern.units.shape:
        return
    weights = weights if weights is not None and weights.shape == values.shape else None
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
