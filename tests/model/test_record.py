"""The variables that carry the record stay out of the user's own part of the graph."""

import numpy as np
import pymc as pm
import pytest
from pymc.model_graph import ModelGraph

import pymc_cgssm as cg


@pytest.mark.parametrize("change", [lambda m: m, lambda m: pm.do(m, {"unused": 1.0})])
def test_the_graph_of_the_data_has_only_the_users_variables(change):
    with pm.Model() as model:
        rate, noise, _ = pm.Beta("rate", 1, 9), pm.HalfNormal("noise"), pm.Normal("unused")
        given = {"loadings": np.ones((300, 1)), "observed": np.zeros((5, 300))}
        cg.DynamicFactor("y", cg.Trend([2 * noise]), noise=noise, break_rate=rate, **given)
    model = change(model)
    carriers = set(model.named_vars) - {"rate", "noise", "unused", "y", "y_regime", "y_state"}
    assert {"y_format", "y_layout_kept", "y_loadings", "y_rates", "y_level_breaks"} <= carriers

    parents = ModelGraph(model).make_compute_graph(["y"])
    assert parents["y"] == {"y_state", "y_regime", "noise"} and parents["y_regime"] == {"rate"}
    assert carriers.isdisjoint(parents)
    text = model.str_repr()
    assert "y ~ DynamicFactor(y_state, y_regime, noise)" in text
    assert "y_regime ~ Regimes(rate)" in text


def test_a_variable_is_shown_once():
    with pm.Model() as model:
        own = cg.Regression(np.ones((5, 1)), pm.Normal("effect", shape=(2, 1)))
        given = {"loadings": np.ones((2, 1)), "observed": np.zeros((5, 2))}
        cg.DynamicFactor("y", cg.Trend([2.0]), noise=1, break_rate=0.01, own=own, **given)
    assert "y ~ DynamicFactor(y_state, y_regime, effect)" in model.str_repr()
