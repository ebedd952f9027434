"""A second process compiles the sampler's kernels, if they are missing."""

import subprocess
import sys

import numpy as np
import pytest

import pymc_cgssm as cg
from pymc_cgssm.sampling import warm_up
from tests.fits import flood_scene


@pytest.fixture
def missing(monkeypatch):
    monkeypatch.setattr(warm_up, "is_missing_from_disk", lambda _: True)
    monkeypatch.setattr(warm_up, "can_start_processes", lambda: True)


def test_its_model_needs_the_same_kernels_as_a_scene(tmp_path):
    """In a process of its own, since other tests load other forms of those kernels."""
    np.save(tmp_path / "scene.npy", flood_scene()["ndvi"].values)
    code = f"""{warm_up.CODE}
import numpy as np, pymc_cgssm as cg
from pymc_cgssm.kernels.factor import factors, interleave, posterior
kernels = interleave.interleave, factors.draw_regimes, posterior.draw_states
before = [len(x.signatures) for x in kernels]
cg.fit(np.load("{(tmp_path / "scene.npy").as_posix()}"), draws=2, tune=2, cores=1, own=False)
assert before == [len(x.signatures) for x in kernels] == [1, 1, 1]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("cores", "shared"), [(2, True), (1, True), (2, False)])
def test_fit_waits_for_it_and_goes_on_if_it_fails(cores, shared, missing, monkeypatch, tmp_path):
    monkeypatch.setattr(warm_up, "CODE", f"open({str(tmp_path / 'ran')!r}, 'w'); 1 / 0")
    y = np.random.default_rng(0).normal(size=30)
    cg.fit(y, shared=shared, cores=cores, draws=2, tune=2, chains=1, progressbar=False)
    assert (tmp_path / "ran").exists() == (shared and cores > 1)


def test_it_ends_with_the_fit(missing, monkeypatch):
    monkeypatch.setattr(warm_up, "CODE", "import time; time.sleep(60)")
    with pytest.raises(KeyError), warm_up.warming_up(True) as wait:
        raise KeyError
    assert wait() != 0
