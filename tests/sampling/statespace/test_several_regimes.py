"""Several regime variables, and regimes that are summed out: enumeration and Geweke's test."""

import itertools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_cgssm as cg
from pymc_cgssm.kernels.statespace.joint import Joint
from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.sampling.engines import statespace as engine_module
from pymc_cgssm.sampling.engines.base import engines
from pymc_cgssm.sampling.engines.independence import IndependenceMetropolis
from pymc_cgssm.sampling.steps.switching import SwitchingNUTS
from tests.geweke import LIMIT, assert_passes, geweke
from tests.oracle import z_scores
from tests.statespace_oracle import draw_posterior, random_dense, state_space

N, FIRST, MARKOV = 3, np.array([0.4, 0.6]), np.array([[0.8, 0.2], [0.3, 0.7]])
SHARES = np.array([0.5, 0.3, 0.2])
OWNERS = {"g": "A", "H": "B", "R": "B", "c": "B", "F": "A", "Q": "A", "a0": "A", "P0": "B"}


def two_variables(m, owners=OWNERS):
    """A model with a chain A and independent regimes B; and its twin, whose regime is 3 A + B."""
    rng = np.random.default_rng(0)
    dense = random_dense(rng, 2, m, (3, N))
    near = {key: X[:1] + 0.3 * X for key, X in vars(dense).items() if key not in ("R", "Q", "P0")}
    dense = replace(dense, **near)
    own = {key: X[:2, :1] if owners[key] == "A" else X for key, X in vars(dense).items()}
    digits = dict(zip("AB", np.divmod(np.arange(6), 3), strict=True))
    twin = replace(dense, **{key: X[digits[owners[key]]] for key, X in own.items()})
    y = twin.simulate([0, 4, 5], rng, gaps=False)
    with pm.Model() as model:
        regimes = [cg.Regimes("A", N, FIRST, MARKOV), cg.Regimes("B", N, SHARES)]
        state_space(replace(dense, **own), regimes, y, owners)
    logs = twin.log_joint(y, np.kron(FIRST, SHARES), np.kron(MARKOV, np.tile(SHARES, (3, 1))))
    return model, twin, y, logs


@pytest.mark.parametrize(("m", "most_merged"), [(2, 12), (0, 12), (0, 2)])
def test_two_variables_match_full_enumeration(m, most_merged, monkeypatch):
    monkeypatch.setattr(engine_module, "MOST_MERGED", most_merged)
    model, twin, y, logs = two_variables(m)
    point = {"A": np.array([1, 0, 1]), "B": np.array([2, 0, 1])}
    point |= {"y_state": np.zeros((N, m))} if m else {}
    assert_allclose(model.compile_logp(mode=INTERPRETED)(point), logs[5, 0, 4])

    (engine,), rng, points = engines(model), np.random.default_rng(0), [point]
    for _ in range(3000):
        points.append(engine.update_regimes(points[-1], rng, True))
    merged = np.array([3 * point["A"] + point["B"] for point in points[1:]])
    paths, exact = (
        np.array(list(itertools.product(range(6), repeat=N))),
        special.softmax(logs).ravel(),
    )

    def features(K):
        same = [np.diff(digit) == 0 for digit in np.divmod(K, 3)]
        return np.hstack([(K[..., None] == np.arange(6)).reshape(len(K), -1), *same])

    assert z_scores(features(merged), exact @ features(paths)).max() < LIMIT
    if m:
        mean = exact @ np.array([twin.posterior(y, path)[0] for path in paths])
        assert z_scores(np.array([x["y_state"].ravel() for x in points[1:]]), mean).max() < LIMIT


def test_a_chain_in_the_observations_is_drawn_whole_given_the_states():
    owners = {key: "A" if key in "gHR" else "B" for key in OWNERS}
    model, _, _, logs = two_variables(2, owners)
    (engine,), rng, B = engines(model), np.random.default_rng(0), np.array([2, 0, 1])
    points = [{"A": np.array([1, 0, 1]), "B": B}]
    for _ in range(4000):
        points.append(engine._draw_given_states(points[-1], rng, 0))
    exact = special.softmax(logs[np.ix_(*([b, 3 + b] for b in B))]).ravel()
    drawn = np.array([np.ravel_multi_index(point["A"], (2,) * N) for point in points[1:]])
    assert z_scores(np.eye(2**N)[drawn], exact).max() < LIMIT


def test_filtered_probabilities_of_each_variable():
    model, _, _, logs = two_variables(2)
    idata = draw_posterior(model, 2)
    exact = special.softmax(logs).sum((0, 1)).reshape(2, 3)
    for name, law in ("A", exact.sum(1)), ("B", exact.sum(0)):
        found = cg.regime_probability(idata, on=name, filtered=True, memory=2)
        assert_allclose(found[-1], law)
    with pytest.raises(ValueError, match="choose one with `on`"):
        cg.regime_probability(idata)


def test_one_matrix_may_depend_on_two_variables():
    with pm.Model() as model:
        A, B = cg.Regimes("A", 4, FIRST), cg.Regimes("B", 4, SHARES)
        variance = cg.by_regime(1, cg.by_regime(2, 3, 4, on=B), on=A)
        y = cg.StateSpace("y", regimes=[B, A], observed=np.zeros(4), obs_cov=variance)
    logp = model.compile_logp([y], mode=INTERPRETED)({"A": [0, 1, 1, 1], "B": [2, 0, 1, 2]})
    assert_allclose(logp, -0.5 * np.log(2 * np.pi * np.array([1, 2, 3, 4])).sum())


