import numpy as np
import pytest
import rioxarray  # noqa: F401

import pymc_cgssm as cg
from pymc_cgssm.data.simulate import simulate_flood


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def scene():
    """A georeferenced flood with an empty and a constant pixel. `fit` summarises its noise."""
    scene = simulate_flood((22, 24), 69, missing=0.05)
    scene["ndvi"][:, 0, 0], scene["ndvi"][:, 0, 1] = np.nan, 0.25
    scene["ndvi"].attrs["units"] = "1"
    return scene.rio.write_crs("EPSG:32755")


@pytest.fixture(scope="session")
def flood(scene):
    settings = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return cg.fit(scene["ndvi"], draws=200, tune=150, random_seed=0, **settings)
