"""Which steps `pm.sample` runs, in which order, and what it refuses."""

import io
import logging

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import CompoundStep
from rich.console import Console

import pymc_cgssm as cg
from pymc_cgssm._backend.tape import TAPE, program
from tests.fits import QUIET

Y = np.array([0.5, 3.0, 1.0])
AT_ONCE = {"compile_kwargs": {"mode": TAPE}}
"""Spares PyMC's own steps half a minute of compiling each. One study lets them compile."""


def tiny_model():
    """y_t = mean + f_t + e_t, all N(0, 1), except that f_t has sd √10 at an outlier."""
    with pm.Model() as model:
        dynamics, mean = cg.Irregular(1.0, [3.0]), pm.Normal("mean")
        cg.DynamicFactor(
            "y", dynamics, loadings=[[1]], noise=1, offset=mean, break_rate=0.3, observed=Y
        )
    return model


def exact_moments():
    """The posterior means of: mean, Σf, mean Σf, and the number of outliers."""
    rows, weights = [], []
    for outliers in np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1]]):
        variance = 1 + 9.0 * outliers
        S = 1 + np.diag(variance + 1)
        with_y = np.array([np.ones(3), variance])
        mean, covariance = with_y @ np.linalg.solve(S, Y), -with_y @ np.linalg.solve(S, with_y.T)
        rows.append([*mean, covariance[0, 1] + mean.prod(), outliers.sum()])
        density = np.exp(-Y @ np.linalg.solve(S, Y) / 2) / np.sqrt(np.linalg.det(S))
        weights.append(density * (0.3 / 0.7) ** outliers.sum())
    return np.average(rows, axis=0, weights=weights)


RIGHT = {
    "automatic": lambda mean: None,
    "reversed": lambda mean: cg.steps()[::-1],
    "Metropolis, the rest automatic": lambda mean: [pm.Metropolis([mean], **AT_ONCE)],
    "Slice between": lambda mean: [cg.FFBS(), pm.Slice([mean], **AT_ONCE), cg.GCK()],
}
MORE = {
    "state first, the rest automatic": lambda mean: [cg.FFBS()],
    "nested": lambda mean: [CompoundStep([pm.NUTS([mean], **AT_ONCE), cg.GCK()]), cg.FFBS()],
    "compiled": lambda mean: [pm.Slice([mean]), pm.Metropolis([mean]), pm.NUTS([mean])],
}


@pytest.mark.parametrize(
    "order", [*RIGHT, *(pytest.param(order, marks=pytest.mark.study) for order in MORE)]
)
def test_the_joint_posterior_is_right(order):
    with tiny_model() as model:
        step = (RIGHT | MORE)[order](model["mean"])
        draws = pm.sample(1600, tune=100, chains=1, step=step, random_seed=0, **QUIET)["posterior"]
    mean, total = draws["mean"].values[0], draws["y_state"].values[0].sum(axis=(1, 2, 3))
    found = np.column_stack([mean, total, mean * total, draws["y_regime"][0].sum(axis=(1, 2))])
    error = found.reshape(40, -1, 4).mean(axis=1).std(axis=0, ddof=1) / np.sqrt(40)
    exact = exact_moments()
    assert (np.abs(found.mean(axis=0) - exact) < 4 * error).all()
    # States that belonged to other draws of the mean would have been noticed.
    assert abs(exact[2] - exact[0] * exact[1]) > 6 * error[2]


WRONG = {
    "Metropolis last": (
        lambda m: [cg.GCK(), cg.FFBS(), pm.Metropolis([m], **AT_ONCE)],
        r"FFBS\(\) last",
    ),
    "Slice on all floats": (
        lambda m: pm.Slice(pm.Model.get_context().continuous_value_vars, **AT_ONCE),
        "Slice cannot update y_state",
    ),
    "NUTS on all floats": (lambda m: pm.NUTS(**AT_ONCE), "NUTS cannot update y_state"),
    "Metropolis on everything": (lambda m: pm.Metropolis(**AT_ONCE), r"cg\.steps\(\)"),
    "DEMetropolisZ": (lambda m: pm.DEMetropolisZ(**AT_ONCE), "DEMetropolisZ cannot update"),
    "GCK on a parameter": (lambda m: cg.GCK([m]), "GCK cannot update mean"),
    "a step with nothing to do": (lambda m: cg.Noise(), "no variables for Noise"),
}


@pytest.mark.parametrize("case", WRONG)
def test_wrong_steps_are_named(case):
    make, message = WRONG[case]
    with tiny_model() as model, pytest.raises(ValueError, match=message):
        pm.sample(2, tune=2, chains=1, step=make(model["mean"]), **QUIET)


