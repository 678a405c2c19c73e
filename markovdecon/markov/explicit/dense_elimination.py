"""Elimination without subtraction on a dense matrix, in blocks, so that BLAS does the work.

Every product and sum here is of numbers of one sign. Plain floats can underflow, though, so a result is
given only if all the numbers that were multiplied stayed far from that.
"""

import numpy as np
from scipy.linalg import solve_triangular

from markovdecon.compiled.jitting import jit_unless_small

_BLOCK = 32
_SAFE = 1e-150


@jit_unless_small(lambda block, exits: 2e-7 * len(block) ** 3)
def _factor_block(block: np.ndarray, exits: np.ndarray) -> None:
    for k in range(len(block)):
        pivot = exits[k]
        for j in range(k + 1, len(block)):
            pivot -= block[k, j]
        block[k, k] = pivot
        for i in range(k + 1, len(block)):
            block[i, k] /= pivot
            exits[i] -= block[i, k] * exits[k]
            for j in range(k + 1, len(block)):
                block[i, j] -= block[i, k] * block[k, j]


def _factor(system: np.ndarray, exits: np.ndarray) -> None:
    """LU in place.

    Off the diagonal ``system`` is -Q; its diagonal is never read, since ``exits`` implies it.
    """
    if len(system) <= _BLOCK:
        block = np.array(system, order="C")
        _factor_block(block, exits.copy())
        system[:] = block
        return
    half = len(system) // 2
    first, onward, back = system[:half, :half], system[:half, half:], system[half:, :half]
    _factor(first, exits[:half] - onward.sum(axis=1))
    onward[:] = solve_triangular(first, onward, lower=True, unit_diagonal=True, check_finite=False)
    back[:] = solve_triangular(first, back.T, trans="T", check_finite=False).T
    passed = solve_triangular(first, exits[:half], lower=True, unit_diagonal=True, check_finite=False)
    system[half:, half:] -= back @ onward
    _factor(system[half:, half:], exits[half:] - back @ passed)


def _is_safe(numbers: np.ndarray) -> bool:
    sizes = np.abs(numbers)
    return bool(sizes.max() < 1 / _SAFE and not ((sizes < _SAFE) & (sizes > 0)).any())


def dense_invariant_law(matrix: np.ndarray) -> np.ndarray | None:
    """The invariant law of an irreducible matrix, or None if it needs a wider range than floats have."""
    system = -matrix[:-1, :-1]
    try:
        with np.errstate(all="ignore"):
            if not _is_safe(matrix):
                return None
            _factor(system, matrix[:-1, -1].copy())
            scaled = solve_triangular(system, matrix[-1, :-1], trans="T", check_finite=False)
            visits = solve_triangular(
                system, scaled, trans="T", lower=True, unit_diagonal=True, check_finite=False
            )
    except np.linalg.LinAlgError:
        return None
    if not (_is_safe(system) and _is_safe(scaled) and _is_safe(visits) and visits.all()):
        return None
    return np.r_[visits, 1] / (visits.sum() + 1)
