"""The step for noise that changes is exact, and so are the densities behind it."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_cgssm as cg
from pymc_cgssm.kernels.volatility import marginal, mixture
from pymc_cgssm.model.factor.volatility import Volatility
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.sampling.engines import log_chi_square
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.engines.lanes import Lanes
from tests.geweke import assert_passes, geweke

TIME = np.array([0, 1, 2, 4, 5, 6])
LOADINGS = np.array([[1.0], [0.5], [-0.7]])
WEIGHTS = np.ones((6, 3))
WEIGHTS[2], WEIGHTS[1, 0], WEIGHTS[3, 1] = 0, 0, 2


def build(groups, y=None, loadings=LOADINGS, size=lambda name: pm.LogNormal(name, -0.7, 0.3)):
    with pm.Model() as model:
        volatility = Volatility(
            pm.Beta("rate", 3, 9),
            size("size"),
            clusters=pm.LogNormal("clusters", -1.2, 0.3),
            damping=pm.Beta("damping", 3, 3),
            period=5,
            season_sd=0.25,
            init_sd=0.3,
            groups=groups,
        )
        cg.DynamicFactor(
            "y",
            cg.Cycle(0.5, 0.0, 0.5),
            loadings=loadings,
            noise=cg.RootInverseGamma("noise", 20, 20, shape=3),
            break_rate=0.0,
            observed=pm.Data("data", np.zeros((6, 3)) if y is None else y),
            weights=WEIGHTS,
            volatility=volatility,
            time=TIME,
        )
    return model


def statistics(v, loadings=LOADINGS):
    path, seen = v["y_volatility"], WEIGHTS > 0
    jumps, h = np.diff(path[..., 0], axis=0), path.sum(axis=-1)
    errors = np.log((v["y"] - v["y_state"][..., 0] @ loadings.T) ** 2) * seen
    return {name: v[name] for name in ("rate", "size", "clusters", "damping", "noise")} | {
        "breaks": (jumps != 0).sum(axis=1),
        "breaks by rate": (jumps != 0).sum() * (v["rate"] - 0.25),
        "jumps": np.abs(jumps).sum(),
        "parts": path.mean(axis=0),
        "squares": np.abs(path).mean(axis=0),
        "clusters by size": np.abs(path[..., 1]).mean() / v["clusters"],
        "memory": (path[1:, :, 1] * path[:-1, :, 1]).mean() * (v["damping"] - 0.5),
        "errors by scale": h[:, 0] @ errors[:, 0],
    }


@pytest.mark.parametrize("groups", ["shared", pytest.param([0, -1, 1], marks=pytest.mark.study)])
def test_geweke(groups):
    model = build(groups)
    assert_passes(geweke(model, cg.steps(model), statistics, draws=2400))


@pytest.mark.parametrize("groups", [[0, -1, 1], pytest.param("shared", marks=pytest.mark.study)])
def test_geweke_where_each_series_is_a_factor(groups):
    model = build(groups, loadings=(diagonal := np.diag(LOADINGS[:, 0])))
    assert engines(model)[0].as_factors(model.initial_point())
    assert_passes(geweke(model, cg.steps(model), lambda v: statistics(v, diagonal), draws=2400))


def test_geweke_where_the_interleaved_step_shifts_the_level():
    with pm.Model() as model:
        scale = pm.LogNormal("scale", -0.7, 0.5, shape=3)
        dynamics = (
            cg.Trend(None, None, 0.1, 0.01) + cg.Cycle(0.5, 0.0, scale, 2.0) + cg.Irregular(0.1)
        )
        cg.DynamicFactor(
            "y",
            dynamics,
            loadings=np.diag([1.0, 0.5, -0.7]),
            noise=0.7,
            break_rate=0.1,
            observed=pm.Data("data", np.zeros((6, 3))),
            weights=WEIGHTS,
            volatility=Volatility(1e-12, init_sd=0.6, groups=[0, -1, 1]),
            time=TIME,
        )

    def sizes(v):
        level, scale = v["y_volatility"][0, :, 0], np.log(v["scale"][::2]) + 0.7
        data = np.log((v["y"] ** 2 * WEIGHTS).sum(axis=0))[::2]
        products = {"level": level, "scale": scale, "both": level * scale, "square": level**2}
        return products | {"by level": level * data, "by scale": scale * data}

    steps = cg.steps(model, hyperparameters="interleaved")
    steps = [x for x in steps if x.name != "volatility"]  # which would hide a wrong shift
    assert [len(block) for block in steps[0]._update._blocks] == [2, 1, 2]
    assert_passes(geweke(model, steps, sizes, draws=2400))


def test_geweke_with_a_prior_that_no_tape_holds():
    model = build("shared", size=lambda name: pm.math.erf(pm.Beta(name, 9, 9)))
    steps = cg.steps(model)
    assert next(x for x in steps if x.name == "volatility").updates[0]._walk
    assert_passes(geweke(model, steps, statistics, draws=1200))


def likelihood_of_paths(model):
    engine, point = engines(model)[0], model.initial_point()
    series, lanes = engine.as_factors(point), Lanes(engine.structure, *engine.table(point).shape)
    return lambda path: marginal.log_likelihoods(series, lanes.factors, lanes.form, path).sum()


@pytest.mark.parametrize("groups", ["shared", [0, -1, 1]])
def test_the_likelihood_of_a_path_is_that_of_the_model(groups):
    y = np.random.default_rng(0).normal(size=(6, 3))
    model = build(groups, y, np.diag(LOADINGS[:, 0]))
    paths = pm.draw(model["y_volatility"], 2, random_seed=3, mode=INTERPRETED)
    point, logp = model.initial_point(), model.compile_logp([model["y"]], mode=INTERPRETED)
    found = list(map(likelihood_of_paths(model), paths))
    assert np.diff(found) == pytest.approx(
        np.diff([logp(point | {"y_volatility": x}) for x in paths])
    )


def test_the_likelihood_of_a_path_levels_off_as_the_noise_vanishes():
    y = np.random.default_rng(0).normal(size=(6, 3))
    model = build("shared", y, np.diag(LOADINGS[:, 0]))
    likelihood, ones = likelihood_of_paths(model), np.ones((6, 1, 1))
    assert likelihood(-40 * ones) == pytest.approx(likelihood(-12 * ones))


@pytest.mark.study
def test_the_last_test_makes_a_poor_mixture_exact(monkeypatch):
    one_normal = np.array([[1.0], [0.25], [1.5]])
    monkeypatch.setattr(log_chi_square, "_standard", lambda count: one_normal)
    model = build("shared")
    assert_passes(geweke(model, cg.steps(model), statistics, draws=2400))


@pytest.mark.parametrize("count", [1, 2, 5, 30, 1000])
def test_the_mixture_is_so_close_that_long_paths_are_accepted(count):
    normals = log_chi_square.mixture_for(np.full(500, float(count)))
    errors = 0.5 * np.log(np.random.default_rng(0).chisquare(count, (20, 500)) / count)
    assert np.std([mixture.running_odds(normals, e)[1] for e in errors]) < 0.7


@pytest.mark.parametrize("groups", ["shared", "each"])
def test_logp_and_the_reduced_data_match_a_dense_gaussian(groups):
    y = np.random.default_rng(0).normal(size=(6, 3))
    model = build(groups, y)
    path = pm.draw(model["y_volatility"], random_seed=3, mode=INTERPRETED)
    point = model.initial_point() | {"y_volatility": path}
    sd = np.exp(point["noise_log__"] + path.sum(axis=-1))
    seen, precision = WEIGHTS.ravel() > 0, WEIGHTS / sd**2
    cycle = 0.5 ** np.abs(TIME[:, None] - TIME) / 3
    dense = np.kron(cycle, LOADINGS @ LOADINGS.T)[seen][:, seen]
    dense += np.diag(1 / precision.ravel()[seen])
    logp = model.compile_logp([model["y"]], mode=INTERPRETED)(point)
    assert logp == pytest.approx(stats.multivariate_normal(cov=dense).logpdf(y.ravel()[seen]))
    information = engines(model)[0].evidence(point).A[:, 0]
    np.testing.assert_allclose(information, precision @ LOADINGS**2)


def test_the_density_of_the_path():
    model = build("shared")
    level, cluster = np.array([0.1, 0.1, 0.1, 0.6, 0.6, 0.6]), np.linspace(-0.2, 0.3, 6)
    season = 0.3 * np.cos(2 * np.pi * TIME / 5)
    path = np.stack([level, cluster, season], axis=-1)[:, None]
    point = model.initial_point() | {"y_volatility": path}
    size, clusters = np.exp([point["size_log__"], point["clusters_log__"]])
    covariance = clusters**2 * 0.5 ** np.abs(TIME[:, None] - TIME)
    expected = np.log(0.75**4 * (1 - 0.75**2)) + stats.norm.logpdf([0.1, 0.5], 0, [0.3, size]).sum()
    expected += stats.multivariate_normal(cov=covariance).logpdf(cluster)
    expected += stats.norm.logpdf([0.3, 0], 0, 0.25).sum()
    logp = model.compile_logp([model["y_volatility"]], mode=INTERPRETED)(point)
    assert logp == pytest.approx(expected)


@pytest.mark.parametrize("groups", ["all", [0, 1], [0, 2, 2], [-1, -1, -1]])
def test_bad_groups_are_refused(groups):
    with pytest.raises(ValueError, match="`groups` must be"):
        build(groups)
