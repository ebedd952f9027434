"""The one reader of per-series estimates, whether a model held them or the group `scene` does."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._format import FIELDS, PER_SERIES, SCENE
from pymc_cgssm.data.fields import with_coords_of
from pymc_cgssm.data.layout import Fill, Layout, Selection
from pymc_cgssm.results.equation import Equation, Summary
from pymc_cgssm.results.saved import Saved, at, broadcast_draws

CHUNK_VALUES = 2**22
"""The most values in a chunk of a lazy result."""
PARTS = ("loadings", "offset", "noise")
INDEX = "index"
"""The field that no fit stores: each series' flat index in the input, as an integer."""
Summarise = Callable[[Equation], Summary]


def read_estimates(fit: Saved) -> "Estimates":
    """The reader that suits a fit."""
    return SceneEstimates(fit) if SCENE in fit.record else Estimates(fit)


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


class SceneEstimates(Estimates):
    """Those in the group `scene`. `map` is lazy if Dask is installed; `choose` reads its choice."""

    is_fixed = True

    def __init__(self, fit: Saved) -> None:
        super().__init__(fit)
        self.sums, k = fit.record[SCENE], len(fit.factor_labels)
        self.is_estimated = np.ones(k, dtype=bool)
        self.loading_products = np.array([self.sums["loading_products"]])
        self.is_observed = ~np.isin(np.arange(len(fit.calendar)), self.sums["empty_dates"])

    def read(self, fields: Sequence[str] = (), exact_noise: bool = False) -> Equation:
        return _equation({key: self.field(key) for key in (*PARTS, *fields)}, self.sums["mixing"])

    def choose(self, series: Selection, fields: Sequence[str] = ()) -> tuple[Equation, np.ndarray]:
        flat = self.grid.find(series)
        places = list(zip(*np.unravel_index(flat, self.grid.shape), strict=True))
        found = {
            key: np.stack([self.scene[key].variable[..., *place].values for place in places], -1)
            for key in (*PARTS, *fields)
            if key != INDEX
        } | {INDEX: flat}
        for index in np.flatnonzero(~(found["noise"] > 0)):
            raise self.grid.not_fitted(flat[index], found["noise"][index] == 0)
        return _equation(found, self.sums["mixing"]), flat

    @cached_property
    def grid(self) -> Layout:
        return with_coords_of(Layout.from_record(self.fit.record["layout"], {}), self.scene)

    @cached_property
    def layout(self) -> Layout:
        return _classified(self.grid, self.scene["noise"].values, self.scene["offset"].values)

    @cached_property
    def loadings(self) -> np.ndarray:
        return (self.field("loadings").T @ self.sums["mixing"])[None]

    def mean_cube(self, change: np.ndarray) -> float:
        return float(np.array(self.sums["loading_cubes"]) @ change @ change @ change)

    def _map_all(
        self,
        summarise: Summarise,
        constant: Mapping[str, Fill],
        time: pd.Index | None,
        fields: Sequence[str],
    ) -> Summary:
        names = [key for key in (*PARTS, *fields) if key != INDEX]
        dates = {} if time is None else {"cgssm_time": len(time)}
        inputs, box = [self.scene[key].variable for key in names], np.empty((), object)
        axes = [xr.Variable([dim], np.arange(size)) for dim, size in inputs[1].sizes.items()]
        box[()] = partial(
            _summarise_chunk, summarise, constant, tuple(dates.values()), self.sums["mixing"]
        )
        if find_spec("dask"):
            import dask.array

            chunks = _even_chunks(inputs[1], CHUNK_VALUES // max([16, *dates.values()]))
            inputs, axes = (
                [x.chunk({dim: chunks.get(dim, -1) for dim in x.dims}) for x in group]
                for group in (inputs, axes)
            )
            # As one key, whatever `summarise` holds is sent to each worker once.
            box = dask.array.from_array(box, chunks=(), name=False)
        outputs = xr.apply_ufunc(
            partial(_unbox, names, inputs[1].shape),
            xr.Variable((), box),
            *inputs,
            *axes,
            input_core_dims=[(), *(FIELDS[key] for key in names), *[()] * len(axes)],
            output_core_dims=[list(dates)] * len(constant),
            dask="parallelized",
            output_dtypes=[inputs[0].dtype] * len(constant),
            dask_gufunc_kwargs={"output_sizes": dates},
            keep_attrs=False,
        )
        pairs = zip(constant, outputs if len(constant) > 1 else [outputs], strict=True)
        return {key: x.transpose(*dates, *inputs[1].dims).data for key, x in pairs}


def _flat(values: np.ndarray, name: str) -> np.ndarray:
    return values.reshape(*values.shape[: len(FIELDS[name])], -1)


def _classified(grid: Layout, noise: np.ndarray, offset: np.ndarray) -> Layout:
    """The layout that says which series were kept. Constant ones have a noise of 0."""
    kept, constant = np.flatnonzero(noise > 0), np.flatnonzero(noise == 0)
    return replace(grid, kept=kept, constant=constant, constant_values=offset.ravel()[constant])


def _equation(fields: Mapping[str, np.ndarray], mixing: list[list[float]]) -> Equation:
    """That of stored fields (..., b)."""
    loadings, offset, noise = (fields[key].astype(float) for key in PARTS)
    others = {
        key: x if key == INDEX else x.astype(float) for key, x in fields.items() if key not in PARTS
    }
    return Equation((loadings.T @ mixing)[None], offset[None], noise[None], others)


def _even_chunks(field: xr.Variable, most: int) -> dict[Hashable, int]:
    """Even chunks, as Zarr needs: those of a field, halved to at most `most` series."""
    chunks = {dim: max(sizes) for dim, sizes in field.chunksizes.items()}
    chunks = dict(field.sizes) | field.encoding.get("preferred_chunks", {}) | chunks
    while math.prod(chunks.values()) > max(most, 1):
        longest = max(chunks, key=chunks.__getitem__)
        chunks[longest] = -(-chunks[longest] // 2)
    return chunks


def _unbox(
    names: Sequence[str], shape: tuple[int, ...], box: np.ndarray, *arrays: np.ndarray
) -> tuple[np.ndarray, ...] | np.ndarray:
    """Call the boxed function on a chunk's fields. Its positions along each axis follow them."""
    fields = dict(zip(names, arrays, strict=False))
    places = np.ix_(*map(np.ravel, arrays[len(names) :]))
    fields[INDEX] = np.asarray(np.ravel_multi_index(places, shape))
    return np.asarray(box).item()(fields)


def _summarise_chunk(
    summarise: Summarise,
    constant: Mapping[str, Fill],
    dates: tuple[int, ...],
    mixing: list[list[float]],
    chunk: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, ...] | np.ndarray:
    """The summaries (*pixels, *dates) of a chunk's fields, which are (*pixels, ...)."""
    offset, noise = chunk["offset"], chunk["noise"]
    layout = _classified(Layout((), (noise.size,), {}, None, {}), noise, offset)
    flat = (x.reshape(noise.size, *x.shape[noise.ndim :])[layout.kept] for x in chunk.values())
    fields = {key: np.moveaxis(x, 0, -1) for key, x in zip(chunk, flat, strict=True)}
    summary, outputs = _equation(fields, mixing).summary(summarise), []
    for key, fill in constant.items():
        values = summary.pop(key, np.empty((*dates, 0))).astype(noise.dtype)
        outputs.append(layout.spread(values, fill).T.reshape(*noise.shape, *dates))
    return tuple(outputs) if len(outputs) > 1 else outputs[0]
