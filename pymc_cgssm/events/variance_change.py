"""What a lasting change in the noise does to each series."""

from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm._format import SCENE
from pymc_cgssm.events.factors import Event
from pymc_cgssm.events.rows import Rows, for_each
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.estimates import INDEX
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.saved.volatility import change_in_sd, variance_jumps


@dataclass(frozen=True, eq=False)
class VarianceChange:
    """The change in each series' sd. Within a noise group it is in proportion to their noise."""

    row: Rows
    by_group: Floats
    """(3, group + 1): the size and its sd per unit of noise, and the probability. The last group
    is that of the series whose noise is constant."""
    groups: Ints
    """That of each series in `kept`, or one for all."""
    kept: Ints

    @classmethod
    def of(cls, fit: Fitted, event: Event, row: Rows) -> "VarianceChange":
        groups = np.array(fit.record["volatility"]["groups"])
        is_scene = SCENE in fit.record
        noise = fit.series.field("noise") ** 2 if is_scene else fit.series.read().noise_variance
        happened = variance_jumps(fit)[:, event.dates].any(axis=1)
        by_group = np.zeros((3, happened.shape[1] + 1))
        for group in np.flatnonzero(happened.any(axis=0)):
            cells = np.zeros((len(fit.calendar), happened.shape[1]), bool)
            cells[event.dates, group] = True
            sizes = change_in_sd(fit, np.flatnonzero(happened[:, group]), cells)
            sizes /= np.sqrt(np.mean(noise * (groups == group)))
            by_group[:, group] = sizes.mean(), sizes.std(), happened[:, group].mean()
        return cls(row, by_group, groups, fit.layout.kept if len(groups) > 1 else groups[:0])

    def summary(self, equation: Equation) -> Summary:
        """Each series' size and sd given that its noise changed, and the probability of that."""
        group = self.groups[np.searchsorted(self.kept, equation.fields[INDEX])]
        (size, sd, probability), noise = self.by_group[:, group], np.sqrt(equation.noise_variance)
        return {"size": size * noise, "sd": sd * noise, "probability": probability}

    def rows(self, equation: Equation) -> Rows:
        """A row for each series whose noise changed in most of the event's draws."""
        rows = for_each(self.row, equation, self.summary(equation))
        return rows[rows["probability"] >= self.row["probability"] / 2]
