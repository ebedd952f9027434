"""The steps against answers that can be worked out in full."""

import itertools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_cgssm as cg
from pymc_cgssm.kernels.factor import factors, gck
from pymc_cgssm.sampling.engines import factor as factor_engine
from pymc_cgssm.sampling.engines.base import engines
from tests.models import add_factor_model, dynamics_of, model_of, run_chain, some_regime
from tests.oracle import CYCLE, IRREGULAR, LEVEL, SLOPE, punch_holes, random_dense, z_scores

LIMIT = 5.0
"""For up to a few hundred z-scores, each with 39 degrees of freedom."""
LOOSE = np.array([[1.0, 0.4], [0.3, 1.0], [0.8, -0.2], [0.1, 0.9], [1.0, 0.5], [0.4, 1.0]])
TIGHT = np.array([[1.0, 0.8], [0.9, 1.0], [1.0, 1.1], [0.8, 0.6], [1.0, 1.0], [0.5, 0.7]])


def conditionals(model, regime, edges, simultaneous):
    (engine,) = engines(model)
    point, (n, k) = model.initial_point(), regime.shape
    arguments = engine.table(point), engine.structure, regime, engine.evidence(point)
    flat, uniforms = np.zeros((n, k, len(engine.structure.events))), np.zeros((k, n, gck.UNIFORMS))
    edges = np.array(edges)
    return factors.draw_regimes(*arguments, flat, simultaneous, edges, uniforms, gck.PRICE_ONLY)[1]


@pytest.mark.parametrize("simultaneous", [True, False])
@pytest.mark.parametrize("edges", [range(10), [0, 2, 7, 9], [0, 9]], ids=str)
@pytest.mark.parametrize(
    ("p", "noise", "tolerance"), [(5, 0.5, 1e-8), (1, 0.5, 1e-8), (5, 1e-6, 1e-5)]
)
def test_conditionals_equal_those_of_the_unreduced_model(p, noise, tolerance, edges, simultaneous):
    rng = np.random.default_rng(0)
    dense, regime = random_dense(rng, p, noise=np.full(p, noise)), some_regime(rng, 9, 2, 5)
    if not simultaneous:
        regime[regime[:, 0] > 0, 1] = 0
    y = punch_holes(dense.simulate(regime, rng), rng)
    found = conditionals(model_of(dense, y), regime, edges, simultaneous)
    for t, i in itertools.product(range(1, 9), range(2)):
        other, logs = regime.copy(), []
        other[t] *= simultaneous
        for other[t, i] in range(5):
            logs.append(dense.log_likelihood(y, other))
        np.testing.assert_allclose(found[t, i], np.subtract(logs, logs[0]), rtol=0, atol=tolerance)


def assert_matches_enumeration(dense, y, rate, simultaneous=True, draws=6000, **options):
    R, k = len(dense.events), len(dense.damping)
    exact = dense.enumerate(y, np.full(R, rate / R / (1 if simultaneous else k)), simultaneous)
    model = model_of(dense, y, break_rate=rate, simultaneous=simultaneous)
    chain = run_chain(model, [cg.GCK(model=model, **options)], draws)["y_regime"]
    assert z_scores(chain[..., None] == np.arange(R + 1), exact).max() < LIMIT
    return model


@pytest.mark.parametrize("block_moves", [True, False])
@pytest.mark.parametrize("window", [2, 24])
def test_regimes_of_one_factor(monkeypatch, window, block_moves):
    monkeypatch.setattr(factor_engine, "WINDOW", window)
    rng = np.random.default_rng(1)
    dense = random_dense(rng, 3, 1)
    y = punch_holes(dense.simulate(np.array([[0, 0, 1, 0, 4]]).T, rng), rng)
    assert_matches_enumeration(dense, y, 0.4, block_moves=block_moves)


@pytest.mark.parametrize(
    ("loadings", "simultaneous", "is_split"),
    [(LOOSE, True, True), (TIGHT, True, False), (LOOSE, False, False)],
    ids=["split", "joint", "one change per date"],
)
def test_regimes_of_two_factors(loadings, simultaneous, is_split):
    rng = np.random.default_rng(2)
    dense = random_dense(rng, 6, kinds=[LEVEL, IRREGULAR], loadings=loadings, noise=np.ones(6))
    y = dense.simulate(np.array([[0, 0], [0, 0], [1, 0], [0, 2]]), rng)
    y[1, :3] = np.nan
    model = assert_matches_enumeration(dense, y, 0.3, simultaneous)
    assert (engines(model)[0]._decoupling is not None) == is_split


