import platform
import subprocess
import sys

import pytest

HOLES = """
from pathlib import Path
from pymc_cgssm._backend.heap import trim_heap

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1])

start = resident()
blocks = [b"x" * (60_000 + i) for i in range(2000)]
kept = blocks[::100] + blocks[-1:]
del blocks
before = resident() - start
trim_heap()
print((resident() - start) / before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc needs it")
def test_holes_in_the_heap_are_given_back():
    left = subprocess.run([sys.executable, "-c", HOLES], check=True, capture_output=True).stdout
    assert float(left) < 0.2
