"""Malformed models are refused as they are built, by a message that names the argument."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED

Y = np.random.default_rng(0).normal(size=(8, 3))
GOOD = {"loadings": np.ones((3, 2)), "noise": 1.0, "break_rate": 0.1, "observed": Y}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loadings": np.ones((2, 3))}, r"`loadings` must be \(series, factor\) with 3 series"),
        ({"loadings": np.full((3, 2), np.nan)}, "`loadings` holds NaN"),
        ({"noise": [1.0, 1.0]}, r"`noise` has shape \(2,\)"),
        ({"noise": 0.0}, "`noise` must be positive"),
        ({"weights": -np.ones((8, 3))}, "`weights` must be 0 or more"),
        ({"break_rate": 1.5}, "`break_rate` must be at least 0 and below 1"),
        ({"break_rate": [0.1, 0.1]}, "runs over the 8 dates"),
        ({"break_rate": {"slope": 0.1}}, r"kinds of event \['level'\]"),
        ({"observed": np.where(Y > 1, np.inf, Y)}, "infinite at date"),
        ({"observed": np.ones((8, 3, 2))}, r"must be \(time, series\)"),
        ({"observed": pd.DataFrame(Y, index=range(8, 0, -1))}, "oldest first"),
        ({"time": range(5)}, "`time` has 5 dates"),
        ({"dynamics": cg.Cycle(1.0, 0.0, 1.0)}, "`damping` must be between -1 and 1"),
        ({"dynamics": cg.Trend(np.ones((3, 2)))}, r"`level_breaks` has shape \(3, 2\)"),
        ({"dynamics": cg.Trend() + cg.Seasonal(4, 3)}, "half the period"),
        ({"dynamics": cg.Seasonal(4, 1)}, "nothing that moves"),
        ({"dynamics": cg.Trend() + cg.Regression(np.ones((5, 1)), [1.0])}, "with 8 dates"),
    ],
)
def test_refused(changes, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        cg.DynamicFactor("y", **{"dynamics": cg.Trend([1.0])} | GOOD | changes)


def test_labelled_weights_and_rates_are_aligned_by_label():
    rng, dates = np.random.default_rng(0), pd.date_range("2001", periods=9)
    y, weights = (pd.DataFrame(rng.random((9, 2)), dates, ["a", "b"]) for _ in range(2))
    rate, logps = pd.Series(0.1 * rng.random(9), dates), []
    for given in ((weights.values, rate.values), (weights.iloc[::-1, ::-1], rate[::-1])):
        settings = dict(zip(("weights", "break_rate"), given, strict=True))
        with pm.Model() as model:
            cg.DynamicFactor(
                "y", cg.Trend([1.0]), loadings=[[1], [2]], noise=1, observed=y, **settings
            )
        logps.append(model.compile_logp(mode=INTERPRETED)(model.initial_point()))
    assert logps[0] == pytest.approx(logps[1], abs=1e-12)
