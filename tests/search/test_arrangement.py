"""How the series are arranged does not matter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.scenes import weathered
from tests.search.made import SEEDS, are_listed, rows_of, stations


def assert_same(rows, expected, places):
    """Series j of `rows` is series `places[j]` of the others."""
    rows = rows.assign(series=places[rows["series"]])
    rows, expected = (x.sort_values(["series", "time"]) for x in (rows, expected))
    assert len(expected) >= 8
    assert_array_equal(rows[["series", "time", "kind"]], expected[["series", "time", "kind"]])
    assert_allclose(rows["probability"], expected["probability"], atol=0.01)
    assert_allclose(rows["size"], expected["size"], rtol=0.01)


def patches(seed):
    """An image with two patches and a lone pixel that step, and the date of each such pixel."""
    y, at = weathered(90, 11, 14, seed=seed), np.full((11, 14), 999)
    at[1:5, 2:7], at[7:, 10:], at[8, 3] = 30, 62, 45
    y -= 6 * (np.arange(90)[:, None, None] >= at)
    return y, {j: date for j, date in enumerate(at.ravel()) if date < 999}


@pytest.mark.parametrize("seed", SEEDS)
def test_reordered_series(seed):
    y = stations(seed)[0]
    order = np.random.default_rng(seed).permutation(y.shape[1])
    assert_same(rows_of(y[:, order]), rows_of(y), order)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "turn", [np.flipud, np.fliplr, np.transpose], ids=["upside down", "mirrored", "transposed"]
)
def test_a_turned_image(turn, seed):
    y = patches(seed)[0]
    places = turn(np.arange(y[0].size).reshape(y[0].shape)).ravel()
    assert_same(rows_of(np.array(list(map(turn, y)))), rows_of(y), places)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_has_the_clear_changes_of_the_same_cube(seed):
    y, dates = patches(seed)
    cube, table = rows_of(y), rows_of(y.reshape(len(y), -1))
    for rows in cube, table:
        assert are_listed(rows, dates).all() and len(rows) <= len(dates) + 1
    both = cube.merge(table, on="series")
    assert (both["kind_x"] == both["kind_y"]).all()
    assert_allclose(both["magnitude_x"], both["magnitude_y"], atol=1)  # the sd of the noise
