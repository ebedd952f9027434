import numpy as np
import pytest

from pymc_cgssm.data.panel import as_panel
from pymc_cgssm.observation.estimate import default_estimate


@pytest.mark.parametrize("fall", [0, 2.5])
def test_a_walk_with_a_steep_fall_is_no_plain_walk(fall):
    changes = np.random.default_rng(0).normal(size=200)
    changes[100:106] -= fall
    scales = default_estimate(as_panel(changes.cumsum()), "eof", "auto", None).scales
    assert scales.wanders and scales.are_walks == (fall == 0)