def strong_break_in_a_gap():
    """A step of 100 noise sds, somewhere among five dates."""
    quiet = {"scale": np.array([0.01]), "irregular": np.array([0.01]), "slope_sd": 0.0}
    rng, events = np.random.default_rng(3), [(LEVEL, np.array([3.0]))]
    dense = random_dense(
        rng, 1, 1, loadings=np.eye(1), noise=np.array([0.03]), events=events, **quiet
    )
    return dense, np.array([[0.0, 0.02, -0.01, *[np.nan] * 4, 3.0, 3.02]]).T


def test_a_strong_break_moves_across_a_gap():
    assert_matches_enumeration(*strong_break_in_a_gap(), 1e-4, draws=2000)


def test_one_date_updates_cannot_move_it():
    with pytest.raises(AssertionError):
        assert_matches_enumeration(*strong_break_in_a_gap(), 1e-4, draws=2000, block_moves=False)


@pytest.mark.parametrize(
    ("kinds", "values", "start", "rate"),
    [
        ([LEVEL, IRREGULAR], [0, 0, 3, 0, 0], [0, 0, 1, 1, 0], 0.9),
        ([LEVEL, IRREGULAR], [0, 0, 0, 0, 3], [0, 0, 0, 0, 1], 1e-4),
        ([SLOPE, CYCLE], [0, 0, 0, 0, 3], [0, 0, 0, 1, 0], 1e-4),
    ],
    ids=["two breaks or an outlier", "a break or an outlier", "a slope or a shock"],
)
def test_rival_explanations_get_their_exact_share(kinds, values, start, rate):
    dense = strong_break_in_a_gap()[0]
    dense = replace(dense, events=[(kind, np.array([3.0])) for kind in kinds])
    y = np.array([values], float).T
    exact = dense.enumerate(y, [rate / 2] * 2)
    model = model_of(dense, y, break_rate=rate)
    chain = run_chain(model, [cg.GCK(model=model)], 6000, {"y_regime": np.array([start]).T})
    assert z_scores(chain["y_regime"][..., None] == np.arange(3), exact).max() < LIMIT


@pytest.mark.parametrize("loadings", [LOOSE, TIGHT, LOOSE[:1]], ids=["split", "joint", "p < k"])
def test_states_match_the_dense_posterior(loadings):
    rng = np.random.default_rng(4)
    dense, regime = random_dense(rng, len(loadings), loadings=loadings), some_regime(rng, 6, 2, 5)
    y = punch_holes(dense.simulate(regime, rng), rng)
    model = model_of(dense, y)
    states = run_chain(model, [cg.FFBS(model=model)], 4000, {"y_regime": regime})["y_state"]
    mean, cov = dense.posterior(y, regime)
    centred, directions = states.reshape(4000, -1) - mean, rng.normal(size=(len(mean), 40))
    directions = np.hstack([np.eye(len(mean)), directions])
    assert z_scores(centred, 0).max() < LIMIT
    variances = np.einsum("ij,ik,kj->j", directions, cov, directions)
    assert z_scores((centred @ directions) ** 2, variances).max() < LIMIT
    is_quiet = regime[1:] != 1
    level, slope = states[..., LEVEL], states[..., SLOPE]
    assert (level[:, 1:] == level[:, :-1] + slope[:, :-1])[:, is_quiet].all()


def test_tiny_noise_and_a_huge_offset_leave_the_draws_right():
    still = {"scale": np.zeros(1), "irregular": np.zeros(1), "slope_sd": 0.0, "kinds": [LEVEL]}
    rng, regime = np.random.default_rng(5), np.eye(40, dtype=int)[:, [17]]
    dense = random_dense(rng, 3, 1, loadings=np.ones((3, 1)), noise=np.full(3, 1e-6), **still)
    y = dense.simulate(regime, rng)
    model = model_of(dense, y + 1e6, offset=1e6, break_rate=0.01)
    chain = run_chain(model, [cg.GCK(model=model)], 2000)
    assert (chain["y_regime"][10:] == regime).mean(axis=0).min() > 0.995
    error = (chain["y_state"][10:, -1, 0, LEVEL] - y[17:].mean()) / (1e-6 / np.sqrt(69))
    assert max(z_scores(error, 0), z_scores(error**2, 1)) < LIMIT


PRIORS = {
    "conjugate": lambda: cg.RootInverseGamma("noise", 4, 2.0, shape=2),
    "half-normal": lambda: pm.HalfNormal("noise", 0.7, shape=2),
    "bounded": lambda: pm.Uniform("noise", 0.3, 0.9, shape=2),
    "of the variance": lambda: pm.math.sqrt(pm.InverseGamma("noise", 2, 1.0, shape=2)),
    "shared": lambda: pm.HalfNormal("noise", 0.7),
}
DENSITIES = {
    "conjugate": lambda sd: stats.invgamma(2, scale=1).pdf(sd**2) * sd,
    "half-normal": stats.halfnorm(scale=0.7).pdf,
    "bounded": stats.uniform(0.3, 0.6).pdf,
}
DENSITIES |= {"of the variance": DENSITIES["conjugate"], "shared": DENSITIES["half-normal"]}


