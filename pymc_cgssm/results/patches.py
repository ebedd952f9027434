"""Groups of touching pixels that changed together, with their areas and outlines."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.data.geography import Geography, gis_module
from pymc_cgssm.data.labels import Label
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events.rows import KINDS, Rows, is_near
from pymc_cgssm.results.break_map import date_numbers
from pymc_cgssm.results.breaks import check_least, series_columns
from pymc_cgssm.results.wanted import Wanted
from pymc_cgssm.saved.columns import look_up
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData
from pymc_cgssm.search.changes import NEAR


def patches(
    idata: InferenceData,
    *,
    min_area: float = 0.0,
    threshold: float = 0.5,
    start: Label | None = None,
    end: Label | None = None,
    direction: str | None = None,
    min_size: float = 0.0,
    min_relative: float = 0.0,
    kinds: str | Sequence[str] | None = None,
    band: Hashable = None,
    outlines: bool = False,
    name: str | None = None,
) -> pd.DataFrame:
    """One row for each group of touching pixels that changed in one direction at about one date.

    Pixels touch at sides and corners. A pixel that changed twice lies in two patches. A mapped
    area has the map's errors in it, and is no substitute for a sample-based estimate of area.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A fit of an image stack.
    min_area : float, default 0
        Leave out smaller patches: the minimum mapping unit, in the units of `area`.
    threshold, start, end, direction, min_size, min_relative, kinds
        Which of the pixels' changes count, as in `break_map`.
    band : label, optional
        The band in which to measure the changes. A fit with bands needs it.
    outlines : bool, default False
        Return a GeoDataFrame, whose `to_file` writes the patches for a GIS. It needs geopandas.
    name : str, optional
        Which `DynamicFactor`, if the model has several.

    Returns
    -------
    DataFrame
        In order of time.

        time, year
            The median of the pixels' dates, and its calendar year if the data are dated.
        earliest, latest
            The first and the last of those dates.
        kind
            The commonest kind of change.
        probability
            The highest among the pixels.
        size, magnitude
            The means over the pixels. `size` is over those of the patch's kind.
        pixels, area
            The area is in m² where there is a CRS, or coordinates of latitude and longitude.
            Otherwise it is in the coordinates' units, squared. `attrs["area_unit"]` is then None.
        y, x
            The centroid, under the names of the map's dimensions.
    """
    check_least(min_area=min_area)
    fit = Fitted(idata, name)
    grid, one = fit.series.grid, OneBand.of(fit.series.grid, band)
    if not grid.map:
        raise ValueError(
            f"patches need a map, and the dimensions {list(grid.dims)} are none. If two of them "
            "are rows and columns, name them y and x before fitting"
        )
    if one is None and grid.axes.bands > 1:
        raise ValueError(f"this fit has bands; choose one of {grid.band_labels} with `band`")
    wanted = Wanted.of(fit, threshold, kinds, start, end, direction, min_size, min_relative)
    rows = wanted.among(wanted.changes.everywhere(fit))
    rows = rows if one is None else rows[one.holds(rows["series"])]
    rows = rows[np.argsort(grid.axes.split(rows["series"])[0], kind="stable")]
    pixel, shape = grid.axes.split(rows["series"])[0], grid.axes.pixel_shape
    patch = _connect(rows, pixel, shape, fit.observed_place)

    geography, (row, column) = Geography.of(grid), np.unravel_index(pixel, shape)[-2:]
    cells = pd.DataFrame(rows).assign(patch=patch, row=row, column=column)
    cells = cells.drop_duplicates(["patch", "series"])
    cells["area"] = geography.areas(cells["row"].to_numpy(), cells["column"].to_numpy())
    cells = cells[cells.groupby("patch")["area"].transform("sum") >= min_area * (1 - 1e-9)]
    order = cells.groupby("patch")["date"].quantile(0.5, interpolation="lower")
    cells["patch"] = cells["patch"].map(order.rank(method="first")).astype(int) - 1
    table = _describe(cells, fit, grid)
    if outlines:
        table = _with_outlines(table, cells, geography)
    table.attrs["area_unit"] = None if geography.crs is None else "m2"
    return table


def _connect(rows: Rows, pixel: Ints, shape: tuple[int, ...], place: Ints) -> Ints:
    """The patch of each change, given its increasing pixel in a stack of maps.

    A change with a vague date takes that of its best-dated neighbour, so it cannot join two
    patches of different dates.
    """
    (height, width), pairs = shape[-2:], []
    for down, right in np.ndindex(3, 3):
        row, column = pixel // width % height + down - 1, pixel % width + right - 1
        is_inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        pairs.append(
            look_up(pixel, np.where(is_inside, pixel + (down - 1) * width + right - 1, -1))
        )
    j, i = np.hstack(pairs)
    is_alike = (rows["magnitude"][i] * rows["magnitude"][j] >= 0) & is_near(rows[i], rows[j], place)
    i, j = i[is_alike], j[is_alike]
    order = np.lexsort([i != j, place[rows["latest"][j]] - place[rows["earliest"][j]], i])
    date = place[rows["date"][j[order[np.unique(i[order], return_index=True)[1]]]]]
    is_linked = np.abs(date[i] - date[j]) <= NEAR
    links = np.ones(is_linked.sum()), (i[is_linked], j[is_linked])
    return sparse.csgraph.connected_components(sparse.coo_array(links, (len(rows),) * 2), False)[1]


def _describe(cells: pd.DataFrame, fit: Fitted, grid: Layout) -> pd.DataFrame:
    """A row for each patch, from a row for each of its pixels."""
    groups, labels = cells.groupby("patch"), fit.calendar.labels
    date = groups["date"].quantile(0.5, interpolation="lower").to_numpy(int)
    columns = {"time": labels[date]}
    if fit.calendar.spacing.per_year:
        numbers = date_numbers(fit.calendar)[0]
        columns["year"] = np.floor(numbers.get("year", numbers["date"])[date]).astype(int)
    counts = np.zeros((len(date), len(KINDS)))
    np.add.at(counts, (cells["patch"], cells["kind"]), 1)
    kind = counts.argmax(axis=1)
    columns |= {
        "earliest": labels[groups["date"].min()],
        "latest": labels[groups["date"].max()],
        "kind": np.array(KINDS, object)[kind],
        "probability": groups["probability"].max(),
        "size": cells[cells["kind"] == kind[cells["patch"]]].groupby("patch")["size"].mean(),
        "magnitude": groups["magnitude"].mean(),
        "pixels": groups.size(),
        "area": groups["area"].sum(),
    }
    places = pd.DataFrame(series_columns(grid, cells["series"].to_numpy(), *columns))
    for dim, (key, values) in zip(grid.dims, places.iloc[:, 1:].items(), strict=True):
        if dim != grid.band:
            is_centred = dim in grid.map and values.dtype.kind in "iuf"
            columns[key] = values.groupby(cells["patch"].values).agg(
                "mean" if is_centred else "first"
            )
    return pd.DataFrame(columns).reset_index(drop=True)


def _with_outlines(table: pd.DataFrame, cells: pd.DataFrame, geography: Geography) -> pd.DataFrame:
    geopandas, shapely = (gis_module(x, "`outlines=True`") for x in ("geopandas", "shapely"))
    (y, x, crs), row, column = geography, cells["row"], cells["column"]
    boxes = shapely.box(x[column], y[row], x[column + 1], y[row + 1])
    places = sorted(cells.groupby("patch").indices.items())
    shapes = [shapely.union_all(boxes[some]).simplify(0) for _, some in places]
    return geopandas.GeoDataFrame(table, geometry=shapes, crs=crs)
