"""Sets of rows as bitmaps: the live rows, or those that pass a filter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jlstream.arrays import Mask, Rows

BLOCK_ROWS = 1 << 16
_BLOCK_BYTES = BLOCK_ROWS // 8
NO_ROWS: Rows = np.empty(0, np.int64)


@dataclass(frozen=True)
class RowSet:
    """Immutable. Row numbers only grow, so it keeps just the blocks that hold a row."""

    blocks: Rows
    """Ascending. Block b holds the rows from b · BLOCK_ROWS on."""
    bits: NDArray[np.uint8]
    """A row of bits for each block, lowest first."""

    @classmethod
    def empty(cls) -> "RowSet":
        """Return the set of no rows."""
        return cls(NO_ROWS, np.empty((0, _BLOCK_BYTES), np.uint8))

    @cached_property
    def count(self) -> int:
        """How many rows it holds."""
        return int(np.bitwise_count(self.bits.view(np.uint64)).sum())

    def rows(self) -> Rows:
        """Return the rows, ascending."""
        places = np.flatnonzero(np.unpackbits(self.bits, bitorder="little").view(bool))
        rows: Rows = self.blocks[places >> 16] << 16 | places & BLOCK_ROWS - 1
        return rows

    def contains(self, rows: Rows) -> Mask:
        """Return which of `rows` it holds."""
        if not len(self.blocks):
            return np.zeros(len(rows), bool)
        at = np.minimum(self.blocks.searchsorted(rows >> 16), len(self.blocks) - 1)
        held: Mask = self.bits[at, rows >> 3 & _BLOCK_BYTES - 1] >> (rows & 7) & 1 == 1
        held &= self.blocks[at] == rows >> 16
        return held

    def changed(self, added: Rows, removed: Rows) -> "RowSet":
        """Return the set with the new rows `added`, and then without `removed`."""
        blocks, bits = self.blocks, self.bits
        if len(added) and not (len(blocks) and blocks[-1] == added[0] >> 16 == added[-1] >> 16):
            blocks = np.union1d(blocks, added >> 16)
            bits = np.zeros((len(blocks), _BLOCK_BYTES), np.uint8)
            bits[blocks.searchsorted(self.blocks)] = self.bits
        else:
            bits = bits.copy()
        rows = np.concatenate([added, removed])
        places = blocks.searchsorted(rows >> 16) * _BLOCK_BYTES + (rows >> 3 & _BLOCK_BYTES - 1)
        np.bitwise_xor.at(bits.reshape(-1), places, (1 << (rows & 7)).astype(np.uint8))
        if len(removed) and not (used := bits.view(np.uint64).any(axis=1)).all():
            blocks, bits = blocks[used], bits[used]
        return RowSet(blocks, bits)
