"""The steps of the default fit before sampling, for tests that look between them."""

from unittest import mock

from pymc_cgssm.data.lazy import is_lazy
from pymc_cgssm.data.lazy.blocks import DaskBlocks
from pymc_cgssm.data.lazy.source import open_source
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.presets import estimate
from pymc_cgssm.presets.pipeline import Pipeline
from pymc_cgssm.presets.request import Request
from pymc_cgssm.presets.search import noise_periods

DEFAULT = Request("auto", "auto", "eof", None, None, "default", 0, "auto", own=False)


def searched(blocks, **given):
    """The pipeline once it has learned from its sample. The arguments are those of `fit`."""
    return Pipeline.search(blocks, DEFAULT._replace(**given), threads=1)


def estimated(blocks, factors="auto", period="auto"):
    """What the default model is given."""
    blocks, search, season, _ = searched(blocks, period=period).prepared
    periods = noise_periods(period, season, blocks.calendar)
    return estimate.default_estimate(blocks, search, "eof", factors, season, periods)


def reduced(blocks, factors="auto"):
    """The reduction before its factors are rotated and scaled."""
    with mock.patch.object(estimate, "standardise", lambda reduction, *_: (reduction, None)):
        return estimated(blocks, factors).reduction


def notes_of(data, weights=None, **given):
    """What a fit would say that it chose."""
    if not is_lazy(data):
        return searched(as_panel(data, weights=weights), **given).build().notes
    with DaskBlocks(open_source(data, None, weights), show=False) as blocks:
        return searched(blocks, **given).build().notes
