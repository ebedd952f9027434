"""The pieces of the loadings step against dense Gaussians."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor.loadings import draw_rows
from pymc_cgssm.kernels.factor.projection import Series, project
from pymc_cgssm.sampling.engines import loadings as loadings_update
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.engines.mixing import FactorPrior, Moments, Quadratics, _Local, prior_gram
from pymc_cgssm.sampling.engines.rescaling import Rescaling
from tests.oracle import CYCLE, IRREGULAR, LEVEL, random_dense
from tests.rounding import rounding


@pytest.mark.parametrize("weighted", [False, True])
def test_rows_are_bayesian_regressions(weighted):
    rng, (p, n, k) = np.random.default_rng(0), (5, 9, 3)
    y, f, normals = rng.normal(size=(p, n)), rng.normal(size=(k, n)), rng.normal(size=(p, k))
    y[1, :4] = y[2] = np.nan
    weights = rng.integers(3, size=(p, n)).astype(float) if weighted else np.empty((0, 0))
    offset, noise, units = rng.uniform(0.5, 2, (3, p))
    kappa, units[4], drawn = rng.uniform(0.5, 2, k), 0.0, np.full((p, k), 7.0)
    draw_rows(Series(y, weights, offset, drawn), f, f[:, None] * f, noise, units, kappa, normals)
    for j in range(4):
        w = np.isfinite(y[j]) * (weights[j] if weighted else 1) / noise[j] ** 2
        P = (f * w) @ f.T + np.diag(kappa) / units[j] ** 2
        mean = np.linalg.solve(P, f @ (w * np.nan_to_num(y[j] - offset[j])))
        np.testing.assert_allclose(drawn[j], mean + np.linalg.solve(linalg.cholesky(P), normals[j]))
    assert (drawn[4] == 7).all()


def test_the_density_of_a_mixture_is_that_of_the_model():
    rng, (n, p, k) = np.random.default_rng(1), (7, 8, 3)
    dense = random_dense(rng, p, k, kinds=(LEVEL,))
    f, y, X = rng.normal(size=(n, k)), rng.normal(size=(k, n)), rng.normal(size=(n, 2))
    others, kappa = rng.normal(size=(p - k, k)), rng.uniform(0.5, 2, k)
    w, diagonal = rng.uniform(0.5, 2, (k, n)), rng.uniform(0.5, 2, k)
    mean, sd = np.tile([0.4, 0.0], (k, 1)), np.tile([0.0, 1.5], (k, 1))
    regime = np.zeros((n, k), dtype=np.int64)
    regime[3, 1] = 1
    root = dense.state_root(regime).reshape(n, k, 5, -1)[:, :, [LEVEL, CYCLE, IRREGULAR]].sum(2)

    def exact(T):
        g, normal = f @ T.T, stats.multivariate_normal.logpdf
        total = stats.norm.logpdf(others @ np.linalg.inv(T), scale=kappa**-0.5).sum()
        for i in range(k):
            V = root[:, i] @ root[:, i].T + (X * sd[i] ** 2) @ X.T
            total += normal(g[:, i], X @ mean[i], V)
            V = np.diag(1 / w[i]) + (g[:, :i] / kappa[:i]) @ g[:, :i].T
            total += normal(y[i], diagonal[i] * g[:, i], V)
        return total + (n - len(others)) * np.linalg.slogdet(T)[1]

    with pm.Model() as model:
        dynamics = cg.Trend(dense.events[0][1][:, None], None, dense.level_sd, dense.slope_sd)
        dynamics += cg.Cycle(dense.damping, dense.frequency, dense.scale)
        dynamics += cg.Irregular(dense.irregular)
        cg.DynamicFactor("y", dynamics, loadings=np.eye(k), noise=1.0, break_rate=0.1, observed=y.T)
    (engine,) = engines(model)
    gram = prior_gram(engine.table({}), engine.structure, regime, np.hstack([f, X]))
    anchors = Quadratics((w[:, None] * f.T) @ f, (w * y) @ f)
    moments = Moments(anchors, diagonal, others.T @ others, p - k)
    T = np.eye(k) + 0.3 * rng.normal(size=(k, k))
    here, there = (
        _Local(M, moments, FactorPrior(gram, mean, sd).quadratics, kappa, n) for M in (np.eye(k), T)
    )
    assert there.value - here.value == pytest.approx(exact(T) - exact(np.eye(k)), rel=1e-8)

    E = 1e-6 * rng.normal(size=(k, k))
    slope = (exact(T + E @ T) - exact(T - E @ T)) / 2
    assert there._newton @ there._whiten @ E.ravel() == pytest.approx(slope, rel=1e-5)


def ridge_model(y):
    with pm.Model() as model:
        scale, jump = pm.LogNormal("scale", shape=2), pm.LogNormal("jump", shape=(2, 1))
        variance, damping = pm.Gamma("variance", 2, 2, shape=2), pm.Beta("damping", 2, 2)
        dynamics = cg.Trend(scale[:, None] * jump) + cg.Cycle(damping, 0.0, scale)
        cg.DynamicFactor(
            "y",
            dynamics + cg.Irregular(variance**0.5),
            loadings=cg.Loadings("L", y.shape[1], 2, check_anchors=False),
            noise=1.0,
            break_rate=0.1,
            observed=y,
        )
    return model


def test_the_ridge_is_found_in_the_graph():
    model = ridge_model(np.zeros((5, 4)))
    shifts = Rescaling(engines(model)[0], model["L"], model)._shifts
    powers = {"scale_log__": 1, "variance_log__": 2, "L_precision_log__": 2}
    assert set(shifts) == set(powers)
    for name, power in powers.items():
        np.testing.assert_allclose(shifts[name], power * np.eye(2), atol=rounding(4, power))


def test_the_step_leaves_the_evidence_of_its_new_loadings(monkeypatch):
    monkeypatch.setattr(loadings_update, "BLOCK_VALUES", 0)
    rng = np.random.default_rng(3)
    y = np.where(rng.random((10, 150)) < 0.1, np.nan, rng.normal(size=(10, 150)))
    model = ridge_model(y.astype(np.float32))
    step, point = cg.LoadingsStep(model=model, rng=0), model.initial_point()
    for _ in range(3):
        point, _ = step.step(point)
    (engine,) = step.engines
    kept = engine.evidence(point)
    engine.reset()
    fresh, _ = project(engine.series(point), np.ones(150))
    np.testing.assert_allclose(kept.A, fresh.A, atol=rounding(150, fresh.A))  # sums over series
    scores = [b + np.einsum("tij,tj->ti", A, centre) for A, b, centre in (kept, fresh)]
    np.testing.assert_allclose(*scores, atol=rounding(150, scores))
