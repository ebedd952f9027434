"""User input to one checked panel and calendar, or to blocks of series; simulators."""

from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.data.panel import Panel, as_panel
from pymc_cgssm.data.plausibility import DataWarning
from pymc_cgssm.data.regressors import align_regressors

__all__ = [
    "Calendar",
    "DataWarning",
    "Layout",
    "Panel",
    "align_regressors",
    "as_panel",
]
