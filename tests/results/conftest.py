import pytest

from tests.fits import flood_fit, flood_scene


@pytest.fixture
def scene():
    return flood_scene()


@pytest.fixture
def flood():
    return flood_fit()
