"""Which seasons are found unprompted, and how sharp they may be."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from pymc_cgssm.data import as_panel
from pymc_cgssm.patterns.season import choose_season, remove_season, swing_grows

HOURS = pd.date_range("2023-05-01", periods=24 * 7 * 5, freq="h")
IS_OPEN = (HOURS.hour >= 8) & (HOURS.hour < 18) & (HOURS.day_of_week < 5)
T = np.arange(len(HOURS))


def season_of(data):
    """The season, and the series without it."""
    panel = as_panel(data)
    season = choose_season(panel.values, panel.calendar, "auto")
    return season, remove_season(panel.values, panel.calendar.position, season)[:, 0]


@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize(
    ("profile", "longest"),
    [(8.0 * IS_OPEN, 168), (8.0 * (T % 24 == 3), 24), (6.0 * (T % 24 < 10), 24)],
    ids=["office hours", "nightly job", "day shift"],
)
def test_a_sharp_profile_leaves_only_the_noise(profile, longest, dated):
    y = profile + np.random.default_rng(0).normal(0, 0.5, len(T))
    season, rest = season_of(pd.Series(y, HOURS) if dated else y)
    assert max(season) == longest
    assert rest.std() < 0.55


def test_two_unrelated_periods_are_both_found():
    y = 2 * np.sin(2 * np.pi * T / 11) + np.sin(2 * np.pi * T / 30)
    assert season_of(y + np.random.default_rng(0).normal(size=len(T)))[0] == {11: 1, 30: 1}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("memory", [0, 0.9, 1])
def test_coloured_noise_with_a_step_has_no_season(memory, seed):
    rng = np.random.default_rng(seed)
    y = signal.lfilter([1], [1, -memory], rng.normal(size=len(T))) + rng.normal(size=len(T))
    assert season_of(pd.Series(y + 5 * (T > 500), HOURS))[0] == {}


@pytest.mark.parametrize("grows", [False, True])
def test_a_swing_in_proportion_to_the_level_is_told_from_a_fixed_one(grows):
    t = np.arange(144.0)
    level, wave = 100 * np.exp(0.012 * t), 0.2 * np.sin(2 * np.pi * t / 12)
    y = level + wave * (level if grows else 200) + np.random.default_rng(0).normal(0, 4, 144)
    assert swing_grows(y, t, {12: 1}) == grows


@pytest.mark.filterwarnings("error")
def test_a_series_that_is_zero_for_half_the_record_has_no_season():
    months = pd.date_range("2000", periods=192, freq="MS")
    columns = np.column_stack([np.arange(192) >= 170, np.random.default_rng(0).normal(size=192)])
    assert not season_of(pd.DataFrame(columns, months))[0]
