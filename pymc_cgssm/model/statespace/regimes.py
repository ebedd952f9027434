"""The prior of a `StateSpace`'s regimes: independent over dates, or a Markov chain."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw, JointRV
from pymc_cgssm.kernels.statespace.chain import LIKELIEST
from pymc_cgssm.model.graphs import Numeric, require, shape_of
from pymc_cgssm.model.roles import check_regime_sampler
from pymc_cgssm.model.statespace.choices import ByTime
from pymc_cgssm.model.statespace.matrices import dated, folded
from pymc_cgssm.model.statespace.ops import Walk

SUM_TOLERANCE = 1e-6


class Chain(NamedTuple):
    """The inputs of a `RegimesRV`."""

    first: TensorVariable  # (R,): the law of the first regime
    table: TensorVariable  # (R or 1, n or 1, R): of each later one, by the one before and the date


class RegimesRV(JointRV):
    """A path (n,) of regimes."""

    title = "Regimes"
    role = "regime"

    def start(self, shape: tuple[int, ...], x: Chain) -> TensorVariable:
        return pt.specify_shape(Walk()(*x, np.full(shape, LIKELIEST)), shape)

    def logp(self, value: TensorVariable, x: Chain) -> TensorVariable:
        check_regime_sampler(value)
        # The regimes enter through counts, which stay fixed while a sampler moves their law.
        previous, dates, R = x.table.type.shape
        regime = pt.clip(value, 0, R - 1)
        cell = regime[1:] + (regime[:-1] * dates * R if previous > 1 else 0)
        cell += np.arange(1, dates) * R if dates > 1 else 0
        counts = pt.zeros(previous * dates * R)[cell].inc(1.0).reshape(x.table.type.shape)
        logp = sum(
            (count * pt.log(law + pt.eq(count, 0))).sum()
            for count, law in ((pt.eq(np.arange(R), regime[0]), x.first), (counts, x.table))
        )
        rules = [rule for law in x for rule in (law >= 0, abs(law.sum(-1) - 1) <= SUM_TOLERANCE)]
        logp = pt.switch(pt.all(pt.eq(value, regime)), logp, -np.inf)
        return check_parameters(logp, *rules, msg="probabilities are 0 or more and sum to 1")


def Regimes(
    name: str,
    n: int,
    p: Numeric | ByTime | None = None,
    markov: Numeric | ByTime | None = None,
    *,
    dims: str | Sequence[str] | None = None,
) -> TensorVariable:
    """Add a path of n regimes, numbered from 0, to the current PyMC model.

    `p` and `markov` may be constants or any expression of PyMC variables.

    Parameters
    ----------
    name : str
    n : int
        The number of dates.
    p : tensor_like, optional
        The probability (regime,) of each regime at each date, or `by_time` of (time, regime). With
        `markov` it is the law of the first date alone, and by default the ergodic one: the share of
        time that the chain spends in each regime in the long run.
    markov : tensor_like, optional
        (regime, regime), or `by_time` of (time, regime, regime). Entry [i, j] is the probability of
        regime j at a date, given regime i at the date before.
    dims : str, optional
        The name of the time dimension. By default that of the `StateSpace` that uses the path.

    Returns
    -------
    TensorVariable
        The path (time,), to pass to `StateSpace` as `regimes`.
    """
    if not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"`n` is the number of dates, a positive integer, not {n!r}")
    law = dated(_ergodic(markov, n) if p is None else p, n, "p")
    if law.ndim != 2:
        raise ValueError(
            f"`p` must hold one probability per regime, but has the shape {law.type.shape[1:]}. "
            "For a row per date, give cg.by_time(p)"
        )
    R, law = law.type.shape[1], _checked(law, "p")
    if markov is None:
        table = law[None]
    elif isinstance(p, ByTime):
        raise TypeError("with `markov`, `p` is the law of the first date; give `markov` by_time")
    elif (table := dated(markov, n, "markov")).type.shape[1:] == (R, R):
        table = _checked(table, "markov").transpose(1, 0, 2)
    else:
        raise ValueError(
            f"`markov` must be (regime, regime) = ({R}, {R}), to match `p`, but has the shape "
            f"{table.type.shape[1:]}. For a matrix per date, give cg.by_time(markov)"
        )

    def sample(x: Chain, rng: Variable) -> Draw:
        rng, uniforms = draw(pt.random.uniform, rng=rng, size=(n,))
        return rng, pt.specify_shape(Walk()(*x, uniforms).astype("int64"), (n,))

    inputs = Chain(*(folded(pt.specify_shape(x, shape_of(x))) for x in (law[0], table)))
    return pm.modelcontext(None).register_rv(RegimesRV.build(inputs, sample), name, dims=dims)


def _ergodic(markov: Numeric | ByTime | None, n: int) -> TensorVariable:
    """The law that the first date's matrix leaves unchanged (Grassmann, Taksar and Heyman, 1985).

    The regimes are eliminated one by one. Nothing is subtracted, so long spells lose no precision.
    """
    if markov is None:
        raise TypeError("Regimes needs `p`, `markov` or both")
    table = dated(markov, n, "markov")
    if table.ndim != 3 or table.type.shape[1] != table.type.shape[2]:
        raise ValueError(
            f"`markov` must be (regime, regime), but has the shape {table.type.shape[1:]}. "
            "For a matrix per date, give cg.by_time(markov)"
        )
    P, inflows, law = _checked(table, "markov")[0], [], pt.ones(1, dtype="float64")
    for k in range(table.type.shape[1] - 1, 0, -1):
        inflows.append(P[:k, k] / P[k, :k].sum())
        P = P[:k, :k] + inflows[-1][:, None] * P[k, :k]
    for inflow in reversed(inflows):
        law = pt.concatenate([law, (law * inflow).sum()[None]])
    with np.errstate(all="ignore"):
        law = folded(law / law.sum())
    if isinstance(law, Constant) and not (law.data > 0).all():
        raise ValueError(
            "`markov` has no ergodic law, since some regime cannot be reached from another. "
            "Give the law of the first date as `p`"
        )
    return law


def _checked(law: TensorVariable, argument: str) -> TensorVariable:
    if isinstance(law := folded(law), Constant):
        require(law, lambda x: x >= 0, argument, "0 or more")
        total, rule = pt.constant(law.data.sum(-1)), "1 when summed over its last axis"
        require(total, lambda x: abs(x - 1) <= SUM_TOLERANCE, argument, rule)
    return law
