"""The tape computes what PyTensor's interpreter does, operation by operation."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.compile import Mode
from pytensor.graph.replace import clone_replace
from pytensor.link.vm import VMLinker

from pymc_cgssm._backend.tape import TAPE, Function, TapeLinker, program
from pymc_cgssm._backend.tape.machine import OPERATIONS
from pymc_cgssm._backend.tape.unroll import Recorder
from tests.rounding import rounding

PLAIN = Mode(VMLinker(use_cloop=False, c_thunks=False), None)
EDGES = np.array([-np.inf, -800, -2.5, -1, -1e-12, 0, 1e-12, 0.5, 1, 3, 800, np.inf, np.nan])
UNARY = "neg exp log sqr sigmoid softplus log1p expm1 sqrt abs reciprocal gammaln cos sin"
BINARY = "add mul sub true_div pow lt le gt ge eq neq"


@pytest.fixture(autouse=True)
def fallbacks(monkeypatch):
    """The graphs that went to PyTensor's back end, for which its interpreter stands in."""
    seen, compile_ = [], program.Program.compile
    monkeypatch.setattr(
        program.Program, "compile", lambda self: seen.append(self) or compile_(self, mode=PLAIN)
    )
    return seen


def assert_same(inputs, outputs, *calls, atol=0):
    """Without rewrites on either side, so that both run the same graph."""
    tape, interpreter = (
        pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
        for mode in (Mode(TapeLinker(), None), PLAIN)
    )
    for values in calls:
        with np.errstate(all="ignore"):
            pairs = zip(tape(*values), interpreter(*values), strict=True)
        for found, expected in pairs:
            np.testing.assert_allclose(found, expected, rtol=1e-13, atol=atol, strict=True)


def test_every_instruction_at_the_edges(monkeypatch):
    x, y = pt.matrices("x", "y")
    outputs = [getattr(pt, name)(x) for name in UNARY.split() if name != "gammaln"]
    outputs += [getattr(pt, name)(x, y) for name in BINARY.split()]
    outputs += [pt.gammaln(pt.abs(x)), pt.switch(x, x, y)]
    outputs += [(x > 0) & (y > 0), (x > 0) | (y > 0), ~(x > 0)]
    used, emit = set(), Recorder.emit
    monkeypatch.setattr(
        Recorder, "emit", lambda self, name, *a: used.add(name) or emit(self, name, *a)
    )
    assert_same([x, y], outputs, np.ones((2, 13, 13)), np.meshgrid(EDGES, EDGES))
    assert used == set(OPERATIONS)


@pytest.mark.parametrize("name", ["reciprocal", "sqrt", "log", "exp", "log10"])
def test_a_function_of_integers_is_a_float_in_every_graph(name):
    for value in np.int8(3), np.int8(6), np.int64(7):
        (found,) = Function([], [getattr(pt, name)(pt.constant(value))])()
        assert found == pytest.approx(getattr(np, name)(float(value)), rel=1e-6)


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
    "moved wide integers": lambda x, i: [(i + 2**60)[::-1], pt.eq(i + 2**60, 2**60 + 1)],
    "complex": lambda x, i: [pt.abs(pt.linalg.eig(x[:, :3])[0][::-1]), pt.imag((1j * x).T)],
    "branches": lambda x, i: [ifelse(x[0, 0] > 0, x, 2 * x), ifelse(i[0] > 0, i, i + 2**60)],
    "long softplus": lambda x, i: [pt.softplus(x[0, 0] * np.linspace(-900, 900, 2000))],
    "pass through": lambda x, i: [x, i, pt.constant([1.0, 2.0]), x.shape],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name, fallbacks):
    x, i, rng = pt.matrix("x"), pt.lvector("i"), np.random.default_rng(0)
    calls = [(rng.normal(size=(3, 4)), rng.integers(3, size=2)) for _ in range(4)]
    # Sums of up to 12 values, whose order is free.
    atol = rounding(12, [np.abs(values).sum() for values, _ in calls])
    assert_same([x, i], GRAPHS[name](x, i), *calls, atol=atol)
    assert not fallbacks


@pytest.mark.parametrize("size", [2, program.LONG + 1])
def test_a_sum_of_more_terms_than_numpy_takes(size, fallbacks):
    x = pt.vector("x")
    function = pytensor.function([x], pt.add(*(x * i for i in range(70))), mode=TAPE)
    assert (function(np.ones(size)) == 69 * 35).all() and not fallbacks


