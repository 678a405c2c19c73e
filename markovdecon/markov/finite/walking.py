"""Sample paths of finite chains."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from markovdecon.numerics.jitting import jit


@jit
def _tables(starts: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's running sums, and a guide that says where the search for a uniform variate begins."""
    sums, guide = np.empty(len(entries)), np.empty(len(entries), dtype=np.int64)
    for row in range(len(starts) - 1):
        first, count = starts[row], starts[row + 1] - starts[row]
        sums[first : first + count] = np.cumsum(entries[first : first + count])
        # Rounding must not let a variate run past the row.
        sums[first + count - 1] = np.inf
        slot = first
        for k in range(count):
            while sums[slot] <= k / count:
                slot += 1
            guide[first + k] = slot
    return sums, guide


@jit
def _walk(tables: tuple, size: int, word: np.ndarray, uniforms: np.ndarray, path: np.ndarray) -> None:
    starts, columns, sums, guide = tables
    for k in range(len(word)):
        row = word[k] * size + path[k]
        slot = guide[starts[row] + int(uniforms[k] * (starts[row + 1] - starts[row]))]
        while sums[slot] <= uniforms[k]:
            slot += 1
        path[k + 1] = columns[slot]


def walk(
    matrices: Sequence[sparse.csr_array], word: np.ndarray, start: int, rng: np.random.Generator
) -> np.ndarray:
    """State indices along one step of ``matrices[i]`` for each i in ``word``."""
    stacked = sparse.vstack(matrices, format="csr")
    starts = stacked.indptr.astype(np.int64)
    tables = starts, stacked.indices.astype(np.int64), *_tables(starts, stacked.data)
    path = np.full(len(word) + 1, start, dtype=np.int64)
    _walk(tables, matrices[0].shape[0], word, rng.random(len(word)), path)
    return path
