"""FAISS's 4-bit fast scan, and the packing of codes that it reads.

FAISS's public indexes build a table for each list and correct each row in scalar code, which
takes a query about three times as long. So we call the kernel beneath them. That is no stable
interface: it is checked against NumPy at first use, and a plain loop stands in if it fails.
"""

import ctypes
import logging
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Rows

log = logging.getLogger(__name__)

Bytes = NDArray[np.uint8]
BLOCK = 32
"""Rows are packed in blocks of this many: 16 bytes for each 4 bits of their codes."""

_SYMBOL = "_ZN5faiss17accumulate_to_memEimiPKhS1_Pt"
_ALIGNMENT = 64


def aligned_zeros(size: int) -> Bytes:
    """Return bytes that start on a cache line, as the kernel's loads need."""
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -room.__array_interface__["data"][0] % _ALIGNMENT
    return room[start : start + size]


def read_quads(codes: Bytes, places: Rows) -> Bytes:
    """Return the codes of rows, 4 bits to a byte. `codes` has the shape (blocks, quads, 16)."""
    shifts = (places % BLOCK // 16 * 4).astype(np.uint8)[:, None]
    return codes[places // BLOCK, :, _byte(places)] >> shifts & np.uint8(15)


def write_quads(codes: Bytes, places: Rows, quads: Bytes) -> None:
    """Set the codes of rows, and keep those of the rows that share their bytes."""
    for half, kept in enumerate((0xF0, 0x0F)):
        chosen = places % BLOCK // 16 == half
        at = places[chosen] // BLOCK, slice(None), _byte(places[chosen])
        codes[at] = codes[at] & kept | quads[chosen] << 4 * half


def _byte(places: Rows) -> Rows:
    return places % 8 * 2 + places % 16 // 8


def scan(codes: Bytes, table: Bytes) -> NDArray[np.uint16]:
    """Return the sum over each row's quads of their entries in `table`, which is (quads, 16)."""
    kernel = _checked_kernel()
    return _faiss_scan(kernel, codes, table) if kernel else _numpy_scan(codes, table)


def address() -> int:
    """Return the kernel's address for native code, or 0."""
    kernel = _checked_kernel()
    return (kernel and ctypes.cast(kernel, ctypes.c_void_p).value) or 0  # type: ignore[arg-type]


def _numpy_scan(codes: Bytes, table: Bytes) -> NDArray[np.uint16]:
    quads = read_quads(codes, np.arange(len(codes) * BLOCK))
    return np.asarray(table[np.arange(len(table)), quads].sum(axis=1, dtype=np.uint16))


def _faiss_scan(kernel: Callable[..., None], codes: Bytes, table: Bytes) -> NDArray[np.uint16]:
    entries, sums = aligned_zeros(table.size), aligned_zeros(2 * BLOCK * len(codes))
    entries[:] = table.ravel()
    kernel(1, BLOCK * len(codes), len(table), *(a.ctypes.data for a in (codes, entries, sums)))
    return sums.view(np.uint16)


@cache
def _checked_kernel() -> Callable[..., None] | None:
    import faiss

    random, quads = np.random.default_rng(0), 250  # Enough for sums to pass 15 bits.
    codes = aligned_zeros(3 * quads * 16).reshape(3, quads, 16)
    codes[:] = random.integers(256, size=codes.shape)
    table = random.integers(64, 256, (quads, 16), np.uint8)
    try:
        kernel = ctypes.CDLL(vars(faiss)["_swigfaiss"].__file__)[_SYMBOL]
    except (KeyError, AttributeError, OSError):
        pass
    else:
        kernel.argtypes = [ctypes.c_int, ctypes.c_size_t, ctypes.c_int, *[ctypes.c_void_p] * 3]
        kernel.restype = None
        if np.array_equal(_faiss_scan(kernel, codes, table), _numpy_scan(codes, table)):
            return kernel
    log.warning(
        "FAISS %s lacks the scan that jlstream calls, so searches are several times slower. "
        "The results are the same. Upgrade jlstream, or install faiss-cpu 1.16.1.",
        faiss.__version__,
    )
    return None
