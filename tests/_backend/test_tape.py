"""The tape computes what PyTensor's interpreter does, operation by operation."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode

from pymc_cgssm._backend.tape import TAPE, TapeLinker, program
from pymc_cgssm._backend.tape.machine import OPERATIONS

EDGES = np.array([-np.inf, -800, -2.5, -1, -1e-12, 0, 1e-12, 0.5, 1, 3, 800, np.inf, np.nan])
UNARY = "neg exp log sqr sigmoid softplus log1p expm1 sqrt abs reciprocal gammaln cos sin"
BINARY = "add mul sub true_div pow lt le gt ge eq neq"


def assert_same(inputs, outputs, *calls):
    """Without rewrites on either side, so that both run the same graph."""
    tape, interpreter = (
        pytensor.function(inputs, outputs, mode=Mode(linker, None), on_unused_input="ignore")
        for linker in (TapeLinker(), "py")
    )
    for values in calls:
        with np.errstate(all="ignore"):
            pairs = zip(tape(*values), interpreter(*values), strict=True)
        for found, expected in pairs:
            np.testing.assert_allclose(found, expected, rtol=1e-13, strict=True)


def test_every_instruction_at_the_edges(monkeypatch):
    x, y = pt.matrices("x", "y")
    outputs = [getattr(pt, name)(x) for name in UNARY.split() if name != "gammaln"]
    outputs += [getattr(pt, name)(x, y) for name in BINARY.split()]
    outputs += [pt.gammaln(pt.abs(x)), pt.switch(x, x, y)]
    outputs += [(x > 0) & (y > 0), (x > 0) | (y > 0), ~(x > 0)]
    used, emit = set(), program._Builder._emit
    monkeypatch.setattr(
        program._Builder, "_emit", lambda self, name, *a: used.add(name) or emit(self, name, *a)
    )
    assert_same([x, y], outputs, np.ones((2, 13, 13)), np.meshgrid(EDGES, EDGES))
    assert used == set(OPERATIONS)


GRAPHS = {
    "reductions": lambda x, i: [x.sum(), x.sum(0), x.prod(1), x.max(0), (x > 0).all(1), x.mean()],
    "empty": lambda x, i: [x[:0].sum(0), x[:0].prod(), 2 * x[:, :0]],
    "movers": lambda x, i: [x.T, x[::-1, 1:], x.reshape((2, -1)), x[[2, 0, 2]], x[1, 2]],
    "joins": lambda x, i: [
        pt.concatenate([x, 2 * x, np.ones((3, 1))], axis=-1),
        pt.stack([x[0, 0], x[1, 1] + 1, 3.0]),
        *pt.split(x, [1, 3], n_splits=2, axis=1),
    ],
    "broadcasts": lambda x, i: [x[:, None] * x[None], pt.alloc(x[0], 2, 4), pt.ones_like(x) + x],
    "updates": lambda x, i: [x[1].set(x[0] ** 2), x[1:, 2].inc(x[0, 0]), x[[0, 0]].inc(x[1])],
    "moving indices": lambda x, i: [x[i], x[i[0]], x[i].inc(1.0), x[i[1]].set(0.0)],
    "integers": lambda x, i: [i + 1, i / 2, i // 2, i & 1, ~i, i.sum(), (3 * x).astype("int64")],
    "wide integers": lambda x, i: [(i + 2**60) - 2**60, i.astype("int8") * np.int8(100)],
    "truth values": lambda x, i: [~((x > 0) + (x > -1)), ((x > 0) + (x > -1)) * 1.0],
    "single precision": lambda x, i: [pt.exp(x.astype("float32")), x.astype("float32") * x],
    "calls between runs": lambda x, i: [pt.exp(pt.tanh(x @ x.T + 1).cumsum(0) * 2) @ x],
    "pass through": lambda x, i: [x, i, pt.constant([1.0, 2.0]), x.shape],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name):
    x, i, rng = pt.matrix("x"), pt.lvector("i"), np.random.default_rng(0)
    calls = [(rng.normal(size=(3, 4)), rng.integers(3, size=2)) for _ in range(4)]
    assert_same([x, i], GRAPHS[name](x, i), *calls)


def test_a_new_shape_lays_a_new_tape():
    x, rng = pt.vector("x"), np.random.default_rng(0)
    sizes = 3, 5, program.LONG + 1, 0, 3
    assert_same([x], [(x * x).sum() / x.size, x[::-1] + 1], *([rng.normal(size=n)] for n in sizes))


def test_shared_values_are_read_at_every_call():
    x, data = pt.scalar("x"), pytensor.shared(np.ones(2))
    function = pytensor.function([x], (x * data).sum(), mode=TAPE)
    assert function(2.0) == 4
    for value in ([3.0, 4.0], [1.0, 1.0, 5.0]):
        data.set_value(np.array(value))
        assert function(2.0) == 14


def test_results_belong_to_the_caller():
    x = pt.vector("x")
    function = pytensor.function([x], [x + 1, x, pt.constant([5.0])], mode=TAPE)
    given = np.zeros(1)
    first = function(given)
    function(np.ones(1))
    assert np.ravel(first).tolist() == [1, 0, 5]
    for result in first:
        result += 100
    assert np.ravel(function(given)).tolist() == [1, 0, 5]


def test_a_shape_that_depends_on_values_is_refused():
    x = pt.vector("x")
    function = pytensor.function([x], x[x > 0].sum(), mode=TAPE)
    assert function([1.0, -1.0]) == 1
    with pytest.raises(ValueError, match="depends on values"):
        function([1.0, 1.0])


def test_a_used_function_can_be_pickled():
    x = pt.vector("x")
    function = pytensor.function([x], pt.exp(x).sum(), mode=TAPE)
    function(np.ones(2))
    assert pickle.loads(pickle.dumps(function))(np.zeros(2)) == 2