def factor_model(p=5):
    rng = np.random.default_rng(0)
    loadings = rng.uniform(1, 2, size=(p, 1))
    level = 6.0 * (np.arange(30) >= 10) - 9.0 * (np.arange(30) >= 20)
    y = np.outer(level, loadings) + rng.normal(size=(30, p))
    with pm.Model() as model:
        dynamics = cg.Trend(pm.LogNormal("jump", 2, 0.2)) + cg.Seasonal(6, 1)
        noise = pm.HalfNormal("noise", 2, shape=p)
        cg.DynamicFactor("y", dynamics, loadings=loadings, noise=noise, break_rate=1e-4, observed=y)
    return model


def test_plain_sample_assigns_the_steps_that_steps_lists(caplog):
    with factor_model(), caplog.at_level(logging.INFO, "pymc"):
        pm.Normal("unrelated")
        pm.sample(2, tune=2, chains=1, **QUIET, **AT_ONCE)
        listed = {type(step).__name__: {var.name for var in step.vars} for step in cg.steps()}
    assigned = {line.lstrip(">") for line in caplog.messages if line.startswith(">")}
    assert assigned == {
        "NUTS: [jump]",
        "NUTS: [unrelated]",
        "Noise: [noise]",
        "Coefficients: [y_seasonal]",
        "GCK: [y_regime]",
        "FFBS: [y_state]",
    }
    assert list(listed) == ["NUTS", "Noise", "Coefficients", "GCK", "FFBS"]
    assert listed["NUTS"] == {"jump_log__", "unrelated"}


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro", "blackjax"])
def test_an_external_nuts_sampler_is_refused(sampler):
    with tiny_model(), pytest.raises(ValueError, match=r"NUTS alone|another step sampler"):
        pm.sample(nuts_sampler=sampler, **QUIET)
    with pytest.raises(ValueError, match="external NUTS sampler"):
        cg.fit(np.arange(20.0) % 7, nuts_sampler=sampler)


@pytest.mark.parametrize(
    "add",
    [
        lambda model: pm.Normal("z", model["y_state"].sum(), observed=1.0),
        lambda model: pm.Normal("z", pm.Deterministic("sum", model["y_state"].sum())),
        lambda model: pm.Potential("z", -(model["y_state"] ** 2).sum()),
        lambda model: pm.Potential("z", -model["y_regime"].sum()),
    ],
    ids=["likelihood", "through a deterministic", "potential", "on the regimes"],
)
def test_a_second_density_on_the_state_is_refused(add):
    with tiny_model() as model:
        cg.steps()  # what this left behind must not hide the addition
        add(model)
        with pytest.raises(ValueError, match="z must not depend on y_"):
            pm.sample(2, tune=2, chains=1, **QUIET)


@pytest.mark.parametrize("width", [80, 200])
def test_the_progress_bar_shows_the_number_of_breaks(width, monkeypatch):
    screen, start = io.StringIO(), Console.__init__
    wide = {"file": screen, "width": width, "force_terminal": False}
    monkeypatch.setattr(Console, "__init__", lambda self, **given: start(self, **given | wide))
    with factor_model():
        idata = pm.sample(20, tune=30, chains=1, random_seed=0, **QUIET | {"progressbar": True})
    breaks = np.count_nonzero(idata["posterior"]["y_regime"][0], axis=(1, 2))
    np.testing.assert_array_equal(idata["sample_stats"]["breaks"][0], breaks)
    lines = [line for line in screen.getvalue().splitlines() if line.strip()]
    column = next(line for line in lines if "Breaks" in line).index("Breaks")
    assert lines[-1][column:].split()[0] == str(breaks[-1]) == "2"
    assert "…" not in lines[-1] and ("Divergences" in screen.getvalue()) == (width == 200)


def test_no_leapfrog_step_does_work_that_grows_with_the_series(monkeypatch):
    """Counts the scalar instructions, and the entries handed to whole Ops, in one gradient."""
    work, perform, run_tape = [], program.perform, program.run_tape

    def count_entries(node, inputs):
        work.append(sum(np.size(x) for x in inputs))
        return perform(node, inputs)

    def count_instructions(instructions, registers):
        work.append(len(instructions))
        run_tape(instructions, registers)

    monkeypatch.setattr(program, "perform", count_entries)
    monkeypatch.setattr(program, "run_tape", count_instructions)
    totals = []
    for p in (5, 5000):
        model = factor_model(p)
        nuts = cg.steps(model)[0]
        nuts.step(model.initial_point())
        work.clear()
        nuts.integrator.compute_state(
            pm.blocking.DictToArrayBijection.map({"jump_log__": np.ones(())}), np.ones(1)
        )
        totals.append(sum(work))
    assert 0 < totals[0] == totals[1] < 5000
