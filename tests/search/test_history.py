"""What a change is called does not depend on the length of the record."""

import numpy as np
import pytest

import pymc_cgssm as cg
from tests.fits import unshared
from tests.search.made import ALL_KINDS, SEEDS, YEAR, fading, woodland


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("half_life", "kind"), [(YEAR, "level"), (3, "shock")])
def test_more_history_changes_neither_kind_nor_half_life(half_life, kind, seed):
    ndvi, t = woodland(40, (7, 8), seed)
    ndvi.values[:, 1:5, 2:6] -= 0.35 * fading(t, 35, half_life / YEAR)
    medians = []
    for years in 8, 16, 40:
        rows = cg.find_breaks(unshared(ndvi[-years * YEAR :]), by="series", kinds=ALL_KINDS)
        rows = rows.query("1 <= y < 5 and 2 <= x < 6")
        rows = rows[rows["time"] == ndvi["time"].values[35 * YEAR]]
        assert rows["kind"].tolist() == [kind] * 16
        medians.append(rows["half_life"].median())
    # The half-lives that are tried lie a factor of √2 apart.
    assert abs(np.log2(np.array(medians) / half_life)).max() <= 0.5
    assert max(medians) < 1.2 * min(medians)


@pytest.mark.parametrize(("seed", "years"), list(zip(SEEDS, [12, 30, 45], strict=True)))
def test_a_fire_is_on_the_default_map_however_long_the_record(seed, years):
    ndvi, t = woodland(years, (9, 12), seed)
    is_burnt = np.zeros((9, 12), bool)
    is_burnt[2:7, 5:11] = True
    ndvi.values -= 0.3 * is_burnt * fading(t, years // 2, 1)
    found = cg.break_map(unshared(ndvi))
    assert found["size"].values[is_burnt] == pytest.approx(-0.3, abs=0.075)
    assert found["year"].values[is_burnt] == pytest.approx(1985 + years // 2, abs=0.1)
    assert np.count_nonzero(found["changes"].values[~is_burnt]) <= 1
