"""The parts of a factor. They add with `+`:

    Trend(level_breaks=[1.0, 5.0]) + Cycle(0.8, 0.0, 0.1) + Seasonal(23, 3) + Irregular(0.1)

A numeric argument is a constant or any expression of PyMC variables: one value, or one per factor.
Sizes of events are standard deviations of the jump, shaped (size,) or (factor, size); each size is
a regime of its own. Time is counted in steps, a step being the usual time between two dates.
In the `own` dynamics of a `DynamicFactor`, read "series" for "factor".
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Constant, Variable

from pymc_cgssm._format import OF_PATTERN
from pymc_cgssm.data.regressors import align_regressors, split_lag
from pymc_cgssm.kernels.factor.system import (
    COSINE,
    FRESH,
    LEVEL,
    ROLE,
    SINE,
    STATIONARY,
    WALK,
    ZERO,
    harmonics_at,
)
from pymc_cgssm.model.factor.builder import SystemBuilder, Term, unique
from pymc_cgssm.model.graphs import Numeric, as_float, broadcast, require, shape_of
from pymc_cgssm.model.priors import spike_slab_parts
from pymc_cgssm.model.record import add_dim

Period: TypeAlias = float | str | pd.Timedelta


class Component(ABC):
    """A part of the dynamics, or a sum of parts."""

    @abstractmethod
    def add_to(self, builder: SystemBuilder) -> None:
        """Add this part's parameters, states and events to the builder."""

    def __add__(self, other: "Component") -> "Component":
        return _Sum(self, other) if isinstance(other, Component) else NotImplemented


@dataclass(eq=False)
class _Sum(Component):
    left: Component
    right: Component

    def add_to(self, builder: SystemBuilder) -> None:
        self.left.add_to(builder)
        self.right.add_to(builder)


@dataclass(eq=False)
class Trend(Component):
    """A level and a slope that change at breaks.

    μ_t = μ_{t-1} + δ_{t-1} + jump, δ_t = δ_{t-1} + jump.

    Parameters
    ----------
    level_breaks, slope_breaks : tensor_like, optional
        Sizes of the jumps in μ and in δ, or None for no such breaks.
    init_level_sd, init_slope_sd : tensor_like
        Prior sd of μ and δ at the first date. Their means are 0.
    level_drift, slope_drift : tensor_like, optional
        Sd of a small change in μ and in δ at every step, or None.
    """

    level_breaks: Numeric | None = None
    slope_breaks: Numeric | None = None
    init_level_sd: Numeric = 100.0
    init_slope_sd: Numeric = 1.0
    _: KW_ONLY
    level_drift: Numeric | None = None
    slope_drift: Numeric | None = None

    def add_to(self, builder: SystemBuilder) -> None:
        for name, role, partner in (("level", LEVEL, 1), ("slope", WALK, -1)):
            start = builder.parameter(f"init_{name}_sd", getattr(self, f"init_{name}_sd"))
            scale = builder.parameter(f"{name}_drift", getattr(self, f"{name}_drift"))
            state = builder.state(
                "trend", name, role, start=start, scale=scale, partner=partner, seen=role == LEVEL
            )
            builder.event(name, f"{name}_breaks", getattr(self, f"{name}_breaks"), [state])


@dataclass(eq=False)
class Cycle(Component):
    """A damped stochastic cycle, (ψ, ψ*)_t = ρ Rotation(λ) (ψ, ψ*)_{t-1} + N(0, σ² I).

    It starts from its stationary law. With frequency 0 it is an AR(1) process.

    Parameters
    ----------
    damping : tensor_like
        ρ, below 1 in size.
    frequency : tensor_like
        λ, in radians per step.
    scale : tensor_like
        σ.
    shocks : tensor_like, optional
        Sizes of sudden jumps in ψ, which fade as the cycle does; or None.
    """

    damping: Numeric
    frequency: Numeric
    scale: Numeric
    shocks: Numeric | None = None

    def add_to(self, builder: SystemBuilder) -> None:
        damping = as_float(self.damping, "damping")
        require(damping, lambda x: np.abs(x) < 1, "damping", "between -1 and 1")
        turns = isinstance(self.frequency, Variable | list | tuple) or bool(np.any(self.frequency))
        shared: dict[str, Any] = {
            "damping": builder.parameter("damping", damping, signed=True),
            "frequency": builder.parameter("frequency", self.frequency, signed=True),
            "scale": builder.parameter("cycle_scale", self.scale),
            "start": STATIONARY,
        }
        state = builder.state("cycle", "cycle", COSINE, partner=int(turns), **shared)
        if turns:
            builder.state("cycle", "cycle_partner", SINE, partner=-1, seen=False, **shared)
        builder.event("shock", "shocks", self.shocks, [state])


