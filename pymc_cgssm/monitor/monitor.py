"""The public class."""

import numbers
import warnings
from collections.abc import Hashable
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.data import DataWarning
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.cleaning import CellError
from pymc_cgssm.data.families import check_family
from pymc_cgssm.data.labels import Label, Labels
from pymc_cgssm.data.lazy import require
from pymc_cgssm.data.tables import Data
from pymc_cgssm.kernels.monitor.state import COUNTS, USUAL
from pymc_cgssm.monitor import store
from pymc_cgssm.monitor.blocks import BLOCK, Path
from pymc_cgssm.monitor.history import History, digest
from pymc_cgssm.monitor.images import BAND, TIME, Images, cleaned, read_images
from pymc_cgssm.monitor.report import alert_map, alert_table, with_alerts
from pymc_cgssm.monitor.setup import Setup
from pymc_cgssm.results.wanted import SIGNS
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.record import InferenceData

SAME = 1e-6
"""Dates that are fewer steps apart are one."""


class Monitor:
    """Watch the series of a fit as new dates arrive, and give an alert when one changes.

    It needs none of the old data, and what it has said stays said. docs/monitor.md is the manual.

    Parameters
    ----------
    idata : DataTree or InferenceData
        A result of `fit`, with or without `shared`.
    band : label, optional
        The band in which sizes are given, and `direction` is meant. All bands count as evidence.
    direction : {"drop", "rise"}, optional
        Give alerts only for changes with that sign. Others are followed in silence.
    false_alerts : float, default 0.001
        The most false alerts that a series or pixel may be expected to have in a year. For data
        without dates, in 100 steps.
    scratch : path, optional
        A folder in which the state lies between saves, while Dask works on it. All workers must
        reach it. By default the state is in memory; that of a large scene which Dask holds is in
        the system's temporary folder.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(size=(130, 3))
    >>> y[110:, 1] += 8
    >>> import pymc_cgssm as cg
    >>> monitor = Monitor(cg.fit(y[:100], shared=False, quiet=True))
    >>> monitor.update(y[100:])[["series", "time"]].values.tolist()
    [[1, 110]]
    """

    _setup: Setup
    _history: History

    def __init__(
        self,
        idata: InferenceData,
        band: Hashable = None,
        direction: str | None = None,
        *,
        false_alerts: float = 0.001,
        scratch: Path | None = None,
    ) -> None:
        if direction not in SIGNS:
            raise ValueError(f'`direction` must be "drop", "rise" or None, not {direction!r}.')
        if not (isinstance(false_alerts, numbers.Real) and 0 < false_alerts < np.inf):
            raise ValueError(
                f"`false_alerts` is a number per series and year, above 0, not {false_alerts!r}."
            )
        if (fit := Fitted(idata)).search is None:
            raise ValueError(
                "A monitor goes on from the search of each series, and this fit has none. Fit "
                "again with cg.fit, the default preset and own=True; shared=False will do."
            )
        layout = fit.series.grid
        if band is not None and (layout.band is None or band not in layout.band_labels):
            known = f"the bands {layout.band_labels}" if layout.band else "no bands"
            raise ValueError(f"There is no band {band!r}: the fit has {known}.")
        if direction and band is None and layout.axes.bands > 1:
            raise ValueError(
                f"Say which of the bands {layout.band_labels} is to {direction}, with `band`."
            )
        number = None if band is None else layout.band_labels.index(band)
        choices = {"band": number, "sign": SIGNS[direction], "false_alerts": float(false_alerts)}
        is_large = fit.name not in fit.group("observed_data") and layout.size > BLOCK
        if is_lazy := is_large or scratch is not None:
            for package in "dask", "zarr":
                require(package, "Monitoring a large scene")
        self._setup = Setup.of(fit, **choices)
        self._history = History.of(fit, self._setup, is_lazy, scratch)

    def update(
        self,
        data: Data,
        *,
        time: Label | Labels | None = None,
        weights: Data | None = None,
        exposure: Data | None = None,
        regressors: Data | None = None,
        time_dim: Hashable = None,
    ) -> pd.DataFrame:
        """Take in one new date or several, and return the alerts that they confirm.

        Dates that were given before are passed over. If anything is refused, no date is taken in.

        Parameters
        ----------
        data : DataArray, Dataset, DataFrame, Series or array_like
            As for `fit`, with the same series and bands. One date may come without a dimension of
            time: an image with a scalar coordinate, or a row of a table.
        time : date or list of dates, optional
            The dates, if the data do not carry them. After a fit without dates, such data are the
            next steps.
        weights, exposure, regressors, time_dim
            As for `fit`. Lagged regressors must reach back as far as their lags.

        Returns
        -------
        DataFrame
            `series` and the columns of the place, as in `find_breaks`; `time`, the first date that
            shows the change; `confirmed`, the date that made it an alert; its `probability` then;
            and its `size`, in the data's units.
        """
        setup, history, tables = self._setup, self._history, []
        check_family(setup.record["family"], exposure, weights)
        usual = setup.form.part(history.sample, COUNTS)[:, USUAL]
        if setup.record["family"] and (exposure is None) != (usual == 1).all():
            raise ValueError("Give the counts an `exposure` if the fit had one, and else none.")
        given = exposure if weights is None else weights
        images = read_images(data, given, time, time_dim, setup, history.positions[-1] + setup.end)
        dates, new = images.dates, self._new_dates(images)
        design, sample = setup.design(dates, regressors), self._sample(images)
        for i in np.flatnonzero(abs(design[:, 1] - history.positions[-1]) < SAME).tolist():
            if history.digest not in ("", digest(self._sampled(sample, dates, i))):
                warnings.warn(
                    f"The date {dates.describe(i)} was given before, with other values. The new "
                    "ones were passed over. Give all scenes of one date in the same update.",
                    DataWarning,
                    stacklevel=2,
                )
        for i in new:
            rows, sampled = np.flatnonzero(dates.rows == i), self._sampled(sample, dates, i)
            arrays = [x.isel({TIME: rows}) for x in images[1:] if x is not None]
            try:
                history, alerts = history.after(
                    design[i], dates.labels[[i]], sampled, arrays, setup
                )
            except CellError as error:
                raise self._located(error, None, dates.describe(i)) from None
            tables += [alert_table(alerts, history, setup)] if len(alerts) else []
            history = with_alerts(history, alerts, setup)
        self._history = history
        tables = tables or [alert_table(history.alerts[:0], history, setup)]
        return pd.concat(tables, ignore_index=True)

    def map(self) -> xr.Dataset:
        """The state of each series, in the input's shape, coordinates and CRS.

        Returns
        -------
        Dataset
            A series that was constant or without data in the fit is NaN in every variable.

            - `alerts`: how many it has had.
            - `probability`, `size`, `date`: those of its last alert. Without one, those of a change
              that is suspected; or 0, 0 and NaN. Dates are numbers, as in `break_map`.
            - `confirmed`: the date of that alert; NaN for a suspicion.
            - `suspicion`: the probability of a change that is not confirmed yet.
        """
        return alert_map(self._history, self._setup)

    def save(self, path: Path) -> None:
        """Write the state to a folder that is new, is empty, or holds a monitor, which it replaces.

        If the process is killed meanwhile, the folder still holds the state that it held before.
        """
        self._history = store.save(path, self._setup, self._history)

    @classmethod
    def open(cls, path: Path, *, scratch: Path | None = None) -> Self:
        """A saved monitor. Updates leave the folder as it is until the next `save`."""
        monitor = cls.__new__(cls)
        monitor._setup, monitor._history = store.load(path, scratch)
        return monitor

    def __repr__(self) -> str:
        shape = dict(zip(self._setup.layout.dims, self._setup.layout.shape, strict=True))
        last, count = self._history.labels[-1], len(self._history.alerts)
        return f"<Monitor of {shape} up to {last}: {count} with an alert>"

    def _new_dates(self, images: Images) -> Ints:
        """Those after the last. Earlier ones must be known, and come with it or with later ones."""
        setup, history = self._setup, self._history
        position, last = images.dates.position - setup.end, history.positions[-1]
        known = np.append(setup.calendar.position - setup.end, history.positions)
        at = np.searchsorted(known, position - SAME).clip(max=len(known) - 1)
        is_old = (position < last - SAME) & (
            (abs(known[at] - position) > SAME) | (position[-1] < last - SAME)
        )
        if is_old.any():
            raise ValueError(
                f"The date {images.dates.describe(int(is_old.argmax()))} is older than the "
                f"monitor's last, {history.labels[-1]}. Leave it out; or, to take it in, start "
                "again from the fit or from an earlier save."
            )
        return np.flatnonzero(position > last + SAME)

    def _sample(self, images: Images) -> list[Floats | None]:
        """The values and weights (row, pixel, band) of the sample."""
        pixels = self._setup.pixels
        places = zip(
            pixels.dims, np.unravel_index(self._history.sampled, pixels.shape), strict=True
        )
        index = {dim: xr.Variable("cgssm_sample", x) for dim, x in places}
        return [
            x if x is None else x.isel(index).transpose(TIME, ..., BAND).values for x in images[1:]
        ]

    def _sampled(
        self, sample: list[Floats | None], dates: Calendar, i: int
    ) -> tuple[Floats, Floats]:
        values, weights = (x if x is None else x[dates.rows == i] for x in sample)
        assert values is not None
        try:
            return cleaned(values, weights, self._setup.record["family"])
        except CellError as error:
            raise self._located(error, self._history.sampled, dates.describe(i)) from None

    def _located(self, error: CellError, pixels: Ints | None, date: str) -> ValueError:
        layout, (pixel, band) = self._setup.layout, divmod(error.column, self._setup.form.B)
        series = layout.bands_of(np.array([pixel if pixels is None else pixels[pixel]]))[0, band]
        return ValueError(error.message.format(place=f"{layout.describe(series)} at time {date}"))
