"""Where a grid's error enters a plan's answer.

Let u be what the grid says is still to come after a step. Taking that step with the true kernel P in place
of the grid's P̂ changes the answer by the mean of Pu - P̂u under the law before the step. These changes add
up to the whole error, by telescoping. Weighting residuals in this way is the dual-weighted residual method
(Becker and Rannacher, *Acta Numerica*, 2001). A *stage* is one step, or many alike, with its law and its u.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from markovdecon.compiled.sparse_products import transposed
from markovdecon.markov.grids import Grid, rough_poisson_solution

# Up to this many steps, each is a stage of its own.
FEW_STEPS = 32
# The times of a stage that is in equilibrium.
LATE = range(2**62, 2**62 + 1)
# A gauge needs only a rough cost to come, so one that lasts longer than so many steps is cut short.
_LONGEST_MEMORY = 20_000


class Stage(NamedTuple):
    """Steps of one kernel at some ``times``, from the nodes with the given ``weights``."""

    kernel: int
    times: range
    weights: np.ndarray
    # What is still to come after the step, by node.
    ahead: np.ndarray
    is_invariant: bool = False


def in_equilibrium(grid: Grid, kernel: int, law: np.ndarray, values: np.ndarray) -> Stage:
    """The stage of a mean under an invariant law, where what is to come solves Poisson's equation."""
    return Stage(kernel, LATE, law, rough_poisson_solution(grid, grid.matrices[kernel], law, values), True)


def stages_along(
    grid: Grid, law: np.ndarray, word: np.ndarray, final: np.ndarray, costs: Sequence[np.ndarray] = ()
) -> tuple[list[Stage], np.ndarray]:
    """The stages of a word that ends with the function ``final``, and what is to come at its start.

    A step of kernel i also pays ``costs[i]``, if there are any. Far from the end, steps are taken in blocks.
    """
    if not len(word):
        return [], final
    to_go = np.unique(np.r_[np.arange(FEW_STEPS), FEW_STEPS * 2 ** np.arange(40)].clip(0, len(word)))
    blocks = [range(*ends) for ends in pairwise(len(word) - to_go[::-1])]
    backward, weights = [transposed(matrix) for matrix in grid.matrices], []
    for block in blocks:
        weights.append(np.zeros((len(backward), len(law))))
        for kernel in word[block.start : block.stop]:
            weights[-1][kernel] += law
            law = backward[kernel] @ law
    stages, ahead = [], final
    for block, by_kernel in zip(blocks[::-1], weights[::-1], strict=True):
        stages += [Stage(k, block, row, ahead) for k, row in enumerate(by_kernel) if row.any()]
        for kernel in word[block.start : block.stop][::-1]:
            ahead = grid.matrices[kernel] @ ahead + (costs[kernel] if costs else 0)
    return stages, ahead


def pooled_stages(
    grid: Grid, weights: Sequence[np.ndarray], word: np.ndarray, costs: Sequence[np.ndarray], times: range
) -> list[Stage]:
    """Stages for a mean along a long word: what is to come at two typical times stands for all."""
    law = np.sum(weights, axis=0)
    ahead, typical = np.zeros(len(law)), list[np.ndarray]()
    # The memory of a cost, which shows how far back it still matters.
    echo = max(costs, key=lambda cost: _spread(law, cost))
    negligible = 1e-3 * _spread(law, echo) + 1e-14 * abs(law @ echo)
    for step, kernel in enumerate(word[::-1][:_LONGEST_MEMORY]):
        ahead = costs[kernel] + grid.matrices[kernel] @ ahead
        # It moves lazily, so that it fades on a periodic process too.
        echo = 0.2 * echo + 0.8 * (grid.matrices[kernel] @ echo)
        ahead -= law @ ahead
        typical = [ahead, *typical[:1]]
        if step >= 8 and _spread(law, echo) <= negligible:
            break
    return [
        Stage(kernel, times, part / len(typical), ahead)
        for kernel, part in enumerate(weights)
        if part.any()
        for ahead in typical
    ]


def _spread(law: np.ndarray, values: np.ndarray) -> float:
    return float(np.abs(law) @ np.abs(values - law @ values))
