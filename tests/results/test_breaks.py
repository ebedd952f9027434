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


def spans(events):
    return [(DATES.get_loc(e.earliest), DATES.get_loc(e.latest)) for e in events.itertuples()]


@pytest.mark.parametrize("factor", [0, 1])
@pytest.mark.parametrize("apart", [2, 3, 4])
def test_two_sure_steps_are_two_events(jumps, apart, factor):
    jumps[:, 30, 0] = 1
    jumps[5:, 30 + apart, factor] = jumps[:5, 30, factor] = 1
    jumps[5:35, 31, 0] = 1e-12
    fit = fit_with(jumps)
    events = cg.find_breaks(fit)
    assert events["time"].tolist() == DATES[[30, 30 + apart]].tolist()
    change = cg.change_map(fit, events.iloc[1])
    np.testing.assert_allclose(change["size"], LOADINGS[:, factor], atol=1e-9)


def test_two_steps_of_uncertain_date_are_two_events(jumps):
    draws = np.arange(100)
    jumps[draws, 30 + (draws < 45), 0] = jumps[draws, 33 + draws % 2, 0] = 1
    assert spans(breaks_of(jumps)) == [(30, 31), (33, 34)]


def test_independent_doubtful_steps_keep_their_own_probability(jumps):
    jumps[:70, 30, 0] = jumps[np.arange(100) % 10 < 7, 36, 0] = 1
    assert breaks_of(jumps)["probability"].tolist() == [0.7, 0.7]


def test_dates_that_exclude_each_other_are_one_event(jumps):
    jumps[:50, 30, 0] = jumps[50:, 33, 0] = 1
    assert spans(breaks_of(jumps)) == [(30, 33)]


def test_a_factor_torn_between_two_dates_makes_no_second_event(jumps):
    jumps[:, 30, 0] = jumps[:40, 30, 1] = jumps[40:, 32, 1] = 1
    assert spans(breaks_of(jumps)) == [(30, 32)]


def test_a_change_unfolds_only_in_one_direction(jumps):
    jumps[:, 10:13, 0] = 1
    jumps[:, 30, 0], jumps[:, 31, 0] = 1, -2
    jumps[:, 50, 0] = jumps[:, 51, 1] = 1
    events = breaks_of(jumps)
    assert spans(events) == [(10, 12), (30, 30), (31, 31), (50, 50), (51, 51)]
    assert events["size"][:3].tolist() == [3, 1, -2]


def test_a_sure_break_on_most_dates():
    jumps = np.zeros((100, 60, 40))
    jumps[:, 2 + np.arange(40), np.arange(40)] = 1
    jumps[np.arange(100), 48 + np.arange(100) % 5, 0] = 1
    events = cg.find_breaks(fit_with(jumps, loadings=np.eye(40)))
    assert spans(events) == [(t, t) for t in range(2, 42)] + [(48, 52)]


def test_a_busy_record_lists_its_notable_dates(jumps, rng):
    jumps[:, 1:, 0] = rng.permuted(np.tile(np.arange(100)[:, None] < 40, 59), axis=0)
    assert breaks_of(jumps, threshold=0.3)["probability"].tolist() == [0.4] * 59


@pytest.fixture
def disturbed():
    """A shock of -8 at 30, a step of 3 at 33, and outliers of 5 and 6 at 45 and 46."""
    damping, t = np.linspace(0.4, 0.6, 101), np.arange(60)
    with pm.Model() as model:
        cycle = cg.Cycle(pm.Uniform("damping"), 0, 0.1, shocks=[5.0])
        parts = cg.Trend([1.0]) + cycle + cg.Irregular(0.1, [5.0])
        y = pd.DataFrame(np.ones((60, 3)), DATES)
        cg.DynamicFactor("y", parts, loadings=np.ones((3, 1)), noise=1, break_rate=0.1, observed=y)
    regime, state = np.zeros((101, 60, 1), dtype=int), np.zeros((101, 60, 1, 4))
    regime[:, [33, 30, 45, 46], 0] = 1, 2, 3, 3
    state[:, 33:, 0, 0], state[:, [45, 46], 0, 3] = 3, (5, 6)
    fading = damping[:, None] ** (t - 28.0), damping[:, None] ** (t - 30.0) * (t >= 30)
    state[:, 28:, 0, 2] = (4 * fading[0] - 8 * fading[1])[:, 28:]
    return fit_of(model, y_regime=regime, y_state=state, damping=damping)


def test_shocks_and_outliers_are_listed_when_asked_for(disturbed):
    lasting = cg.find_breaks(disturbed)
    assert lasting["kind"].tolist() == ["level"] and "half_life" not in lasting
    events = cg.find_breaks(disturbed, kinds=["level", "shock", "outlier"])
    assert events["kind"].tolist() == ["shock", "level", "outlier", "outlier"]
    np.testing.assert_allclose(events[["size_lower", "size_upper"]].T, [[-8, 3, 5, 6]] * 2)
    np.testing.assert_allclose(events["half_life"], [1, np.nan, np.nan, np.nan])
    assert cg.find_breaks(disturbed, by="factor", kinds="shock")["time"].tolist() == [DATES[30]]
    with pytest.raises(ValueError, match="`kinds` must be among"):
        cg.find_breaks(disturbed, kinds=["spike"])


def test_a_shock_is_mapped_by_its_date_or_its_row(disturbed):
    row = cg.find_breaks(disturbed, kinds="shock")
    for time, size in [(row, -8), (DATES[30], -8), (DATES[29], -8), (DATES[32], 3), (DATES[46], 6)]:
        np.testing.assert_allclose(cg.change_map(disturbed, time)["size"], size)


def test_an_outlier_that_a_shock_carries_on_is_its_onset(disturbed):
    regime, state = (disturbed.posterior[key].values[0] for key in ("y_regime", "y_state"))
    regime[:, 46], state[:, 46, 0, 3], state[:, 46, 0, 2] = 2, 0, 2.5
    last = cg.find_breaks(disturbed, kinds=["shock", "outlier"]).iloc[-1]
    assert tuple(last[["kind", "time", "latest"]]) == ("shock", DATES[45], DATES[46])
    assert last["half_life"] == pytest.approx(1)
    for time in (last, DATES[45]):
        np.testing.assert_allclose(cg.change_map(disturbed, time)["size"], 5)