@pytest.mark.parametrize("prior", PRIORS)
def test_noise_under_any_elementwise_prior(prior):
    rng, regime = np.random.default_rng(6), np.zeros((8, 1), int)
    dense = random_dense(rng, 2, 1, kinds=[], weights=rng.uniform(0.5, 2, (8, 2)))
    y = dense.simulate(regime, rng)
    y[2, 0], y[:, 1] = np.nan, y[:, 1] if prior == "shared" else np.nan
    grid = np.exp(np.linspace(-6, 3, 1200))
    logs = [replace(dense, noise=np.full(2, sd)).log_likelihood(y, regime) for sd in grid]
    before = DENSITIES[prior](grid) * grid
    after = before * special.softmax(logs)
    exact = [
        np.average(np.log(grid), weights=w) for w in (after, after if prior == "shared" else before)
    ]
    with pm.Model() as model:
        add_factor_model(dense, y, noise=PRIORS[prior]())
        step = cg.Noise()
    (name,), (engine,) = step.var_names, step.engines
    values, point = (
        run_chain(model, [step, cg.FFBS(model=model)], 3000)[name],
        model.initial_point(),
    )
    noise = [engine.noise(point | {name: np.array(value)})[0] for value in values]
    assert z_scores(np.log(noise), exact).max() < LIMIT


@pytest.mark.parametrize("loadings", [LOOSE, TIGHT], ids=["split", "joint"])
def test_selection_and_coefficients(loadings):
    rng, regime = np.random.default_rng(7), np.zeros((9, 2), int)
    dense, X = random_dense(rng, 6, kinds=[], loadings=loadings), rng.normal(size=(9, 2))
    X[:, 1] += X[:, 0]
    y = dense.simulate(regime, rng) + X @ np.array([[0.7, 0], [0, 0]]) @ loadings.T
    values, H, sd = dense.observed(y)
    root, Z = H @ dense.state_root(regime), np.einsum("ji,tq->tjiq", loadings, X).reshape(-1, 4)
    sets, logs, means = np.array(list(itertools.product([0, 1], repeat=4))), [], []
    for included in sets:
        cov = root @ root.T + np.diag(sd**2) + 0.64 * (Z * included) @ Z.T
        prior = stats.bernoulli(0.4).logpmf(included).sum()
        logs.append(prior + stats.multivariate_normal(cov=cov).logpdf(values))
        means.append(0.64 * (Z * included).T @ np.linalg.solve(cov, values))
    with pm.Model() as model:
        dynamics = dynamics_of(dense) + cg.Regression(X, cg.SpikeSlab("b", 0.4, 0.8, shape=(2, 2)))
        cg.DynamicFactor(
            "y", dynamics, loadings=loadings, noise=dense.noise, break_rate=0, observed=y
        )
        chain = run_chain(model, [cg.Coefficients()], 4000)
    included, chances = chain["b_included"].reshape(-1, 4), special.softmax(logs)
    assert z_scores(included == 1, chances @ sets).max() < LIMIT
    assert z_scores(included * chain["b_slab"].reshape(-1, 4), chances @ means).max() < LIMIT


def test_bends_that_split_and_merge_get_their_exact_share():
    """The sweep over lasting events alone holds the outlier, and never removes the last bend."""
    events = [(SLOPE, np.array([1.0])), (IRREGULAR, np.array([2.0]))]
    dense = replace(strong_break_in_a_gap()[0], events=events, noise=np.array([0.25]))
    y = np.array([[0, 0, 0.1, 0.5, 2.6, 2.0, 3.1, 4.5]]).T
    free, rate = [1, 2, 3, 5, 6, 7], 0.15
    paths = np.zeros((63, 8, 1), int)
    paths[:, free, 0], paths[:, 4] = list(itertools.product((0, 1), repeat=6))[1:], 2
    bends = (paths == 1).sum(axis=(1, 2))
    logs = [dense.log_likelihood(y, x) for x in paths] + bends * np.log(rate / (1 - 2 * rate))
    model, rng = model_of(dense, y, break_rate=2 * rate), np.random.default_rng(0)
    (engine,), point, chain = engines(model), model.initial_point() | {"y_regime": paths[0]}, []
    for _ in range(4000):
        chain.append((point := engine.move_lasting(point, rng))["y_regime"])
    exact = special.softmax(logs)
    assert np.sort(np.bincount(bends, exact))[-2] > 0.2
    assert z_scores((np.array(chain)[:, None] == paths).all(axis=(2, 3)), exact).max() < LIMIT