def random_graph(rng, x, i):
    """Twenty operations on earlier results, of any dtype, whose shapes may depend on values.

    Returns each result, with the earlier results that it is made of.
    """
    dtypes = ["bool", "int8", "int64", "float32", "float64"]
    moves = [
        lambda a, b: a + b[0],
        lambda a, b: a * b[-1] * 2,
        lambda a, b: a[::-1] - 0.5,
        lambda a, b: a / (1 + pt.abs(b).sum()),
        lambda a, b: pt.exp(-pt.abs(a.astype("float64"))),
        lambda a, b: pt.switch(a > b[0], a, b[-1]),
        lambda a, b: pt.eq(a, a[::-1]) | (a <= b[0]),
        lambda a, b: pt.concatenate([a, b])[1:],
        lambda a, b: pt.stack([a.sum(), b.max(), a[0]]),
        lambda a, b: a.clip(-9, 9).astype(str(rng.choice(dtypes))),
        lambda a, b: a[i % a.shape[0]],
        lambda a, b: a[:1].inc(b[0].astype(a.dtype)),
        lambda a, b: a[-1].set(b[0].astype(a.dtype)),
        lambda a, b: (a[:, None] * b[None]).sum(1),
        lambda a, b: pt.abs((a + 1j * b[0])[::-1]),
        lambda a, b: ifelse(b[0] > 0, a, a[::-1]),
        lambda a, b: pt.concatenate([a[a > b[0]], a[:1]]),
    ]
    found, operands = [x, i, x[1:] ** 2], [[x], [i], [x]]
    for _ in range(20):
        a, b = (found[j] for j in rng.integers(len(found), size=2))
        found.append(moves[rng.integers(len(moves))](a, b))
        operands.append([a, b])
    return found, operands


def each_on_its_own(results, operands):
    """The interpreter's function from all the results to each one, made anew from its operands."""
    given = [result.type() for result in results]
    stand_ins = dict(zip(results, given, strict=True))
    outputs = [
        clone_replace(result, {x: stand_ins[x] for x in [*used, results[1]]})
        for result, used in zip(results, operands, strict=True)
    ]
    return pytensor.function(given, outputs, mode=PLAIN, on_unused_input="ignore")


def test_random_graphs(fallbacks):
    """Each operation is checked on the tape's own operands, so that no rounding error is passed on.

    One that was could be magnified without bound by a later comparison or cast.
    """
    x, i, rng = pt.vector("x"), pt.lvector("i"), np.random.default_rng(0)
    for _ in range(30):
        calls = [(rng.normal(size=4), rng.integers(3, size=2)) for _ in range(4)]
        results, operands = random_graph(rng, x, i)
        tape = pytensor.function([x, i], results, mode=Mode(TapeLinker(), None))
        interpreter = each_on_its_own(results, operands)
        for values in calls:
            with np.errstate(all="ignore"):
                found = tape(*values)
                expected = interpreter(*found)
            np.testing.assert_equal(found[:2], list(values))
            for ours, theirs, used in zip(found, expected, operands, strict=True):
                # At most a sum over one operand, or of its products with the other.
                terms = [np.abs(found[results.index(a)].astype(float)) for a in used]
                atol = rounding(sum(map(np.size, terms)), np.prod([1 + a.sum() for a in terms]))
                np.testing.assert_allclose(ours, theirs, rtol=1e-13, atol=atol, strict=True)
    assert 0 < len(fallbacks) < 25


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


def test_a_shape_that_depends_on_values_goes_to_pytensor(fallbacks):
    x = pt.vector("x")
    function = pytensor.function([x], x[x > 0].mean(), mode=TAPE)
    assert [function(v) for v in ([1.0, -1.0], [1.0, 3.0], [-1.0, 5.0])] == [1, 2, 5]
    assert len(fallbacks) == 1


def test_a_branch_that_is_not_taken_cannot_fail():
    x, i = pt.vector("x"), pt.lscalar("i")
    function = Function([x, i], [ifelse(i < 2, x[i], x.sum())])
    assert [function(np.array([1.0, 2.0]), np.array(i))[0] for i in (1, 7)] == [2, 3]


def test_an_error_in_the_graph_is_raised_and_the_tape_goes_on():
    x, i = pt.vector("x"), pt.lscalar("i")
    function = Function([x, i], [x[i]])
    with pytest.raises(IndexError):
        function(np.ones(2), np.array(2))
    assert function(np.ones(2), np.array(1)) == [1] and function._program.is_on_tape


def test_graphs_of_one_form_are_rewritten_once_and_keep_their_own_numbers():
    def build(a, b, join=pt.add):
        x = pt.vector("x")
        return Function([x], [join(a * pt.log(pt.sigmoid(x)), pytensor.shared(b)).sum()], 1)

    functions = build(3.5, 1.0), build(4.5, 7.0), build(3.5, 2.0, pt.mul)
    results = [np.hstack(f(np.array([-800.0]))).tolist() for f in functions]
    assert results == [[-2799, 3.5], [-3593, 4.5], [-5600, 7]]
    first, same, other = (f._program._fgraph for f in functions)
    assert first is same and first is not other


def test_a_used_function_can_be_pickled():
    x = pt.vector("x")
    function = pytensor.function([x], pt.exp(x).sum(), mode=TAPE)
    function(np.ones(2))
    assert pickle.loads(pickle.dumps(function))(np.zeros(2)) == 2
