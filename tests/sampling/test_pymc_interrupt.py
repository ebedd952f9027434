"""Ctrl-C keeps the draws made so far, and every results function can use them."""

import signal
import sys
import threading

import numpy as np
import pymc as pm
import pytest

import pymc_cgssm as cg
from pymc_cgssm._backend.compat import get_group
from tests.fits import QUIET, flood_scene

TUNE = 40
pytestmark = pytest.mark.filterwarnings("ignore:Interrupted")


def interrupted(stops, draws=300, **settings):
    """A fit in which each chain of `stops` is interrupted after so many draws; and their noise."""
    noise = {}

    def callback(trace, draw):
        if not draw.tuning:
            noise.setdefault(draw.chain, []).append(np.exp(draw.point["noise_log__"]))
        if draw.draw_idx + 1 == TUNE + stops.get(draw.chain, np.inf):
            raise KeyboardInterrupt

    settings = QUIET | {"tune": TUNE, "random_seed": 0, "callback": callback} | settings
    return cg.fit(flood_scene()["ndvi"], draws=draws, **settings), noise


def assert_usable(idata):
    events = cg.find_breaks(idata)
    event = events.loc[events["size"].abs().idxmax()]
    assert str(event["time"].date()) == flood_scene().attrs["change_time"]
    assert cg.change_map(idata, event)["size"].min() == pytest.approx(-0.25, abs=0.06)
    assert cg.forecast(idata, 2, 30)["sd"].notnull().all()
    assert np.isfinite(get_group(cg.log_likelihood(idata), "log_likelihood")["y"]).all()


@pytest.mark.parametrize(
    ("stops", "kept"),
    [({0: 50, 1: 40}, [0, 1]), ({0: -5, 1: 40}, [1])],
    ids=["both chains", "one while tuning"],
)
def test_the_kept_chains_keep_their_own_draws(stops, kept):
    idata, noise = interrupted(stops, chains=2)
    assert_usable(idata)
    expected = np.array([noise[chain][:40] for chain in kept])
    assert idata.posterior["noise"].shape == expected.shape
    np.testing.assert_allclose(idata.posterior["noise"], expected, rtol=1e-6)
    assert "with 40 draws, not 2 with 300" in idata.posterior.attrs["cgssm_interrupted"]


def test_in_parallel():
    idata, _ = interrupted({0: 40}, chains=2, cores=2)
    assert get_group(idata, "posterior").sizes["draw"] < 300
    assert_usable(idata)


@pytest.mark.filterwarnings("ignore:.*chain.*draw:UserWarning")  # more chains than draws
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_real_signal_at_any_moment(ctrl_c):
    """Most of an iteration is spent in compiled kernels, where a signal has to wait.

    In `pm.sample` each one ends a chain.
    """
    delays, main = np.random.default_rng(0).uniform(0, 0.02, 12), threading.get_ident()

    def callback(trace, draw):
        if draw.draw_idx == 12:
            threading.Timer(delays[draw.chain], signal.pthread_kill, [main, signal.SIGINT]).start()

    settings = QUIET | {"tune": 10, "chains": len(delays), "callback": callback}
    with cg.build_model(flood_scene()["ndvi"]):
        step = cg.steps(hyperparameters="interleaved")
        idata = pm.sample(2000, step=step, random_seed=0, **settings)
    assert 3 <= get_group(idata, "posterior").sizes["draw"] < 2000
    assert cg.predict(idata, 30)["sd"].notnull().all()
