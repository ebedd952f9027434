import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm.data.calendar import Calendar
from pymc_cgssm.data.regressors import align_regressors
from tests.results.made import fit_of, level_states

DATES = pd.date_range("2000-01-01", periods=17, freq="MS")
CLIMATE = pd.DataFrame(np.random.default_rng(0).normal(5, size=(17, 2)), DATES, ["rain", "heat"])
FITTED, FUTURE = DATES[2:14], DATES[14:]
BETA = np.arange(1.0, 7.0)
LAGGED = np.column_stack([CLIMATE[name].shift(lag) for name in CLIMATE for lag in range(3)])


def made(part, dates=FITTED, **draws):
    with pm.Model() as model:
        y = pd.Series(0.0, dates)
        dynamics = cg.Trend([1.0]) + part()
        cg.DynamicFactor("y", dynamics, loadings=[[1]], noise=1, break_rate=0, observed=y)
    return fit_of(model, **level_states(np.zeros((2, 12, 1))), **draws)


def mean(idata, regressors):
    return cg.forecast(idata, 3, regressors=regressors, paths=2)["mean"][:, 0]


@pytest.mark.parametrize("lagged_before", [False, True])
@pytest.mark.parametrize(
    "given",
    [
        CLIMATE,
        CLIMATE.iloc[::-1, ::-1],
        CLIMATE.loc[FUTURE],
        CLIMATE.loc[FUTURE].to_numpy(),
        CLIMATE.rename_axis("time").to_xarray(),
    ],
    ids=["whole", "reversed", "future only", "array", "dataset"],
)
def test_future_regressors_are_lagged_and_centred_as_the_fitted_ones(given, lagged_before):
    table = align_regressors(CLIMATE, Calendar.from_labels(FITTED), 2) if lagged_before else CLIMATE
    idata = made(lambda: cg.Regression(table, BETA, lags=0 if lagged_before else 2, centre=True))
    effect = (LAGGED - LAGGED[2:14].mean(axis=0)) @ BETA
    np.testing.assert_allclose(cg.components(idata)["regression"][:, 0], effect[2:14])
    np.testing.assert_allclose(mean(idata, given), effect[14:])


def test_unnamed_regressors_go_by_position():
    X = CLIMATE.to_numpy()
    first, second = np.hsplit(X[:12], 2)
    idata = made(lambda: cg.Regression(first, [2]) + cg.Regression(second, [3]), range(12))
    for given in (X[12:15], pd.DataFrame(X[12:15], columns=["a", "b"])):
        np.testing.assert_allclose(mean(idata, given), X[12:15] @ [2, 3])


def test_missing_regressors_are_named():
    idata = made(lambda: cg.Regression(CLIMATE, [1, 1], lags=[2]))
    with pytest.raises(ValueError, match=r"\['rain', 'heat'\].*from 2001-03-01 to 2001-05-01"):
        mean(idata, None)
    with pytest.raises(ValueError, match="lacks 'heat'"):
        mean(idata, CLIMATE[["rain"]])
    with pytest.raises(ValueError, match="no rows for the date 2001-05-01"):
        mean(idata, CLIMATE[:-1])
    with pytest.raises(ValueError, match="start earlier"):
        mean(idata, CLIMATE.loc[FUTURE])
    with pytest.raises(ValueError, match="has 1 columns"):
        mean(idata, np.ones(3))


def test_a_fixed_season_continues():
    idata = made(lambda: cg.Seasonal(5, 1), y_seasonal=np.tile([2.0, 0.0], (2, 1, 1)))
    wave = 2 * np.cos(2 * np.pi * np.arange(15) / 5)
    np.testing.assert_allclose(cg.components(idata)["seasonal"][:, 0], wave[:12])
    np.testing.assert_allclose(mean(idata, None), wave[12:])


def test_inclusion_probability():
    included = np.array([[[1, 1]], [[1, 0]]])
    idata = made(
        lambda: cg.Regression(CLIMATE, cg.SpikeSlab("b", shape=(1, 2))), b_included=included
    )
    assert cg.inclusion_probability(idata).sel(factor=0).to_series().to_dict() == {
        "rain": 1.0,
        "heat": 0.5,
    }
