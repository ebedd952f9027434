"""What a monitor takes from a fit once, and never changes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.regressors import align_regressors, split_lag
from pymc_cgssm.data.tables import Data
from pymc_cgssm.kernels.factor.system import harmonics_at
from pymc_cgssm.kernels.monitor.state import Form
from pymc_cgssm.results.series_fit import RECENT
from pymc_cgssm.saved.fitted import Fitted
from pymc_cgssm.search.channels import MOST_CHANNELS

UNDATED_YEAR = 100.0
"""The steps that stand for a year where the data have no dates."""


@dataclass(frozen=True, eq=False)
class Setup:
    """The fit's dates and grid, and a record in plain JSON (docs/format.md)."""

    calendar: Calendar
    layout: Layout
    record: dict[str, Any]

    @classmethod
    def of(cls, fit: Fitted, **choices: object) -> "Setup":
        """With the user's band, direction and rate of false alerts."""
        assert fit.search is not None
        search, X = fit.search, fit.user_regressors
        terms = [term for term in fit.record["terms"] if not term["frequencies"]]
        centres = [
            fit.value(x["centre"])[0] if x["centre"] else np.zeros(len(x["labels"])) for x in terms
        ]
        record = {key: search.record[key] for key in ("frequencies", "freedom")} | choices
        record |= {
            "family": fit.record.get("family", {}).get("name"),
            "regressors": [label for term in terms for label in term["labels"]],
            "regressor_mean": (X.mean(axis=0) + np.concatenate([[], *centres])).tolist(),
            "regressor_sd": X.std(axis=0).tolist(),
            "pattern_square": np.nanmean(search.patterns**2, axis=0).tolist(),
            "noise_waves": fit.group("scene").sizes["search_noise_term"] - 2,
            "date_weight": float(np.median(search.date_weight[search.date_weight > 0][-RECENT:])),
            "correlation": search.record.get("watch", {}).get("correlation", [[1.0]]),
        }
        return cls(fit.calendar, fit.series.grid, record)

    @cached_property
    def pixels(self) -> Layout:
        return self.layout.without_bands()

    @cached_property
    def gain(self) -> Floats:
        """As in a `Date`."""
        waves, regressors = 2 * len(self.record["frequencies"]), len(self.record["regressors"])
        squares = [
            np.inf,
            np.inf,
            *[0.5] * waves,
            *[1] * regressors,
            *self.record["pattern_square"],
        ]
        return 1 / np.array(squares).clip(min=1e-9)

    @cached_property
    def form(self) -> Form:
        B = self.layout.axes.bands
        return Form.of(B, min(B, MOST_CHANNELS), len(self.gain), self.record["noise_waves"])

    @property
    def patterns(self) -> int:
        return len(self.record["pattern_square"])

    @property
    def end(self) -> float:
        """The position of the fit's last date, from which a monitor counts."""
        return float(self.calendar.position[-1])

    @property
    def year(self) -> float:
        """In steps."""
        return self.calendar.spacing.per_year or UNDATED_YEAR

    @property
    def least_evidence(self) -> float:
        """The logarithm of the mean time between a pixel's false alerts, in steps."""
        return float(np.log(self.year / self.record["false_alerts"]))

    def design(self, dates: Calendar, regressors: Data | None) -> Floats:
        """(date, q) of new dates, with 0 for the weather."""
        n, waves = len(dates), harmonics_at(dates.position, self.record["frequencies"])
        X = self._regressors(dates, regressors) - self.record["regressor_mean"]
        columns = dates.position - self.end, waves, X / self.record["regressor_sd"]
        return np.column_stack([np.ones(n), *columns, np.zeros((n, self.patterns))])

    def _regressors(self, dates: Calendar, given: Data | None) -> Floats:
        pairs = list(map(split_lag, self.record["regressors"]))
        needed = list(dict.fromkeys(source for source, _ in pairs))
        if given is None and needed:
            raise ValueError(
                f"The fit has the regressors {needed}, so an update needs their values "
                f"{dates.describe()}. Pass them as `regressors`."
            )
        if given is None:
            return np.empty((len(dates), 0))
        if not needed:
            raise ValueError("The fit has no regressors. Leave `regressors` out.")
        if isinstance(given, dict | pd.Series) and len(dates) == 1 and needed[0] in given:
            given = pd.DataFrame([dict(given)], dates.labels)  # one row
        names = list(align_regressors(given, dates).columns)
        is_unnamed = names == [f"x{i}" for i in range(len(needed))]
        if not (is_unnamed or set(needed) <= set(names)):
            raise ValueError(f"`regressors` has the columns {names}, but needs {needed}.")
        tables = {lag: align_regressors(given, dates, [lag]).to_numpy() for _, lag in pairs}
        known = needed if is_unnamed else names
        return np.column_stack([tables[lag][:, known.index(source)] for source, lag in pairs])
