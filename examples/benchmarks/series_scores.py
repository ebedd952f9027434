"""Changes laid over real data, and the scores of a table of breaks per series."""

import numpy as np
import pandas as pd
import xarray as xr

DEPTHS, RADII, PATCHES = (0.06, 0.12, 0.25), (0.5, 1.0, 1.5, 2.5, 4.0), 30
REGROWTH = np.timedelta64(5 * 365, "D")
"""The half-life of a clearing."""
LEAST = 0.03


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


def _hits(found: pd.DataFrame, times: pd.Index, truth: pd.DataFrame) -> np.ndarray:
    """Which rows are hits: each cleared pixel's first that is large and near enough."""
    error = times.get_indexer(found["time"]) - truth["date"].reindex(found["series"]).to_numpy()
    is_near = (abs(error) <= 3) & (found["size"].abs() >= LEAST)
    return (is_near & ~found["series"].where(is_near).duplicated()).to_numpy()


def without_drought(found: pd.DataFrame, times: pd.Index, truth: pd.DataFrame) -> pd.DataFrame:
    """Leave out the changes of 2011, when the forest had a drought of its own, bar the hits."""
    return found[(found["time"].dt.year != 2011) | _hits(found, times, truth)]


def clearing_scores(found: pd.DataFrame, times: pd.Index, truth: pd.DataFrame) -> dict[str, float]:
    """F1 over pixels, within three dates. The real cube has its own changes below 0.03."""
    found = found[found["size"].abs() >= LEAST]
    is_hit = pd.Series(truth.index.isin(found["series"][_hits(found, times, truth)]), truth.index)
    hits, by_depth = is_hit.sum(), is_hit.groupby(truth["depth"]).mean()
    scores = {"F1": 2 * hits / (len(truth) + len(found)), "precision": hits / max(len(found), 1)}
    scores["other drops"] = (found["size"] < 0).sum() - hits
    return scores | {"recall": is_hit.mean()} | {f"at {key}": x for key, x in by_depth.items()}


def point_scores(
    found: pd.DataFrame, points: pd.DataFrame, window: tuple[str, str], days: int = 90
) -> dict[str, int]:
    """Each series' largest drop in the window, against reference points, within `days`."""
    drops = found[(found["size"] < 0) & found["time"].between(*window)]
    largest = drops.sort_values("size").drop_duplicates("series")
    both = points.merge(largest[["series", "time"]], on="series")
    return {
        "found": both["changed"].sum(),
        "dated": ((both["time"] - both["date"]).dt.days.abs() <= days).sum(),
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


def unsigned_scores(found: pd.DataFrame, points: pd.DataFrame, days: int) -> dict[str, int]:
    """Changed points with any row within `days` of their date, and stable points with any row."""
    both = points.merge(found[["series", "time"]], on="series")
    is_near = (both["time"] - both["date"]).dt.days.abs() <= days
    return {
        "dated": both["series"][is_near].nunique(),
        "false": both["series"][~both["changed"]].nunique(),
    }


def alert_scores(
    alerts: pd.DataFrame, seen: pd.DataFrame, points: pd.DataFrame
) -> dict[str, float]:
    """Each point's first alert is a hit from 96 days before its label to a year after.

    The delay is the median number of a hit's own values that come from its label until its alert,
    by the table `seen` (time, series).
    """
    both = points.merge(alerts.groupby("series")["confirmed"].min().reset_index())
    hits = both[(both["confirmed"] - both["date"]).dt.days.between(-96, 365)]
    before = seen.cumsum() - seen
    delays = [
        before[j].loc[alert] - before[j].iloc[seen.index.searchsorted(label)]
        for j, label, alert in hits[["series", "date", "confirmed"]].itertuples(index=False)
    ]
    return {
        "hits": len(hits),
        "false": (~both["changed"]).sum(),
        "delay": np.median(delays or np.nan),
    }


def conversions(ndvi: xr.DataArray) -> pd.DataFrame:
    """Mato Grosso's reference points: forest of 2008 that `changed` to crops, and stable pixels.

    In July and August, forest has a median NDVI above 0.7, and crops have one below 0.45.
    """
    winters = ndvi[ndvi["time"].dt.month.isin([7, 8])].groupby("time.year").median()
    by_year = pd.DataFrame(winters.values.reshape(len(winters), -1), winters["year"].values)
    changed = (by_year.loc[2008] > 0.7) & (by_year.loc[[2012, 2013]].max() < 0.45)
    is_known = changed | (by_year.min() > 0.7) | (by_year.max() < 0.45)
    return changed[is_known].rename_axis("series").reset_index(name="changed")


def map_scores(is_marked: np.ndarray, points: pd.DataFrame) -> dict[str, str]:
    """How many of the changed points a map marks, and how many of the stable ones."""
    marks, changed = is_marked.ravel()[points["series"]], points["changed"].to_numpy()
    groups = {"found": marks[changed], "false": marks[~changed]}
    return {key: f"{group.sum()} of {len(group)}" for key, group in groups.items()}


def outbreak_scores(found: pd.DataFrame, flags: pd.DataFrame) -> dict[str, int]:
    """Rises against one flagged outbreak per column.

    A rise finds it from two weeks ahead until its last week, and is excused for four weeks more.
    Other rises are false, and those of consecutive weeks count once.
    """
    scores, rises = {"found": 0, "false": 0}, found[found["size"] > 0]
    for name in flags:
        weeks = np.flatnonzero(flags[name])
        start, stop = max(weeks[0] - 2, 0), weeks[-1] + 1
        has_rise = flags.index.isin(rises["time"][rises["series"] == name])
        scores["found"] += int(has_rise[start:stop].any())
        has_rise[start : stop + 4] = False
        scores["false"] += int((np.diff(has_rise.astype(int), prepend=0) == 1).sum())
    return scores
