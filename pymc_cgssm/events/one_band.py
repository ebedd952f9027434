"""The size of an event in one band."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_cgssm.data.one_band import OneBand
from pymc_cgssm.events.intervals import LIKELY
from pymc_cgssm.events.shared_change import FIELDS, load_events
from pymc_cgssm.events.timeline import Entry, Timeline
from pymc_cgssm.saved.equation import Equation
from pymc_cgssm.saved.estimates import Estimates
from pymc_cgssm.saved.fitted import Fitted


class _BandEstimates(Estimates):
    """The loadings and fields of the fitted series that are chosen."""

    def __init__(self, whole: Estimates, is_chosen: np.ndarray) -> None:
        super().__init__(whole.fit)
        self.whole, self.is_chosen = whole, is_chosen
        self.layout = replace(whole.layout, kept=whole.layout.kept[is_chosen])

    @cached_property
    def loadings(self) -> np.ndarray:
        return self.whole.loadings[:, self.is_chosen]

    def field(self, name: str) -> np.ndarray:
        return self.whole.field(name)[..., self.is_chosen]


class BandFit(Fitted):
    """A fit whose means over the series are those over one band. It serves to measure events."""

    def __init__(self, whole: Fitted, band: OneBand, timeline: Timeline | None) -> None:
        super().__init__(whole.idata, whole.name)
        self.whole, self.band, self.is_chosen = whole, band, band.holds(whole.layout.kept)
        # Where each series is a factor, a change that is faint in one band is not in its draws.
        self.timeline = None if whole.has_more_series else timeline
        if not self.is_chosen.any():
            label = whole.layout.band_labels[band.place]
            raise ValueError(f"the band {label!r} is empty or constant, so it was not fitted")
        self.series = _BandEstimates(whole.series, self.is_chosen)

    @property
    def series_count(self) -> int:
        return len(self.layout.kept)

    def measured(self) -> Equation:
        return self.whole.measured().of_series(np.flatnonzero(self.is_chosen))

    def part_of(self, entry: Entry) -> Entry:
        """What the band has of an event."""
        event, rows = entry.event, entry.members
        if event is not None and self.timeline and not self.timeline.needs_loadings(entry):
            rows = self.timeline.members(entry.anchor)
            rows = rows[rows["probability"] >= LIKELY]
        if len(rows := rows[self.band.holds(rows["series"])]) or event is None:
            return Entry(entry.anchor, None, rows)
        if event.sd_change is None:
            return entry
        (change,) = load_events(self.whole, [event])
        squares = self.whole.series.read(FIELDS).summary(change.summary)["size"] ** 2
        share = np.sqrt(squares[self.is_chosen].mean() / (squares.mean() or 1.0))
        return entry._replace(event=replace(event, sd_change=share * event.sd_change))
