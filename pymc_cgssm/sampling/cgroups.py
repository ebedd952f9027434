"""The limits that Linux's control groups put on this process, in a container or a batch job."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """Bytes; infinite if there is no limit."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [_numbers(folder / name) for folder in _folders("memory") for name in names]
    return min((limit[0] for limit in limits if limit), default=float("inf"))


def cpu_limit() -> float:
    """The quota in cores, which need not be whole; infinite if there is none."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    pairs = ([x for name in names for x in _numbers(folder / name)] for folder in _folders("cpu"))
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=float("inf"))


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _numbers(path: Path) -> list[int]:
    """The positive numbers in a file. "max" and -1 stand for no limit."""
    return [int(x) for line in _lines(path) for x in line.split() if x.isdecimal() and int(x)]


def _folders(controller: str) -> Iterator[Path]:
    """The process's group and all above it, since each of them may set a limit."""
    groups = [line.split(":", 2)[1:] for line in _lines(PROCESS / "cgroup") if line.count(":") > 1]
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if system[:1] == ["cgroup2"]:
            wanted = ""
        elif system[:1] == ["cgroup"] and controller in system[-1].split(","):
            wanted = controller
        else:
            continue
        root, place = (re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), x) for x in mount[3:5])
        yield Path(place)
        for controllers, name in groups:
            group = PurePosixPath(name)
            if wanted in controllers.split(",") and group.is_relative_to(root):
                below = group.relative_to(root)
                yield from (Path(place, x) for x in (below, *below.parents) if ".." not in x.parts)
