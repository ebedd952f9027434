"""The record's formulas against PyTensor's own values."""

import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.testing import assert_allclose

from pymc_cgssm.model.graphs import INTERPRETED
from pymc_cgssm.model.statespace.formulas import Formulas, evaluate
from pymc_cgssm.model.statespace.ops import Stationary


def test_formulas_give_the_values_of_the_graph():
    X = np.random.default_rng(0).normal(size=(200, 3))
    with pm.Model(coords={"lag": range(3)}) as model:
        s, b, A = pm.HalfNormal("s"), pm.Normal("b", dims="lag"), pm.Normal("A", shape=(3, 3))
        data, twice = pm.Data("X", X), pm.Deterministic("twice", 2 * b)
        plain = [
            X @ b,
            pt.dot(data, twice) - data[:, 0] / s,
            (A @ A.T)[None, :, ::-1],
            pt.stack([s, 1 - s, b[2]]) ** 2,
            pt.concatenate([A[:1], np.eye(2, 3)]).reshape((9,)),
            pt.zeros((3, 3))[1].set(b)[[0, 1, 1], [2, 0, 1]],
            pt.diag(pt.exp(b)) + pt.broadcast_to(pt.sigmoid(b), (3, 3)).sum(1),
            pt.maximum(A.cumsum(1), -pt.sqrt(s)) * pt.softplus(pt.log1p(s)),
            *Stationary()(b[None], 0.1 * pt.tanh(A)[None], (A @ A.T)[None]),
            pt.constant(np.zeros((1, 0, 0))),
        ]
        formulas = Formulas("y")
        places = [formulas.add(x) for x in plain]
        assert model.deterministics == [twice]
        others = [X @ pt.linalg.solve(A, b), pt.switch(s > 0.5, b, 0), A[0].inc(b)]
        places += [formulas.add(x) for x in others]
    assert [x.eval(mode=INTERPRETED).size for x in model.deterministics[1:]] == [3, 3, 9]

    named = [*model.free_RVs, *model.deterministics]
    draws = pm.draw([*named, *plain, *others], 4, random_seed=0, mode=INTERPRETED)
    known = {x.name: values for x, values in zip(named, draws, strict=False)}
    known |= {x.name: x.get_value()[None] for x in model.data_vars}
    values = evaluate(json.loads(json.dumps(formulas.terms)), known.__getitem__)
    for place, exact in zip(places, draws[len(named) :], strict=True):
        assert values[place].shape[1:] == exact.shape[1:]
        assert_allclose(np.broadcast_to(values[place], exact.shape), exact, atol=1e-12)
