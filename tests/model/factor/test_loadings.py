"""`Loadings`: its law, its arguments, who samples it, and the warning about poor anchors."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.roles import roles
from tests.oracle import z_scores


def two_factors(seed=0, n=60, p=12):
    rng = np.random.default_rng(seed)
    loadings = np.tril(rng.normal(size=(p, 2)), -1) + np.eye(p, 2)
    return rng.normal(size=(n, 2)) @ loadings.T + 0.2 * rng.normal(size=(n, p)), loadings


def observe(loadings, y):
    dynamics = cg.Trend(2.0, None, 0.1, 0.001) + cg.Cycle(0.1, 0.0, 1.0)
    return cg.DynamicFactor(
        "y", dynamics, loadings=loadings, noise=0.2, break_rate=0.01, observed=y
    )


def test_draws_and_density_follow_the_identification():
    kappa, units = np.array([4.0, 0.25]), np.array([1.0, 2.0, 3.0, 4.0])
    with pm.Model(coords={"site": list("abcd")}) as model:
        rv = cg.Loadings("L", "site", 2, anchors=["c", "a"], precision=kappa, units=units)
    draws = pm.draw(rv, 2000, random_seed=0, mode=INTERPRETED) / units[:, None]
    assert (draws[:, 2] == [1, 0]).all() and (draws[:, 0, 1] == 1).all()
    is_free = np.array([[1, 0], [1, 1], [0, 0], [1, 1]], dtype=bool)
    assert z_scores((draws**2 * kappa)[:, is_free], 1.0).max() < 4

    value, sd = (draws[0] * units[:, None])[is_free], (units[:, None] / np.sqrt(kappa))[is_free]
    found = model.compile_logp(mode=INTERPRETED)({"L_free__": value})
    assert found == pytest.approx(stats.norm.logpdf(value, scale=sd).sum())
    assert pm.logp(rv, np.ones((4, 2))).eval(mode=INTERPRETED) == -np.inf


def test_the_start_is_a_support_point():
    with pm.Model() as model:
        cg.Loadings("L", 3, 2, start=[[9, 9], [1, 9], [2, 3]])
    assert model.initial_point()["L_free__"].tolist() == [1, 2, 3]
    assert pm.do(model, {"L_precision": np.ones(2)}).initial_point()["L_free__"].tolist() == [
        1,
        2,
        3,
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"anchors": [0, 0]}, "2 different series"),
        ({"anchors": [0, 5]}, "from 0 to 4"),
        ({"anchors": 1}, "2 different series"),
        ({"series": 1}, "one for each factor"),
        ({"series": "nowhere"}, "a count or a dimension"),
        ({"precision": -1.0}, "positive"),
        ({"precision": np.ones(3)}, "does not fit"),
        ({"units": 0.0}, "positive"),
        ({"start": np.ones((2, 5))}, "does not fit"),
    ],
)
def test_bad_arguments(changes, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        cg.Loadings("L", **({"series": 5, "factors": 2} | changes))


@pytest.mark.parametrize("flaw", ["noise", "repeat", "empty"])
def test_a_poor_anchor_is_named_and_the_advice_works(flaw):
    y, _ = two_factors()
    noise = 0.2 * np.random.default_rng(1).normal(size=len(y))
    y[:, 1] = {"noise": noise, "repeat": 2 * y[:, 0] + noise, "empty": np.nan}[flaw]
    with pm.Model(), pytest.warns(UserWarning, match="Series 1 is a poor anchor") as caught:
        observe(cg.Loadings("L", 12, 2), y)
    advice = str(caught[0].message).split("anchors=[")[1].split("]")[0]
    with pm.Model(), warnings.catch_warnings(action="error"):
        observe(cg.Loadings("L", 12, 2, anchors=[int(row) for row in advice.split(",")]), y)


def test_loadings_with_another_use_go_to_nuts():
    y, _ = two_factors()
    with pm.Model() as model:
        loadings = cg.Loadings("L", 12, 2)
        observe(loadings, y)
        assert roles(pm.modelcontext(None))[loadings] == "loadings"
        pm.Potential("smooth", -((loadings[1:] - loadings[:-1]) ** 2).sum())
        with pytest.raises(ValueError, match=r"cg\.steps"):
            cg.LoadingsStep()
    nuts = cg.steps(model)[0]
    assert {var.name for var in nuts.vars} == {"L_free__", "L_precision_log__"}


def test_plain_pm_sample_recovers_loadings_through_gaps():
    y, truth = two_factors()
    y[np.random.default_rng(2).random(y.shape) < 0.2] = np.nan
    with pm.Model():
        observe(cg.Loadings("L", 12, 2, precision=pm.Gamma.dist(2, 2)), y)
        idata = pm.sample(
            200,
            tune=50,
            chains=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert "tree_depth" not in idata.sample_stats
    draws = idata.posterior["L"].values[0]
    assert (np.abs(draws.mean(axis=0) - truth) <= 4 * draws.std(axis=0)).all()
    assert draws.std(axis=0).max() < 0.4
