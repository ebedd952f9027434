"""Copies of steps that keep their own state, but share the model and its data."""

import io
import pickle
from typing import TypeVar

import cloudpickle
import pymc as pm
from pytensor.graph import FunctionGraph, Variable
from pytensor.link.basic import Container

Step = TypeVar("Step")


def copy_for_chain(step: Step) -> Step:
    """A deep copy, made as PyMC makes those for its worker processes, but without the graphs."""
    shared: list[object] = []

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            if not isinstance(part, pm.Model | Variable | FunctionGraph | Container):
                return None
            shared.append(part)
            return len(shared) - 1

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return shared[index]

    Pickler(file := io.BytesIO()).dump(step)
    return Unpickler(io.BytesIO(file.getvalue())).load()
