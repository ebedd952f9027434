"""Fits that several test files share. Each is sampled once per process."""

from functools import cache

import numpy as np
import rioxarray  # noqa: F401

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood

QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def unshared(data, **given):
    return cg.fit(data, shared=False, **QUIET | given)


@cache
def flood_scene():
    """A georeferenced flood with an empty and a constant pixel. It has over 500 series."""
    scene = simulate_flood((22, 24), 69, missing=0.05)
    scene["ndvi"][:, 0, 0], scene["ndvi"][:, 0, 1] = np.nan, 0.25
    scene["ndvi"].attrs["units"] = "1"
    return scene.rio.write_crs("EPSG:32755")


@cache
def flood_fit():
    return cg.fit(flood_scene()["ndvi"], draws=200, tune=150, chains=2, random_seed=0, **QUIET)
