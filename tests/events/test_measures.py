"""`magnitude`, `relative` and `duration`, and the limits on them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cgssm as cg
from tests.fits import unshared
from tests.results.made import fit_of

T = np.arange(120)
TRUTH = {
    "step": -10.0 * (T >= 40),
    "millimetres": 6000.0 * (T >= 70),
    "bend": 0.5 * (T - 79).clip(min=0),
    "ramp": -2.0 * (T - 19).clip(0, 8),
    "calm": 0.0 * T,
}
Y = pd.DataFrame(TRUTH) + np.random.default_rng(0).normal(size=(120, 5)) * [1, 1000, 1, 1, 1]


@pytest.fixture(scope="module")
def fit():
    return unshared(Y, period=None)


def test_each_change_is_measured_as_a_whole(fit):
    rows = cg.find_breaks(fit, by="series").set_index("series").loc[list(TRUTH)[:4]]
    assert rows["kind"].tolist() == ["level", "level", "slope", "level"]
    assert_allclose(rows["magnitude"], [-10, 6000, 20, -16], rtol=0.1)
    assert_allclose(rows["size"], [-10, 6000, 0.5, -16], rtol=0.1)
    assert_allclose(rows["duration"], [0, 0, 40, 8], rtol=0.25)
    assert_allclose(rows["relative"], rows["magnitude"] / Y.std(ddof=0)[rows.index], rtol=0.01)
    found = cg.break_map(fit).to_dataframe().loc[rows.index]
    for key in "magnitude", "relative", "duration":
        assert_allclose(found[key], rows[key], rtol=1e-6)


def test_an_event_has_the_root_mean_square_over_all_series(fit):
    rows, events = cg.find_breaks(fit, by="series"), cg.find_breaks(fit)
    for key, scale in ("magnitude", 5**-0.5), ("relative", 5**-0.5), ("duration", 1):
        assert_allclose(events[key], scale * rows[key], rtol=1e-6)


def test_small_changes_are_left_out(fit):
    def listed(**limits):
        return set(cg.find_breaks(fit, by="series", **limits)["series"])

    assert listed(min_size=13) == {"millimetres", "bend", "ramp"}
    assert listed(min_relative=2.3) == {"bend", "ramp"}
    assert listed(min_size=18, min_relative=2.3) == {"bend"}
    assert cg.find_breaks(fit, min_size=100)["time"].tolist() == [70]
    assert cg.break_map(fit, min_size=13)["changes"].values.tolist() == [0, 1, 1, 1, 0]
    for name in "min_size", "min_relative":
        for value in -1, np.nan:
            with pytest.raises(ValueError, match=f"`{name}` must be 0 or more"):
                cg.find_breaks(fit, **{name: value})


@pytest.mark.parametrize(("kind", "whole", "duration"), [("level", 2, 0), ("slope", 2 * 8, 8)])
def test_a_hand_written_model(kind, whole, duration):
    """Its one factor changes by 2, or by 2 a step, and has done so on the last 8 dates."""
    loadings, after = np.array([[1.0], [3.0], [-0.5]]), np.arange(20) >= 12
    state = np.zeros((50, 20, 1, 2))
    state[..., 0, 0] = 2 * (after if kind == "level" else after.cumsum())
    state[..., 0, 1] = 2 * (np.arange(20) >= 11) * (kind == "slope")
    y = state[0, ..., 0] @ loadings.T + 0.1 * np.random.default_rng(0).normal(size=(20, 3))
    with pm.Model() as model:
        given = {"noise": 0.1, "break_rate": 0.01, "observed": y}
        cg.DynamicFactor("y", cg.Trend(1.0, 1.0), loadings=loadings, **given)
    regime = np.zeros((50, 20, 1), int)
    regime[:, 12 if kind == "level" else 11] = 1 if kind == "level" else 2
    idata = fit_of(model, y_regime=regime, y_state=state)
    rows = cg.find_breaks(idata, by="series")
    assert rows["kind"].tolist() == [kind] * 3 and (rows["duration"] == duration).all()
    assert_allclose(rows["magnitude"], whole * loadings[:, 0])
    assert_allclose(rows["relative"], whole * loadings[:, 0] / y.std(axis=0))
    for by in "event", "factor":
        (event,) = cg.find_breaks(idata, by=by).itertuples()
        assert event.duration == duration
        assert event.magnitude == pytest.approx(whole * np.sqrt((loadings**2).mean()))
        assert event.relative == pytest.approx(np.sqrt((rows["relative"] ** 2).mean()), rel=0.02)
    assert cg.find_breaks(idata, by="series", min_size=2 * whole)["series"].tolist() == [1]
