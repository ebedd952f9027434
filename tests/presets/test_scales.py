"""Whether the factors may wander, and their noise change."""

import numpy as np
import pytest
from scipy import signal

from pymc_cgssm.data.panel import as_panel
from tests.presets.steps import estimated


@pytest.mark.parametrize("fall", [0, 2.5])
def test_a_walk_with_a_steep_fall_is_no_plain_walk(fall):
    changes = np.random.default_rng(0).normal(size=200)
    changes[100:106] -= fall
    scales = estimated(as_panel(changes.cumsum()), period=None).scales
    assert scales.wanders and scales.are_walks == (fall == 0)


def test_a_walk_is_seen_under_noise_and_a_few_steps_are_not_taken_for_one():
    rng, t = np.random.default_rng(1), np.arange(300)
    walks = rng.normal(size=(40, len(t))).cumsum(axis=1) + 3 * rng.normal(size=(40, len(t)))
    steps = 2.0 * (t >= 80) - 3.0 * (t >= 200) + rng.normal(size=(40, len(t)))
    walks, steps = ([estimated(as_panel(y), period=None).scales for y in x] for x in (walks, steps))
    assert all(x.wanders for x in walks + steps)
    assert sum(x.are_walks for x in walks) >= 32 and sum(x.are_walks for x in steps) <= 2


def test_a_smooth_curve_is_left_to_the_drift():
    y = np.sin(np.arange(200) / 30) + np.random.default_rng(0).normal(0, 0.002, 200)
    assert not estimated(as_panel(y), period=None).scales.wanders


def test_changes_in_the_noise_are_offered_only_on_evidence():
    def offered(y):
        return estimated(as_panel(y), period=12).scales.noise_changes[0]

    t, z = np.arange(400), np.random.default_rng(0).normal(size=400)
    assert offered(z * np.where(t < 200, 1, 2)).periods == ()
    assert offered(z * np.exp(0.6 * np.sin(2 * np.pi * t / 12))).periods == (12,)
    heavy = np.random.default_rng(0).standard_t(3, len(t))
    for y in z + 5 * (t > 100), heavy, signal.lfilter([1], [1, -0.4], z):
        assert offered(y) is None
    assert offered(z.cumsum()) is None
