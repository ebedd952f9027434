"""How long a series takes to make up a change, read from the jumps and ramps of its fit."""

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.events.rows import Rows, is_kind
from pymc_cgssm.saved.columns import look_up
from pymc_cgssm.saved.search import SavedSearch
from pymc_cgssm.search.changes import NEAR
from pymc_cgssm.search.shapes import FORM

SHARES = {"recovery_50": 0.5, "recovery_90": 0.9}
WAITS = np.append(0, 2 ** np.arange(-2, 11.1, 1 / 8))
"""The steps after a change's peak at which its path is evaluated."""


def recovery_times(
    search: SavedSearch, rows: Rows, position: Floats, place: Ints
) -> tuple[Floats, dict[str, Floats]]:
    """The position where each change is complete, and the steps from there to each of `SHARES`.

    The path is the sum of the change's own terms and of the later ones that last, since a later
    jump that fades is another disturbance. The bounds give all of them their shortest, and their
    longest, time scale. `place` counts the observed dates.
    """
    terms = search.terms.read(np.unique(rows["series"]))
    j, i = look_up(terms["series"], rows["series"])
    row, date, half_life = rows[i], terms["date"][j], terms["half_life"][j]
    peak = position[rows["date"]] + (rows["duration"] - 1).clip(min=0)
    is_own = (place[date] <= place[row["latest"]] + NEAR) | (position[date] <= peak[i])
    counts = (place[date] >= place[row["earliest"]] - NEAR) & (is_own | ~np.isfinite(half_life))
    deepens = counts & is_own & (terms["size"][j] * row["magnitude"] > 0)
    np.maximum.at(peak, i[deepens], position[date[deepens]])
    is_known = is_kind(rows, "level", "shock") & np.isin(np.arange(len(rows)), i[deepens])
    i, terms = i[counts], {key: x[j[counts]] for key, x in terms.items()}

    times = {}
    for bound in "", "lower", "upper":
        path = np.zeros((len(rows), len(WAITS)))
        np.add.at(path, i, _paths(terms, bound, position, peak[i, None] + WAITS))
        left = path / np.where(path[:, :1] == 0, np.nan, path[:, :1])
        is_told = is_known & (bound in ("", *terms))  # formats before 4 have no bounds
        for name, share in SHARES.items():
            times[name, bound] = np.where(is_told, _crossing(left, 1 - share), np.nan)
    found: dict[str, Floats] = {}
    for name in SHARES:
        every = [times[name, bound] for bound in ("", "lower", "upper")]
        found |= {name: every[0], f"{name}_lower": np.min(every, axis=0)}
        found[f"{name}_upper"] = np.max(every, axis=0)
    # A shock that only the wander undoes has no path of its own.
    is_unknown = is_kind(rows, "shock") & np.isinf(found["recovery_50"])
    return peak, {key: np.where(is_unknown, np.nan, x) for key, x in found.items()}


def _paths(terms: dict[str, np.ndarray], bound: str, position: Floats, at: Floats) -> Floats:
    """What each term adds at its own positions (e, m), with its time scale at a bound or not."""
    size, start, duration, half_life = (terms[key][:, None] for key in FORM)
    is_jump, is_bend, since = duration == 0, np.isnan(half_life), at - position[terms["date"], None]
    if bound in terms:
        half_life = np.where(is_jump, terms[bound][:, None], half_life)
        duration = np.where(is_jump | is_bend, duration, terms[bound][:, None])
    share = np.where(is_jump, since >= 0, (at - start).clip(min=0) / duration.clip(min=1e-9))
    return size * np.where(
        is_bend, share, share.clip(max=1) * 0.5 ** (since.clip(min=0) / half_life)
    )


def _crossing(left: Floats, level: float) -> Floats:
    """The wait after which each row first falls to a level; inf if it never does."""
    k, every = (left <= level).argmax(axis=1), np.arange(len(left))
    above, below = left[every, k - 1], left[every, k]
    within = (above - level) / np.where(k > 0, above - below, 1.0)
    return np.where(k > 0, WAITS[k - 1] + within * (WAITS[k] - WAITS[k - 1]), np.inf)
