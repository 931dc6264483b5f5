import numpy as np

from jlstream.index.row_set import BLOCK_ROWS, RowSet


def test_it_follows_a_set_and_keeps_only_the_blocks_in_use():
    random, rows, model, next_row = np.random.default_rng(0), RowSet.empty(), set(), 2**40 - 70
    for _ in range(150):
        next_row += int(random.choice([0, 0, 0, BLOCK_ROWS - 9, 5 * BLOCK_ROWS]))
        added = np.arange(next_row, next_row := next_row + int(random.integers(40)))
        model |= set(added.tolist())
        removed = random.permutation(np.array([*model], np.int64))[: random.integers(45)]
        model -= set(removed.tolist())
        earlier, before, rows = rows, rows.rows(), rows.changed(added, removed)
        assert np.array_equal(earlier.rows(), before)
        assert (rows.rows().tolist(), rows.count) == (sorted(model), len(model))
        assert rows.blocks.tolist() == sorted({row // BLOCK_ROWS for row in model})
        asked = np.concatenate([added, removed, before, before + BLOCK_ROWS, [0]])
        assert rows.contains(asked).tolist() == [row in model for row in asked.tolist()]
