import signal

# ArviZ before 1.0 writes a file on its first import of the day, and fails if two processes do so at
# once. This import comes before the workers start.
import arviz  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np
import pytensor
import pytest

from tests.deprecations import raising_our_deprecations

# PyTensor looks for BLAS once per process, and warns if the machine has none. Let it look now, and
# not inside whichever test that forbids warnings happens to compile first.
_ = pytensor.config.blas__ldflags

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def ctrl_c():
    """Python's usual handler. A process that a shell starts in the background ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with raising_our_deprecations():
        return (yield)


pytest_runtest_call = pytest_runtest_setup