@dataclass(eq=False)
class Irregular(Component):
    """Noise that all series share and that lasts for one date, such as haze over a scene.

    Parameters
    ----------
    scale : tensor_like
        Its usual sd.
    outliers : tensor_like, optional
        Sizes of the rare large values, or None.
    init_sd : tensor_like, optional
        Its sd at the first date, which can hold no event. By default, `scale`.
    """

    scale: Numeric
    outliers: Numeric | None = None
    _: KW_ONLY
    init_sd: Numeric | None = None

    def add_to(self, builder: SystemBuilder) -> None:
        scale = builder.parameter("irregular_scale", self.scale)
        start = (
            scale if self.init_sd is None else builder.parameter("irregular_init_sd", self.init_sd)
        )
        state = builder.state("irregular", "irregular", FRESH, scale=scale, start=start)
        builder.event("outlier", "outliers", self.outliers, [state])


@dataclass(eq=False)
class VarianceBreak(Component):
    """A lasting change in the size of a factor's ordinary moves, such as rougher weather.

    From `date` on, the drifts and the scales of all other parts are multiplied by `ratio`. Events
    keep their sizes. `find_breaks` lists it as "variance". Add several for several changes.

    Parameters
    ----------
    date : tensor_like
        A place among the dates, counted from 0 and rounded up. Beyond the last there is no change,
        so a prior that reaches further lets the data say whether there was one.
    ratio : tensor_like
        The new sd over the old.

    Examples
    --------
    >>> rougher = VarianceBreak(date=120, ratio=2.0)
    """

    date: Numeric
    ratio: Numeric

    def add_to(self, builder: SystemBuilder) -> None:
        if builder.axis != "factor":
            raise ValueError("a VarianceBreak is for the factors; give the series a `volatility`")
        date, ratio = as_float(self.date, "date"), as_float(self.ratio, "ratio")
        require(ratio, lambda x: x > 0, "ratio", "above 0")
        builder.turns[builder.parameter("turn_date", date, signed=True)] = date
        builder.parameter("turn_ratio", ratio)


@dataclass(eq=False)
class Seasonal(Component):
    """A repeating pattern: a sum of sines and cosines.

    Without breaks and drift the coefficients are no states, but a variable `<name>_seasonal`.

    Parameters
    ----------
    period : float, str or list
        In steps, whole or not, or a time span such as "365.25D"; or a list of them.
    harmonics : int or list of int, default 2
        How many harmonics of each period; one number, or one per period.
    init_sd : tensor_like, optional
        Prior sd of each coefficient.
    breaks : tensor_like, optional
        Sizes of jumps that all coefficients take at once, or None.
    drift : tensor_like, optional
        Sd of a small change in every coefficient at every step, or None.
    """

    period: Period | Sequence[Period]
    harmonics: int | Sequence[int] = 2
    init_sd: Numeric = 10.0
    breaks: Numeric | None = None
    _: KW_ONLY
    drift: Numeric | None = None

    def _frequencies(self, builder: SystemBuilder) -> dict[str, float]:
        periods = list(np.array(self.period, dtype=object, ndmin=1))
        counts = np.ravel(self.harmonics).tolist() * (
            1 if np.ndim(self.harmonics) else len(periods)
        )
        if len(counts) != len(periods):
            raise ValueError(f"{len(periods)} periods need one `harmonics`, or one each: {counts}")
        found: dict[str, float] = {}
        for given, count in zip(periods, counts, strict=True):
            period = builder.calendar.steps(given)
            if count != int(count) or not 1 <= count <= period / 2:
                raise ValueError(
                    f"a period of {period:g} steps takes a whole number of `harmonics` from 1 to "
                    f"half the period, not {count}"
                )
            for order in range(1, int(count) + 1):
                frequency = 2 * np.pi * order / period
                if not np.isclose(frequency, list(found.values())).any():
                    found[f"{period:g}/{order}"] = frequency
        return found

    def add_to(self, builder: SystemBuilder) -> None:
        frequencies = self._frequencies(builder)
        if self.breaks is None and self.drift is None:
            self._add_fixed(builder, frequencies)
            return
        shared: dict[str, Any] = {
            "start": builder.parameter("seasonal_init_sd", self.init_sd),
            "scale": builder.parameter("seasonal_drift", self.drift),
        }
        states = []
        for label, frequency in frequencies.items():
            shared["frequency"] = builder.parameter("seasonal_frequency", frequency)
            states += [
                builder.state("seasonal", f"cos {label}", COSINE, partner=1, **shared),
                builder.state("seasonal", f"sin {label}", SINE, partner=-1, seen=False, **shared),
            ]
        builder.event("seasonal", "seasonal_breaks", self.breaks, states)

    def _add_fixed(self, builder: SystemBuilder, frequencies: dict[str, float]) -> None:
        sd = as_float(self.init_sd, "init_sd")
        require(sd, lambda x: x > 0, "init_sd", "positive")
        labels = [f"{wave} {label}" for label in frequencies for wave in ("cos", "sin")]
        coefficients = pm.Normal(
            unique(f"{builder.name}_seasonal", pm.modelcontext(None).named_vars),
            sigma=broadcast(sd, (builder.k,), "init_sd", f"({builder.axis},)")[:, None],
            shape=(builder.k, len(labels)),
            dims=(builder.dim, add_dim("harmonic", labels, builder.name)),
        )
        angles = list(frequencies.values())
        waves = pt.constant(harmonics_at(builder.calendar.position, angles))
        builder.terms.append(
            Term("seasonal", waves, coefficients, labels, coefficients.name, frequencies=angles)
        )


