"""Lasting changes in the size of the factors' moves, in a fit with a `VarianceBreak`."""

from dataclasses import dataclass

import numpy as np

from pymc_cgssm._backend.jit import Floats, Ints
from pymc_cgssm.events.rows import Rows, for_each
from pymc_cgssm.kernels.factor.system import SCALE, SEEN, TURNS
from pymc_cgssm.saved.equation import Equation, Summary
from pymc_cgssm.saved.fitted import Fitted

NOTICED = 0.1
"""A series is listed if the sd of its moves changes by this share of its noise."""


def turn_jumps(fit: Fitted, factor: int | None = None) -> Floats:
    """The logarithm (S, n, k) of the ratio on the date of each turn; (1, n, k) if there is none."""
    columns, (S, n, k) = fit.structure.states[0, TURNS:], fit.regime.shape
    jumps = np.zeros((S if len(columns) else 1, n + 1, k))
    for column in columns:
        date = np.ceil(fit.table[..., column]).clip(0, n).astype(np.int64)
        jumps[np.arange(S)[:, None], date, np.arange(k)] += np.log(fit.table[..., column + 1])
    return jumps[:, :n] if factor is None else jumps[:, :n] * (np.arange(k) == factor)


def change_in_moves(fit: Fitted, draws: Ints, cells: np.ndarray) -> Floats:
    """What the turns in the cells (n, k) add to the sd (draws, k) of each factor's innovations."""
    jumps, states = turn_jumps(fit)[draws], fit.structure.states
    variance = fit.table[draws][..., states[:, SCALE]] ** 2 @ states[:, SEEN]
    earlier = (jumps * (cells.cumsum(axis=0) == 0)).sum(axis=1)
    return np.sqrt(variance) * np.exp(earlier) * np.expm1((jumps * cells).sum(axis=1))


@dataclass(frozen=True, eq=False)
class MoveChange:
    """The change in the sd of each series' moves: that of its factors, by the size of loadings."""

    row: Rows
    change: Floats
    """(draws, k), in the event's draws."""

    def summary(self, equation: Equation) -> Summary:
        """Each series' size and sd given that its moves changed, and the probability of that."""
        loadings = np.abs(equation.loadings.mean(axis=0))
        share = ((loadings > 0) * self.change.astype(bool).mean(axis=0)).max(axis=1)
        second = np.einsum("bi,ij,bj->b", loadings, self.change.T @ self.change, loadings)
        size = loadings @ self.change.mean(axis=0) / share.clip(min=1e-12)
        variance = second / len(self.change) / share.clip(min=1e-12) - size**2
        probability = self.row["probability"] * share
        return {"size": size, "sd": np.sqrt(variance.clip(min=0)), "probability": probability}

    def rows(self, equation: Equation) -> Rows:
        """A row for each series that changed noticeably in most of the event's draws."""
        rows = for_each(self.row, equation, self.summary(equation))
        is_noticed = np.abs(rows["size"]) > NOTICED * np.sqrt(equation.noise_variance)
        return rows[is_noticed & (rows["probability"] >= self.row["probability"] / 2)]
