"""Kernels are cached where that is possible, and run where it is not."""

import importlib.util
import logging
import os
import subprocess
import sys
import tempfile

import numba
import pytest
from numba.core import caching

from pymc_cgssm._backend import cache, folders, linking
from pymc_cgssm._backend.jit import in_place

SOURCE = "from pymc_cgssm._backend.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path):
    """Imports a module with one kernel anew, and returns the kernel."""
    (tmp_path / "module.py").write_text(SOURCE)

    def run():
        spec = importlib.util.spec_from_file_location("cached_module", tmp_path / "module.py")
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        assert module.twice(2) == 4
        return module.twice

    cache._say_once.cache_clear()
    return run


def test_our_stamp_decides_whether_numba_uses_its_cache(load, monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "pymc.cgssm"):
        assert [len(load().stats.cache_hits) for _ in range(2)] == [0, 1]
    assert caplog.text.count("Compiling") == 1
    monkeypatch.setattr(cache, "source_digest", lambda path: "a helper has changed")
    assert not load().stats.cache_hits


@pytest.mark.parametrize("method", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile.save"])
def test_a_kernel_runs_though_it_cannot_be_written(load, monkeypatch, method):
    def refuse(*_):
        raise PermissionError

    owner, name = method.split(".")
    monkeypatch.setattr(getattr(caching, owner), name, refuse)
    assert not load().stats.cache_hits and not load().stats.cache_hits


@pytest.mark.skipif(not linking.TESTED, reason="later versions compile in their usual way")
def test_a_helper_is_linked_without_machine_code_of_its_own():
    helper = in_place(lambda x: x + 1)
    assert numba.njit(lambda x: helper(x))(1) == 2
    assert [type(x.library) for x in helper.overloads.values()] == [linking._LinkedOnly]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_spare_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    find = folders.spare_folder.__wrapped__
    usual = find()
    assert find() == usual
    usual.chmod(0o777)
    assert find() != usual and find().stat().st_mode & 0o777 == 0o700


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX paths")
def test_import_with_a_home_that_cannot_be_written(tmp_path):
    (home := tmp_path / "home").write_text("Not even root can make a folder in a file.")
    kept = {k: x for k, x in os.environ.items() if not k.startswith(("XDG", "PYTENSOR", "MPL"))}
    env = kept | {"HOME": str(home), "TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": str(home)}
    code = "import pymc_cgssm, pytensor; print(pytensor.config.compiledir)"
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert run.stdout.startswith(str(tmp_path.resolve() / "pymc_cgssm-")), run.stderr
