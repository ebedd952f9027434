"""The prior of a `StateSpace`'s regimes: independent over dates, or a Markov chain."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph import Constant

from pymc_cgssm._backend.compat import draw
from pymc_cgssm.kernels.statespace.chain import LIKELIEST
from pymc_cgssm.model.graphs import JointRV, require, shape_of
from pymc_cgssm.model.statespace.matrices import ByTime, dated, folded
from pymc_cgssm.model.statespace.ops import Walk

SUM_TOLERANCE = 1e-6


class RegimesRV(JointRV):
    """A path (n,) of regimes.

    Inputs: the law (R,) of the first, and the law (R or 1, n or 1, R) of each later one, by the
    regime before it and by its date.
    """

    name = "regimes"
    _print_name = ("Regimes", "\\operatorname{Regimes}")


def Regimes(name: str, n: int, p: Any, markov: Any = None, *, dims: Any = None) -> Any:
    """Add a path of n regimes, numbered from 0, to the current PyMC model.

    `p` and `markov` may be constants or any expression of PyMC variables.

    Parameters
    ----------
    p : the probability (regime,) of each regime at each date, or `by_time` of (time, regime). With
        `markov` it is the law of the first date alone.
    markov : (regime, regime), or `by_time` of (time, regime, regime). Entry [i, j] is the
        probability of regime j at a date, given regime i at the date before.
    dims : the name of the time dimension. By default that of the `StateSpace` that uses the path.
    """
    if not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"`n` is the number of dates, a positive integer, not {n!r}")
    law = dated(p, n, "p")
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

    def sample(first: Any, table: Any, rng: Any) -> tuple[Any, Any]:
        rng, uniforms = draw(pt.random.uniform, rng=rng, size=(n,))
        return rng, pt.specify_shape(Walk()(first, table, uniforms).astype("int64"), (n,))

    inputs = [folded(pt.specify_shape(x, shape_of(x))) for x in (law[0], table)]
    return pm.modelcontext(None).register_rv(RegimesRV.build(inputs, sample), name, dims=dims)


def _checked(law: Any, argument: str) -> Any:
    if isinstance(law := folded(law), Constant):
        require(law, lambda x: x >= 0, argument, "0 or more")
        total, rule = pt.constant(law.data.sum(-1)), "1 when summed over its last axis"
        require(total, lambda x: abs(x - 1) <= SUM_TOLERANCE, argument, rule)
    return law


@_support_point.register(RegimesRV)
def _likeliest_steps(op: RegimesRV, rv: Any, first: Any, table: Any, rng: Any) -> Any:
    path = Walk()(first, table, np.full(rv.type.shape, LIKELIEST))
    return pt.specify_shape(path.astype("int64"), rv.type.shape)


@_logprob.register(RegimesRV)
def _regimes_logp(
    op: RegimesRV, values: Sequence[Any], first: Any, table: Any, rng: Any, **_: Any
) -> Any:
    # The regimes enter through counts, which stay fixed while a sampler moves the probabilities.
    (value,), (previous, dates, R) = values, table.type.shape
    regime = pt.clip(value, 0, R - 1)
    cell = regime[1:] + (regime[:-1] * dates * R if previous > 1 else 0)
    cell += np.arange(1, dates) * R if dates > 1 else 0
    counts = pt.zeros(previous * dates * R)[cell].inc(1.0).reshape(table.type.shape)
    logp = sum(
        (count * pt.log(law + pt.eq(count, 0))).sum()
        for count, law in ((pt.eq(np.arange(R), regime[0]), first), (counts, table))
    )
    rules = [
        rule for law in (first, table) for rule in (law >= 0, abs(law.sum(-1) - 1) <= SUM_TOLERANCE)
    ]
    logp = pt.switch(pt.all(pt.eq(value, regime)), logp, -np.inf)
    return check_parameters(logp, *rules, msg="probabilities are 0 or more and sum to 1")
