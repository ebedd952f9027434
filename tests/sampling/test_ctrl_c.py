"""Ctrl-C at each stage of `fit`. The signal is real, and is sent from inside that stage."""

import signal
import sys
import threading
import time

import dask
import numba
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numba.extending import overload

import pymc_cgssm as cg
from pymc_cgssm._backend.interrupts import CtrlC
from pymc_cgssm.data.lazy.store import ClaimedStore
from pymc_cgssm.presets import pipeline
from pymc_cgssm.results import diagnose, settling
from pymc_cgssm.sampling import chains
from pymc_cgssm.sampling.engines.factor import FactorEngine
from pymc_cgssm.sampling.run import sample_model
from pymc_cgssm.sampling.trace import LeanTrace
from pymc_cgssm.search import changes
from tests.fits import unshared
from tests.sampling.test_chains import SILENT, Y
from tests.scenes import BRIEF, SMALL_BLOCKS, TILED, stepped, weathered

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
LOOPS = {
    "until converged": {"cores": 1},
    "on threads": {"cores": 2},
    "so many draws": {"draws": 100, "cores": 1},
    "in processes": {"draws": 100, "cores": 2},
}


@pytest.fixture
def press(ctrl_c, monkeypatch):
    """Presses Ctrl-C from any thread. Another than the main one waits until that has seen it."""
    seen, handle = threading.Event(), CtrlC._press
    monkeypatch.setattr(CtrlC, "_press", lambda *args: seen.set() or handle(*args))

    def press():
        if threading.current_thread() is threading.main_thread():
            return signal.raise_signal(signal.SIGINT)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert seen.wait(60)

    yield press
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def once_before(monkeypatch, owner, name, action, when=lambda *_: True):
    usual, pending = getattr(owner, name), [action]

    def patched(*args, **kwargs):
        if pending and when(*args):
            pending.pop()()
        return usual(*args, **kwargs)

    monkeypatch.setattr(owner, name, patched)


def noted(match, data=Y, **given):
    with pytest.warns(UserWarning, match=f"Interrupted.*{match}") as caught:
        idata = cg.fit(data, **{"tune": 30, "chains": 2} | SILENT | given)
    assert idata.posterior.attrs["cgssm_interrupted"] in [str(x.message) for x in caught]
    return idata


def pressing_kernel(press):
    def helper():
        """Its overload presses Ctrl-C when Numba infers its type."""

    overload(helper)(lambda: press() or (lambda: 1))
    return numba.njit(lambda: helper())


@pytest.mark.parametrize("cores", [1, 2])
def test_the_search_stops_at_once(cores, press, monkeypatch):
    calls, pressed = [], []

    def is_third(*_):
        calls.append(1)
        return len(calls) == 3

    once_before(
        monkeypatch,
        changes,
        "search",
        lambda: [pressed.append(time.monotonic()), press()],
        is_third,
    )
    with pytest.raises(KeyboardInterrupt, match="during the search"):
        cg.fit(weathered(300, 4000), **SILENT | {"cores": cores})
    assert time.monotonic() - pressed[0] < 5


def test_the_search_stops_while_it_compiles(press, monkeypatch):
    once_before(monkeypatch, changes, "search", kernel := pressing_kernel(press))
    with pytest.raises(KeyboardInterrupt, match="during the search"):
        cg.fit(Y, **SILENT | {"cores": 2})
    assert not kernel.signatures


AFTER_THE_SEARCH = {
    "building": (pipeline, "default_model", lambda *_: True),
    "tuning": (FactorEngine, "evidence", lambda *_: is_stepping()),
}


@pytest.mark.parametrize("stage", AFTER_THE_SEARCH)
@pytest.mark.parametrize("is_stored", [False, True])
def test_after_the_search_its_results_are_kept(stage, is_stored, press, monkeypatch, tmp_path):
    (owner, name, when), (y, date) = AFTER_THE_SEARCH[stage], stepped()
    y, store = (y.chunk(y=10), tmp_path / "fit.zarr") if is_stored else (y, None)
    expected = cg.find_breaks(unshared(y), by="series")
    once_before(monkeypatch, owner, name, press, when)
    with pytest.warns(UserWarning, match="Interrupted.*the search alone"):
        fits = [cg.fit(y, store=store, **SILENT | {"cores": 1})]
    for idata in fits + ([xr.open_datatree(store)] if is_stored else []):
        assert "no draws" in idata["constant_data"].attrs["cgssm_interrupted"]
        pd.testing.assert_frame_equal(cg.find_breaks(idata, by="series"), expected)
        assert cg.change_map(idata, date)["size"].compute().notnull().sum() == y[0].size - 1
        with pytest.raises(ValueError, match="shared=True"):
            cg.components(idata)


