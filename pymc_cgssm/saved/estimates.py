"""The reader of per-series estimates that a model holds. `scene.py` extends it to the others."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._format import FIELDS, PER_SERIES, SCENE
from pymc_cgssm.data.layout import Fill, Layout, Selection
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.record import Saved, at, broadcast_draws

PARTS = ("loadings", "offset", "noise")
INDEX = "index"
"""The field that no fit stores: each series' flat index in the input, as an integer."""
SPREAD = "search_sd"
"""The field with each series' sd. It is worked out for a fit that does not hold it."""
Summarise = Callable[[Equation], Summary]


class Estimates:
    """Those of a model that holds each series' offset, loadings and noise."""

    def __init__(self, fit: Saved) -> None:
        self.fit = fit

    def map(
        self,
        summarise: Summarise,
        constant: Mapping[str, Fill],
        *,
        time: pd.Index | None = None,
        series: Selection = None,
        fields: Sequence[str] = (),
    ) -> xr.Dataset:
        """A pure function's summaries of all series in the input's shape, or of those chosen.

        `constant` names the summaries, and what constant series get in each. They run along
        `time`, if that is given. The equation is at `draws`, and has the `fields` named.
        """
        leading = {} if time is None else {"time": time}
        if series is None:
            return self.grid.label(self._map_all(summarise, constant, time, fields), leading)
        equation, flat = self.choose(series, fields)
        layout = replace(self.grid, kept=flat)
        own_series = ["series"] * (len(layout.dims) > 1)
        layout = layout.beside(*constant, *leading, *own_series)
        coords = {
            dim: ("series", layout.coords[dim].values[index] if dim in layout.coords else index)
            for dim, index in zip(layout.dims, np.unravel_index(flat, layout.shape), strict=True)
        }
        dims, attrs = (*leading, "series"), {"units": layout.units} if layout.units else {}
        variables = {key: (dims, x, attrs) for key, x in equation.summary(summarise).items()}
        return xr.Dataset(variables, coords | leading | {"series": layout.labels})

    def read(self, fields: Sequence[str] = (), exact_noise: bool = False) -> Equation:
        """The equation of all p series that were fitted, at `draws` or at `exact_draws`."""
        fit, p = self.fit, len(self.layout.kept)
        kept, names, parts = fit.group(PER_SERIES), self._summarised, []
        draws = self.exact_draws if exact_noise else self.draws
        for key, shape in zip(PARTS, [(p, len(fit.factor_labels)), (p,), (p,)], strict=True):
            part = fit.value(fit.record[key])
            if key not in names:
                part = at(part, draws) if len(draws) < len(part) else part
            elif set(names) == {"noise"} and not exact_noise:
                part = np.hypot(part, kept[f"{names[key]}_sd"].values)
            else:
                labels = fit.posterior["draw"][draws[: len(draws) // fit.chains]]
                some = kept[names[key]].sel(chain=fit.posterior["chain"], draw=labels)
                part = some.transpose("chain", "draw", ...).values
                part = part.reshape(len(draws), *part.shape[2:])
            parts.append(broadcast_draws(part, shape))
        return Equation._make([*parts, {key: self.field(key) for key in fields}])

    def choose(self, series: Selection, fields: Sequence[str] = ()) -> tuple[Equation, np.ndarray]:
        """The equation of a user's choice, and its flat indices in the input."""
        chosen = self.layout.select(series)
        return self.read(fields).of_series(chosen), self.layout.kept[chosen]

    def field(self, name: str) -> np.ndarray:
        """A field (..., p). `coverage` is each series' mean weight over the observed dates."""
        fit, observed, p = self.fit, self.fit.group("observed_data"), len(self.layout.kept)
        if name == INDEX:
            return self.layout.kept
        if name == SPREAD and name not in fit.group(SCENE) and SCENE not in fit.record:
            if fit.name not in observed:
                return np.full(p, np.nan)
            data = observed[fit.name]
            return data.std(data.dims[:1]).values.astype(float).clip(min=1e-30)
        if name != "coverage" or name in fit.group(SCENE).data_vars:
            return _flat(self.scene[name].values, name)[..., self.layout.kept].astype(float)
        if fit.name not in observed:
            return np.ones(p)
        total = np.isfinite(observed[fit.name].values)
        if fit.record["weights"]:
            total = total * fit.shaped(fit.record["weights"], len(fit.calendar), p).mean(axis=0)
        return total.sum(axis=0).clip(min=1e-12) / self.is_observed.sum()

    @cached_property
    def exact_draws(self) -> np.ndarray:
        """The draws at which the whole equation is known: those kept of what `fit` summarised."""
        fit, draws = self.fit, np.arange(self.fit.chains * self.fit.draws)
        if not self._summarised:
            return draws
        is_kept = np.isin(fit.posterior["draw"].values, fit.group(PER_SERIES)["draw"].values)
        if not is_kept.any():
            raise ValueError(
                f"this fit has only some draws of its long variables, in the group {PER_SERIES}, "
                "and none of them is left. Select draws with `sel`, not `isel`"
            )
        return draws[np.tile(is_kept, fit.chains)]

    @cached_property
    def draws(self) -> np.ndarray:
        """The draws to use. If only the noise was summarised, its root mean square serves all."""
        is_noise_alone = set(self._summarised) == {"noise"}
        return np.arange(self.fit.chains * self.fit.draws) if is_noise_alone else self.exact_draws

    @cached_property
    def is_fixed(self) -> bool:
        """Whether the series' means are one fixed linear function of the factors."""
        equation = self.read()
        return len(equation.loadings) == len(equation.offset) == 1

    @cached_property
    def is_estimated(self) -> np.ndarray:
        """(k,): the factors whose loadings are fixed at estimates from the data."""
        loadings = self.read().loadings
        draws, p, k = loadings.shape
        return (np.count_nonzero(loadings[0], axis=0) > 1) & (draws == 1 and p > k)

    @cached_property
    def scene(self) -> xr.Dataset:
        """The fields in the input's shape, not yet read."""
        return self._stored

    @cached_property
    def _stored(self) -> xr.Dataset:
        if not (found := self.fit.group(SCENE)):
            raise ValueError(
                f"this fit lacks the group {SCENE!r}, which has the estimates of each series. "
                "cg.fit keeps it; build_model and pm.sample do not"
            )
        return found

    @cached_property
    def grid(self) -> Layout:
        """The layout, at no cost per series. It may not say which of them were kept."""
        constants, record = self.fit.group("constant_data"), self.fit.record
        arrays = {key: constants[name].values for key, name in record["layout_arrays"].items()}
        return Layout.from_record(record["layout"], arrays)

    @cached_property
    def layout(self) -> Layout:
        return self.grid

    @cached_property
    def loadings(self) -> np.ndarray:
        """(S or 1, p, k)."""
        return self.fit.value(self.fit.record["loadings"])

    @cached_property
    def loading_products(self) -> np.ndarray:
        """The mean over the series of the loadings' products, (S or 1, k, k)."""
        return self.loadings.transpose(0, 2, 1) @ self.loadings / self.loadings.shape[1]

    def mean_cube(self, change: np.ndarray) -> float:
        """The mean over the series of the cube of their change, for one (k,) in the factors."""
        return float(((self.loadings.mean(axis=0) @ change) ** 3).mean())

    def spread_under(self, change: np.ndarray) -> float:
        """The typical sd of the series that a change (k, parts) in the factors moves."""
        squares = ((self.loadings.mean(axis=0) @ change) ** 2).sum(axis=1)
        weights = squares if squares.any() else self.field(SPREAD) ** 2
        return float(np.average(self.field(SPREAD) ** -2, weights=weights) ** -0.5)

    @cached_property
    def is_observed(self) -> np.ndarray:
        """(n,): whether each date has any value."""
        observed = self.fit.group("observed_data")
        if self.fit.name not in observed:
            return np.ones(len(self.fit.calendar), dtype=bool)
        return ~np.isnan(np.fmax.reduce(observed[self.fit.name].values, axis=1))

    @cached_property
    def _summarised(self) -> dict[str, str]:
        """The parts of the equation of which `fit` kept a few draws, and their variables."""
        fit, kept = self.fit, self.fit.group(PER_SERIES)
        names = {key: fit.record[key].get("variable") for key in PARTS}
        return {key: x for key, x in names.items() if x in kept and x not in fit.posterior}

    def _map_all(
        self,
        summarise: Summarise,
        constant: Mapping[str, Fill],
        time: pd.Index | None,
        fields: Sequence[str],
    ) -> Summary:
        summary = self.read(fields).summary(summarise)
        return {key: self.layout.spread(summary.pop(key), fill) for key, fill in constant.items()}


def _flat(values: np.ndarray, name: str) -> np.ndarray:
    rank = len(FIELDS[name])
    return values.reshape(*values.shape[:rank], math.prod(values.shape[rank:]))
