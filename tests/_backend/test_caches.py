"""Kernels are cached where that is possible, and run where it is not."""

import gc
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

SOURCE = "from pymc_cgssm._backend.jit import kernel\n@kernel\ndef scale(x):\n    return BY * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Installs a module whose kernel multiplies by a constant, and imports it as if anew."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(by=2):
        (tmp_path / "module.py").write_text(f"{SOURCE}BY = {by}\n")
        cache._source.cache_clear()
        cache.source_digest.cache_clear()
        spec = importlib.util.spec_from_file_location("cached_module", tmp_path / "module.py")
        monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.scale

    cache._say_once.cache_clear()
    return run


def called(kernel, x=1):
    """Its value, and whether that came from the cache."""
    return kernel(x), bool(kernel.stats.cache_hits)


def files(tmp_path):
    return [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_our_stamp_decides_whether_numba_uses_its_cache(load, monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "pymc.cgssm"):
        assert [called(load()) for _ in range(2)] == [(2, False), (2, True)]
    assert caplog.text.count("Compiling") == 1
    monkeypatch.setattr(numba, "__version__", "another")
    assert called(load()) == (2, False)


def test_the_stamp_covers_helpers_and_constants_in_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    (tmp_path / "kernel.py").write_text("from pymc_cgssm.helper import f\n")
    (tmp_path / "helper.py").write_text("from pymc_cgssm.constants import (\n    BY,\n)\n")
    digests = set()
    for by in 2, 3:
        (tmp_path / "constants.py").write_text(f"BY = {by}\n")
        cache._source.cache_clear()
        digests.add(cache.source_digest.__wrapped__(tmp_path / "kernel.py"))
    assert len(digests) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda x: b"", lambda x: x[:20], lambda x: x[:-1], lambda x: x[:999] + bytes(len(x) - 999)],
    ids=["empty", "a few bytes", "all but one", "zeros after a crash"],
)
def test_a_damaged_file_is_rebuilt(load, tmp_path, damage):
    load()(1)
    for path in files(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    assert [called(load()) for _ in range(2)] == [(2, False), (2, True)]


def test_the_old_code_does_not_run_after_an_upgrade_on_a_full_disk(load, tmp_path):
    resource = pytest.importorskip("resource")
    load(2)(1)
    before, limits = files(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    upgraded = load(3)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))  # an index fits, and no code
    try:
        assert called(upgraded) == (3, False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files(tmp_path) == before
    assert [called(load(3)) for _ in range(2)] == [(3, False), (3, True)]


def test_whichever_writer_comes_last_each_version_and_type_gets_its_own_code(load, tmp_path):
    """Any file may end up with what any writer wrote."""
    written, cases = set(), [(2, 1), (3, 1), (3, 0.5)]
    for by, x in cases:
        load(by)(x)
        written |= {path.read_bytes() for path in files(tmp_path)}
    for content in written:
        for by, x in cases:
            for path in files(tmp_path):
                path.write_bytes(content)
            assert load(by)(x) == by * x


def test_a_kernel_runs_though_there_is_no_folder_to_write_to(load, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert [called(load()) for _ in range(2)] == [(2, False), (2, False)]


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


def test_a_kernel_is_missing_until_a_sound_file_holds_it(load):
    assert cache.is_missing_from_disk(load())
    load()(1)
    assert gc.isenabled() and not cache.is_missing_from_disk(load())
    assert cache.is_missing_from_disk(load(by=3))
