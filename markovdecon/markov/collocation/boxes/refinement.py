"""Means on the boxes of a squashed space, by the loop of ``collocation.refinement``.

A path cannot see rare states, so the bar holds what the gauges say as well as what the check finds.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from markovdecon import progress
from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes import sweeps
from markovdecon.markov.collocation.boxes.gauges import (
    AIMS,
    BoxAttempt,
    FirstBoxes,
    MeanCost,
    attempt,
    improved,
)
from markovdecon.markov.collocation.boxes.mesh import Resolution
from markovdecon.markov.collocation.boxes.polishing import polished
from markovdecon.markov.collocation.boxes.residuals import polished_residuals, residuals_along_paths
from markovdecon.markov.collocation.path_check import path_check
from markovdecon.markov.collocation.refinement import Answer, Refinement
from markovdecon.markov.monte_carlo.extremes import hidden_height
from markovdecon.markov.stepping.steps import UndefinedStep
from markovdecon.results.estimate import Estimate

# Points of quadrature in all the grids together: a few seconds' worth.
_MOST_LANDINGS = 20_000_000
# A grid whose gauges exceed this share of the answer is not worth checking.
_WIDEST = 1e-2
# What is dropped or leaks is charged the height of the cost to come, and may recur about so often.
_RECURRENCES = 10


class BoxRefinement(Refinement[Resolution, BoxAttempt]):
    """The search for boxes on which a mean can be trusted."""

    def __init__(self, question: MeanCost) -> None:
        self._question, self._aim = question, AIMS[len(question.steps.coordinates.charts)]
        self._layout, self._landings = FirstBoxes(question), 0.0

    def answer(self) -> Estimate:
        return self.estimate(self._layout.first(self._aim))

    def step_costs(self) -> np.ndarray:
        """The mean cost of each step along the word. These are for plots, and have no bars."""
        grid = self.settled(self._layout.first(self._aim))[1].grid
        return sweeps.costs_along(grid, self._question.origin, self._question.word)

    def attempt(self, resolution: Resolution, extra_order: int = 0) -> BoxAttempt:
        found = attempt(self._question, resolution, self._aim.order + extra_order)
        self._landings += sum(rows.landings for rows in found.grid.rows)
        return found

    def finer(self, resolution: Resolution, attempt: BoxAttempt) -> Resolution | None:
        return improved(attempt, self._layout, self._aim) if self._landings <= _MOST_LANDINGS else None

    def checked(self, resolution: Resolution, coarse: BoxAttempt, fine: BoxAttempt) -> Answer[Resolution]:
        question, steps, value = self._question, self._question.steps, fine.sweep.value
        seen = max(np.abs(rows.costs).max() for rows in fine.grid.rows)
        if steps.cost_range is None and hidden_height(steps, question.visited, fine.grid.nodes, seen):
            raise AccuracyError("the function has a peak or a pole that the grid may have missed")
        dropped = _RECURRENCES * (resolution.floor * fine.height + sum(fine.leaks.values()))
        inexact = dropped + 2 * fine.sweep.unconverged + 1e-12 * fine.scale
        unresolved = abs(value - coarse.sweep.value) + 2 * fine.roughness.sum()
        widest, allowed = _WIDEST * fine.scale + 1e-250, self._aim.tolerance * fine.scale
        if not unresolved + inexact < widest:
            return Answer(value, unresolved + inexact, widest)
        if question.settled and len(question.word) == 1 and unresolved > max(2 * allowed, inexact):
            with suppress(UndefinedStep):
                if (better := polished(steps, coarse, fine, allowed)).radius < unresolved:
                    residuals = partial(polished_residuals, question, fine.grid, better)
                    return self._confirmed(better.value, better.radius + inexact, residuals, allowed)
        return self._confirmed(
            value, unresolved + inexact, partial(residuals_along_paths, question, fine), allowed
        )

    def _confirmed(
        self, value: float, radius: float, residuals_at: Callable[[int], np.ndarray], allowed: float
    ) -> Answer[Resolution]:
        """What the check cannot rule out is added to the bar. If it shows far more, the grid has failed."""
        for count in progress.track((self._aim.checked // 4, self._aim.checked), "checking along paths"):
            residuals = residuals_at(count)
            found = path_check(residuals, np.full(len(residuals), 1 / len(residuals)))
            if found.possible < max(radius, allowed):
                break
        if not (shown := found.unexplained.sum()) <= max(radius, 10 * allowed):
            raise AccuracyError(f"the grid gives {value:.9g}, but true paths show an error of {shown:.1g}")
        return Answer(value, radius + found.possible + 2 * shown, np.inf)
