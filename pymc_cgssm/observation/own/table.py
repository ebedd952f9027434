"""The changes of all series, as the fit's group `own` keeps them (docs/format.md)."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm.observation.own.changes import Changes
from pymc_cgssm.observation.own.priors import KINDS, half_lives, shape_kinds

LEAST_CHANGE = 0.05
LEAST_CELL = 0.005
"""A less probable change, or date and kind of a change, is not kept."""


class Rows(NamedTuple):
    """Columns along `change`, `cell` and `noise_change`. Dates count the whole calendar."""

    changes: dict[str, np.ndarray]
    cells: dict[str, np.ndarray]
    noise: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, changes: Changes, noise: dict[str, np.ndarray], observed: Ints, span: float
    ) -> "Rows":
        """From changes of the mean and of the noise, whose dates count the `observed` ones."""
        changes = changes[changes.probability >= LEAST_CHANGE]
        by_kind = (changes.cells @ np.eye(len(KINDS))[shape_kinds(span)]).astype(np.float32)
        dates, total = observed[changes.dates()].astype(np.int32), by_kind.sum(axis=1)
        total *= (changes.probability / total.sum(axis=1))[:, None]
        columns = {
            "series": changes.series,
            **dict(zip(("date", "earliest", "latest"), dates.T, strict=True)),
            "shape": changes.shape.astype(np.int8),
            "probability": total.clip(max=1),
            "size": changes.size,
            "sd": changes.sd.astype(np.float32),
            "half_life": half_lives(span)[changes.shape].astype(np.float32),
        }
        row, place, kind = np.nonzero(by_kind >= LEAST_CELL)
        cells = {
            "cell_series": changes.series[row],
            "cell_date": observed[changes.date[row] + place - by_kind.shape[1] // 2].astype(
                np.int32
            ),
            "cell_kind": kind.astype(np.int8),
            "cell_probability": by_kind[row, place, kind],
        }
        noise = noise | {key: observed[noise[key]] for key in ("date", "earliest", "latest")}
        return cls(columns, cells, {f"noise_{key}": x for key, x in noise.items()})


def as_dataset(parts: list[Rows]) -> xr.Dataset:
    """All rows, in order of series and date."""
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for dim, prefix, tables in zip(
        ("change", "cell", "noise_change"),
        ("", "cell_", "noise_"),
        zip(*parts, strict=True),
        strict=True,
    ):
        whole = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
        order = np.lexsort([whole[f"{prefix}date"], whole[f"{prefix}series"]])
        variables |= {key: ((dim, "kind")[: x.ndim], x[order]) for key, x in whole.items()}
    return xr.Dataset(variables, {"kind": list(KINDS)})
