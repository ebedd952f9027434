"""Simulated data with known changes, for examples, tests and benchmarks.

Each function returns a Dataset that holds the observations and the truth behind them.

>>> scene = simulate_flood()
>>> scene["ndvi"].shape, scene.attrs["change_time"]
((138, 24, 24), '2003-11-17')
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

_PER_YEAR = 23
_FIRST_SLOT = 3  # The MODIS record starts on 18 February 2000.
_PIXEL_METRES = 250.0
_CLIMATE = (
    *("rainfall", "max_temperature", "min_temperature", "evaporation", "radiation"),
    *("vapour_pressure", "humidity_at_max", "humidity_at_min", "evapotranspiration"),
)
# (regressor, lag, effect on NDVI of one standard deviation); all other effects are zero.
_CLIMATE_EFFECTS = ((0, 1, 0.020), (0, 2, 0.012), (1, 1, -0.012))
_CLIMATE_LAGS = 2
_CHANGES = ("step", "ramp", "recovering", "none")


def simulate_flood(
    shape: tuple[int, int] = (24, 24),
    dates: int = 138,
    seed: int = 0,
    *,
    flood: int | None = None,
    regressors: int = 0,
    clouds: float = 0.0,
    missing: float = 0.0,
    dtype: DTypeLike = np.float64,
) -> xr.Dataset:
    """A seasonal NDVI scene in which a river floods, and the plants slowly recover.

    ``simulate_flood((127, 139), 268, regressors=9)`` stands in for the paper's MODIS scene.

    Parameters
    ----------
    shape : tuple of int
        Pixels (y, x).
    dates : int
        How many 16-day dates, from February 2000.
    seed : int
    flood : int, optional
        Index of the first date that shows the flood. By default it is in January 2009 if the
        record runs a year beyond that, and otherwise five eighths of the way through.
    regressors : int
        How many climate series to add, up to 9. Rainfall acts at lags 1 and 2, maximum temperature
        at lag 1, and the others not at all.
    clouds, missing : float
        Shares of the values that are darkened by cloud, and that are missing; both in patches.
    dtype : data-type

    Returns
    -------
    Dataset
        `ndvi` (time, y, x), the flood's first effect `change` (y, x), the share of it that remains
        `profile` (time), and the attributes `change_index` and `change_time`. With regressors, also
        `regressors` (climate_time, regressor), which start two dates early, and their true
        `coefficients` (regressor, lag).
    """
    _check(shape, dates, clouds=clouds, missing=missing)
    if flood is None:
        january_2009 = 9 * _PER_YEAR + 1 - _FIRST_SLOT
        flood = january_2009 if dates > january_2009 + _PER_YEAR else dates * 5 // 8
    if not 0 < flood < dates:
        raise ValueError(f"flood must be a date index from 1 to {dates - 1}, not {flood!r}.")
    if not 0 <= regressors <= len(_CLIMATE):
        raise ValueError(f"regressors must be from 0 to {len(_CLIMATE)}, not {regressors!r}.")
    rng = np.random.default_rng(seed)
    ndvi = _background(rng, shape, dates, noise=0.03)

    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    phase = rng.uniform(0, 2 * np.pi)
    river = 0.5 + 0.2 * np.sin(2.4 * np.pi * y + phase) + 0.05 * np.sin(6 * np.pi * y)
    change = -0.25 * np.clip(1 - ((x - river) / 0.14) ** 2, 0, None)
    profile = _profile("recovering", dates, flood)
    ndvi += profile[:, None, None] * change

    climate = _climate(rng, dates, regressors)
    if regressors:
        response = 1 + 0.3 * _smooth_field(rng, shape)
        ndvi += climate["effect"].to_numpy()[:, None, None] * response
    _spoil(rng, ndvi, clouds, missing)
    scene = _scene(ndvi.astype(dtype), change, profile, flood, seed)
    return scene.assign(climate[["regressors", "coefficients"]]) if regressors else scene


def simulate_scene(
    shape: tuple[int, int] = (32, 32),
    dates: int = 268,
    *,
    change: str = "step",
    size: float = 0.5,
    share: float = 0.2,
    spikes: bool = False,
    missing: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """A seasonal scene with common weather, and a drop in a random patch at a random date.

    Parameters
    ----------
    shape : tuple of int
    dates : int
        As in `simulate_flood`.
    change : str
        "step"; "ramp", which takes two years to reach its size; "recovering", a step that halves
        in three years; or "none". Scenes with the same seed differ only by what is asked for.
    size : float
        The drop, in standard deviations of the pixel noise.
    share : float
        The share of the pixels that change.
    spikes : bool
        Whether patches of cloud darken about one date in twelve.
    missing : float
        The share of the values that are missing, in patches.
    seed : int

    Returns
    -------
    Dataset
        `ndvi`, `change`, `profile` and the attributes as in `simulate_flood` (`change_index` is -1
        for "none"), and `cloudy` (time), which marks the dates with spikes.
    """
    _check(shape, dates, share=share, missing=missing)
    if change not in _CHANGES:
        raise ValueError(f"change must be one of {_CHANGES}, not {change!r}.")
    rng, noise = np.random.default_rng(seed), 0.04
    ndvi = _background(rng, shape, dates, noise)
    index = int(rng.integers(dates // 5, dates * 4 // 5))
    patch = _patch(rng, shape, share)
    effect = np.where(patch & (change != "none"), -size * noise, 0.0)
    profile = _profile(change, dates, index)
    ndvi += profile[:, None, None] * effect
    cloudy = _spoil(rng, ndvi, 0.025 if spikes else 0.0, missing)
    scene = _scene(ndvi, effect, profile, -1 if change == "none" else index, seed)
    return scene.assign(cloudy=("time", cloudy)).assign_attrs(noise=noise)


def simulate_paper(seed: int = 0) -> xr.Dataset:
    """The simulation of section 4 of Strickland et al. (2013): 400 series on 300 dates.

    Dates count from 0, and a break carries the first date that it moves: the level or, for the
    slope break, the slope. Row t of the regressors acts on date t. The paper does not give the
    sizes of the breaks, the loadings or the noise. Here the free loadings are N(0, 0.5²), and the
    noise is drawn from the paper's prior, with mean 0.1.

    Returns
    -------
    Dataset
        `y` (time, series) and `regressors` (time, regressor). The truth is in `loadings`, `noise`,
        `factors`, `level`, `slope`, `cycle`, `coefficients`, `damping`, `frequency` and `scale`,
        and in `break_time`, `break_factor`, `break_kind` and `break_size` along `event`.
    """
    rng, dates, series = np.random.default_rng(seed), 300, 400
    damping, frequency, scale = np.array([0.8, 0.9]), np.full(2, 2 * np.pi / 23), np.full(2, 0.5)
    coefficients = np.tile([0.8, 0.9, 0.001], (2, 1))
    breaks = pd.DataFrame(
        {
            "break_time": [50, 75, 100, 150, 200, 240],
            "break_factor": [1, 1, 1, 1, 0, 1],
            "break_kind": 5 * ["level"] + ["slope"],
            "break_size": [5.0, -6.0, 5.0, -7.0, 6.0, 0.25],
        }
    )
    jumps = {kind: np.zeros((dates, 2)) for kind in ("level", "slope")}
    for time, factor, kind, size in breaks.itertuples(index=False):
        jumps[kind][time, factor] = size
    slope = jumps["slope"].cumsum(axis=0)
    level = (jumps["level"] + slope - jumps["slope"]).cumsum(axis=0)
    cycle = np.column_stack(
        [scale[i] * _cycle(rng, dates, damping[i], frequency[i]) for i in range(2)]
    )
    regressors = rng.normal(size=(dates, 3))
    factors = level + cycle + regressors @ coefficients.T
    loadings = np.tril(rng.normal(0, 0.5, (series, 2)), -1) + np.eye(series, 2)
    noise = np.sqrt(0.1 / rng.chisquare(10, series))
    y = factors @ loadings.T + noise * rng.normal(size=(dates, series))
    paths = {"factors": factors, "level": level, "slope": slope, "cycle": cycle}
    parameters = {"damping": damping, "frequency": frequency, "scale": scale}
    return xr.Dataset(
        {
            "y": (("time", "series"), y, {"source": "simulated"}),
            "regressors": (("time", "regressor"), regressors),
            "loadings": (("series", "factor"), loadings),
            "noise": ("series", noise),
            "coefficients": (("factor", "regressor"), coefficients),
            **{name: (("time", "factor"), path) for name, path in paths.items()},
            **{name: ("factor", value) for name, value in parameters.items()},
            **{name: ("event", column.tolist()) for name, column in breaks.items()},
        },
        coords={"time": np.arange(dates), "factor": [0, 1], "regressor": ["w1", "w2", "w3"]},
        attrs={"source": "simulated", "seed": seed},
    )


def _check(shape: tuple[int, int], dates: int, **shares: float) -> None:
    if np.shape(shape) != (2,) or min(shape) < 2 or dates < 10:
        raise ValueError(f"A scene needs at least 2 x 2 pixels and 10 dates, not {shape}, {dates}.")
    for name, share in shares.items():
        if not 0 <= share <= 1:
            raise ValueError(f"{name} is a share, from 0 to 1, not {share!r}.")


def _modis_dates(start: int, stop: int) -> pd.DatetimeIndex:
    years, slots = divmod(np.arange(start, stop) + _FIRST_SLOT, _PER_YEAR)
    days = (np.datetime64("2000") + years.astype("m8[Y]")) + (16 * slots).astype("m8[D]")
    return pd.DatetimeIndex(days.astype("datetime64[ns]"))


def _cycle(rng: np.random.Generator, dates: int, damping: float, frequency: float) -> np.ndarray:
    """A stationary damped cycle with unit innovations; frequency 0 gives an AR(1)."""
    shocks = rng.normal(size=dates) + 1j * rng.normal(size=dates)
    shocks[0] /= np.sqrt(1 - damping**2)
    return lfilter([1], [1, -damping * np.exp(-1j * frequency)], shocks).real


def _weather(rng: np.random.Generator, dates: int, damping: float) -> np.ndarray:
    """An AR(1) with unit variance."""
    return np.sqrt(1 - damping**2) * _cycle(rng, dates, damping, 0.0)


def _smooth_field(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """A smooth random image with mean 0 and standard deviation 1."""
    field = gaussian_filter(rng.normal(size=shape), np.array(shape) / 10)
    return (field - field.mean()) / field.std()


def _patch(rng: np.random.Generator, shape: tuple[int, int], share: float) -> np.ndarray:
    """The given share of the pixels, nearest to a random point."""
    y, x = np.indices(shape)
    distance = np.hypot(y - rng.uniform(0, shape[0]), x - rng.uniform(0, shape[1]))
    rank = distance.ravel().argsort().argsort().reshape(shape)
    return rank < round(share * distance.size)


def _background(
    rng: np.random.Generator, shape: tuple[int, int], dates: int, noise: float
) -> np.ndarray:
    """Mean, season, common weather and pixel noise."""
    angle = 2 * np.pi * (np.arange(dates) + _FIRST_SLOT) / _PER_YEAR
    season = np.cos(angle - 1.0) + 0.25 * np.cos(2 * angle - 2.0)
    paths = [np.ones(dates), season, np.sin(angle - 1.0), _weather(rng, dates, 0.7)]
    mean_and_spread = ((0.55, 0.05), (0.12, 0.025), (0.0, 0.012), (0.02, 0.005))
    maps = [mean + spread * _smooth_field(rng, shape) for mean, spread in mean_and_spread]
    ndvi = rng.normal(0, noise, (dates, *shape))
    ndvi += np.tensordot(paths, maps, axes=(0, 0))
    return ndvi


def _profile(change: str, dates: int, index: int) -> np.ndarray:
    """The share of the change that is present on each date."""
    since = np.arange(dates) - index
    shapes = {
        "none": 0.0,
        "step": 1.0,
        "ramp": np.minimum((since + 1) / (2 * _PER_YEAR), 1),
        "recovering": 0.5 ** (since.clip(min=0) / (3 * _PER_YEAR)),
    }
    return np.where(since >= 0, np.asarray(shapes[change]), 0.0)


def _spoil(rng: np.random.Generator, ndvi: np.ndarray, clouds: float, missing: float) -> np.ndarray:
    """Darken and blank patches in place. Returns which dates were darkened."""
    cloud_rng, gap_rng = rng.spawn(2)
    shape, cover = ndvi.shape[1:], max(0.3, clouds)
    cloudy = cloud_rng.random(len(ndvi)) < clouds / cover
    for date in np.flatnonzero(cloudy):
        patch = _patch(cloud_rng, shape, cover + min(0.2, 1 - cover) * cloud_rng.uniform(-1, 1))
        ndvi[date, patch] -= cloud_rng.uniform(0.1, 0.35)
    if missing:
        hidden = gaussian_filter(gap_rng.normal(size=ndvi.shape), (0, 2, 2), mode="wrap")
        hidden += hidden.std() * gap_rng.normal(size=(len(ndvi), 1, 1))
        ndvi[hidden <= np.quantile(hidden, missing)] = np.nan
    return cloudy


def _climate(rng: np.random.Generator, dates: int, count: int) -> xr.Dataset:
    """Correlated climate anomalies with unit variance, and their lagged effect on NDVI."""
    length = dates + _CLIMATE_LAGS
    shared, *own = (_weather(rng, length, 0.3) for _ in range(len(_CLIMATE) + 1))
    values = (0.5 * shared + np.sqrt(0.75) * np.array(own)).T
    coefficients, effect = np.zeros((len(_CLIMATE), _CLIMATE_LAGS + 1)), np.zeros(dates)
    for regressor, lag, size in _CLIMATE_EFFECTS:
        if regressor < count:
            coefficients[regressor, lag] = size
            effect += size * values[_CLIMATE_LAGS - lag : length - lag, regressor]
    return xr.Dataset(
        {
            "regressors": (("climate_time", "regressor"), values[:, :count]),
            "coefficients": (("regressor", "lag"), coefficients[:count]),
            "effect": ("time", effect),
        },
        coords={
            "climate_time": _modis_dates(-_CLIMATE_LAGS, dates),
            "regressor": list(_CLIMATE[:count]),
            "lag": np.arange(_CLIMATE_LAGS + 1),
        },
    )


def _scene(
    ndvi: np.ndarray, change: np.ndarray, profile: np.ndarray, index: int, seed: int
) -> xr.Dataset:
    times = _modis_dates(0, len(ndvi))
    rows, columns = change.shape
    return xr.Dataset(
        {
            "ndvi": (("time", "y", "x"), ndvi, {"long_name": "NDVI", "source": "simulated"}),
            "change": (("y", "x"), change),
            "profile": ("time", profile),
        },
        coords={
            "time": times,
            "y": ("y", _PIXEL_METRES * np.arange(rows)[::-1], {"units": "m"}),
            "x": ("x", _PIXEL_METRES * np.arange(columns), {"units": "m"}),
        },
        attrs={
            "source": "simulated",
            "seed": seed,
            "change_index": index,
            "change_time": f"{times[index]:%Y-%m-%d}" if index >= 0 else "",
        },
    )
