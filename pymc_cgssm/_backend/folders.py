"""Somewhere to cache compiled code when the usual folders are read-only, as in many containers.

PyTensor and ArviZ fail to import without one, so this runs before either is imported.
"""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from configparser import RawConfigParser
from functools import cache
from pathlib import Path


def is_writable(folder: Path) -> bool:
    """Whether files can be made in a folder, or the folder itself if it is absent."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except (OSError, StopIteration):
        return False
    return True


@cache
def spare_folder() -> Path:
    """A temporary folder that only this user can write to, since cached code is executed.

    Later processes find it again, unless someone else has taken its name.
    """
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"pymc_cgssm-{os.getuid()}")
        if not os.path.lexists(folder):
            folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and found.st_mode & 0o170777 == stat.S_IFDIR | 0o700:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="pymc_cgssm-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _has_chosen_compiledir() -> bool:
    settings = RawConfigParser()
    files = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    settings.read(map(os.path.expanduser, files))
    options = [option for section in settings.values() for option in section]
    options += [flag.partition("=")[0] for flag in os.environ.get("PYTENSOR_FLAGS", "").split(",")]
    return not {"compiledir", "base_compiledir"}.isdisjoint(map(str.strip, options))


def redirect_caches() -> None:
    """Point each default cache that cannot be written at `spare_folder`."""
    if os.name != "posix":
        return
    home = Path(os.path.expanduser("~"))
    # Numba, ArviZ and Matplotlib all follow this variable.
    if not is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = str(spare_folder())
    if not (
        "pytensor" in sys.modules or is_writable(home / ".pytensor") or _has_chosen_compiledir()
    ):
        flags = os.environ.get("PYTENSOR_FLAGS"), f"base_compiledir={spare_folder() / 'pytensor'}"
        os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, flags))
