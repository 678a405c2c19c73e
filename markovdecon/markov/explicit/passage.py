"""First passage on discrete states. The kernel is stopped on the sets that end a path.

The mean visits to each state before the end are the invariant law of the chain that then starts afresh. That
mixes as fast as the kernel does, however rare the end is, and all its terms are positive.
"""

import math
from dataclasses import replace

import numpy as np
import sympy as sp
from scipy import sparse

from markovdecon.errors import AccuracyError
from markovdecon.markov.description.process import Description, stopped
from markovdecon.markov.description.space import State
from markovdecon.markov.explicit import means
from markovdecon.markov.explicit.discrete_form import DiscreteForm
from markovdecon.markov.explicit.exploring import Explored, explorer_of
from markovdecon.markov.explicit.refinement import Question, Solution, refined
from markovdecon.markov.explicit.returning import (
    NotBack,
    move_formulas,
    thresholds,
    time_to_return,
)
from markovdecon.markov.explicit.truncation import Truncation, truncation_of
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.monte_carlo.statistical import ONE_KERNEL, SEED
from markovdecon.markov.passage import Passage
from markovdecon.markov.stepping.paths import random_walk
from markovdecon.results.estimate import Estimate, around

_INFINITE = Estimate(math.inf, math.inf, math.inf, "numerical")


def first_passage(kernel: DescribedForm, question: Passage) -> Estimate:
    ended = stopped(kernel.description, question.ending)
    if question.within is not None:
        return means.carry_out(question.at_the_horizon(), [DiscreteForm(ended, kernel.notation)])
    chance = _Probability(ended, question.target, question.start)
    if not question.is_time:
        return refined(chance)
    try:
        return refined(_MeanTime(ended, question.target, question.start))
    except _MayMiss:
        return _INFINITE
    except AccuracyError:
        if refined(chance).upper < 1 - 1e-6:
            return _INFINITE
        raise


class _MayMiss(Exception):
    """A state is reached from which no path leads to the target."""


def _visits(
    grid: Truncation, matrix: sparse.csr_array, live: np.ndarray, ending: np.ndarray, start: int
) -> np.ndarray:
    """The mean visits to each state, for a path that moves among the ``live`` ones or else is ``ending``."""
    visits, is_start = np.zeros(len(live)), np.arange(len(live)) == start
    if live[start]:
        inside = np.flatnonzero(live & can_reach(matrix.T, is_start))
        afresh = sparse.block_array(
            [
                [None, sparse.csr_array(1.0 * is_start[None, inside])],
                [sparse.csr_array(ending[inside, None]), matrix[inside][:, inside]],
            ]
        )
        law = grid.invariant(sparse.csr_array(afresh))
        if not law[0] > 1e-300:
            raise AccuracyError("the mean number of steps is beyond the range of floats")
        visits[inside] = law[1:] / law[0]
    return visits


