"""Other series may help, and never hide."""

import numpy as np
import pytest

from tests.scenes import weathered
from tests.search.made import SEEDS, SLOW_SEEDS, are_listed, rows_of, stations


def added(name, n, seed):
    rng = np.random.default_rng([seed, 2])
    noise, t = rng.normal(size=n), np.arange(n)
    return {
        "calm ones": rng.normal(size=(n, 40)),
        "a nearly empty one": np.where(t < 4, noise, np.nan),
        "a noise-free one": np.where(t < 55, 3.0, -40.0),
        "one with a wild value": np.where(t == 90, -1e12, noise),
    }[name]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "name", ["calm ones", "a nearly empty one", "a noise-free one", "one with a wild value"]
)
def test_added_series_harm_neither_the_rest_nor_themselves(name, seed):
    y, dates = stations(seed)
    rows = rows_of(np.column_stack([y, added(name, len(y), seed)]))
    old, new = rows[rows["series"] < y.shape[1]], rows[rows["series"] >= y.shape[1]]
    assert are_listed(old, dates).all() and len(old) <= len(dates) + 1
    if name == "a noise-free one":
        assert new["time"].tolist() == [55] and new["size"].item() == pytest.approx(-43, rel=0.01)
    else:
        assert len(new) <= (name == "calm ones")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_series_keeps_its_step_beside_its_own_wild_value(seed):
    y, dates = stations(seed)
    y[7, 0] = 1e12
    assert are_listed(rows_of(y), dates).all()


@pytest.mark.parametrize("seed", SLOW_SEEDS)
@pytest.mark.parametrize("p", [1, 8, 9, 300, 3000])
def test_a_change_that_is_clear_alone_is_listed_among_any_others(p, seed):
    own = weathered(90, 1, seed=seed)
    own[50:] += 7
    y = weathered(90, p, seed=seed)  # the same weather
    y[:, p // 2] = own[:, 0]
    (row,) = rows_of(y).query(f"series == {p // 2} and 40 < time < 60").itertuples()
    assert abs(row.time - 50) <= 1 and row.size == pytest.approx(7, abs=1.5)


@pytest.mark.parametrize("seed", SEEDS[:2])
@pytest.mark.parametrize("p", [1, 8, 9, 25])
def test_many_steps_in_one_column(p, seed):
    rng = np.random.default_rng(seed)
    dates, y = np.cumsum(rng.integers(15, 24, 45)), rng.normal(size=(1000, p))
    jumps = rng.uniform(6, 9, len(dates)) * (-1) ** np.arange(len(dates))
    y[:, -1] += (np.arange(1000)[:, None] >= dates) @ jumps
    rows = rows_of(y).query(f"series == {p - 1}")
    distance = abs(rows["time"].values[:, None] - dates).min(axis=0, initial=1000)
    assert (distance <= 1).mean() >= 0.9 and len(rows) <= len(dates) + 2
