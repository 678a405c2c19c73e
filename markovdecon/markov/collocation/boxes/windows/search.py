"""Refinement on a window that grows.

The answer's error is the sum of the residuals f + Qv - v over the visits. A box's gauge is its mean number of
visits times its largest residual, so nothing is trusted to cancel. The bar also holds what the paths that
leave the window might still have paid.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes.rounding import mean_loss
from markovdecon.markov.collocation.boxes.windows import equations
from markovdecon.markov.collocation.boxes.windows.far_field import FarFields, Fate
from markovdecon.markov.collocation.boxes.windows.grid import (
    FIRST_SIDE,
    MOST_ENTRIES,
    UNDEFINED,
    WindowGrid,
)
from markovdecon.markov.collocation.boxes.windows.process import StoppedProcess
from markovdecon.markov.collocation.boxes.windows.window import Side, Window, Windows
from markovdecon.markov.collocation.path_check import FORESEEN_MARGIN, path_check
from markovdecon.markov.collocation.refinement import (
    EXTRA_ORDER,
    LEAST_FLOOR,
    Answer,
    Refinement,
)
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.results.estimate import Estimate


class Aim(NamedTuple):
    """The order for refining, the relative error sought, and the nodes that a few seconds can pay for."""

    order: int
    tolerance: float
    most_nodes: int


# The work of all the grids together: about ten seconds' worth.
_MOST_WORK = 1e8
# After a tenth of that, the tolerance is eased by this factor.
_SLOW_SLACK = 10
# In units. The cells of a noise end at 2²⁰⁰ of its spread. A process that departs step by step adds up a
# rounding for each, which from the second distance on would hide how the chance of a hit falls.
_FARTHEST, _FARTHEST_DEPARTING = 2.0**170, 2.0**16
# Light tails end within so many doublings of the first window.
_NEAR_DOUBLINGS = 4
# A grid that cannot be solved has all its boxes halved, but only so often.
_MOST_FAILURES = 6
# A wider bar than this share of the answer is no better than simulation's.
_WIDEST = 1e-2
# The noise's tails that are dropped at first. They are lost in the rounding of its whole mass.
_FIRST_FLOOR = 1e-18
# A residual's rounding, as a share of the size of its terms: it is a sum of hundreds of them.
_ROUNDING = 4e-15
UNSOLVED = "no grid within the limits tells where the process can get to"


class CheckedStates(NamedTuple):
    """States of true paths. Each stands for some ``weights`` of visits, in one of the solution's stages."""

    states: np.ndarray
    weights: np.ndarray
    stages: np.ndarray


@dataclass(frozen=True, eq=False)
class WindowAttempt:
    grid: WindowGrid
    # None if the grid could not be solved.
    solution: equations.GridSolution | None
    # By kept box: the gauge of its error, and the part of it that refining can mend.
    errors: np.ndarray
    roughness: np.ndarray
    # By kept box and stage, the largest residual.
    foreseen: np.ndarray
    # What may be lost through each side of the window, and by each unit of the noise's mass that is dropped.
    leaks: dict[Side, float]
    at_stake: float
    # The sum of the sizes of the answer's terms.
    scale: float
    # False while the window is too small for the answer to mean anything.
    is_worth_refining: bool = True

    @property
    def value(self) -> float:
        return self.solution.value if self.solution else math.nan