def test_without_a_search_there_is_nothing_to_keep(press, monkeypatch):
    once_before(monkeypatch, pipeline, "default_model", press)
    with pytest.raises(KeyboardInterrupt):
        cg.fit(Y, own=False, **SILENT)


@pytest.mark.parametrize("shared", [True, False])
def test_an_interrupted_tile_is_not_stored(shared, press, monkeypatch, tmp_path):
    where = (pipeline, "default_model") if shared else (diagnose, "series_problems")
    once_before(monkeypatch, *where, press)
    given = TILED | {"shared": shared, "compute_convergence_checks": True}
    with pytest.raises(KeyboardInterrupt):
        cg.fit_tiles(stepped((8, 8))[0], store=tmp_path, **given)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("loop", LOOPS)
def test_while_drawing_all_chains_stop(loop, press, monkeypatch):
    def when(trace, *_):  # `pm.sample`'s trace holds the tuning draws too
        return len(trace) == 20 + 30 * ("draws" in LOOPS[loop])

    once_before(monkeypatch, LeanTrace, "record", press, when)
    idata = noted(r"has \d chains? with \d+ draws.*not been checked", **LOOPS[loop])
    assert 10 <= idata.posterior.sizes["draw"] <= 21
    assert LOOPS[loop]["cores"] > 1 or idata.posterior.sizes["chain"] == 1
    assert 36 in cg.find_breaks(idata)["time"].tolist()


@pytest.mark.parametrize("loop", ["until converged", "so many draws"])
@pytest.mark.parametrize("stage", ["compiling", "tuning"])
def test_before_the_first_draw_the_interrupt_is_raised(stage, loop, press, monkeypatch):
    kernel, model = pressing_kernel(press), cg.build_model(Y)
    once_before(
        monkeypatch,
        FactorEngine,
        "evidence",
        kernel if stage == "compiling" else press,
        is_stepping,
    )
    with pytest.raises(KeyboardInterrupt, match="before the first draw"):
        sample_model(
            model, chains.Rule("events", lambda _: 0), Y.size, chains=2, **SILENT | LOOPS[loop]
        )
    assert not kernel.signatures


def is_stepping(*_):
    frame = sys._getframe()
    while frame is not None and frame.f_code.co_name != "step":
        frame = frame.f_back
    return frame is not None


def test_while_the_chains_are_compared(press, monkeypatch):
    monkeypatch.setitem(chains.LIMITS, "first", 24)
    once_before(monkeypatch, settling, "compare_chains", press)
    monkeypatch.setattr(settling, "SIZE_ESS", 1000)
    noted("2 chains with 24 draws, which may not have converged")


@pytest.mark.parametrize("loop", ["until converged", "so many draws", "in processes"])
def test_a_double_press_while_the_draws_are_collected(loop, press, monkeypatch):
    monkeypatch.setattr(chains, "LIMITS", {"first": 100, "most": 100})
    once_before(monkeypatch, pm, "to_inference_data", lambda: [press(), press()])
    assert noted("draws are complete", **LOOPS[loop]).posterior["y_state"].shape[:2] == (2, 100)


def test_a_third_press_is_obeyed(press):
    with CtrlC(is_deferred=True):
        press(), press()
        with pytest.raises(KeyboardInterrupt):
            press()


def test_while_checking(press, monkeypatch):
    once_before(monkeypatch, diagnose, "parameter_table", press)
    idata = noted("not been checked", **LOOPS["so many draws"])
    assert idata.posterior["y_state"].shape[:2] == (2, 100)


@pytest.mark.parametrize("method", ["write", "finish"])
def test_while_storing_the_store_is_finished(method, press, monkeypatch, tmp_path):
    once_before(
        monkeypatch, ClaimedStore, method, press, lambda _, *x: x[:1] in [(), ("posterior",)]
    )
    (y, date), given = stepped(), BRIEF | {"compute_convergence_checks": True, "own": False}
    with dask.config.set(SMALL_BLOCKS):
        idata = noted("not been checked", y.chunk(y=10), store=tmp_path / "fit.zarr", **given)
    saved = xr.open_datatree(tmp_path / "fit.zarr")
    xr.testing.assert_identical(*(cg.change_map(x, date).compute() for x in (saved, idata)))
