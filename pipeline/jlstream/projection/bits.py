"""The random bits behind every map. Changing anything here changes users' maps.

Only the raw output of Philox is used: `Generator` methods may change between NumPy versions.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Doubles

Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
Indices = NDArray[np.int32]


class PhiloxStream(IntEnum):
    """The second half of the Philox key: each use of a seed has bits of its own."""

    FINGERPRINT = 0
    SIGNS = 1
    PICKS = 2
    ENTRIES = 3
    PLACES = 4
    HASH_KEY = 5
    REDRAWS = 6


def words(seed: int, stream: PhiloxStream, count: int, start: int = 0) -> Words:
    """Return `count` 64-bit words of a stream, from word `start` on."""
    counter, skipped = divmod(start, 4)  # Philox makes four words a step.
    generator = np.random.Philox(key=seed | int(stream) << 64, counter=counter)
    return generator.random_raw(skipped + count)[skipped:]


def sign_bits(seed: int, rows: int, length: int) -> Bytes:
    """Return `rows` rows of `length` bits, lowest bit first, each padded to whole words."""
    drawn = words(seed, PhiloxStream.SIGNS, rows * -(-length // 64))
    return drawn.astype("<u8").view(np.uint8).reshape(rows, -1)


def signs(bits: Bytes, length: int) -> NDArray[np.float32]:
    """Return -1 for each set bit and 1 for each clear one."""
    unpacked = np.unpackbits(bits, axis=-1, count=length, bitorder="little")
    return np.where(unpacked, np.float32(-1), np.float32(1))


def picks(seed: int, input_dim: int, dim: int) -> Indices:
    """Return `dim` coordinates drawn without replacement, in ascending order."""
    order = np.argsort(words(seed, PhiloxStream.PICKS, input_dim), kind="stable")
    return np.sort(order[:dim]).astype(np.int32)


def below(drawn: Words, bound: int | Words) -> Words:
    """Turn the high half of each word into an integer from 0 to `bound` - 1."""
    scaled: Words = (drawn >> np.uint64(32)) * np.asarray(bound, np.uint64)
    return scaled >> np.uint64(32)


def normals(drawn: Words) -> Doubles:
    """Turn each word into a standard normal number, by the inverse distribution function."""
    from scipy.special import ndtri

    return ndtri(((drawn >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52)