class WindowSearch(Refinement[Window, WindowAttempt]):
    """The first window holds the ``visited`` states."""

    def __init__(self, process: StoppedProcess, visited: np.ndarray, aim: Aim) -> None:
        self._process, self._visited, self._aim = process, visited, aim
        self.windows = Windows(process.steps, visited, process.start)
        self._far = FarFields(process, self.windows, visited)
        self._work, self._failures, self._last_news = 0.0, 0, math.inf
        # By side: the doublings of its distance when it last grew, and its leak then.
        self._last_leaks: dict[Side, tuple[float, float]] = {}
        # The boxes and the roughness of each grid, since the window last grew.
        self._progress: list[tuple[int, float]] = []

    @abstractmethod
    def _sample(self, solution: equations.GridSolution) -> CheckedStates: ...

    def answer(self) -> Estimate:
        return self.estimate(self.windows.first(_FIRST_FLOOR))

    def _grid(self, window: Window, extra_order: int) -> WindowGrid:
        grid = WindowGrid(self._process, window, self.windows.sides, self._aim.order + extra_order)
        self._work += grid.work
        return grid

    def _exits(self, window: Window, is_used: np.ndarray) -> list[Side]:
        """The sides that the grid's steps leave by, and those that only rarer steps do."""
        return [
            side
            for way, side in enumerate(self.windows.sides, FIRST_SIDE)
            if is_used[way] or (side.sign * (self._far.possible[:, side.column] - window.end(side)) > 0).any()
        ]

    def _failed(self, grid: WindowGrid, reached: np.ndarray) -> WindowAttempt:
        """A box that straddles a barrier joins what the process cannot, and finer ones may part it."""
        self._failures += 1
        if self._failures > _MOST_FAILURES:
            raise AccuracyError(UNSOLVED)
        return WindowAttempt(grid, None, 1.0 * reached, 1.0 * reached, 1.0 * reached, {}, 0.0, 0.0)

    def _gauged(
        self,
        grid: WindowGrid,
        solution: equations.GridSolution,
        height: float,
        harmless: Sequence[float] = (0.0,),
    ) -> WindowAttempt:
        """``height`` is what one step can change. By stage, residuals up to ``harmless`` do not count."""
        residuals, sizes = solution.residuals(grid.probed, grid.interpolation(grid.probes))
        residuals[grid.probed.endings[:, UNDEFINED] > 0] = height
        foreseen, sizes = (grid.by_kept(np.abs(x)).max(axis=1) for x in (residuals, sizes))
        foreseen[grid.by_kept(grid.step.endings[:, UNDEFINED]).any(axis=1)] = height
        visits = grid.by_kept(np.abs(solution.visits)).sum(axis=1)
        at_stake = float((1 + visits.sum()) * height)
        counts = (visits > 0) & ~(foreseen < harmless)
        errors = np.where(counts, visits * (foreseen + _ROUNDING / 10 * sizes), 0).sum(axis=1)
        roughness = np.where(counts, visits * np.maximum(foreseen - _ROUNDING * sizes, 0), 0).sum(axis=1)
        if not np.isfinite([solution.value, errors.sum()]).all():
            raise equations.Singular("the grid is unstable")
        return WindowAttempt(grid, solution, errors, roughness, foreseen, {}, at_stake, abs(solution.value))

    def finer(self, resolution: Window, attempt: WindowAttempt) -> Window | None:
        if self._work > _MOST_WORK:
            return None
        if not attempt.solution:
            return self._halved(attempt, attempt.roughness, 0.0)
        size, floor = attempt.scale, attempt.grid.window.floor
        # Where the last digits come slowly, a fair bar is better than a long wait.
        tolerance = self._aim.tolerance * (_SLOW_SLACK if self._work > _MOST_WORK / 10 else 1)
        allowed, roughness = tolerance * size, attempt.roughness * attempt.is_worth_refining
        if roughness.sum() > size / 10 > 0:
            # A grid that is so wrong says nothing about the window or the floor.
            finer = self._halved(attempt, roughness, allowed)
            return finer if finer.trees != resolution.trees else None
        leaking = [side for side, leak in attempt.leaks.items() if leak > allowed / 100]
        leaking = [x for x in leaking if self._headroom(attempt) > 1 and self._may_widen(resolution, x)]
        # No box is halved for the sake of an error that the window's outweighs.
        allowed = max(allowed, min(sum(attempt.leaks.values()), size) / 100)
        finer = self._halved(attempt, roughness, math.inf if self._has_stalled(attempt) else allowed)
        enough = tolerance * size / attempt.at_stake / 100
        if not leaking and finer.trees == resolution.trees and floor <= max(enough, LEAST_FLOOR):
            return None
        finer = replace(
            finer, floor=floor if enough / 1e8 <= floor <= enough else max(enough / 1e3, LEAST_FLOOR)
        )
        if leaking:
            self._progress.clear()
        for side in leaking:
            for factor in self._widenings(attempt, side, tolerance * size / 100):
                finer = self.windows.widened(finer, side, factor) if self._may_widen(finer, side) else finer
        return finer

    def _may_widen(self, window: Window, side: Side) -> bool:
        distance = self.windows.distance(window, side)
        if distance < _FARTHEST_DEPARTING:
            return True
        return distance < _FARTHEST and self._far.of(side).fate is not Fate.DEPARTS

    def _widenings(self, attempt: WindowAttempt, side: Side, allowed: float) -> list[int]:
        """The factors by which a side's distance grows. A heavy tail needs dozens, of a box each."""
        reached, leak = math.log2(self.windows.distance(attempt.grid.window, side)), attempt.leaks[side]
        (before, leaked), self._last_leaks[side] = self._last_leaks.get(side, (0, 0)), (reached, leak)
        if attempt.grid.axes > 1 or side.column == LEVEL or reached < _NEAR_DOUBLINGS:
            return [2]
        if not self._leaves_by_leaps(attempt, side):
            return [2]
        needed = math.inf
        if 0 < allowed < leak < leaked < math.inf:
            needed = (reached - before) * math.log(leak / allowed) / math.log(leaked / leak)
        return [4] * math.ceil(max(min(needed, reached), 1) / 2)

    def _leaves_by_leaps(self, attempt: WindowAttempt, side: Side) -> bool:
        """Whether a tenth of what leaves does so from well inside. Short steps give no heavy tail."""
        grid, centre, way = (
            attempt.grid,
            self.windows.centre[side.column],
            FIRST_SIDE + self.windows.sides.index(side),
        )
        visits = np.abs(attempt.solution.visits[:, 0]) if attempt.solution else 0
        leaving = visits * np.abs(grid.step.endings[:, way])
        is_inside = (grid.nodes[:, side.column] - centre) / (grid.window.end(side) - centre) < 0.95
        return bool(leaving[is_inside].sum() >= leaving.sum() / 10)

    def _has_stalled(self, attempt: WindowAttempt) -> bool:
        """Whether thrice the boxes have gained next to nothing, as when the residual is the quadrature's."""
        boxes, roughness = len(attempt.grid.kept), attempt.roughness.sum()
        self._progress.append((boxes, roughness))
        return any(3 * fewer <= boxes and 0.7 * before < roughness for fewer, before in self._progress)

    def _headroom(self, attempt: WindowAttempt) -> float:
        """The factor by which the boxes may grow in number. The entries grow as up to its square."""
        grid = attempt.grid
        entries = grid.entries * (1 + EXTRA_ORDER / grid.order) ** (2 * grid.axes)
        return min(math.sqrt(MOST_ENTRIES / 2 / max(entries, 1)), self._aim.most_nodes / len(grid.nodes))

    def _halved(self, attempt: WindowAttempt, gauges: np.ndarray, allowed: float) -> Window:
        """The roughest boxes are halved, each along the axes in which its polynomial is least resolved."""
        grid, shares = attempt.grid, np.ones((attempt.grid.boxes, attempt.grid.axes))
        if attempt.solution and grid.axes > 1:
            values = np.zeros((grid.boxes, grid.terms))
            values[grid.kept] = grid.by_kept(attempt.solution.before[:, 0])
            tails = grid.roughness(np.ones(grid.inner), values.ravel(), 1.0)
            shares = 0.02 + tails / np.maximum(tails.sum(axis=1, keepdims=True), 1e-300)
        by_box = np.zeros(grid.boxes)
        by_box[grid.kept] = gauges
        most = int((self._headroom(attempt) - 1) * len(grid.kept))
        return grid.halved(grid.window, grid.worst(by_box[:, None] * shares, allowed, most))

    def _unexplained(self, attempt: WindowAttempt, solution: equations.GridSolution) -> np.ndarray:
        """By kept box, the error that true paths show and the gauges did not."""
        grid, sample = attempt.grid, self._sample(solution)
        boxes = grid.boxes_of(sample.states)
        states, weights, stages, boxes = (x[boxes >= 0] for x in (*sample, boxes))
        if not len(states):
            return np.zeros(len(grid.kept))
        step = grid.step_from(states, np.random.default_rng(SEED + 1))
        found = solution.residuals(step, grid.interpolation(states))
        residuals, sizes = (x[np.arange(len(states)), stages] for x in found)
        foreseen = FORESEEN_MARGIN * (attempt.foreseen[boxes, stages] + _ROUNDING * sizes)
        return np.bincount(boxes, path_check(residuals, weights, foreseen).unexplained, len(grid.kept))

    def checked(self, resolution: Window, coarse: WindowAttempt, fine: WindowAttempt) -> Answer[Window]:
        if not (fine.solution and coarse.solution):
            raise AccuracyError(UNSOLVED)
        steps, size = self._process.steps, fine.scale
        misplaced = 8 * mean_loss(steps, self._visited, steps.carried_chances) + 2 * fine.grid.window.floor
        dropped = fine.at_stake * (misplaced + abs(fine.solution.chances[UNDEFINED]))
        # A density far out in its tail is an exponential, and loses as many digits as its exponent has.
        rounding = (1e-14 * (10 + abs(math.log(size or 1))) + fine.solution.rounding) * size
        radius = abs(fine.value - coarse.value) + 2 * fine.errors.sum() + sum(fine.leaks.values())
        radius += dropped + rounding
        shown, retry = self._unexplained(fine, fine.solution), None
        # Each new try must have halved what the last was made for.
        news = shown + np.maximum(fine.roughness - coarse.roughness, 0)
        enough = max(2 * coarse.errors.sum() + sum(fine.leaks.values()), self._aim.tolerance * size)
        if enough < news.sum() < self._last_news and self._work < _MOST_WORK:
            retry, self._last_news = self._halved(coarse, news, enough), news.sum() / 2
        return Answer(fine.value, radius + 4 * shown.sum(), _WIDEST * size + 1e-250, retry)
