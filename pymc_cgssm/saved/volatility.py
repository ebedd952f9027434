"""How the noise changed in a fit with a `Volatility`."""

from collections.abc import Callable

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import SCENE
from pymc_cgssm.kernels.factor.system import SCALE, SEEN, harmonics_at
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import at

VARIANCE = ("variance",)


def volatility_path(fit: Fitted) -> Floats | None:
    """The parts (S, n, g, part) of the log of the noise's scale; None if the noise is constant."""
    return fit.value(record) if (record := fit.record.get("volatility")) else None


def noise_scale(fit: Fitted, draws: Ints, future: Floats | None = None) -> Floats:
    """The factor (draws or 1, dates or 1, series or 1) on each series' noise.

    At the positions `future` it is the last level times the season, and the clusters' usual size.
    """
    if (path := volatility_path(fit)) is None:
        return np.ones((1, 1, 1))
    path, record = at(path, draws), fit.record["volatility"]
    h = path.sum(axis=-1) if future is None else path[:, -1:, :, 0]
    if future is not None and "cluster" in record["parts"]:
        h = h + 0.5 * np.log(np.exp(2 * path[..., 1]).mean(axis=1, keepdims=True))
    if future is not None and "season" in record["parts"]:
        past, ahead = (
            harmonics_at(x, record["frequencies"]) for x in (fit.calendar.position, future)
        )
        h = h + ahead @ np.linalg.pinv(past) @ path[..., -1]
    groups = np.array(record["groups"])
    return np.exp(h[..., groups] * (groups >= 0))


def noise_follower(
    fit: Fitted, future: Floats | None = None
) -> Callable[[Equation, Summary], Summary]:
    """A pure function that stretches a summary made with constant noise to each date's own.

    Its equation needs the field "index".
    """
    if "volatility" not in fit.record:
        return lambda _, summary: summary
    added = (noise_scale(fit, fit.series.draws, future) ** 2).mean(axis=0) - 1
    kept = fit.layout.kept if added.shape[1] > 1 else None

    def follow(equation: Equation, summary: Summary) -> Summary:
        own = added if kept is None else added[:, np.searchsorted(kept, equation.fields["index"])]
        mean, stretch = summary["mean"], 1 + own * equation.noise_variance / summary["sd"] ** 2
        stretch = np.sqrt(stretch.clip(min=0))
        bounds = {key: mean + stretch * (summary[key] - mean) for key in ("lower", "upper")}
        return summary | bounds | {"sd": stretch * summary["sd"]}

    return follow


def variance_jumps(fit: Fitted, factor: int | None = None) -> Floats:
    """The jumps (S, n, g) of the level; with a factor, only those of the series that it is."""
    if (path := volatility_path(fit)) is None:
        return np.zeros((1, len(fit.calendar), 1))
    jumps = np.diff(path[..., 0], axis=1, prepend=path[:, :1, :, 0])
    if factor is None:
        return jumps
    if SCENE in fit.record or len(own := np.flatnonzero(fit.loadings[0, :, factor])) != 1:
        return 0 * jumps
    groups = np.broadcast_to(fit.record["volatility"]["groups"], fit.loadings.shape[1])
    return jumps * (np.arange(jumps.shape[2]) == groups[own[0]])


def change_in_sd(fit: Fitted, draws: Ints, cells: np.ndarray) -> Floats:
    """The signed root mean square (draws,) over the series of the change in their noise.

    It compares the stretches before and after the cells (n, g) of an event, each as far as the
    draw's next break.
    """
    path, groups = volatility_path(fit), np.array(fit.record["volatility"]["groups"])
    assert path is not None
    path = at(path, draws)
    level, variance, g = path[..., 0], np.exp(2 * path.sum(axis=-1)), np.arange(cells.shape[1])
    first, last = cells.argmax(axis=0), len(cells) - 1 - cells[::-1].argmax(axis=0)
    noise, steady = _variances(fit, draws, is_shared=len(groups) == 1)
    old, new = (
        np.sqrt(noise * variance.mean(axis=1, where=level == end[:, None])[:, groups] + steady)
        for end in (level[:, first - 1, g], level[:, last, g])
    )
    change = (new - old) * ((groups >= 0) & cells.any(axis=0)[groups])
    return np.sign((change**3).sum(axis=1)) * np.sqrt((change**2).mean(axis=1))


def _variances(fit: Fitted, draws: Ints, is_shared: bool) -> tuple[Floats, Floats | float]:
    """That of the noise (draws or 1, p or 1), and that of what cannot be told from noise.

    With no more series than factors, the factors' own innovations are a part of the noise.
    """
    if SCENE in fit.record:
        return np.mean(fit.series.field("noise") ** 2).reshape(1, 1), 0.0
    p, k = fit.loadings.shape[1:]
    noise = at(fit.shaped(fit.record["noise"], p), draws) ** 2
    if p > k:
        return noise.mean(axis=1, keepdims=True) if is_shared else noise, 0.0
    states = fit.structure.states
    innovations = fit.table[draws][..., states[:, SCALE]] ** 2 @ states[:, SEEN]
    return noise, (at(fit.loadings, draws) ** 2 @ innovations[..., None])[..., 0]
