"""Changes laid over real data, and the scores of a table of breaks per series."""

import numpy as np
import pandas as pd
import xarray as xr

DEPTHS, RADII, PATCHES = (0.06, 0.12, 0.25), (0.5, 1.0, 1.5, 2.5, 4.0), 30
REGROWTH = np.timedelta64(5 * 365, "D")
"""The half-life of a clearing."""


def with_clearings(cube: xr.DataArray, seed: int) -> tuple[xr.DataArray, pd.DataFrame]:
    """An NDVI cube (time, y, x) with round patches lowered; and each pixel's date and depth."""
    rng, (n, height, width) = np.random.default_rng(seed), cube.shape
    values, times = cube.values.astype(float).reshape(n, -1), cube["time"].values
    row, column = np.divmod(np.arange(height * width), width)
    is_free, truth = np.ones(height * width, bool), []
    for patch in range(PATCHES):
        start, y, x = rng.integers(n // 8, n - n // 8), rng.integers(height), rng.integers(width)
        seen, depth = np.isfinite(values), DEPTHS[patch % len(DEPTHS)]
        is_inside = np.hypot(row - y, column - x) <= RADII[patch % len(RADII)]
        pixels = np.flatnonzero(is_inside & is_free & seen[:start].any(0) & seen[start:].any(0))
        left = 0.5 ** ((times[start:] - times[start]) / REGROWTH)
        values[start:, pixels] -= np.outer(left, depth * rng.uniform(0.8, 1.2, len(pixels)))
        is_free[pixels] = False
        truth += [(j, start + seen[start:, j].argmax(), depth) for j in pixels]
    table = pd.DataFrame(truth, columns=["series", "date", "depth"]).set_index("series")
    return cube.copy(data=values.reshape(cube.shape)), table


def clearing_scores(found: pd.DataFrame, times: pd.Index, truth: pd.DataFrame) -> dict[str, float]:
    """F1 over pixels, within three dates. The real cube has its own changes below 0.03."""
    found = found[found["size"].abs() >= 0.03]
    error = times.get_indexer(found["time"]) - truth["date"].reindex(found["series"])
    is_hit = pd.Series(truth.index.isin(error.index[error.abs() <= 3]), truth.index)
    hits, by_depth = is_hit.sum(), is_hit.groupby(truth["depth"]).mean()
    scores = {"F1": 2 * hits / (len(truth) + len(found)), "precision": hits / max(len(found), 1)}
    scores["other drops"] = (found["size"] < 0).sum() - hits
    return scores | {"recall": is_hit.mean()} | {f"at {key}": x for key, x in by_depth.items()}


def point_scores(
    found: pd.DataFrame, points: pd.DataFrame, window: tuple[str, str]
) -> dict[str, int]:
    """Each series' largest drop in the window, against reference points, within 90 days."""
    drops = found[(found["size"] < 0) & found["time"].between(*window)]
    largest = drops.sort_values("size").drop_duplicates("series")
    both = points.merge(largest[["series", "time"]], on="series")
    return {
        "found": both["changed"].sum(),
        "dated": ((both["time"] - both["date"]).dt.days.abs() <= 90).sum(),
        "false": (~both["changed"]).sum(),
    }


def log_scores(found: pd.DataFrame, times: pd.Index, log: pd.DataFrame) -> dict[str, float]:
    """F1 against a log of `unit`, `date` and `why`, within two dates. A_N and A_E are unit A."""
    events: dict[str, list[int]] = {}
    for date, name in sorted(zip(times.get_indexer(found["time"]), found["series"], strict=True)):
        dates = events.setdefault(name.split("_")[0], [])
        if not dates or date - dates[-1] > 2:
            dates.append(date)
    count, is_hit = sum(map(len, events.values())), pd.Series(False, log.index)
    for row, unit, date in zip(
        log.index, log["unit"], times.searchsorted(log["date"]), strict=True
    ):
        distance = abs(np.array(events.get(unit, [])) - date)
        if (distance <= 2).any():
            is_hit[row] = True
            del events[unit][distance.argmin()]
    scores = {"unlogged": count - is_hit.sum(), "F1": 2 * is_hit.sum() / (count + len(log))}
    return is_hit.groupby(log["why"]).sum().to_dict() | scores