@dataclass(eq=False)
class Regression(Component):
    """Regressors in the factors: factor i gains regressors[t] @ coefficients[i] at date t.

    Parameters
    ----------
    regressors : tensor_like or DataFrame
        (time, regressor). A table is aligned with the data by its dates.
    coefficients : tensor_like
        (factor, regressor), or (regressor,) for all factors alike. `SpikeSlab` coefficients get an
        exact step of their own; any other prior goes to NUTS. With `breaks` or `drift` they are
        those of the first date.
    breaks : tensor_like, optional
        Sizes of jumps that all coefficients take at once, or None. They are in the factor's units:
        a coefficient jumps with an sd of the size over its regressor's root mean square. The
        events are of the kind "coefficient".
    drift : tensor_like, optional
        Sd of a small change in every coefficient at every step, in the same units; or None.
    lags : int, default 0
        Also use this many earlier values of each regressor. The table must reach that far back.
    centre : bool, default False
        Subtract each regressor's mean over the dates. `forecast` subtracts the same.

    Notes
    -----
    Coefficients that change need constant regressors, and are for the factors, not for `own`.
    """

    regressors: Numeric
    coefficients: Numeric
    _: KW_ONLY
    breaks: Numeric | None = None
    drift: Numeric | None = None
    lags: int | Sequence[int] = 0
    centre: bool = False

    def add_to(self, builder: SystemBuilder) -> None:
        given, labels = self.regressors, None
        if isinstance(given, pd.DataFrame | pd.Series | xr.DataArray) or np.any(self.lags):
            given = align_regressors(given, builder.calendar, lags=self.lags)
            labels = [str(label) for label in given.columns]
        X = as_float(given, "regressors")
        X = as_float(X[:, None], "regressors") if X.ndim == 1 else X
        n, found = len(builder.calendar.position), shape_of(X)
        if len(found) != 2 or found[0] != n:
            raise ValueError(f"`regressors` must be (time, regressor) with {n} dates, not {found}")
        shape = (builder.k, found[1])
        given = as_float(self.coefficients, "coefficients", first=builder.dim)
        normal, included = spike_slab_parts(given)
        if normal and np.prod(shape_of(given)) != np.prod(shape):
            raise ValueError(f"`SpikeSlab` needs the shape ({builder.axis}, regressor) = {shape}")
        broadcast(given, shape, "coefficients", f"({builder.axis}, regressor)")
        labels = labels or [str(column) for column in range(found[1])]
        term = Term(
            "regression", X, given, labels, normal, included, lags=list(map(split_lag, labels))
        )
        if self.centre:
            values = X.data if isinstance(X, Constant) else X
            term.centre = pt.as_tensor(values.mean(axis=0))
            term.regressors = pt.as_tensor(values - values.mean(axis=0))
        if self.breaks is not None or self.drift is not None:
            self._add_changes(builder, term)
        builder.terms.append(term)

    def _add_changes(self, builder: SystemBuilder, term: Term) -> None:
        if builder.axis != "factor":
            raise ValueError(
                "a Regression in `own` cannot have `breaks` or `drift`. Put it in the factors' "
                "dynamics; with loadings=np.eye(series) each series is a factor"
            )
        if not isinstance(term.regressors, Constant):
            raise ValueError(
                "a Regression with `breaks` or `drift` needs constant `regressors`: give an array "
                "or a table, not pm.Data or a random variable"
            )
        units = np.sqrt(np.mean(term.regressors.data**2, axis=0))
        largest = units if term.centre is None else units + np.abs(term.centre.data)
        for column in np.flatnonzero(units <= 1e-12 * largest):
            raise ValueError(
                f"regressor {term.labels[column]!r} is 0 on all dates"
                f"{' once centred' * self.centre}, so its coefficient cannot change; leave it out"
            )
        scale = builder.parameter("coefficient_drift", self.drift)
        term.units, term.states = (
            units,
            [
                builder.state(
                    "regression", f"effect {x}", WALK, start=ZERO, scale=scale, seen=False
                )
                for x in term.labels
            ],
        )
        builder.event("coefficient", "coefficient_breaks", self.breaks, term.states)


class LevelFollows(Component):
    """Makes the breaks of the season and of the coefficients move the level too. Add it last.

    A factor has one event per date, so such a joint change would otherwise take two.
    """

    def add_to(self, builder: SystemBuilder) -> None:
        level = [state[ROLE] for state in builder.states].index(LEVEL)
        builder.events = [
            (kind, column, [*states, level] if kind in OF_PATTERN else states)
            for kind, column, states in builder.events
        ]
