"""Own dynamics and offsets by date, as a model: its density, its draws and its refusals."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor import factors
from pymc_cgssm.kernels.own import series
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.roles import roles
from pymc_cgssm.sampling.engines.own import own_engines

Y = np.random.default_rng(0).normal(size=(6, 4))
LOADINGS = np.array([[1.0], [2.0], [-1.0], [0.5]])


def add(**changes):
    given = {"loadings": LOADINGS, "noise": 0.5, "break_rate": 0, "observed": Y}
    return cg.DynamicFactor("y", cg.Irregular(1.0), **given | changes)


def dense_logp(mean):
    return stats.multivariate_normal.logpdf(
        Y - mean, cov=LOADINGS @ LOADINGS.T + np.eye(4) / 4
    ).sum()


@pytest.mark.parametrize("shape", [(6, 4), (6, 1)])
def test_an_offset_by_date_and_its_gradient(shape):
    value = np.random.default_rng(1).normal(size=shape)
    with pm.Model() as model:
        add(offset=pm.Flat("offset", shape=shape))
    logp = model.logp([model["y"]])
    outputs = [logp, pytensor.grad(logp, model.rvs_to_values[model["offset"]])]
    function = pytensor.function(
        model.value_vars, outputs, mode=INTERPRETED, on_unused_input="ignore"
    )
    found, gradient = function(**model.initial_point() | {"offset": value})
    assert found == pytest.approx(dense_logp(value))
    slope = (dense_logp(value * (1 + 1e-6)) - dense_logp(value * (1 - 1e-6))) / 2e-6
    assert (gradient * value).sum() == pytest.approx(slope, rel=1e-6)


def test_a_table_of_offsets_is_aligned_by_its_labels():
    table = pd.DataFrame(Y, pd.date_range("2020", periods=6), list("abcd"))
    with pm.Model() as model:
        add(observed=table, offset=table.iloc[::-1, ::-1] / 2)
    logp = model.compile_logp([model["y"]], mode=INTERPRETED)(model.initial_point())
    assert logp == pytest.approx(dense_logp(Y / 2))


def test_the_density_of_the_own_states_and_its_gradient():
    rng, regime = np.random.default_rng(2), np.zeros((6, 4), int)
    regime[3, 1] = 1
    state = np.zeros((6, 4, 3))
    state[..., 0], state[..., 2] = rng.normal(size=4), rng.normal(size=(6, 4))
    state[3:, 1, 0] += 1.5

    def exact(rho, size):
        cycle = state[..., 2]
        total = stats.norm.logpdf(state[0, :, 0], 0, 2).sum() + stats.norm.logpdf(1.5, 0, size)
        total += stats.norm.logpdf(cycle[0], 0, size / np.sqrt(1 - rho**2)).sum()
        return total + stats.norm.logpdf(cycle[1:], rho * cycle[:-1], size).sum()

    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        add(own=cg.Trend([x[1]], None, 2, 0) + cg.Cycle(x[0], 0, x[1]), own_break_rate=0.1)
    logps = model.logp([model["y_own_state"], model["y"]], sum=False)
    outputs = [*logps, pytensor.grad(logps[0], model.rvs_to_values[x])]
    function = pytensor.function(
        model.value_vars, outputs, mode=INTERPRETED, on_unused_input="ignore"
    )
    at = np.array([0.4, 1.3])
    point = model.initial_point() | {"x": at, "y_own_regime": regime, "y_own_state": state}
    prior, likelihood, gradient = function(**point)
    assert prior == pytest.approx(exact(*at))
    assert likelihood == pytest.approx(dense_logp(state[..., 0] + state[..., 2]))
    slopes = [(exact(*at + h) - exact(*at - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)
    assert function(**point | {"y_own_regime": 0 * regime})[0] == -np.inf


def test_the_likelihood_given_the_factors_over_several_blocks_of_series():
    rng, p = np.random.default_rng(3), series.WIDTH + 3
    values, precision = rng.normal(size=(6, p)), rng.uniform(0.5, 2, (6, p))
    scale, lags = rng.uniform(0.5, 2, p), np.abs(np.subtract.outer(range(6), range(6)))

    def exact(scale, precision):
        V = [
            s**2 / 0.75 * 0.5**lags + np.diag(1 / w)
            for s, w in zip(scale, precision.T, strict=True)
        ]
        logs = map(stats.multivariate_normal.logpdf, values.T, [None] * p, V)
        return sum(logs) - np.log(precision / (2 * np.pi)).sum() / 2

    with pm.Model() as model:
        add(own=cg.Cycle(0.5, 0, scale), loadings=np.ones((p, 1)), observed=values)
    system, data = (
        own_engines(model)[0].system(model.initial_point()),
        series.Residuals(values, precision),
    )
    for depth in factors.PARAMETERS, factors.EVERYTHING:
        value, d_table, d_precision = series.log_likelihood(system, data, depth)
        assert value == pytest.approx(exact(scale, precision))
        h = 1e-6 * rng.normal(size=p)
        slope = (exact(scale + h, precision) - exact(scale - h, precision)) / 2
        assert d_table[:, -1] @ h == pytest.approx(slope, rel=1e-5)
    slope = (exact(scale, precision + h) - exact(scale, precision - h)) / 2
    assert (d_precision * h).sum() == pytest.approx(slope, rel=1e-5)


def test_prior_draws_follow_each_series_parameters():
    rates, sizes = np.array([0, 0.1, 0.2, 0.4]), np.array([[1.0], [1.0], [2.0], [3.0]])
    with pm.Model() as model:
        add(own=cg.Trend(sizes, None, 0, 0), own_break_rate=rates)
    names = "y_own_regime", "y_own_state", "y_state", "y"
    regime, u, f, y = pm.draw([model[x] for x in names], 1000, random_seed=0, mode=INTERPRETED)
    assert (np.abs(regime[:, 1:].mean((0, 1)) - rates) <= 4 * np.sqrt(rates / 5000)).all()
    jumps = np.diff(u[..., 0], axis=1)
    np.testing.assert_array_equal(jumps != 0, regime[:, 1:] > 0)
    for z in (jumps / sizes.T)[jumps != 0], (y - u[..., 0] - f[..., 0] @ LOADINGS.T) / 0.5:
        assert z.std() == pytest.approx(1, abs=4 / np.sqrt(2 * z.size))


def test_roles():
    with pm.Model() as model:
        noise, typical = pm.HalfNormal("noise"), pm.HalfNormal("typical")
        own = cg.Cycle(0.5, 0, pm.HalfNormal("scale", typical, shape=4), [3 * noise])
        own += cg.Seasonal(3, 1) + cg.Regression(Y[:, 0], pm.Laplace("heavy", 0, 1, shape=(4, 1)))
        add(noise=noise, own=own, own_break_rate=pm.Beta("rate", 1, 9))
    assert {rv.name: role for rv, role in roles(model).items()} == {
        **dict.fromkeys(["heavy"], "hyperparameter"),
        **dict.fromkeys(["noise", "typical", "scale", "rate"], "own_hyperparameter"),
        **dict.fromkeys(["y_own_seasonal", "y_own_regime", "y_own_state"], "own"),
        "y_regime": "regime",
        "y_state": "state",
    }


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"own": cg.Trend([1.0])}, "give `own_break_rate`"),
        ({"own": cg.Trend(), "own_break_rate": 0.1}, "`own` has no events"),
        ({"own_break_rate": 0.1}, "give that too"),
        ({"own": "trend"}, "`own` must be a component"),
        ({"own": cg.Trend([1.0]), "own_break_rate": [0.1] * 6}, r"`own_break_rate`.*\(series,\)"),
        ({"own": cg.Trend([1.0]), "own_break_rate": {"slope": 0.1}}, "`own_break_rate` names"),
        ({"own": cg.Trend([1.0] * 4), "own_break_rate": 0.1}, r"shape \(series, 1\)"),
        ({"own": cg.Cycle(0.5, 0, [1.0] * 3)}, r"does not fit \(series,\)"),
        ({"offset": np.zeros(6)}, r"shape \(time, 1\)"),
        ({"offset": np.zeros((4, 6))}, r"does not fit \(time, series\)"),
    ],
)
def test_malformed_arguments(changes, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        add(**changes)


def test_other_users_of_the_own_states_are_refused():
    with pm.Model() as model:
        add(own=cg.Cycle(0.5, 0, 1))
        with pytest.raises(ValueError, match="Slice cannot update y_own_state"):
            pm.Slice([model["y_own_state"]])
        pm.Potential("z", -(model["y_own_state"] ** 2).sum())
        with pytest.raises(ValueError, match="z must not depend on y_own_state"):
            cg.steps()
