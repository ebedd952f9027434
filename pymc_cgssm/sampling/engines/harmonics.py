"""The coefficients that the interleaved step redraws between its rounds."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import pymc as pm

from pymc_cgssm._backend.stack import aligned_zeros
from pymc_cgssm.kernels.factor.regression import Regression
from pymc_cgssm.model.factor.conditionals import conjugate_terms
from pymc_cgssm.sampling.engines.cached import CachedFunction, Point
from pymc_cgssm.sampling.engines.coefficients import parameter_of
from pymc_cgssm.sampling.engines.factor import FactorEngine

PER_ROUND = 64
"""Draws of q coefficients are q² / this many rounds apart, since their cost grows so."""


class Harmonics:
    """The normal coefficients that are always included, and that the tape does not `hold`."""

    def __init__(self, engine: FactorEngine, hold: Collection[str], model: pm.Model) -> None:
        found = conjugate_terms(model[engine.observed_name], model)
        self.engine = engine
        self._terms = [x for x in found if x.included is None and x.normal not in hold]
        self._columns = [column for x in self._terms for column in range(x.first, x.stop)]
        sds = [parameter_of(model[x.normal], (engine.k, x.stop - x.first)) for x in self._terms]
        self._sds = CachedFunction(sds, model)
        q = len(self._columns)
        self.every = 2 + q * q // PER_ROUND if q else 0
        self.names = [x.normal for x in self._terms]

    def reset(self) -> None:
        self._sds.clear()

    def __getstate__(self) -> dict[str, object]:
        return {key: x for key, x in vars(self).items() if key != "_room"}  # to stay aligned

    @cached_property
    def _room(self) -> tuple[np.ndarray, ...]:
        q, m = len(self._columns), len(self.engine.structure.states)
        lanes = aligned_zeros(q + 1, q + 1), aligned_zeros(q + 1, m + 1), aligned_zeros(q)
        return np.ones(q, np.int64), *lanes, np.zeros((2, q + 2, q))

    def at(self, point: Point, rounds: int) -> Regression:
        """The kernel's argument, with coefficients of its own that so many rounds will draw."""
        X, coefficients = (x.take(self._columns, axis=1) for x in self.engine.terms(point))
        sd = np.concatenate(self._sds(point), axis=1) if self._terms else coefficients
        X, sd, coefficients = (np.ascontiguousarray(x, float) for x in (X, sd, coefficients))
        return Regression(X, sd, coefficients, min(self.every, rounds), *self._room)

    def values(self, point: Point, x: Regression) -> Point:
        """The variables that make up the coefficients of x."""
        values, first = {}, 0
        for term in self._terms:
            old, stop = point[term.normal], first + term.stop - term.first
            values[term.normal] = x.coefficients[:, first:stop].reshape(old.shape).astype(old.dtype)
            first = stop
        return values
