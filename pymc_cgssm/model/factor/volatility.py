"""Noise that changes. The sd of series j at date t is noise[j] exp(h[t, group of j]), with

    h_t = level_t + cluster_t + season_t

The level jumps at rare breaks, the cluster is an AR(1) process, and the season a sum of waves.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_cgssm._backend.compat import draw
from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._backend.random_variables import Draw, JointRV
from pymc_cgssm.kernels.factor.system import harmonics_at
from pymc_cgssm.model.graphs import Numeric, as_float, broadcast, children, free_parents, require
from pymc_cgssm.model.observed import Observed
from pymc_cgssm.model.record import Record, add_dim
from pymc_cgssm.model.roles import refuse_generic_inference

ROLE = "volatility"


@dataclass(eq=False)
class Volatility:
    """How the noise of a `DynamicFactor` changes with time, for its argument `volatility`.

    The noise is multiplied by exp(h_t), where h is a level that breaks, plus an optional AR(1)
    process and an optional season. All sizes are on that log scale: 0.7 doubles the sd. Each is a
    constant or an expression of PyMC variables, with one value or one per group.

    Parameters
    ----------
    break_rate : tensor_like
        The prior probability per step of a lasting change, which `find_breaks` lists as "variance".
    break_size : tensor_like, default 1
        The sd of such a change.
    clusters : tensor_like, optional
        The stationary sd of the AR(1) process: spells of more or less noise, which are no events.
    damping : tensor_like, default 0
        Its memory, from 0 to below 1. With 0 each date has a scale of its own, so heavy tails.
    period : float, str or list, optional
        That of a noise that follows the season, in steps or as a time span; or several.
    season_sd : tensor_like, default 0.5
        Prior sd of the cosine's and the sine's coefficient of each period.
    init_sd : tensor_like, default 1
        Prior sd of the level at the first date.
    groups : {"each", "shared"} or sequence of int, default "each"
        Whether each series has its own h, or all have one. Or each series' group, counted from 0,
        with -1 for a series whose noise is constant.

    Examples
    --------
    >>> volatility = Volatility(0.005, clusters=0.3, damping=0.9, groups="shared")
    """

    break_rate: Numeric
    break_size: Numeric = 1.0
    _: KW_ONLY
    clusters: Numeric | None = None
    damping: Numeric = 0.0
    period: float | str | Sequence[float | str] | None = None
    season_sd: Numeric = 0.5
    init_sd: Numeric = 1.0
    groups: str | Sequence[int] = "each"


class VolatilityPrior(NamedTuple):
    """The inputs of a `VolatilityRV`, each (g,)."""

    break_rate: TensorVariable
    break_size: TensorVariable
    clusters: TensorVariable
    damping: TensorVariable
    season_sd: TensorVariable
    init_sd: TensorVariable


def _log_normal(x: TensorVariable, sd: TensorVariable) -> TensorVariable:
    return -0.5 * (x / sd) ** 2 - pt.log(sd) - 0.5 * np.log(2 * np.pi)


class VolatilityRV(JointRV):
    """The parts (n, g, part) of h. A level that does not break repeats its value exactly."""

    title = "Volatility"
    role = ROLE
    parts: tuple[str, ...]
    """"level", and then "cluster" and "season" if they are there."""
    position: Floats
    frequencies: list[float]

    def logp(self, value: TensorVariable, x: VolatilityPrior) -> TensorVariable:
        refuse_generic_inference(value, "is the whole path of a Volatility")
        spans, level = np.diff(self.position)[:, None], value[..., 0]
        jump, calm = level[1:] - level[:-1], spans * pt.log1p(-x.break_rate)
        broken = pt.log(-pt.expm1(calm) + pt.eq(jump, 0)) + _log_normal(jump, x.break_size)
        logp = _log_normal(level[0], x.init_sd).sum()
        logp += pt.switch(pt.eq(jump, 0), calm, broken).sum()
        if "cluster" in self.parts:
            u, memory = value[..., 1], x.damping**spans
            logp += _log_normal(u[0], x.clusters).sum()
            logp += _log_normal(u[1:] - memory * u[:-1], x.clusters * pt.sqrt(1 - memory**2)).sum()
        if "season" in self.parts:
            inverse = np.linalg.pinv(harmonics_at(self.position, self.frequencies))
            logp += _log_normal(pt.dot(inverse, value[..., -1]), x.season_sd).sum()
        shares = [(share >= 0) & (share < 1) for share in (x.break_rate, x.damping)]
        sizes = [sd > 0 for sd in (x.break_size, x.clusters, x.season_sd, x.init_sd)]
        return check_parameters(logp, *shares, *sizes, msg="sizes > 0, 0 <= rate, damping < 1")


class NoiseScale(NamedTuple):
    """What a `Volatility` adds to the inputs of the data."""

    path: TensorVariable  # (n, g, part)
    members: TensorVariable  # (g, p): 1 where a series is in a group. (1, 1) if all share one.

    def log_sd(self) -> TensorVariable:
        """h for each series, (n, p or 1)."""
        total = self.path.sum(axis=-1)
        return total if self.members.type.shape == (1, 1) else pt.dot(total, self.members)

    def exact_roles(self, model: pm.Model) -> dict[TensorVariable, str]:
        """The parameters that serve the path alone, and so can move with it integrated out."""
        if self.path not in model.free_RVs:
            return {}
        parents = free_parents(self.path.owner.inputs, model)
        own = [rv for rv in parents if children(rv, model) == [self.path]]
        return {rv: ROLE for rv in own if "float" in rv.dtype and rv.owner.op.ndim_supp == 0}


def add_volatility(name: str, given: Volatility, data: Observed) -> tuple[NoiseScale, Record]:
    """Add `name_volatility` to the model. Also returns its part of the record."""
    if not isinstance(given, Volatility):
        raise TypeError(f"`volatility` must be a Volatility(...), not {type(given)}")
    groups, position = _groups(given.groups, data.shape[1]), data.calendar.position
    n, g = len(position), int(groups.max()) + 1
    periods = np.array(() if given.period is None else given.period, dtype=object, ndmin=1)
    if min(steps := [data.calendar.steps(period) for period in periods], default=3) <= 2:
        raise ValueError(f"the `period` of a Volatility must be over 2 steps, not {given.period!r}")
    frequencies = [2 * np.pi / period for period in dict.fromkeys(steps)]
    parts = ("level", *["cluster"] * (given.clusters is not None), *["season"] * bool(steps))

    def parameter(key: str) -> TensorVariable:
        value = as_float(1.0 if getattr(given, key) is None else getattr(given, key), key)
        if key in ("break_rate", "damping"):
            require(value, lambda x: (x >= 0) & (x < 1), key, "at least 0 and below 1")
        else:
            require(value, lambda x: x > 0, key, "positive")
        return broadcast(value, (g,), key, "(group,)")

    def sample(x: VolatilityPrior, rng: Variable) -> Draw:
        rng, uniforms = draw(pt.random.uniform, rng=rng, size=(n - 1, g))
        rng, z = draw(pt.random.normal, rng=rng, size=(2 * n + 2 * len(frequencies), g))
        spans = np.diff(position)[:, None]
        jumps = (uniforms >= (1 - x.break_rate) ** spans) * x.break_size * z[1:n]
        paths = [pt.concatenate([x.init_sd * z[:1], jumps]).cumsum(axis=0)]
        if "cluster" in parts:
            paths.append(x.clusters * _autoregress(x.damping**spans, z[n : 2 * n]))
        if "season" in parts:
            paths.append(pt.dot(harmonics_at(position, frequencies), x.season_sd * z[2 * n :]))
        return rng, pt.specify_shape(pt.stack(paths, axis=-1), (n, g, len(parts)))

    prior = VolatilityPrior._make(map(parameter, VolatilityPrior._fields))
    rv = VolatilityRV.build(prior, sample, parts=parts, position=position, frequencies=frequencies)
    dims = add_dim("noise_group", range(g), name, strict=False), add_dim("noise_part", parts, name)
    rv = pm.modelcontext(None).register_rv(rv, f"{name}_volatility", dims=(data.dims[0], *dims))
    groups = groups if groups.any() else groups[:1]
    members = pt.constant(1.0 * (groups == np.arange(g)[:, None]))
    record = {"variable": rv.name, "parts": parts, "frequencies": frequencies}
    return NoiseScale(rv, members), record | {"groups": groups.tolist()}


def _groups(groups: str | Sequence[int], p: int) -> Ints:
    if isinstance(groups, str) and groups in ("each", "shared"):
        return np.arange(p) * (groups == "each")
    found = np.asarray(groups)
    is_whole = found.shape == (p,) and found.dtype.kind in "iu" and found.max() >= 0
    if not is_whole or {*found.tolist(), -1} != set(range(-1, found.max() + 1)):
        raise ValueError(
            f'`groups` must be "each", "shared", or for each of the {p} series its group: '
            f"0, 1, ... with none left out, or -1 for constant noise. Found {groups!r}"
        )
    return found.astype(np.int64)


def _autoregress(memory: TensorVariable, z: TensorVariable) -> TensorVariable:
    """An AR(1) path (n, g) of sd 1, given its memory (n - 1, g). Each pass doubles the reach."""
    memory = pt.concatenate([pt.zeros_like(z[:1]), memory])
    path, reach = pt.sqrt(1 - memory**2) * z, 1
    while reach < z.type.shape[0]:
        path = path[reach:].inc(memory[reach:] * path[:-reach])
        memory, reach = memory[reach:].set(memory[reach:] * memory[:-reach]), 2 * reach
    return path
