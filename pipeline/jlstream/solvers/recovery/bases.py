"""Orthonormal bases in which a signal may be sparse, in one or two dimensions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy import fft

from jlstream.arrays import Doubles
from jlstream.errors import InputError, import_extra
from jlstream.solvers.validation import check_count

Transform = Callable[[Doubles], Doubles]
"""A linear map along the last axis: it takes one vector, or one a row."""


@dataclass(frozen=True)
class OrthonormalBasis:
    """An orthonormal change of coordinates on flattened signals."""

    analyse: Transform
    """Signal to coefficients."""
    synthesise: Transform
    """Coefficients to signal."""


def signal_shape(shape: Sequence[int] | None, input_dim: int) -> tuple[int, ...]:
    """Return the shape of a signal of `input_dim` values."""
    if shape is None:
        return (input_dim,)
    if np.ndim(shape) != 1 or len(shape) not in (1, 2):
        raise InputError(f"shape is {shape!r}. Use (length,) or (height, width).")
    for side in shape:
        check_count("a side of shape", side)
    if math.prod(shape) != input_dim:
        raise InputError(
            f"shape {tuple(shape)} has {math.prod(shape)} values, but the map takes {input_dim}"
        )
    return tuple(shape)


def basis_named(name: str, shape: tuple[int, ...]) -> OrthonormalBasis:
    """Return "standard", "dct" or an orthogonal wavelet of PyWavelets, such as "haar"."""
    if name == "standard":
        return OrthonormalBasis(np.asarray, np.asarray)
    analyse: Transform
    synthesise: Transform
    if name == "dct":
        axes = range(-len(shape), 0)
        analyse = partial(fft.dctn, axes=axes, norm="ortho")
        synthesise = partial(fft.idctn, axes=axes, norm="ortho")
    else:
        pywt = import_extra("pywt", extra="wavelets", feature=f"The wavelet basis {name!r}")
        pyramid = _WaveletTransform(pywt, _orthogonal_wavelet(pywt, name), shape)
        analyse, synthesise = pyramid.analyse, pyramid.synthesise
    return OrthonormalBasis(_flattened(analyse, shape), _flattened(synthesise, shape))


def _flattened(transform: Transform, shape: tuple[int, ...]) -> Transform:
    return lambda flat: transform(flat.reshape(*flat.shape[:-1], *shape)).reshape(flat.shape)


def _orthogonal_wavelet(pywt: ModuleType, name: str) -> Any:
    # PyWavelets calls "dmey" orthogonal too, but it is so only to three digits.
    known = [each for family in ("haar", "db", "sym", "coif") for each in pywt.wavelist(family)]
    if name not in known:
        raise InputError(
            f"basis is {name!r}. Use standard, dct, or an orthogonal wavelet: "
            "haar, db1 to db38, sym2 to sym20, coif1 to coif17."
        )
    return pywt.Wavelet(name)


class _WaveletTransform:
    """The periodic wavelet transform to its deepest level, coarse coefficients first.

    Padding an odd side would spoil orthonormality, so its last sample sits that level out.
    """

    def __init__(self, pywt: ModuleType, wavelet: Any, shape: tuple[int, ...]) -> None:
        self._split = partial(pywt.dwt, wavelet=wavelet, mode="periodization")
        self._join = partial(pywt.idwt, wavelet=wavelet, mode="periodization")
        self._axes = range(-len(shape), 0)
        levels = pywt.dwt_max_level(min(shape), wavelet)
        self._corners: list[tuple[Any, ...]] = [
            (..., *(slice((side >> level) & ~1) for side in shape)) for level in range(levels)
        ]

    def analyse(self, signal: Doubles) -> Doubles:
        values = signal.copy()
        for corner in self._corners:
            for axis in self._axes:
                values[corner] = np.concatenate(self._split(values[corner], axis=axis), axis)
        return values

    def synthesise(self, coefficients: Doubles) -> Doubles:
        values = coefficients.copy()
        for corner in reversed(self._corners):
            for axis in self._axes:
                values[corner] = self._join(*np.split(values[corner], 2, axis), axis=axis)
        return values
