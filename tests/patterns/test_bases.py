import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_cgssm.patterns.bases import fourier_basis, wavelet_basis


@pytest.mark.parametrize("shape", [1, 7, (8,), (4, 4), (5, 6), (2, 9), (1, 5)])
@pytest.mark.parametrize(
    "build", [fourier_basis, wavelet_basis, lambda *a: wavelet_basis(*a, "db2")]
)
def test_bases_are_complete_orthogonal_and_nested(shape, build):
    size = int(np.prod(shape))
    basis = build(shape, size)
    assert_allclose(basis.T @ basis / size, np.eye(size), atol=1e-10)
    assert_allclose(basis[:, 0], 1)
    assert_allclose(build(shape, (size + 1) // 2), basis[:, : (size + 1) // 2])


def test_longest_waves_come_first():
    angle = np.tile(2 * np.pi * np.arange(8) / 8, 3)
    expected = np.sqrt(2) * np.column_stack([np.cos(angle), np.sin(angle)])
    assert_allclose(fourier_basis((3, 8), 3)[:, 1:], expected, atol=1e-12)


def test_haar():
    r = np.sqrt(2)
    expected = [[1, 1, 1, 1], [1, 1, -1, -1], [r, -r, 0, 0], [0, 0, r, -r]]
    assert_allclose(wavelet_basis(4, 4).T, expected, atol=1e-12)


def test_errors(monkeypatch):
    with pytest.raises(ValueError, match="from 1 to 6"):
        fourier_basis((2, 3), 7)
    with pytest.raises(ValueError, match="shape"):
        fourier_basis((2, 3, 4), 2)
    with pytest.raises(ValueError, match="discrete wavelet"):
        wavelet_basis(8, 2, "morl")
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r"pymc-cgssm\[wavelet\]"):
        wavelet_basis(8, 2)