class _UntilTheEnd(Question):
    def __init__(self, ended: Description, target: sp.Expr, start: State) -> None:
        self.explorer, self._target = explorer_of((ended,)), target.subs(dict(ended.values))
        self.starts = self.explorer.rows_of([start])

    def _hopes(self, grid: Truncation) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the targets, and of the states that can reach a target or the frontier."""
        arrived, leaking = grid.values(self._target) != 0, np.diff(grid.leaks[0].indptr) > 0
        return arrived, can_reach(grid.matrices[0], arrived | leaking)

    def _start_in(self, grid: Truncation) -> np.ndarray:
        return grid.place[grid.explored.find(self.starts)]


class _MeanTime(_UntilTheEnd):
    doubt = "the mean time may be infinite"

    def solve(self, explored: Explored, absence: float) -> Solution | None:
        grid = truncation_of(self.explorer, explored)
        arrived, hopeful = self._hopes(grid)
        if not hopeful.all():
            raise _MayMiss
        if not (arriving := can_reach(grid.matrices[0], arrived))[self._start_in(grid)[0]]:
            return None
        if not arriving.all():
            grid = Truncation(self.explorer, explored, np.flatnonzero(arriving))
        (matrix,), arrived, start = grid.matrices, arrived[arriving], self._start_in(grid)
        visits = _visits(grid, matrix, ~arrived, matrix @ arrived, start[0])
        time = float(visits.sum())
        # A leak adds its absence, and may come back where the target is further off, or nearer.
        worth = max(grid.diameter**2, absence) + 2 * time
        return Solution(
            grid, time, time, grid.rounding(2), [visits], worth, np.r_[start, np.flatnonzero(arrived)]
        )

    def absence(self, solution: Solution) -> float | NotBack:
        grid = solution.grid

        def is_home(rows: np.ndarray) -> np.ndarray:
            return grid.holds(rows) | (self.explorer.values(self._target, rows) != 0)

        centre = grid.rows[solution.visits[0].argmax()]
        found = time_to_return(grid, is_home, centre, ONE_KERNEL, self.starts)
        if isinstance(found, NotBack) and found.has_fled:
            raise found._replace(has_fled=False).refusal(self.explorer, self.doubt)
        return found


class _Probability(_UntilTheEnd):
    """A path that leaks is taken to miss, which gives a lower bound. The leaks bound what that leaves out."""

    doubt = "the chance of arriving is not known"
    # Where paths spread without drift, the bar narrows only as the logarithm of the size.
    most_states = 250_000

    def __init__(self, ended: Description, target: sp.Expr, start: State) -> None:
        super().__init__(ended, target, start)
        # By the size of the truncation.
        self._changes: dict[int, float] = {}

    def solve(self, explored: Explored, absence: float) -> Solution:
        grid = truncation_of(self.explorer, explored)
        (matrix,), (arrived, hopeful), start = grid.matrices, self._hopes(grid), self._start_in(grid)
        live = hopeful & ~arrived
        ending = matrix @ ~live + grid.leaks[0].sum(axis=1)
        visits = _visits(grid, matrix, live, ending, start[0])
        chance = 1.0 if arrived[start[0]] else float(visits @ (matrix @ arrived))
        if self._is_past_all_cases(grid):
            self.negligible = 1e-30
        return Solution(
            grid, chance, chance, grid.rounding(2), [visits], 1.0, np.r_[start, np.flatnonzero(~live)]
        )

    def _is_past_all_cases(self, grid: Truncation) -> bool:
        sizes = thresholds([self._target, *move_formulas(self.explorer)])
        return bool(np.abs(grid.rows).max(axis=0).max() > 2 * max(sizes, default=0))

    def absence(self, solution: Solution) -> float:
        return 0.0

    def widest(self, solution: Solution) -> float:
        return math.inf

    def estimate(self, solution: Solution, change: float) -> Estimate:
        """Where paths drift away for good the leaks never vanish, but their chance of coming back does."""
        self._changes[len(solution.grid.kept)] = change
        rounding, leaked = solution.rounding * solution.scale, float(solution.losses.sum())
        recent = sum(list(self._changes.values())[-2:])
        is_homogeneous = self.explorer.has_constant_cases and self._is_past_all_cases(solution.grid)
        if (
            is_homogeneous
            and recent <= rounding + 1e-11 * solution.value < leaked
            and not self._arrives_later(solution)
        ):
            return around(solution.value, rounding + change)
        return replace(around(solution.value, rounding), upper=solution.value + rounding + leaked)

    def _arrives_later(self, solution: Solution) -> bool:
        """Whether one of some long paths from the likeliest leaks gets to the target."""
        leaks = solution.grid.explored.rows[np.argsort(solution.losses[:-1])[-8:]]
        word, rng = np.zeros(2**16, dtype=np.int64), np.random.default_rng(SEED)
        ends = random_walk(self.explorer.plain_steps, leaks, word, rng).states[:, -1]
        return bool(self.explorer.values(self._target, ends).any())
