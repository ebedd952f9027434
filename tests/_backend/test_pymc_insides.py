"""What we rely on in PyMC beyond its documented interface. A failure here means that it changed."""

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace

from pymc_cgssm._backend.hmc import GradientAdaptation, LogpAndGradient
from pymc_cgssm._backend.trace import ArrayTrace


def test_nuts_takes_our_function_and_its_state_can_be_saved_after_a_run():
    with pm.Model():
        pm.Normal("x")
        step = pm.NUTS(
            logp_dlogp_func=LogpAndGradient(
                lambda q: [-50 * (q[0] - 5) ** 2, 500 - 100 * q], "float64"
            ),
            potential=GradientAdaptation(1, np.zeros(1), alpha=0.02, use_grads=True),
            rng=0,
        )
    point = {"x": np.array(0.0)}
    for _ in range(100):
        point, _ = step.step(point)
    assert abs(point["x"] - 5) < 0.5
    step.sampling_state = step.sampling_state


def test_a_trace_can_be_written_by_hand():
    with pm.Model() as model:
        x = pm.Normal("x")
    trace = ArrayTrace(model, {x: np.zeros((), np.float32)})
    trace.setup(5, 3, [{"score": int}])
    for draw in range(3):
        trace.samples["x"][trace.draw_idx] = draw
        trace.finish_draw([{"score": 10 * draw}])
    trace.close()
    kept = MultiTrace([trace])[1:]
    assert kept["x"].tolist() == [1, 2] and kept["x"].dtype == np.float32
    assert kept.get_sampler_stats("score").tolist() == [10, 20]
