"""User input to one checked panel and calendar, or to blocks of series; simulators."""

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel, as_panel
from pymc_cgssm.data.regressors import align_regressors
from pymc_cgssm.data.saving import with_plain_dates
from pymc_cgssm.data.suspicions import DataWarning

__all__ = [
    "Calendar",
    "DataWarning",
    "Layout",
    "Panel",
    "align_regressors",
    "as_panel",
    "with_plain_dates",
]
