"""Where the hyperparameters of a chain start."""

import numpy as np
import pymc as pm

from pymc_cgssm.sampling.engines.start import JITTER, disperse, scale_entries


def test_only_short_positive_variables_are_scales():
    with pm.Model() as model:
        pm.Normal("mean", shape=2)
        pm.HalfNormal("scale", shape=2)
        pm.Beta("rate", 1, 1)
        pm.HalfNormal("long", shape=500)
        pm.LogNormal("drift")
    entries = scale_entries(model.value_vars, model, model.initial_point())
    assert entries.tolist() == [2, 3, 505]


def test_only_a_scale_that_is_far_too_small_leaps():
    def logp(x):
        return np.logaddexp(-(x**2), [20, 20, -20] - (x - 6) ** 2).sum()

    x = disperse(np.zeros(3), logp, np.array([0, 2]), np.random.default_rng(0))
    assert 0 < abs(x - [6, 0, 0]).min() <= abs(x - [6, 0, 0]).max() <= JITTER


def test_an_impossible_start_is_not_taken():
    x = disperse(np.ones(2), lambda x: -np.inf, np.arange(2), np.random.default_rng(0))
    assert x.tolist() == [1, 1]