def test_a_sweep_meets_one_variable_at_a_time():
    """Thirty variables have 2³⁰ combinations, and no array may be sized by those."""
    joint, paths = Joint((2,) * 30, (7,)), [np.array([0, 1, 1])] * 30
    for axis, shape in (7, (2, 1, 5)), (8, (1, 3, 5)):
        X = np.zeros([1 + (j == axis) for j in range(30)] + [1, 5])
        assert joint.matrix(X, paths).shape == shape


def switching(kind):
    with pm.Model() as model:
        stay, share = pm.Beta("stay", 4, 2), pm.Beta("share", 3, 3)
        shift, noise = pm.Normal("shift", 0, 1), pm.LogNormal("noise", 0, 0.3)
        markov = pt.stack([pt.stack([stay, 1 - stay]), pt.as_tensor([0.4, 0.6])])
        A, B = cg.Regimes("A", 4, markov=markov), cg.Regimes("B", 4, [1 - share, share])
        mover = B if kind == "observed chain" else A
        state = {"design": 1, "state_cov": cg.by_regime(0.3, noise, on=mover), "init": "stationary"}
        transitions = {"forgetful": 0, "carries over": 0.9 * pt.tanh(shift), "observed chain": 0.8}
        cg.StateSpace(
            "y",
            regimes=[A, B],
            observed=pm.Data("data", np.zeros((4, 1))),
            obs_intercept=cg.by_regime(0, cg.by_time(shift * np.arange(1, 5) / 2), on=A),
            obs_cov=cg.by_regime(noise**2, 4 * noise**2, on=B),
            **state | {"transition": transitions[kind]} if kind in transitions else {},
        )
    return model


def statistics(v):
    A, B, y, log_noise = v["A"], v["B"], v["y"][:, 0], np.log(v["noise"])
    x, size = v.get("y_state", np.zeros((4, 1)))[:, 0], np.log(y**2 + 1)
    parameters = np.array([v["stay"], v["share"], v["shift"], log_noise])
    return {
        "parameters": [*parameters, *parameters**2],
        "regimes": [*A, *B, np.abs(np.diff(A)).sum(), A @ B],
        "stay x regimes": (v["stay"] - 2 / 3) * A.sum(),
        "share x regimes": (v["share"] - 0.5) * (B - 0.5).sum(),
        "shift x regimes x data": v["shift"] * (A - 0.5) @ y,
        "regimes x data": [(A - 0.5) @ size, (B - 0.5) @ size],
        "noise x data": log_noise * size.sum(),
        "state": [x @ y, (A - 0.5) @ np.log(x**2 + 1), v["shift"] * np.tanh(x[1:] @ x[:-1])],
    }


@pytest.mark.parametrize("kind", ["forgetful", "carries over", "observed chain"])
def test_geweke(kind):
    """Where NUTS sums the regimes out it must also redraw them, so there it runs alone."""
    model = switching(kind)
    steps = cg.steps(model, step_scale=0.8)
    steps = steps[:1] if kind == "forgetful" else steps
    assert_passes(geweke(model, steps, statistics, draws=1200))


@pytest.mark.parametrize(
    ("changes", "pays"),
    [
        ({}, False),
        ({"obs_cov": cg.by_regime(0, 4)}, True),
        ({"state_cov": cg.by_regime(1, 4)}, True),
        ({"markov": MARKOV}, True),
    ],
)
def test_block_moves_only_where_they_pay(changes, pays, monkeypatch):
    calls = []
    monkeypatch.setattr(engine_module, "leap", lambda *x: calls.append(x) or x[-2])
    arguments = {"obs_cov": cg.by_regime(1, 4), "state_cov": 1, "markov": None} | changes
    with pm.Model() as model:
        K = cg.Regimes("K", 5, FIRST, arguments.pop("markov"))
        state = {"design": 1, "transition": 0.5, "init": "stationary"}
        cg.StateSpace("y", regimes=K, observed=np.arange(5.0), **state, **arguments)
    engines(model)[0].update_regimes(model.initial_point(), np.random.default_rng(0), True)
    assert bool(calls) == pays


def test_geweke_with_independent_proposals():
    """NUTS all but stands still here, so the proposals do the moving."""
    model, rng = switching("no state"), np.random.default_rng(0)
    with model:
        step = SwitchingNUTS(step_scale=1e-3, max_treedepth=1)
    jumps = IndependenceMetropolis()
    for x in rng.normal([0.5, 0.3, 0.0, 0.1], [1.0, 1.0, 1.0, 0.4], (100, 4)):
        jumps.learn(x)
    step.begin_chain = lambda: setattr(step, "_jumps", jumps)
    step._is_checked = True
    assert_passes(geweke(model, [step], statistics, draws=1200))


@pytest.mark.parametrize(("kind", "step"), [("no state", SwitchingNUTS), ("carries over", cg.NUTS)])
def test_pm_sample_jumps_only_where_the_regimes_are_summed_out(kind, step, caplog):
    with caplog.at_level("INFO", "pymc"):
        draw_posterior(switching(kind), 2)
    assert f">{step.__name__}: [stay, share, shift, noise]" in caplog.text
