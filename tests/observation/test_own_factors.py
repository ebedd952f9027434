"""Columns of a table that step by themselves get factors of their own."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import pymc_cgssm as cg
from pymc_cgssm.data import DataWarning, as_panel
from pymc_cgssm.observation.own_factors import reduce_table
from pymc_cgssm.observation.reduction import reduce_blocks
from pymc_cgssm.observation.scales import standardise
from pymc_cgssm.sampling.engines.factor import LOOSE
from tests.presets.test_default import quick_fit

N = 200
T = np.arange(N)[:, None]


def wander(rng, memory, p):
    return signal.lfilter([1], [1, -memory], rng.normal(size=(N, p)), axis=0)


def network(p, stepping, size=4.0, seed=0):
    """Sensors with two kinds of weather and noise of sd 1. The first few step in turn."""
    rng = np.random.default_rng(seed)
    y = wander(rng, 0.6, 2) @ rng.uniform([[0.5], [-1]], [[1.5], [1]], (2, p))
    y += rng.normal(size=(N, p))
    dates = np.linspace(30, 170, stepping).astype(int)
    y[:, :stepping] += size * (dates <= T) * (-1) ** np.arange(stepping)
    return pd.DataFrame(y).add_prefix("s"), dates


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("p", "stepping", "size"), [(12, 2, 6), (30, 1, 30), (30, 10, 4), (30, 10, 10), (100, 5, 4)]
)
def test_the_series_that_step_are_found_with_their_noise(p, stepping, size, seed):
    y = network(p, stepping, size, seed)[0]
    reduction = reduce_table(as_panel(y))
    assert reduction.own == tuple(y.columns[:stepping])
    np.testing.assert_allclose(reduction.noise[:stepping], 1, atol=0.3)


def test_gaps_weights_and_units_hide_no_step():
    y, rng = network(30, 3, 6)[0], np.random.default_rng(1)
    y = y.mask(rng.random(y.shape) < 0.2) * 1e6 ** np.linspace(-1, 1, 30) + 1
    weights = np.full(y.shape, 4.0)
    y.iloc[50:60, 5], weights[50:60, 5] = 1e9, 0
    reduction = reduce_table(as_panel(y, weights=weights))
    assert reduction.own == ("s0", "s1", "s2")
    np.testing.assert_allclose(reduction.noise[:3] / 1e6 ** np.linspace(-1, 1, 30)[:3], 2, atol=0.6)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.standard_t(3, (N, 30)),
        lambda rng: rng.poisson(0.3, (N, 30)),
        lambda rng: wander(rng, 0.7, 30),
        lambda rng: wander(rng, 0, 30) + 5 * (T > 90),
        lambda rng: wander(rng, 0, 30) + 3 * (T > 90) * (np.arange(30) < 10),
    ],
    ids=["spikes", "counts", "memory", "a step in all", "a step in ten"],
)
def test_nine_in_ten_tables_without_such_series_keep_their_plain_eofs(make):
    rng = np.random.default_rng(0)
    panels = [as_panel(make(rng) + wander(rng, 0.6, 1)) for _ in range(30)]
    pairs = [(reduce_table(panel), reduce_blocks(panel, "eof", "auto")) for panel in panels]
    assert sum(np.array_equal(ours.loadings, plain.loadings) for ours, plain in pairs) >= 27


def test_a_run_of_spikes_that_earns_a_factor_is_still_no_event():
    rng = np.random.default_rng(0)
    idata = quick_fit(rng.standard_t(3, (N, 100)) + wander(rng, 0.6, 1))
    assert "on its own: 48)" in idata["posterior"].attrs["cgssm_choices"]
    assert cg.find_breaks(idata).empty


def test_the_shared_factors_are_those_of_the_other_series():
    y = network(30, 3)[0]
    panel, rest = as_panel(y), as_panel(y.iloc[:, 3:])
    with_own = standardise(reduce_table(panel), panel.calendar, None)[0].loadings
    wanted = standardise(reduce_table(rest), rest.calendar, None)[0].loadings
    np.testing.assert_allclose(abs(with_own[3:, :2]), abs(wanted), atol=0.01)
    np.testing.assert_array_equal(with_own[:, 2:] != 0, np.eye(30, 3))


def test_precise_series_do_not_tie_the_factors_together():
    rng = np.random.default_rng(0)
    y = wander(rng, 0.6, 1) + wander(rng, 0, 30) * np.where(np.arange(30) < 12, 0.01, 1)
    y[:, :12] += 5 * (np.arange(40, 160, 10) <= T)
    panel = as_panel(y)
    reduction = standardise(reduce_table(panel), panel.calendar, None)[0]
    assert reduction.own == tuple(range(12))
    A = reduction.evidence.A.mean(axis=0)
    assert np.linalg.eigvalsh(A / np.sqrt(np.outer(A.diagonal(), A.diagonal())))[0] > LOOSE / len(A)


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_series_slow_wandering_is_not_its_noise(seed):
    rng = np.random.default_rng(seed)
    y = wander(rng, 0.6, 1) + wander(rng, 0, 30)
    smooth = 0.02 * np.cumsum(wander(rng, 0.5, 4), axis=0)
    y[:, :4] = smooth + 5 * (np.arange(40, 160, 30) <= T)
    reduction = reduce_table(as_panel(y))
    assert reduction.own == (0, 1, 2, 3)
    roughness = 0.02 / np.sqrt(1 - 0.5**2) / np.sqrt(2)
    np.testing.assert_allclose(reduction.noise[:4], roughness, rtol=0.3)


def test_if_most_series_step_each_is_a_factor():
    assert reduce_table(as_panel(network(12, 11, 6)[0])).description == "one for each series"


def test_too_many_are_named_in_a_warning_that_a_number_of_factors_silences(recwarn):
    y = network(120, 60, 5)[0]
    cg.build_model(y, factors=3)
    assert not [w for w in recwarn if w.category is DataWarning]
    with pytest.warns(DataWarning, match=r"step on their own, most clearly \['s\d+'") as caught:
        cg.build_model(y)
    assert caught.pop(DataWarning).filename == __file__


def test_staggered_steps_are_dated_mapped_and_drawn():
    y, dates = network(30, 3)
    idata = quick_fit(y)
    assert "on its own: 's0', 's1', 's2'" in idata["posterior"].attrs["cgssm_choices"]
    events = cg.find_breaks(idata)
    np.testing.assert_allclose(events["time"], dates, atol=1)
    for j, event in events.iterrows():
        change, is_it = cg.change_map(idata, event), np.arange(30) == j
        np.testing.assert_allclose(change["size"][~is_it], 0, atol=0.1)
        assert abs(change["size"][j] - 4 * (-1) ** j) < 3 * change["sd"][j] < 1.5
        np.testing.assert_allclose(change["probability"], is_it, atol=0.15)
    titles = [ax.get_title("left") for ax in cg.plot_components(idata).axes]
    assert titles.count("Pattern") == 2 and "s1: its own part" in titles
