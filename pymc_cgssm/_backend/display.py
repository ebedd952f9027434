"""Keep variables that only carry the record out of PyMC's printouts and model graphs.

A value reaches the fit only as a named variable of the model, and PyMC shows all of those. It has
no switch to leave some out, so the functions that show a model are given a view without them.
"""

from collections.abc import Callable
from functools import wraps

import pymc as pm
from pymc import model_graph, printing
from pytensor.graph import Variable


def hide(variable: Variable) -> Variable:
    """Mark a `pm.Data` or a `pm.Deterministic` as no part of the model that the user wrote."""
    variable.tag.cgssm_hidden = True
    return variable


def _is_shown(variable: Variable) -> bool:
    return not getattr(variable.tag, "cgssm_hidden", False)


class _View:
    """A model without its hidden variables."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        self.named_vars = {name: x for name, x in model.named_vars.items() if _is_shown(x)}
        self.data_vars = list(filter(_is_shown, model.data_vars))
        self.deterministics = list(filter(_is_shown, model.deterministics))

    def __getattr__(self, name: str) -> object:
        return getattr(self._model, name)

    def __getitem__(self, name: str) -> Variable:
        return self._model[name]


def _shown(model: pm.Model) -> pm.Model | _View:
    return model if all(map(_is_shown, model.named_vars.values())) else _View(model)


def _on_view(show: Callable[..., object]) -> Callable[..., object]:
    @wraps(show)
    def wrapped(model: pm.Model, *args: object, **kwargs: object) -> object:
        return show(_shown(model), *args, **kwargs)

    return wrapped


def _graph_of_view(graph: model_graph.ModelGraph, model: pm.Model) -> None:
    _graph_of(graph, _shown(model))


_graph_of, model_graph.ModelGraph.__init__ = model_graph.ModelGraph.__init__, _graph_of_view
for _name in {"str_for_model", "model_table"}.intersection(vars(printing)):
    setattr(printing, _name, _on_view(getattr(printing, _name)))
    if _name in vars(pm):
        setattr(pm, _name, getattr(printing, _name))
