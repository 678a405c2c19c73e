"""Plans on discrete kernels with any number of coordinates, carried out on the states that matter."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np
import sympy as sp

from markovdecon.errors import AnalysisError, InvariantLawError
from markovdecon.intervals.ranges import ONE, Range, Ranges, between
from markovdecon.markov.explicit.exploring import Explored, explorer_of
from markovdecon.markov.explicit.refinement import Question, Solution, refined
from markovdecon.markov.explicit.returning import NotBack, neighbours, thresholds, time_to_return
from markovdecon.markov.explicit.truncation import Truncation, truncation_of
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.graphs import can_reach, closed_classes
from markovdecon.markov.monte_carlo.mixing import repeated
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.plans import NO_STEPS, Plan
from markovdecon.markov.stepping.paths import random_walk
from markovdecon.markov.stepping.steps import UndefinedStep
from markovdecon.results.estimate import Estimate

# The path that finds a usual state. All its states are explored, so it is short.
_PILOT_STEPS = 2**13
# A mean of 0 stands at this share of the function's size, once each of its cases has been within reach.
_NEXT_TO_NOTHING = 1e-30


def carry_out(plan: Plan, kernels: Sequence[DescribedForm]) -> Estimate:
    return refined(_PlanQuestion(plan, kernels))


def require_one_law(kernel: DescribedForm) -> None:
    question = _PlanQuestion(Plan({}, NO_STEPS, (sp.S.One,), settled=0), [kernel])
    question.enough = 0.1
    refined(question)


class _PlanQuestion(Question):
    doubt = "no single invariant law is vouched for"

    def __init__(self, plan: Plan, kernels: Sequence[DescribedForm]) -> None:
        values = dict(kernels[0].description.values)
        self._plan = replace(
            plan, functions=tuple(sp.S(function).subs(values) for function in plan.functions)
        )
        self.explorer = explorer_of(tuple(kernel.description for kernel in kernels))
        self._origin = self.explorer.rows_of(list(plan.origin) or [kernels[0].notation.state(None)])
        self._is_limit = math.isinf(plan.steps)
        self._word = np.zeros(1, dtype=np.int64) + plan.settled if plan.settled is not None else plan.word

    @cached_property
    def _pilot(self) -> np.ndarray:
        rng, steps = np.random.default_rng(SEED), self.explorer.plain_steps
        return random_walk(steps, self._origin[0], repeated(self._word, _PILOT_STEPS), rng).states

    @cached_property
    def _usual(self) -> np.ndarray:
        """The state that the pilot was in most often, late in its path."""
        rows, times = np.unique(self._pilot[len(self._pilot) // 2 :], axis=0, return_counts=True)
        return rows[times.argmax()]

    @cached_property
    def starts(self) -> np.ndarray:  # type: ignore[override]
        if not self._is_limit:
            return self._origin
        try:
            if np.abs(self._pilot).max() < 2.0**52:
                return np.vstack([self._origin, self._pilot])
        except UndefinedStep:
            # The search names the fault, unless the path has merely outgrown floats.
            self.explorer.explore(self._origin[:0], self._origin, _PILOT_STEPS, 1e-9)
        raise NotBack(self._origin[0], self._origin[0], True).refusal(self.explorer, self.doubt)

    def whole_space(self) -> np.ndarray:
        return self._origin if self._plan.origin else np.vstack([self._origin, self.explorer.all_rows()])

    def solve(self, explored: Explored, absence: float) -> Solution | None:
        grid = truncation_of(self.explorer, explored)
        if self._is_limit and not grid.is_closed:
            grid = self._recurrent_part(grid)
            if not grid.holds(self._origin).all():
                return None
        reading = self._plan.read(grid)
        sizes = [np.abs(grid.values(function)) for function in self._plan.functions]
        scale = sum(np.abs(weights) @ size for weights, size in zip(reading.weights, sizes, strict=True))
        height = 0.0 if grid.is_closed else self._height(grid)
        # In the long run, what leaks may stay away about as long as a walk takes to cross the truncation.
        worth = 2 * height * (max(grid.diameter**2, absence) if self._is_limit else 1)
        if np.abs(grid.rows).max() > 2 * max(thresholds(self._plan.functions), default=0):
            self.negligible = max(_NEXT_TO_NOTHING * height, Question.negligible)
        # A state that is reached only by the last step has no visits.
        visits = [times + sum(map(np.abs, reading.weights)) * 2.0**-20 for times in reading.visits]
        ends = np.vstack([self._origin, *([self._pilot] if self._is_limit and not grid.is_closed else [])])
        needed = grid.place[explored.find(ends)]
        scale = max(scale, abs(reading.value))
        return Solution(
            grid, reading.value, scale, grid.rounding(reading.depth), visits, worth, needed[needed >= 0]
        )

    def _recurrent_part(self, grid: Truncation) -> Truncation:
        """Without the states that lead back only by way of the frontier, and so would trap all the mass."""
        used = np.unique(self._word)
        graph, leaks = (reduce(add, (parts[k] for k in used)) for parts in (grid.matrices, grid.leaks))
        is_leaking = np.diff(leaks.indptr) > 0
        closed = [members for members in closed_classes(graph) if not is_leaking[members].any()]
        if len(closed) > 1:
            raise InvariantLawError(
                f"the invariant law is not unique: there are {len(closed)} closed classes or more"
            )
        anchor = closed[0][0] if closed else grid.explored.find(self._usual[None])[0]
        returning = can_reach(graph, np.arange(len(grid.kept)) == anchor)
        return (
            grid if returning.all() else Truncation(self.explorer, grid.explored, np.flatnonzero(returning))
        )

    def _height(self, grid: Truncation) -> float:
        """How large the functions are where leaks lead: by intervals, or else as seen at the frontier."""
        rows, space = grid.explored.rows, self.explorer.space
        seen = max(np.abs(self.explorer.values(function, rows)).max() for function in self._plan.functions)
        arithmetic = Ranges(2 * int(np.abs(rows).max()) + 2)
        # Each unbounded coordinate lies within ±n, so the bound is c·nᵏ.
        ranges = tuple(_within_n(*map(float, x.ends)) for x in space.discrete)
        for function in self._plan.functions:
            with suppress(AnalysisError):
                factor, power = arithmetic.absolute(arithmetic.function(function, space.symbols)(ranges)).high
                bound = float(factor * arithmetic.start ** max(power, 0))
                seen = max(seen, bound) if bound < 1e200 else seen
        return seen

    def absence(self, solution: Solution) -> float | NotBack:
        grid, whole = solution.grid, math.prod(x.size for x in self.explorer.space.discrete)
        if not self._is_limit or (grid.is_closed and (self._plan.origin or len(grid.kept) == whole)):
            return 0.0
        centre = grid.rows[np.sum(solution.visits, axis=0).argmax()]
        # Without a start, the law must be the same from all states.
        beside = centre[None] if self._plan.origin else neighbours(self.explorer, centre)
        found = time_to_return(grid, grid.holds, centre, self._word, beside)
        if isinstance(found, NotBack) and found.has_fled and self._plan.origin:
            # The given start may never lead there, or only so rarely that a limit still exists.
            raise found._replace(has_fled=False).refusal(self.explorer, self.doubt)
        return found


def _within_n(lower: float, upper: float) -> Range:
    low, high = between(lower, upper)
    return Range((-ONE, 1.0) if math.isinf(lower) else low, (ONE, 1.0) if math.isinf(upper) else high)
