"""`preset="paper"`, and every kind of basis from the data to the table of breaks."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED
from tests.presets.steps import notes_of

QUICK = {"draws": 60, "tune": 60, "chains": 1, "random_seed": 0, "progressbar": False}
QUICK["compute_convergence_checks"] = False
PLACE = np.linspace(0, 1, 16, endpoint=False)
PATTERNS = np.column_stack([np.ones(16), np.cos(2 * np.pi * PLACE)])


def scene(n=60):
    """16 series on a line, with a level break at date 35."""
    rng = np.random.default_rng(0)
    f = 0.1 * rng.normal(size=(n, 2))
    f[35:, 1] += 1.5
    return 3 + f @ PATTERNS.T + 0.1 * rng.normal(size=(n, 16))


def assert_finds_the_break(idata):
    table = cg.find_breaks(idata)
    assert table[["time", "kind"]].values.tolist() == [[35, "level"]]
    assert abs(table["size"][0]) == pytest.approx(1.5 / np.sqrt(2), rel=0.25)


def density(rv, value):
    return pm.logp(rv, value).eval(mode=INTERPRETED)


def test_the_priors_are_those_of_table_3():
    X = pd.DataFrame({"rain": np.arange(60.0)})
    model = cg.build_model(scene(), preset="paper", basis="learned", factors=2, regressors=X)
    x = 0.7
    expected = {
        "damping": stats.beta.logpdf(x, 15, 1.5),
        "frequency_share": stats.beta.logpdf(x, 2, 2),
        "beta_slab": stats.norm.logpdf(x, scale=3),
        "loadings_precision": stats.gamma.logpdf(x, 5, scale=200),
    }
    roots = {"scale": (10, 0.1), "noise": (10, 0.1), "small_level": (3, 30)}
    roots |= {"large_level": (3, 300), "small_slope": (3, 0.1), "large_slope": (3, 0.4)}
    for name, (nu, s) in roots.items():
        expected[name] = stats.invgamma.logpdf(x**2, nu / 2, scale=s / 2) + np.log(2 * x)
    for name, value in expected.items():
        np.testing.assert_allclose(density(model[name], x), value, rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(density(model["beta_included"], 1), np.log(0.5))
    others = {"beta_included", "loadings", "y_regime", "y_state"}
    assert {rv.name for rv in model.free_RVs} == set(expected) | others

    regime = np.zeros((60, 2), dtype=int)
    regime[5, 1] = 4
    assert density(model["y_regime"], regime) == pytest.approx(np.log(0.01 / 8 * 0.99**58))
    regime[5, 0] = 1
    assert density(model["y_regime"], regime) == -np.inf


@pytest.mark.parametrize(
    ("dates", "period", "steps"),
    [(None, "auto", 23), (pd.date_range("2000", periods=60, freq="MS"), "auto", 12), (None, 9, 9)],
)
def test_the_frequency_is_centred_on_the_period(dates, period, steps):
    table, given = pd.DataFrame(scene(), dates), {"preset": "paper", "period": period, "factors": 1}
    model = cg.build_model(table, **given)
    middle = model["frequency"].eval({model["frequency_share"]: [0.5]}, mode=INTERPRETED)
    assert middle == pytest.approx(2 * np.pi / steps)
    assert f"about {steps} steps" in notes_of(table, **given)


def test_the_one_percent_rule():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 4)))[0] for size in (200, 30))
    y = left * np.sqrt([0.9, 0.08, 0.013, 0.007]) @ right.T
    assert len(cg.build_model(y, preset="paper").coords["factor"]) == 3


def test_priors_can_be_replaced_and_noise_fixed():
    priors = {"break_rate": pm.Beta.dist(1, 99), "frequency": pm.Uniform.dist(0, 1), "scale": 0.2}
    model = cg.build_model(scene(), preset="paper", priors=priors, noise="fixed")
    names = {rv.name for rv in model.free_RVs}
    assert {"break_rate", "frequency"} <= names
    assert not {"scale", "noise", "frequency_share"} & names
    assert "frequency" not in cg.build_model(scene(), preset="paper", period=None).named_vars
    with pytest.raises(ValueError, match="small_level"):
        cg.build_model(scene(), preset="paper", priors={"eta": 1.0})
    with pytest.raises(ValueError, match="one cycle"):
        cg.build_model(scene(), preset="paper", period=[12, 6])


@pytest.mark.parametrize(
    ("preset", "basis", "factors"),
    [
        ("paper", "eof", 2),
        ("paper", "learned", 2),
        ("paper", PATTERNS, "auto"),
        ("default", "learned", 2),
        ("default", "fourier", 3),
        ("default", "wavelet", 4),
    ],
    ids=lambda value: "array" if np.ndim(value) else str(value),
)
def test_bases_with_gaps_and_weights(preset, basis, factors):
    y, weights = scene(), np.ones((60, 16))
    y[:, 0] = np.random.default_rng(1).normal(0, 0.1, 60)  # it would be a poor anchor
    y[np.random.default_rng(2).random(y.shape) < 0.05] = np.nan
    y[10:20, 4:8], weights[10:20, 4:8] = 9.0, 1e-4  # it would be two breaks at full weight
    idata = cg.fit(y, preset=preset, basis=basis, factors=factors, weights=weights, **QUICK)
    assert_finds_the_break(idata)


def test_lagged_regressors_keep_their_names():
    dates = pd.date_range("2000", periods=63, freq="MS")
    rain = pd.DataFrame({"rain": np.random.default_rng(1).normal(size=63)}, dates)
    y = pd.DataFrame(scene() + rain.to_numpy()[:60], dates[1:61])
    idata = cg.fit(y, preset="paper", basis=PATTERNS, regressors=rain[:61], lags=1, **QUICK)
    included = cg.inclusion_probability(idata).sel(factor=0)
    assert included.sel(regressor="rain") < 0.2 and included.sel(regressor="rain_lag1") > 0.95
    dry, wet = (cg.forecast(idata, 2, regressors=rain[61:] + more)["mean"] for more in (0, 1))
    np.testing.assert_allclose((wet - dry).values.mean(axis=1), [0, 1], atol=0.1)


def test_learned_loadings_are_free_of_units():
    y, units = scene(), np.logspace(-3, 6, 16)
    densities, starts = [], []
    for data in (y, y * units + 5 * units):
        model = cg.build_model(data, basis="learned", factors=2, noise="fixed")
        point = model.initial_point()
        (loadings,) = model.replace_rvs_by_values([model["loadings"]])
        value = model.rvs_to_values[model["loadings"]]
        starts.append(loadings.eval({value: point[value.name]}, mode=INTERPRETED))
        terms = [model["y"], model["loadings"], model["loadings_precision"]]
        densities.append(
            model.compile_fn(
                model.logp(terms),
                inputs=model.value_vars,
                mode=INTERPRETED,
                on_unused_input="ignore",
            )(point)
        )
    np.testing.assert_allclose(starts[1] / units[:, None], starts[0], atol=1e-7)
    entries = len(y) + model.rvs_to_transforms[model["loadings"]].is_free.sum(axis=1)
    assert densities[1] + entries @ np.log(units) == pytest.approx(densities[0], abs=1e-4)


def test_a_basis_that_is_a_function_of_parameters():
    with pm.Model():
        phase = pm.Normal("phase", 0.4, 0.5)
        basis = pm.math.stack([np.ones(16), pm.math.cos(2 * np.pi * PLACE + phase)], axis=1)
        dynamics = cg.Trend(2.0, None, 3.0, 0.001) + cg.Irregular(0.1)
        cg.DynamicFactor(
            "y", dynamics, loadings=basis, noise=0.1, break_rate=0.01, observed=scene()
        )
        idata = pm.sample(**QUICK)
    draws = idata.posterior["phase"].values
    assert abs(draws.mean()) < 4 * draws.std() < 0.05
    assert_finds_the_break(idata)
