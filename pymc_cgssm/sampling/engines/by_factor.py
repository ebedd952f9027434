"""Sort the parameters on a tape by the factor that they belong to."""

from collections.abc import Sequence

import numpy as np

from pymc_cgssm._backend.jit import Ints
from pymc_cgssm._backend.tape.program import Tape
from pymc_cgssm.kernels.factor.posterior import PriorArrays


def _ravel(arrays: Sequence[Ints]) -> list[int]:
    return np.concatenate(arrays, axis=None).tolist()


def padded(rows: Sequence[Sequence[int]]) -> Ints:
    """Rows filled up with register 0, which holds zero."""
    width = max(1, *map(len, rows))
    return np.array([[*row, *[0] * (width - len(row))] for row in rows], dtype=np.int64)


def sort_by_factor(tape: Tape, entries: list[int]) -> tuple[PriorArrays, list[list[int]]]:
    """Find the entries that are each factor's own. Returns the priors, and the blocks of entries.

    Own entries reach no other factor, whether by the table, a rate or a term of the prior.
    """
    needs = dict.fromkeys(range(len(tape.registers)), frozenset[int]())
    needs |= {entry: frozenset([entry]) for entry in entries}
    for _, a, b, c, target in tape.instructions.tolist():
        needs[target] = needs[a] | needs[b] | needs[c]

    def reached(cells: Ints) -> set[int]:
        return set().union(*map(needs.__getitem__, cells.ravel().tolist()))

    table, probability = (np.array(x, order="C") for x in tape.outputs[:2])
    rows, rates, terms = list(map(reached, table)), reached(probability), _ravel(tape.outputs[2:])
    owner = {x: i for i, row in enumerate(rows) for x in row - rates}
    owner = {x: i for x, i in owner.items() if sum(x in row for row in rows) == 1}
    for term in terms:
        if len({owner[x] for x in needs[term] if x in owner}) > 1:
            owner = {x: i for x, i in owner.items() if x not in needs[term]}

    by_factor: list[list[int]] = [[] for _ in range(len(rows) + 1)]
    for term in terms:
        by_factor[next((owner[x] for x in needs[term] if x in owner), -1)].append(term)
    blocks = [[x for x in entries if owner.get(x) == i] for i in range(len(rows))]
    blocks += [[x] for x in entries if x not in owner]
    in_table = set().union(*rows)
    own, shared = (
        tape.instructions[[not part.isdisjoint(needs[x]) for x in tape.instructions[:, 4].tolist()]]
        for part in (set(owner), set(entries) - set(owner))
    )
    flags = np.array([not in_table.isdisjoint(block) for block in blocks], dtype=np.int64)
    rates_of = [probability[:, i].tolist() for i in range(len(table))]
    cells = table, probability, padded(by_factor), np.array(list(map(rates_of.index, rates_of)))
    return PriorArrays(tape.registers, tape.instructions, own, shared, *cells, flags), blocks
