import numpy as np
import pytest

from tests.fits import flood_fit, flood_scene


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def scene():
    return flood_scene()


@pytest.fixture
def flood():
    return flood_fit()
