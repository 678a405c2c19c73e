"""A truncation is grown where it leaks, and cut back where it holds nothing, until its answer stands.

The bar adds what the leaks could be worth to the change since the truncation before, which checks that.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markovdecon import progress
from markovdecon.errors import AccuracyError, InvariantLawError
from markovdecon.markov.explicit.exploring import Explored, Explorer, TooLarge
from markovdecon.markov.explicit.returning import NotBack
from markovdecon.markov.explicit.truncation import Truncation
from markovdecon.results.estimate import Estimate, around

# A plane of so many states is eliminated in about three minutes and 4 GB.
MOST_STATES = 2_000_000
_MOST_ROUNDS = 200
# The least that a round adds. With random counts, each state has hundreds of steps.
_LEAST_STATES, _LEAST_STATES_WITH_COUNTS = 1500, 150
# Up to so many states a round takes about a second, so more digits are cheap, and so is a whole finite space.
_FEW_STATES = 50_000
_AIM, _AIM_IF_LARGE, _WIDEST = 1e-12, 2e-10, 1e-2
# After so many states it pays to see whether the process comes back at all.
_DOUBTFUL_SIZE = 20_000
# The rarest values of random counts that are listed, at first and at the most.
_FIRST_FLOOR, _LOWEST_FLOOR = 1e-22, 1e-250
# A leak that is rarer than this is 0 in floats.
_UNDERFLOW = 1e-305


@dataclass(frozen=True)
class Solution:
    """An answer on one truncation."""

    grid: Truncation
    value: float
    # The size of the terms of the value, and the share of it that rounding may have cost.
    scale: float
    rounding: float
    # For each kernel: how often it is applied at each state. And the most that a leak can change the value.
    visits: Sequence[np.ndarray]
    worth: float
    # The states that must be kept, however rarely they are visited.
    needed: np.ndarray

    @cached_property
    def losses(self) -> np.ndarray:
        """By how much the leak into each explored state, and lastly the unlisted steps, may matter."""
        flows = [times @ leaks for times, leaks in zip(self.visits, self.grid.leaks, strict=True)]
        return self.worth * np.sum(flows, axis=0)


class Question(ABC):
    """What is asked of the kernels of an ``explorer``. The search begins at the states ``starts``."""

    explorer: Explorer
    starts: np.ndarray
    # What is said if the process is not seen to come back.
    doubt: str
    # A value of 0 stands once the leaks are worth less than this.
    negligible = 1e-280
    most_states = MOST_STATES
    # The relative accuracy at which to stop, if that is before the usual.
    enough = 0.0

    @abstractmethod
    def solve(self, explored: Explored, absence: float) -> Solution | None:
        """None if more must be explored first. ``absence`` is the longest that a path has stayed away."""

    @abstractmethod
    def absence(self, solution: Solution) -> float | NotBack:
        """How long paths take to come back to the truncation, if that matters to the answer."""

    def whole_space(self) -> np.ndarray:
        """Where to begin, if the space is finite and all of it that matters is to be explored."""
        return self.starts

    def widest(self, solution: Solution) -> float:
        """The widest bar that is worth giving, if no truncation does better."""
        return _WIDEST * solution.scale

    def estimate(self, solution: Solution, change: float) -> Estimate:
        radius = (
            solution.rounding * solution.scale + solution.losses.sum() + change + _UNDERFLOW * solution.worth
        )
        return around(solution.value, radius)


def refined(question: Question) -> Estimate:
    return _Refinement(question).estimate()


class _Refinement:
    def __init__(self, question: Question) -> None:
        self._question, self._explorer = question, question.explorer
        self._space_size = math.prod(x.size for x in self._explorer.space.discrete)
        self._fits = self._space_size <= MOST_STATES
        self._floor, self._may_cut = _FIRST_FLOOR, True
        # The longest that a path was seen to stay away, once paths have been tried.
        self._absence: float | None = None
        self._previous: float | None = None
        # The states of all the truncations that have been solved, and the sizes of those that were grown.
        self._solved, self._sizes = 0, list[int]()
        has_counts = any(move.draws for move in self._explorer.moves)
        self._least = _LEAST_STATES_WITH_COUNTS if has_counts else _LEAST_STATES
        if self._space_size <= _FEW_STATES or (self._fits and self._explorer.has_explored_all):
            self._explored = self._whole()
        else:
            self._explored = self._explorer.explore(
                question.starts[:0], question.starts, self._least, self._floor
            )

    def estimate(self) -> Estimate:
        best = None
        with suppress(TooLarge):
            for _ in progress.track(iter(range(_MOST_ROUNDS)), "exploring"):
                try:
                    solution = self._vouched_solution()
                except (AccuracyError, InvariantLawError):
                    # Paths only suggest what the whole matrix says for sure.
                    if not self._fits or self._explored is self._whole():
                        raise
                    self._explored, solution = self._whole(), None
                if solution is None:
                    best = None
                    continue
                estimate = self._estimate(solution)
                if self._stands(solution, estimate):
                    return estimate
                is_usable = self._absence is not None and estimate.width <= self._question.widest(solution)
                best, self._previous = estimate if is_usable else None, solution.value
                self._grow(solution)
        if best is None:
            raise AccuracyError(
                f"the answer still depends on the truncation at {self._explored.expanded:,} states: the law "
                "has heavy tails, or the answer is infinite"
            )
        return best

    def _vouched_solution(self) -> Solution | None:
        """None if the truncation had to grow first. A solution that stands has had its paths tried."""
        if (solution := self._question.solve(self._explored, self._absence or 0.0)) is None:
            self._grow_everywhere()
            return None
        self._solved += self._explored.expanded
        is_doubtful = self._absence is None and self._solved > _DOUBTFUL_SIZE and not self._fits
        if not (is_doubtful or self._stands(solution, self._estimate(solution))):
            return solution
        if isinstance(found := self._question.absence(solution), NotBack):
            self._grow_to(found)
            return None
        is_longer = found > max(self._absence or 0.0, solution.grid.diameter**2)
        self._absence = max(self._absence or 0.0, found)
        return self._question.solve(self._explored, found) if is_longer else solution

    def _estimate(self, solution: Solution) -> Estimate:
        change = math.inf if self._previous is None else abs(solution.value - self._previous)
        return self._question.estimate(solution, change if solution.losses.any() else 0.0)

    def _aim(self, solution: Solution) -> float:
        share = _AIM if self._explored.expanded <= _FEW_STATES else _AIM_IF_LARGE
        return max(share, self._question.enough) * solution.scale or self._question.negligible

    def _stands(self, solution: Solution, estimate: Estimate) -> bool:
        # Two values are rounded, and their difference is in the bar.
        return estimate.width / 2 <= self._aim(solution) + 2 * solution.rounding * solution.scale

    def _whole(self) -> Explored:
        return self._explorer.explore_all(self._question.whole_space(), self._floor)

    def _grow(self, solution: Solution) -> None:
        """Drop the states that are too rare to matter, and search for as many new ones where the leaks do."""
        grid, aim, expanded = solution.grid, self._aim(solution), self._explored.expanded
        losses, unlisted = solution.losses[:-1], solution.losses[-1]
        if unlisted > aim / 8:
            self._floor = max(self._floor * aim / unlisted / 1000, _LOWEST_FLOOR)
        if expanded >= self._question.most_states:
            raise TooLarge("no more states can be explored")
        # All the rounds up to the whole space would take longer than that alone.
        is_nearly_whole = self._fits and expanded > max(_DOUBTFUL_SIZE, self._space_size / 30)
        if self._space_size <= _FEW_STATES or is_nearly_whole:
            self._explored = self._whole()
            return
        if 2 * len(grid.kept) < expanded:
            # Most ways back are longer than the truncation is deep, as in a shift register.
            self._grow_everywhere()
            return
        # Cutting can make a trap at the edge, which the next round cuts again.
        self._sizes.append(expanded)
        self._may_cut &= len(self._sizes) < 6 or max(self._sizes[-4:]) > 1.05 * max(self._sizes[:-4])
        leaking = losses > min(aim / 8 / (1 + int(np.count_nonzero(losses))), losses.max() / 1e6)
        matters = np.sum(solution.visits, axis=0) * solution.worth > aim / 1000 / len(grid.kept)
        matters[solution.needed] = True
        kept = grid.rows[matters] if self._may_cut and losses.sum() > aim else grid.rows
        more = max(len(kept) // (1 if len(kept) < _FEW_STATES else 2), self._least)
        most = min(len(kept) + more, self._question.most_states)
        self._explored = self._explorer.explore(kept, grid.explored.rows[leaking], most, self._floor)

    def _grow_everywhere(self) -> None:
        explored, self._may_cut, self._previous = self._explored, False, None
        if explored.expanded >= MOST_STATES or explored.expanded == len(explored.rows):
            raise TooLarge("no more states can be explored")
        kept, frontier = np.split(explored.rows, [explored.expanded])
        self._explored = self._explorer.explore(kept, frontier, min(2 * len(kept), MOST_STATES), self._floor)

    def _grow_to(self, lost: NotBack) -> None:
        """Take in the place where a path was caught, so that the matrix says how often it gets there."""

        def is_expanded() -> bool:
            return bool(0 <= self._explored.find(lost.end[None])[0] < self._explored.expanded)

        refusal = lost.refusal(self._explorer, self._question.doubt)
        if lost.has_fled or is_expanded():
            raise refusal
        try:
            while not is_expanded():
                self._grow_everywhere()
        except TooLarge:
            raise refusal from None
