"""Sample paths of finite chains, by Walker's alias method."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from markovdecon.compiled.jitting import jit_unless_small
from markovdecon.compiled.variates import stream_seed, uniform

# One slot per transition, small enough that a step reads one line of the processor's cache.
_SLOT = np.dtype([("share", np.float64), ("own", np.int32), ("other", np.int32)])
_AHEAD = 64


@jit_unless_small(lambda starts, columns, *_: 1e-5 * len(columns))
def _fill(starts: np.ndarray, columns: np.ndarray, entries: np.ndarray, slots: np.ndarray) -> None:
    poor, rich = np.empty(len(entries), np.int64), np.empty(len(entries), np.int64)
    for row in range(len(starts) - 1):
        needy = wealthy = 0
        for k in range(starts[row], starts[row + 1]):
            slots[k]["share"] = entries[k] * (starts[row + 1] - starts[row])
            slots[k]["own"] = slots[k]["other"] = columns[k]
            if slots[k]["share"] < 1:
                poor[needy], needy = k, needy + 1
            else:
                rich[wealthy], wealthy = k, wealthy + 1
        while needy and wealthy:
            taker, giver = poor[needy - 1], rich[wealthy - 1]
            slots[taker]["other"] = columns[giver]
            slots[giver]["share"] -= 1 - slots[taker]["share"]
            if slots[giver]["share"] < 1:
                poor[needy - 1], wealthy = giver, wealthy - 1
            else:
                needy -= 1


@jit_unless_small(lambda starts, slots, size, word, *_: 1e-5 * len(word))
def _walk(
    starts: np.ndarray, slots: np.ndarray, size: int, word: np.ndarray, seed: np.ndarray, path: np.ndarray
) -> None:
    """Each row draws a stack of successors ahead, so that reads of its slots need not wait in turn."""
    state, bits = path[0], (seed[0], seed[1], seed[2], seed[3])
    depth = max(min(_AHEAD, len(word) // (4 * len(starts))), 1)
    stacks, left = np.empty((len(starts), depth), dtype=np.int32), np.zeros(len(starts), dtype=np.uint8)
    for k in range(len(word)):
        row = np.uint64(np.int64(word[k]) * size + state)
        if not left[row]:
            first, count = starts[row], starts[row + np.uint64(1)] - starts[row]
            for j in range(depth):
                variate, bits = uniform(bits)
                scaled = (1 - variate) * count
                slot = slots[np.uint64(first + int(scaled))]
                stacks[row, j] = slot["other"] + (slot["own"] - slot["other"]) * (
                    scaled - int(scaled) < slot["share"]
                )
            left[row] = depth
        left[row] -= 1
        state = path[k + 1] = stacks[row, left[row]]


def walk(
    matrices: Sequence[sparse.csr_array], word: np.ndarray, start: int, rng: np.random.Generator
) -> np.ndarray:
    """State indices along one step of ``matrices[i]`` for each i in ``word``."""
    stacked = sparse.vstack(matrices, format="csr")
    starts, slots = stacked.indptr.astype(np.int64), np.empty(stacked.nnz, dtype=_SLOT)
    _fill(starts, stacked.indices.astype(np.int64), stacked.data, slots)
    path = np.empty(len(word) + 1, dtype=np.int64)
    path[0] = start
    _walk(starts, slots, matrices[0].shape[0], word, stream_seed(rng), path)
    return path
