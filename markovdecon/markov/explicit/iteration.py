"""Invariant laws by Gauss–Seidel sweeps, for chains whose factors would be too full.

A sweep only adds, multiplies and divides positive numbers, so a small probability keeps its digits (Stewart,
*Introduction to the Numerical Solution of Markov Chains*, 1994, Chapter 3). Two laws are swept side by side.
A chain whose parts exchange mass too slowly for the sweeps keeps them apart, and is left to elimination.
"""

import math

import numpy as np
from scipy import sparse

from markovdecon.compiled.jitting import jit_unless_small

# Without some inertia, sweeps can go round in a cycle.
_INERTIA = 1 / 16
# Weights below this are near the end of the range of floats, and need no digits.
_TINY = 1e-280
# Rounding keeps a sweep from standing quite still.
_AIM, _ENOUGH = 3e-14, 3e-12
_BATCH = 8


@jit_unless_small(lambda starts, sources, *_: 8e-6 * len(sources), makes_arrays=False)
def _sweep(
    starts: np.ndarray, sources: np.ndarray, rates: np.ndarray, exits: np.ndarray, laws: np.ndarray
) -> None:
    """Sweeps, forward and backward in turn. The steps into k are at ``starts[k]:starts[k + 1]``."""
    for sweep in range(_BATCH):
        for turn in range(len(exits)):
            k = len(exits) - 1 - turn if sweep % 2 else turn
            first, second = 0.0, 0.0
            for p in range(starts[k], starts[k + 1]):
                first += laws[sources[p], 0] * rates[p]
                second += laws[sources[p], 1] * rates[p]
            laws[k, 0] = _INERTIA * laws[k, 0] + (1 - _INERTIA) * first / exits[k]
            laws[k, 1] = _INERTIA * laws[k, 1] + (1 - _INERTIA) * second / exits[k]


def swept_law(matrix: sparse.csr_array, most_sweeps: float) -> tuple[np.ndarray, float] | None:
    """An irreducible matrix's law, and the relative error of its entries, if so many sweeps find it."""
    moving = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    entering, exits, size = sparse.csr_array(moving.T), moving.sum(axis=1), matrix.shape[0]
    # The second start differs from the first on every scale, in any order of the states.
    laws = np.column_stack([np.ones(size), np.exp(-30 * np.linspace(0, 1, size) ** 0.5)])
    laws[:, 1] *= np.random.default_rng(0).uniform(0.5, 2, size)
    laws /= laws.sum(axis=0)
    gaps: list[float] = []
    while _BATCH * len(gaps) < most_sweeps:
        before = laws[:, 0].copy()
        _sweep(entering.indptr, entering.indices, entering.data, exits, laws)
        if not np.isfinite(totals := np.array([laws[:, 0].sum(), laws[:, 1].sum()])).all():
            return None
        laws /= totals
        change, apart = (_relative_gap(laws[:, 0], other) for other in (before, laws[:, 1]))
        # What is left of the way takes no longer to go than the way so far.
        gaps.append(max(apart, change * (len(gaps) + 1) / 16))
        has_stalled = len(gaps) > 8 and gaps[-1] > gaps[-len(gaps) // 8] / 2
        if gaps[-1] < _AIM or (gaps[-1] < _ENOUGH and has_stalled):
            return laws[:, 0].copy(), 16 * max(gaps[-1], _AIM)
        if _sweeps_needed(gaps) > 4 * most_sweeps:
            return None
    return None


def _relative_gap(law: np.ndarray, other: np.ndarray) -> float:
    return float(np.abs(np.log((law + _TINY) / (other + _TINY))).max())


def _sweeps_needed(gaps: list[float]) -> float:
    """By the rate of the latter half so far, once the two laws are of one shape and so converge steadily."""
    if len(gaps) < 16 or gaps[len(gaps) // 2] > 1:
        return 0.0
    fall = math.log(gaps[len(gaps) // 2] / gaps[-1])
    return _BATCH * len(gaps) / 2 * math.log(gaps[-1] / _AIM) / fall if fall > 0 else math.inf
