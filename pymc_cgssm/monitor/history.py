"""All that a monitor has gathered but the pixels' state, and how one date adds to it."""

import hashlib
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data.cleaning import CellError
from pymc_cgssm.kernels.monitor import state as at
from pymc_cgssm.kernels.monitor.state import Date, Laws
from pymc_cgssm.kernels.monitor.update import ONSET, PIXEL, SIZES
from pymc_cgssm.monitor.alerts import Learned, judge, sizes_of
from pymc_cgssm.monitor.blocks import Cuts, InMemory, InZarr, Path, advance, restarted
from pymc_cgssm.monitor.images import cleaned
from pymc_cgssm.monitor.scene import Scene, SharedStep
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.monitor.start import Start, read_fields, start_scores
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.search.clouds import Clouds

SAMPLE, KEPT_DATES = 1024, 1024
"""About so many pixels estimate the weather; and so many last dates are known by their labels."""
NUMBER, PROBABILITY, FROM, CONFIRMED, BANDS = range(1, 6)
"""The columns of `History.alerts` and `History.suspected` after PIXEL: how many alerts the pixel
has had; and the last one's probability, its onset, its confirmation, and its size in each band.
Dates are positions, but in `History.alerts` they are numbers as on a map."""


class History(NamedTuple):
    """Nothing here grows with time, once the dates are full."""

    pixels: InMemory | InZarr
    sampled: Ints
    """The pixels of the sample."""
    sample: np.ndarray
    """Their state."""
    watched: np.ndarray
    """Which pixels have a state, as packed bits."""
    scene: Scene
    learned: Learned
    confirmed: Floats
    """The suspicions that were confirmed lately, and the position of that date."""
    alerts: Floats
    suspected: Floats
    """One row for each pixel that has either, in order of pixel."""
    positions: Floats
    labels: pd.Index
    """Those of the last dates. The first are the fit's last."""
    digest: str = ""
    """That of the sample's values on the last date."""

    @classmethod
    def of(cls, fit: Fitted, setup: Setup, is_lazy: bool, scratch: Path | None) -> "History":
        assert fit.search is not None
        form, cuts, search = setup.form, Cuts(setup.pixels.shape), fit.search
        empty = InZarr(cuts, int(form.at[at.END]), scratch) if is_lazy else InMemory(cuts)
        fields, count = read_fields(fit, setup), fit.series_count / form.B
        work = partial(_start, Start(setup, search), list(fields), SAMPLE / count)
        pixels, found = empty.map(work, setup.pixels.dims[0], list(fields.values()))
        sampled, sample, is_watched = map(np.concatenate, zip(*found, strict=True))
        watch = search.record.get(
            "watch", {"values": 0.0, "clouds": np.zeros((2, 2)), "swing": 0.0}
        )
        clouds = Clouds(watch["values"], np.array(watch["clouds"]))
        scene = Scene(
            start_scores(setup, search),
            np.full((len(sampled), form.R), np.nan),
            clouds,
            watch["swing"],
        )
        first = pixels, sampled, sample, np.packbits(is_watched), scene
        confirmed = np.empty((0, SIZES + 2 * form.B + form.R + 1))
        tables = confirmed, np.empty((0, BANDS + form.B)), np.empty((0, BANDS + form.B))
        dates = np.zeros(1), setup.calendar.labels[-1:]
        return cls(*first, Learned.of(search, count, form.R), *tables, *dates)

    def after(
        self,
        x: Floats,
        label: pd.Index,
        sampled: tuple[Floats, Floats],
        arrays: list[xr.Variable],
        setup: Setup,
    ) -> tuple["History", Floats]:
        """With a date of the design x, whose rows are these arrays. Also returns its alerts,
        which are not yet among `alerts`."""
        form, laws, position = setup.form, self.learned.laws(setup), float(x[1])
        pending = self.confirmed[self.confirmed[:, -1] == self.positions[-1]]
        sample = restarted(self.sample, self.sampled, pending, form)
        scene, date, step = self.scene.on(x, sample, sampled, setup, laws)
        work = partial(_update, setup, laws, date, step, pending, self.sampled)
        pixels, found = self.pixels.map(work, setup.pixels.dims[0], arrays)
        rows, sample = map(np.concatenate, zip(*found, strict=True))
        hazard, positions = self.learned.hazard(setup), np.append(self.positions, position)
        probability, is_confirmed = judge(rows, self.confirmed[:, :-1], setup, hazard)
        table = np.column_stack([rows[:, PIXEL], 0 * probability, probability, rows[:, ONSET]])
        table = np.column_stack([table, np.full(len(rows), position), sizes_of(rows, setup)])
        is_wanted = setup.record["sign"] * table[:, BANDS + (setup.record["band"] or 0)] >= 0
        is_wanted |= setup.record["band"] is None and form.B > 1
        steps = (position - self.positions[-1]) * int(np.unpackbits(self.watched).sum())
        new = np.column_stack([rows[is_confirmed], np.full(is_confirmed.sum(), position)])
        is_late = self.confirmed[:, -1] >= positions[-form.W :][0]
        is_late &= ~np.isin(self.confirmed[:, PIXEL], new[:, PIXEL])
        alerts = table[is_confirmed & is_wanted]
        return History(
            pixels,
            self.sampled,
            sample,
            self.watched,
            scene,
            self.learned.after(new[:, -1 - form.R : -1], steps, setup),
            np.vstack([self.confirmed[is_late], new]),
            self.alerts,
            table[~is_confirmed & is_wanted],
            positions[-KEPT_DATES:],
            self.labels.append(label)[-KEPT_DATES:],
            digest(sampled),
        ), alerts


def digest(data: tuple[Floats, Floats]) -> str:
    return hashlib.sha256(np.nan_to_num(data[0], nan=-1e300).tobytes()).hexdigest()


def _start(
    start: Start,
    names: list[str],
    share: float,
    first: int,
    count: int,
    _: None,
    *fields: np.ndarray,
) -> tuple[np.ndarray, tuple[Ints, np.ndarray, np.ndarray]]:
    form, dims = start.setup.form, len(start.setup.layout.dims)
    shaped = (x.reshape(count, form.B, *x.shape[dims:]) for x in fields)
    state = start.block(first, count, dict(zip(names, shaped, strict=True)))
    is_watched, pixel = form.part(state, at.COUNTS)[:, at.SEEN] > 0, first + np.arange(count)
    is_sampled = is_watched & (pixel * (np.sqrt(5) - 1) / 2 % 1 < share)
    return state, (pixel[is_sampled], state[is_sampled], is_watched)


def _update(
    setup: Setup,
    laws: Laws,
    date: Date,
    step: SharedStep | None,
    pending: Floats,
    sampled: Ints,
    first: int,
    count: int,
    state: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None = None,
) -> tuple[np.ndarray, tuple[Floats, np.ndarray]]:
    form = setup.form
    try:
        data = cleaned(values.reshape(len(values), count, form.B), weights, setup.record["family"])
    except CellError as error:
        raise CellError(error.message, error.row, error.column + first * form.B) from None
    state = restarted(state, first + np.arange(count), pending, form)
    state, rows = advance(step.shown(state, form) if step else state, *data, form, laws, date)
    rows = step.without_shadows(rows, state, form) if step else rows
    rows[:, PIXEL] += first
    return state, (rows, state[sampled[(sampled >= first) & (sampled < first + count)] - first])
