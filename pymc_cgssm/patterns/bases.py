"""Fixed spatial bases on a line or an image, ordered from coarse to fine.

Rows are series, images in C order. Columns have root mean square 1.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from pymc_cgssm._backend.jit import Floats
from pymc_cgssm.data.layout import Layout
from pymc_cgssm.patterns.rank import Factors


def fourier_basis(shape: int | tuple[int, ...], factors: int) -> np.ndarray:
    """The constant, then a cosine and a sine for each wave that fits the grid, longest first.

    Parameters
    ----------
    shape : int or tuple of int
        The number of series, or the rows and columns of an image.
    factors : int
        How many columns.

    Returns
    -------
    ndarray
        (series, factor), with orthogonal columns.
    """
    shape = _check(shape, factors)
    cells = np.indices(shape).reshape(len(shape), -1)
    frequency = np.stack([np.fft.fftfreq(size)[i] for size, i in zip(shape, cells, strict=True)])
    mirror = np.asarray(np.ravel_multi_index(tuple(-cells), shape, mode="wrap"))
    columns = []
    for wave in np.argsort((frequency**2).sum(axis=0), kind="stable")[: 2 * factors]:
        phase = 2 * np.pi * frequency[:, wave] @ cells
        if wave <= mirror[wave]:
            columns.append(np.cos(phase))
        if wave < mirror[wave]:
            columns.append(np.sin(phase))
    return _unit_columns(columns[:factors])


def wavelet_basis(shape: int | tuple[int, ...], factors: int, wavelet: str = "haar") -> np.ndarray:
    """The constant, then wavelets level by level. Needs PyWavelets.

    A grid whose sides are not powers of two is cut from the next larger one. The wavelets are then
    made orthogonal again, and those that add nothing are skipped.

    Parameters
    ----------
    shape, factors
        As in `fourier_basis`.
    wavelet : str
        A discrete wavelet of PyWavelets.

    Returns
    -------
    ndarray
        (series, factor), with orthogonal columns.
    """
    shape = _check(shape, factors)
    try:
        import pywt
    except ImportError as error:
        raise ImportError(
            'The wavelet basis needs PyWavelets: `pip install "pymc-cgssm[wavelet]"`.'
        ) from error
    if wavelet not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f'wavelet={wavelet!r} is not a discrete wavelet of PyWavelets, such as "haar" or "db2".'
        )
    basis = np.empty((factors, math.prod(shape)))
    count = 0
    for column in _wavelets(pywt, shape, wavelet):
        for _ in range(2):
            column = column - (basis[:count] @ column) @ basis[:count]
        if (norm := np.linalg.norm(column)) > 1e-8:
            basis[count] = column / norm
            count += 1
        if count == factors:
            break
    return _unit_columns(list(basis[:count]))


def fixed_basis(basis: str | ArrayLike, factors: Factors, layout: Layout) -> tuple[Floats, str]:
    """Loadings that do not depend on the data's values, and their description."""
    if isinstance(basis, str):
        makers: dict[str, Callable[..., Floats]] = {
            "fourier": fourier_basis,
            "wavelet": wavelet_basis,
        }
        if basis not in makers:
            raise ValueError(
                f'`basis` must be "eof", "fourier", "wavelet", "learned" or an array, not {basis!r}'
            )
        usual = {"fourier": 9, "wavelet": 16}[basis]
        count = min(usual, len(layout.kept)) if factors == "auto" else factors
        loadings = makers[basis](layout.shape, count)[layout.kept]
        return loadings[:, loadings.any(axis=0)], f"{basis} basis"
    loadings = np.array(basis, dtype=float)
    if loadings.shape[:-1] == layout.shape:
        loadings = loadings.reshape(layout.size, -1)
    if loadings.ndim != 2 or len(loadings) != layout.size:
        raise ValueError(
            f"`basis` must be (series, factor) with {layout.size} series, not {loadings.shape}"
        )
    if factors not in ("auto", loadings.shape[1]):
        raise ValueError(f"factors={factors}, but `basis` has {loadings.shape[1]} columns")
    loadings = loadings[layout.kept]
    if not (np.isfinite(loadings).all() and loadings.any(axis=0).all()):
        raise ValueError("`basis` must be finite on all series with data, with no column all zero")
    return loadings, "given basis"


def _wavelets(pywt: ModuleType, shape: tuple[int, ...], wavelet: str) -> Iterator[np.ndarray]:
    """Every periodic wavelet of the enclosing dyadic grid, cut to `shape`, coarsest first."""
    depths = [(size - 1).bit_length() for size in shape]

    def along(axis: int, level: int, detail: bool, place: int) -> np.ndarray:
        level = min(level, depths[axis])
        line = np.eye(1, 2 ** (depths[axis] - level), place)[0]
        for step in range(level):
            pair = (None, line) if detail and step == 0 else (line, None)
            line = pywt.idwt(*pair, wavelet, mode="periodization")
        return line[: shape[axis]]

    yield np.ones(math.prod(shape))
    for level in range(max(depths), 0, -1):
        places = [range(2 ** max(depth - level, 0)) for depth in depths]
        kinds = [(False, True) if level <= depth else (False,) for depth in depths]
        for place in itertools.product(*places):
            for kind in filter(any, itertools.product(*kinds)):
                lines = [along(axis, level, kind[axis], place[axis]) for axis in range(len(shape))]
                yield lines[0] if len(lines) == 1 else np.outer(*lines).ravel()


def _check(shape: int | tuple[int, ...], factors: int) -> tuple[int, ...]:
    sizes = np.atleast_1d(shape)
    if sizes.shape not in ((1,), (2,)) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise ValueError(f"shape must be one or two positive whole numbers, not {shape!r}.")
    if not isinstance(factors, int | np.integer) or not 1 <= factors <= sizes.prod():
        raise ValueError(f"factors must be a whole number from 1 to {sizes.prod()}: {factors!r}.")
    return tuple(sizes.tolist())


def _unit_columns(columns: list[np.ndarray]) -> np.ndarray:
    basis = np.column_stack(columns)
    return basis / np.sqrt(np.mean(basis**2, axis=0))
