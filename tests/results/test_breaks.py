"""`find_breaks` on draws that are given, so that every number has an exact value."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cgssm as cg
from tests.results.made import fit_of, level_states

LOADINGS = np.array([[1.0, 0.0], [1.0, 3.0], [1.0, -2.9]])
DATES = pd.date_range("2001", periods=60, freq="MS")


def fit_with(jumps, gap=slice(0), loadings=LOADINGS):
    y = pd.DataFrame(np.ones((60, len(loadings))), DATES)
    y.iloc[gap] = np.nan
    with pm.Model() as model:
        cg.DynamicFactor(
            "y", cg.Trend([1.0]), loadings=loadings, noise=1, break_rate=0.1, observed=y
        )
    return fit_of(model, **level_states(jumps))


def breaks_of(jumps, gap=slice(0), **options):
    return cg.find_breaks(fit_with(jumps, gap), **options)


@pytest.fixture
def jumps():
    return np.zeros((100, 60, 2))


def test_an_uncertain_date_is_gathered(jumps):
    jumps[:20, 20, 0] = jumps[20:60, 21, 0] = jumps[60:90, 23, 0] = -2
    (event,) = breaks_of(jumps).itertuples()
    assert (event.earliest, event.time, event.latest) == tuple(DATES[[20, 21, 23]])
    assert (event.kind, event.probability, event.size) == ("level", 0.9, -2)
    assert breaks_of(jumps, threshold=0.95).empty


def test_factors_are_joined_from_the_joint_draws(jumps):
    jumps[:60, 30, 0] = jumps[20:80, 30, 1] = 1
    assert breaks_of(jumps)["probability"].tolist() == [0.8]
    split = breaks_of(jumps, by="factor")
    assert split["probability"].tolist() == [0.6, 0.6]
    np.testing.assert_allclose(split["size"], np.sqrt((LOADINGS**2).mean(axis=0)))


def test_a_sure_local_change_has_one_sign(jumps):
    jumps[:, 30, 1], jumps[:, 30, 0] = -1, np.linspace(-0.1, 0.1, 100)
    (event,) = breaks_of(jumps).itertuples()
    assert -2.42 < event.size_lower <= event.size <= event.size_upper < -2.4


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_patch_gives_the_sign_though_the_mean_has_the_other(jumps, sign):
    pattern = np.r_[1.0, np.full(99, -0.02)]
    jumps[:, 30, 1] = sign
    events = cg.find_breaks(fit_with(jumps, loadings=np.c_[np.ones(100), pattern]))
    assert events["size"].item() == pytest.approx(sign * np.sqrt((pattern**2).mean()))


def test_a_change_of_uncertain_direction_has_both(jumps):
    jumps[:, 30, 0] = np.linspace(-1, 3, 100)
    (event,) = breaks_of(jumps).itertuples()
    np.testing.assert_allclose([event.size_lower, event.size, event.size_upper], [-0.9, 1, 2.9])


def test_a_break_in_a_gap_is_dated_when_it_shows(jumps):
    jumps[np.arange(100), 10 + np.arange(100) % 25, 0] = 1
    (event,) = breaks_of(jumps, gap=slice(10, 34)).itertuples()
    assert (event.earliest, event.time, event.probability) == (DATES[10], DATES[34], 1)


def test_scattered_draws_make_no_event(jumps):
    jumps[np.arange(100), 1 + np.arange(100) % 59, 0] = 1
    assert breaks_of(jumps).empty


def test_the_echo_of_a_sure_break_is_no_second_event(jumps):
    jumps[:, 30, 0] = 1
    for lag in range(1, 5):
        jumps[15 * lag : 15 * lag + 15, 30 + lag, 0] = 1
    assert breaks_of(jumps, threshold=0.1)["probability"].tolist() == [1, 0.3]


def test_a_factor_that_is_unsure_of_the_date_joins_the_event(jumps):
    jumps[:, 30, 0] = jumps[:, 45, 1] = 1
    for lead in range(10):
        jumps[10 * lead : 10 * lead + 10, 30 - lead, 1] = 1
    joined, apart = breaks_of(jumps, threshold=0.01).itertuples()
    assert (joined.earliest, joined.latest, apart.time) == tuple(DATES[[30, 30, 45]])
    assert joined.size_lower == pytest.approx(np.sqrt((LOADINGS.sum(axis=1) ** 2).mean()))
    for chosen in (joined, DATES[30]):
        change = cg.change_map(fit_with(jumps), chosen, recovered_by=DATES[40])
        np.testing.assert_allclose(change["size"], LOADINGS.sum(axis=1))
        np.testing.assert_allclose(change["remaining"], LOADINGS.sum(axis=1))
