"""The prior of the factors' regimes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.random_variables import Draw, JointRV
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.kernels.factor.rates import over_spans, pick_events
from pymc_cgssm.kernels.factor.system import Structure
from pymc_cgssm.model.graphs import LABELLED, Numeric, as_float, broadcast, require, shape_of
from pymc_cgssm.model.roles import check_regime_sampler

BreakRate = Numeric | Mapping[str, Numeric]


def step_rates(
    break_rate: BreakRate,
    kinds: Sequence[str],
    calendar: Calendar,
    k: int,
    simultaneous: bool,
    argument: str = "break_rate",
) -> TensorVariable:
    """The probability (1 or n, k, R - 1) of each event in one step, from a user's `break_rate`."""
    if isinstance(break_rate, Mapping):
        if set(break_rate) != set(kinds):
            raise ValueError(
                f"`{argument}` names {sorted(break_rate)}, but the dynamics have the kinds of "
                f"event {sorted(set(kinds))}; give one rate for each"
            )
        given = {
            kind: _rate(rate, calendar, k, argument) / kinds.count(kind)
            for kind, rate in break_rate.items()
        }
        parts = [given[kind] for kind in kinds]
    else:
        parts = (
            [_rate(break_rate, calendar, k, argument) / len(kinds)] * len(kinds) if kinds else []
        )
    if not parts:
        return pt.constant(np.zeros((1, k, 0)))
    shape = (max(shape_of(pt.as_tensor(part))[0] for part in parts), k)
    xp = np if all(isinstance(part, np.ndarray) for part in parts) else pt
    rates = xp.stack([xp.broadcast_to(part, shape) for part in parts], axis=-1)
    rates = rates if simultaneous else rates / k
    if xp is np:
        total = pt.constant(rates.sum(axis=2 if simultaneous else (1, 2)))
        require(total, lambda x: x < 1, argument, "below 1 in total")
    return pt.as_tensor(rates)


def _rate(value: Numeric, calendar: Calendar, k: int, argument: str) -> np.ndarray | TensorVariable:
    """One rate as (1 or n, k): an array if it is constant."""
    n = len(calendar)
    if isinstance(value, LABELLED) and value.ndim:
        try:
            value = align_regressors(value, calendar).to_numpy()
        except ValueError as error:
            raise ValueError(str(error).replace("`regressors`", f"`{argument}`")) from None
    rate = as_float(value, argument)
    require(rate, lambda x: (x >= 0) & (x < 1), argument, "at least 0 and below 1")
    shape = shape_of(rate)
    if len(shape) == 1:
        if shape[0] not in (1, n):
            raise ValueError(
                f"a 1-D `{argument}` runs over the {n} dates, but has {shape[0]} values; "
                "for one rate per factor, give the shape (1, factor)"
            )
        rate = as_float(rate[:, None], argument)
    dates = n if shape and shape[0] > 1 else 1
    rate = broadcast(rate, (dates, k), argument, "(time, factor or series)")
    return rate.data if isinstance(rate, Constant) else rate


class RegimePrior(NamedTuple):
    """The inputs of a `FactorRegimesRV`."""

    probability: TensorVariable  # (U, k, R - 1): of each event, for each class of date
    classes: TensorVariable  # (n,): each date's class


class FactorRegimesRV(JointRV):
    """Regimes (n, k) that are independent over dates. Regime 0 is no event."""

    title = "Regimes"
    role = "regime"
    simultaneous: bool
    """Whether the factors are independent too. If not, a date holds at most one event."""

    def logp(self, value: TensorVariable, x: RegimePrior) -> TensorVariable:
        # The regimes enter through counts, which stay fixed while a sampler moves the rates.
        (probability, classes), (U, k, R) = x, x.probability.type.shape
        if R:
            check_regime_sampler(value)
        cell = (classes[1:, None] * k + np.arange(k)) * (R + 1) + value[1:] % (R + 1)
        counts = pt.zeros(U * k * (R + 1))[cell.ravel()].inc(1.0).reshape((U, k, R + 1))
        allowed = pt.all((value >= 0) & (value <= R)) & pt.all(pt.eq(value[0], 0))
        happened, quiet, rest = counts[..., 1:], counts[..., 0], 1 - probability.sum(2)
        if not self.simultaneous:
            allowed &= pt.all((value > 0).sum(1) <= 1)
            quiet, rest = counts[:, 0].sum(1) - happened.sum((1, 2)), 1 - probability.sum((1, 2))
        logp = sum(
            (count * pt.log(p + pt.eq(count, 0))).sum()
            for count, p in ((happened, probability), (quiet, rest))
        )
        logp = pt.switch(allowed, logp, -np.inf)
        return check_parameters(logp, probability >= 0, rest >= 0, msg="0 <= break_rate <= 1")


def regime_variable(
    rates: TensorVariable, kinds: Sequence[str], structure: Structure, simultaneous: bool
) -> TensorVariable:
    """The regimes for the rates of `step_rates`."""
    (dates, k, R), n = shape_of(rates), len(structure.gap)
    classes, spans = structure.gap, structure.spans
    if dates > 1:
        classes, spans = np.arange(n), spans[classes]
    if not R:
        rates = pt.constant(np.zeros((len(spans), k, 0)))
    elif (spans != 1).any():
        rates = over_spans(pt, rates, spans, kinds, simultaneous)

    def sample(x: RegimePrior, rng: Variable) -> Draw:
        rng, uniforms = draw(pt.random.uniform, rng=rng, size=(n, k))
        regime = pick_events(pt, x.probability[x.classes], uniforms, (n, k, R), simultaneous)
        return rng, pt.specify_shape(regime[0].set(0).astype("int64"), (n, k))

    prior = RegimePrior(pt.specify_shape(rates, (len(spans), k, R)), classes)
    return FactorRegimesRV.build(prior, sample, simultaneous=simultaneous)
