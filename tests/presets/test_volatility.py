"""Which changes in the size of the noise, or of the moves, are put to the sampler."""

import numpy as np
import pytest
from scipy import signal

from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.presets.volatility import move_changes
from tests.presets.steps import estimated

T = np.arange(400.0)
Z = np.random.default_rng(0).normal(size=len(T))


def offered(y):
    (change,) = estimated(as_panel(y), period=12).scales.noise_changes
    return change


def test_noise_that_grows_or_follows_the_season_is_offered_as_that():
    assert offered(Z * np.where(T < 200, 1, 2)).periods == ()
    assert offered(Z * np.exp(0.6 * np.sin(2 * np.pi * T / 12))).periods == (12,)


@pytest.mark.parametrize(
    "y",
    [
        Z + 5 * (T > 100),
        np.random.default_rng(0).standard_t(3, len(T)),
        signal.lfilter([1], [1, -0.4], Z),
        Z.cumsum(),
    ],
    ids=["a step", "heavy tails", "memory", "a random walk"],
)
def test_steady_noise_is_offered_no_change(y):
    assert offered(y) is None


def test_moves_that_only_follow_the_level_are_no_change():
    trend = np.linspace(0, 2, len(Z))
    price = np.exp(0.01 * Z.cumsum() + trend)
    assert move_changes(price, None).dates and not move_changes(price, price).dates
    price = np.exp(0.01 * (Z * np.where(T < 200, 1, 3)).cumsum() + trend)
    (date,) = move_changes(price, price).dates
    assert abs(date - 200) <= 20
