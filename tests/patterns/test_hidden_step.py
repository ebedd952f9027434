"""A step that local weather keeps out of the EOFs gets a factor of its own."""

import numpy as np
import pytest
from scipy import ndimage, signal

from pymc_cgssm.data.axes import Axes
from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.patterns.hidden_step import clear_step, cosines, wave_scores
from tests.presets.steps import reduced


def scene(depth, seed):
    """Noise of 0.05 under local weather, with a river that drops on date 150."""
    rng, (yy, xx) = np.random.default_rng(seed), np.mgrid[:32, :32] / 32
    river, t = np.exp(-(((yy - 0.5 - 0.2 * np.sin(6 * xx)) / 0.12) ** 2)), np.arange(268)
    common = 0.15 * np.sin(2 * np.pi * t / 23) + signal.lfilter(
        [0.02], [1, -0.5], rng.normal(size=268)
    )
    y = np.multiply.outer(common, 0.7 + 0.6 * xx) - depth * np.multiply.outer(t >= 150, river)
    local = ndimage.gaussian_filter(rng.normal(size=y.shape), (0, 3, 3), mode="wrap")
    local = signal.lfilter([1], [1, -0.6], local, axis=0)
    return y + 0.05 * rng.normal(size=y.shape) + 0.04 * local / local.std()


@pytest.mark.parametrize("seed", [1, *(pytest.param(x, marks=pytest.mark.study) for x in (0, 2))])
def test_a_river_under_local_weather_gets_a_factor_and_a_calm_scene_none(seed):
    calm, flooded = (reduced(as_panel(scene(depth, seed))) for depth in (0, 0.05))
    assert calm.description == "EOFs"
    assert flooded.description == "EOFs, and one for a step that they miss"
    scores, step = flooded.scores() - flooded.scores().mean(axis=0), np.arange(268) >= 150
    without, whole = (np.linalg.lstsq(scores[:, :k], step - step.mean())[1] for k in (-1, None))
    assert whole < 0.8 * without
    values = as_panel(scene(0.05, seed)).values
    waves = wave_scores(values, None, cosines(np.arange(1024), Axes((32, 32), map=(0, 1))))
    assert abs(clear_step(waves, np.ones(268))[0] - 150) <= 4


def test_a_plain_step_is_left_to_the_eofs():
    assert reduced(as_panel(scene(0.5, 0))).description == "EOFs"
