"""One model for each tile of a scene, each with factors of its own."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from pymc_cgssm.data.bands import Bands
from pymc_cgssm.data.lazy import Store, require
from pymc_cgssm.data.panel import Data, TimeDim


@dataclass(frozen=True, eq=False)
class TiledFit:
    """What `fit_tiles` found.

    Attributes
    ----------
    events : DataFrame
        The columns of `find_breaks`, one row for each event of each tile. Before them comes
        `tile`; after them `pixels`, the number clearly changed, and the place of the clearest.
    maps : Dataset
        `size`, `sd` and `probability` as in `change_map`, for the event of its tile that stands
        out most in each pixel; 0 where none moved it. `kind` is that event's: 1 for level,
        2 for slope, 3 for seasonal, 7 for coefficient. Where the change is at least 3 sd, `event`
        is its row of `events` (else -1) and `date` its time. Lazy if there is a `store`.
    tiles : DataFrame
        Each tile's positions, its `status` ("fitted", "empty" or "failed") with the `reason`, the
        `warnings` of its fit, and whether it was `resumed` from the store.
    """

    events: pd.DataFrame
    maps: xr.Dataset
    tiles: pd.DataFrame


def fit_tiles(
    data: Data,
    tile: int | Mapping[str, int] = 64,
    *,
    bands: Bands = None,
    store: "Store | None" = None,
    threshold: float = 0.5,
    random_seed: int = 0,
    progressbar: bool = True,
    weights: Data | None = None,
    time_dim: TimeDim = None,
    **arguments: object,
) -> TiledFit:
    """Fit each tile of a scene on its own, and put their events and maps together.

    Tiles run in parallel on the workers of an open `dask.distributed` client, and else one after
    the other in this process. An empty or failing tile is recorded, and stops nothing.

    Parameters
    ----------
    data, bands, weights, time_dim
        As in `fit`, lazy or in memory. A tile holds all bands of its pixels.
    tile : int or mapping
        The number of pixels along each side, or a mapping from dimension to that number.
    store : path or URL, optional
        A folder, which all workers can reach, for the finished tiles. A rerun fits only those that
        it lacks for the same values, settings and code.
    threshold : float
        The least probability of an event.
    random_seed : int
        A tile's own seed follows from this and its position.
    progressbar : bool
        Whether to show the count of tiles.
    **arguments
        Those of `fit`, such as `factors`, `priors` or `draws`, for every tile.

    Returns
    -------
    TiledFit
    """
    require("dask", "fit_tiles")
    from pymc_cgssm.data.lazy.source import open_source
    from pymc_cgssm.tiles import mosaic, tiling
    from pymc_cgssm.tiles.tile import Job

    source = open_source(data, time_dim, weights, bands)
    shape = tiling.tile_shape(tile, source.layout)
    job = Job.of(source, arguments, threshold, random_seed, store)
    outcomes = tiling.fit_all(source, job, shape, progressbar)
    return TiledFit(*mosaic.assemble(job, outcomes, shape))
