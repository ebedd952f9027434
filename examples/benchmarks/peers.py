"""The other change point packages, called as their documentation suggests."""

from typing import Any

import numpy as np
import Rbeast
import ruptures


def beast(y: np.ndarray, period: float | None = None) -> list[int]:
    """The trend change points that Rbeast gives a probability above 0.5."""
    season: dict[str, Any] = {"period": period} if period else {"season": "none"}
    trend = Rbeast.beast(y, start=0, quiet=True, mcmc_seed=1, **season).trend
    return sorted(int(cp) for cp, p in zip(trend.cp, trend.cpPr, strict=True) if p > 0.5)


def beast_cube(cube: np.ndarray, period: float | None, cores: int) -> Any:
    """`beast123` on (y, x, time) or (series, time), with its defaults."""
    season: dict[str, Any] = {"period": period} if period else {"season": "none"}
    season["maxMissingRate"] = 1.0  # or it skips the series that lack most of an even grid
    metadata = Rbeast.args(whichDimIsTime=cube.ndim, startTime=0, deltaTime=1, **season)
    extra = Rbeast.args(numParThreads=cores, numThreadsPerCPU=1, quiet=True)
    return Rbeast.beast123(cube, metadata, None, Rbeast.args(seed=1), extra)


def binseg(y: np.ndarray) -> list[int]:
    """Binary segmentation of standardised columns, with a penalty of 3 ln n for each."""
    y = ((y - y.mean(axis=0)) / y.std(axis=0)).reshape(len(y), -1)
    return ruptures.Binseg("l2").fit(y).predict(pen=3 * np.log(len(y)) * y.shape[1])[:-1]


def eof_scores(Y: np.ndarray, k: int = 4) -> np.ndarray:
    """The first k principal components of (time, series), with gaps filled by the series' means."""
    U, s, _ = np.linalg.svd(np.nan_to_num(Y - np.nanmean(Y, axis=0)), full_matrices=False)
    return U[:, :k] * s[:k]


def without_season(scores: np.ndarray, period: float, harmonics: int = 3) -> np.ndarray:
    """Residuals from fixed harmonics, for a method that has no season of its own."""
    angles = np.outer(np.arange(len(scores)), np.arange(1, harmonics + 1)) * 2 * np.pi / period
    X = np.hstack([np.cos(angles), np.sin(angles), np.ones((len(scores), 1))])
    return scores - X @ np.linalg.lstsq(X, scores)[0]
