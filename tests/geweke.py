"""Geweke's (2004) joint-distribution test.

Alternating a sampler's step with fresh data drawn given the parameters leaves the prior unchanged,
if and only if the step is right. Any function of all variables must then have its prior mean.
"""

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import compile as compile_graph
from pymc.step_methods.compound import CompoundStep
from pytensor.graph import clone_replace

from pymc_cgssm.model.graphs import INTERPRETED

LIMIT = 4.5
"""With 40 batches and up to 100 statistics, a right sampler passes over 99 times in 100."""


def geweke(model, steps, statistics, draws=4000, observed="y", data="data", seed=0):
    """z-scores, by name, of `statistics(values) -> dict` between the prior and the chain.

    `observed` must take its values from the pm.Data called `data`. Steps do not tune.
    """
    y, rvs = model[observed], model.free_RVs
    names = [rv.name for rv in rvs] + [observed]
    prior = compile_graph([], [*rvs, y], random_seed=seed, mode=INTERPRETED)
    given = [rv.type() for rv in rvs]
    fresh = clone_replace(y, dict(zip(rvs, given, strict=True)))
    options = {"mode": INTERPRETED, "on_unused_input": "ignore"}
    redraw = compile_graph(given, fresh, random_seed=seed + 1, **options)
    decode = pytensor.function(model.value_vars, model.replace_rvs_by_values(rvs), **options)

    def record(values):
        return {
            k: np.ravel(v) for k, v in statistics(dict(zip(names, values, strict=True))).items()
        }

    independent = [record(prior()) for _ in range(draws)]

    *start, values = prior()
    overrides = {rv: value for rv, value in zip(rvs, start, strict=True)}
    point = pm.initial_point.make_initial_point_fn(model=model, overrides=overrides)(0)
    step, rng = CompoundStep(steps), np.random.default_rng(seed)
    step.setup_chain(rng, 0, draws) if hasattr(step, "setup_chain") else step.set_rng(rng)
    step.stop_tuning()
    chain = []
    for _ in range(draws):
        model[data].set_value(values)
        point, _ = step.step(point)
        parameters = decode(*(point[var.name] for var in model.value_vars))
        chain.append(record([*parameters, values]))
        values = redraw(*parameters)

    scores = {}
    for name in chain[0]:
        first, second = (
            np.array([row[name] for row in rows], float) for rows in (independent, chain)
        )
        batches = second.reshape(40, -1, second.shape[1]).mean(1)
        error = np.sqrt(first.var(0) / draws + batches.var(0, ddof=1) / 40)
        scores[name] = np.max(np.abs(first.mean(0) - second.mean(0)) / np.maximum(error, 1e-12))
    return scores


def assert_passes(scores):
    assert max(scores.values()) < LIMIT, scores
