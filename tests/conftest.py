import matplotlib.pyplot as plt
import pytensor
import pytest

# PyTensor looks for BLAS once per process, and warns if the machine has none. Let it look now, and
# not inside whichever test that forbids warnings happens to compile first.
_ = pytensor.config.blas__ldflags

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
