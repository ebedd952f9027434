"""The default model of a lazy scene: the priors of `presets.default`, on the reduced data."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_cgssm.data.lazy.source import Source
from pymc_cgssm.model.factor.reduced import ReducedFactor
from pymc_cgssm.observation.estimates import Estimates
from pymc_cgssm.observation.scales import standardise
from pymc_cgssm.observation.scene import reduce_scene
from pymc_cgssm.presets.default import default_dynamics, describe
from pymc_cgssm.presets.options import Options
from pymc_cgssm.results.fitted import SCENE


def scene_model(source: Source, options: Options, estimates: Estimates | None, show: bool) -> None:
    """Add the model to the current one. Each pixel's estimates go to `estimates`, if given."""
    calendar, reduced = source.calendar, reduce_scene(source, options.factors, estimates, show)
    reduction, scales = standardise(reduced.reduction, calendar, options.period)
    loadings: Any = reduction.loadings
    p, k = loadings.shape
    pm.modelcontext(None).add_coord("factor", range(k))
    dynamics, rates = default_dynamics(scales, calendar.position[-1] + 1, options)
    series = {key: {SCENE: key} for key in ("loadings", "offset", "noise")} | {
        "weights": None,
        "layout": replace(source.layout, coords={}).to_record()[0],
        "layout_arrays": {},
        SCENE: {
            "series": p,
            "mixing": loadings.mixing.tolist(),
            "loading_products": (loadings.products / p).tolist(),
            "loading_cubes": (loadings.cubes / p).tolist(),
            "empty_dates": np.flatnonzero(~reduced.is_observed).tolist(),
        },
    }
    ReducedFactor(
        "y",
        dynamics,
        evidence=reduction.evidence,
        constant=reduced.constant,
        calendar=calendar,
        break_rate=rates,
        series=series,
    )
    options.notes += [*reduced.notes, describe(reduction, scales, options)]
