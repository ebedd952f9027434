"""Per-series estimates that lie in the group `scene`, which may be too large to read at once."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._format import FIELDS, SCENE
from pymc_cgssm.data.fields import with_coords_of
from pymc_cgssm.data.layout import Fill, Layout, Selection
from pymc_cgssm.kernels.factor.system import SEEN
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX, PARTS, SPREAD, Estimates, Summarise
from pymc_cgssm.saved.record import Saved

CHUNK_VALUES = 2**22
"""The most values in a chunk of a lazy result."""


def read_estimates(fit: Saved) -> Estimates:
    """The reader that suits a fit."""
    return SceneEstimates(fit) if SCENE in fit.record else Estimates(fit)


class SceneEstimates(Estimates):
    """Those in the group `scene`. `map` is lazy for a lazy scene; `choose` reads its choice."""

    is_fixed = True

    def __init__(self, fit: Saved) -> None:
        super().__init__(fit)
        self.sums, k = fit.record[SCENE], len(fit.factor_labels)
        self._parts = PARTS if fit.has_draws else ("offset", "noise")
        self.is_lazy = fit.name not in fit.group("observed_data")
        self.is_estimated = np.ones(k, dtype=bool)
        self.loading_products = np.array([self.sums["loading_products"]])
        self.is_observed = ~np.isin(np.arange(len(fit.calendar)), self.sums["empty_dates"])

    @cached_property
    def scene(self) -> xr.Dataset:
        """With the fields that follow from the stored ones."""
        stored = self._stored
        if self.fit.has_draws:
            return stored if SPREAD in stored else stored.assign({SPREAD: self._spread(stored)})
        # Without factors, each series' mean and sd are all of its equation.
        return stored.assign(offset=stored["search_mean"], noise=stored[SPREAD])

    def _spread(self, stored: xr.Dataset) -> xr.DataArray:
        """Each series' sd under the last draw of the factors. No field is read yet."""
        state = self.fit.value({"variable": f"{self.fit.name}_state"})[-1]
        factors = state @ np.array(self.fit.record["states"])[:, SEEN]
        moves = np.array(self.sums["mixing"]) @ (factors - factors.mean(axis=0)).T
        lazy = stored.chunk() if find_spec("dask") else stored
        roots = xr.DataArray(np.linalg.qr(moves.T, "r"), dims=("axis", "eof"))
        shared = (xr.dot(roots, lazy["loadings"], dim="eof") ** 2).sum("axis") / (len(factors) - 1)
        return (lazy["noise"] ** 2 + shared) ** 0.5

    def read(self, fields: Sequence[str] = (), exact_noise: bool = False) -> Equation:
        return _equation(
            {key: self.field(key) for key in (*self._parts, *fields)}, self.sums["mixing"]
        )

    def choose(self, series: Selection, fields: Sequence[str] = ()) -> tuple[Equation, np.ndarray]:
        flat = self.grid.find(series)
        places = list(zip(*np.unravel_index(flat, self.grid.shape), strict=True))
        found = {
            key: np.stack([self.scene[key].variable[..., *place].values for place in places], -1)
            for key in (*self._parts, *fields)
            if key != INDEX
        } | {INDEX: flat}
        for index in np.flatnonzero(~(found["noise"] > 0)):
            raise self.grid.not_fitted(flat[index], found["noise"][index] == 0)
        return _equation(found, self.sums["mixing"]), flat

    @cached_property
    def grid(self) -> Layout:
        layout, stored = Layout.from_record(self.fit.record["layout"], {}), self.fit.group(SCENE)
        return with_coords_of(layout, stored) if stored else layout

    @cached_property
    def layout(self) -> Layout:
        return _classified(self.grid, self.scene["noise"].values, self.scene["offset"].values)

    @cached_property
    def loadings(self) -> np.ndarray:
        return (self.field("loadings").T @ self.sums["mixing"])[None]

    def mean_cube(self, change: np.ndarray) -> float:
        return float(np.array(self.sums["loading_cubes"]) @ change @ change @ change)

    def spread_under(self, change: np.ndarray) -> float:
        """That of all series, so that no field is read."""
        return self.sums.get("spread") or super().spread_under(change)

    def _map_all(
        self,
        summarise: Summarise,
        constant: Mapping[str, Fill],
        time: pd.Index | None,
        fields: Sequence[str],
    ) -> Summary:
        names = [key for key in (*self._parts, *fields) if key != INDEX]
        dates = {} if time is None else {"cgssm_time": len(time)}
        inputs, box = [self.scene[key].variable for key in names], np.empty((), object)
        noise = self.scene["noise"].variable
        axes = [xr.Variable([dim], np.arange(size)) for dim, size in noise.sizes.items()]
        box[()] = partial(
            _summarise_chunk, summarise, constant, tuple(dates.values()), self.sums["mixing"]
        )
        if self.is_lazy and find_spec("dask"):
            import dask.array

            chunks = _even_chunks(noise, CHUNK_VALUES // max([16, *dates.values()]))
            inputs, axes = (
                [x.chunk({dim: chunks.get(dim, -1) for dim in x.dims}) for x in group]
                for group in (inputs, axes)
            )
            # As one key, whatever `summarise` holds is sent to each worker once.
            box = dask.array.from_array(box, chunks=(), name=False)
        outputs = xr.apply_ufunc(
            partial(_unbox, names, noise.shape),
            xr.Variable((), box),
            *inputs,
            *axes,
            input_core_dims=[(), *(FIELDS[key] for key in names), *[()] * len(axes)],
            output_core_dims=[list(dates)] * len(constant),
            dask="parallelized",
            output_dtypes=[noise.dtype] * len(constant),
            dask_gufunc_kwargs={"output_sizes": dates},
            keep_attrs=False,
        )
        pairs = zip(constant, outputs if len(constant) > 1 else [outputs], strict=True)
        return {key: x.transpose(*dates, *noise.dims).data for key, x in pairs}


def _classified(grid: Layout, noise: np.ndarray, offset: np.ndarray) -> Layout:
    """The layout that says which series were kept. Constant ones have a noise of 0."""
    kept, constant = np.flatnonzero(noise > 0), np.flatnonzero(noise == 0)
    return replace(grid, kept=kept, constant=constant, constant_values=offset.ravel()[constant])


def _equation(fields: Mapping[str, np.ndarray], mixing: list[list[float]]) -> Equation:
    """That of stored fields (..., b)."""
    offset, noise = (fields[key].astype(float) for key in ("offset", "noise"))
    others = {
        key: x if key == INDEX else x.astype(float) for key, x in fields.items() if key not in PARTS
    }
    loadings = fields["loadings"].T.astype(float) @ mixing if mixing else np.empty((len(noise), 0))
    return Equation(loadings[None], offset[None], noise[None], others)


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
