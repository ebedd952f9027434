"""`fit` gives the same draws inside the workers of other libraries."""

import multiprocessing

import joblib
import numpy as np
import pytest

import pymc_cgssm as cg

Y = np.random.default_rng(0).normal(size=60) + 4 * (np.arange(60) >= 36)
GIVEN = {"draws": 10, "tune": 10, "cores": 2, "random_seed": 0, "progressbar": False}


def in_a_pool():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(cg.fit, [Y], GIVEN)


def in_joblib(backend):
    return joblib.Parallel(2, backend)([joblib.delayed(cg.fit)(Y, **GIVEN)])[0]


@pytest.mark.filterwarnings("ignore:There are only 20 draws")
@pytest.mark.parametrize("worker", ["pool", "loky", "threading"])
def test_a_fixed_number_of_draws(worker):
    expected = cg.fit(Y, **GIVEN | {"cores": 1}).posterior["y_state"]
    found = in_a_pool() if worker == "pool" else in_joblib(worker)
    np.testing.assert_array_equal(found.posterior["y_state"], expected, strict=True)
