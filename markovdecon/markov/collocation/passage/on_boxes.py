"""First passage for any description with one or two real coordinates, on the boxes of a growing window.

The answer's error is the sum of the residuals f + Qv - v over the visits before the stop. A box's gauge is
its mean number of visits times its largest residual, so nothing is trusted to cancel. What leaves the window
is stopped there, and the bar holds what it might still have paid.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes.rounding import mean_loss
from markovdecon.markov.collocation.passage import equations
from markovdecon.markov.collocation.passage.far_field import FarFields, Fate
from markovdecon.markov.collocation.passage.grid import FIRST_SIDE, HIT, MOST_ENTRIES, UNDEFINED, StoppedGrid
from markovdecon.markov.collocation.passage.question import Passage
from markovdecon.markov.collocation.passage.simplifying import simplified
from markovdecon.markov.collocation.passage.stopped import Stopped, going
from markovdecon.markov.collocation.passage.window import Side, Window, Windows
from markovdecon.markov.collocation.path_check import FORESEEN_MARGIN, unexplained
from markovdecon.markov.collocation.refinement import (
    EXTRA_ORDER,
    LEAST_FLOOR,
    Answer,
    MayBeInfinite,
    Refinement,
)
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.stepping.coordinates import LEVEL, REALS
from markovdecon.results.estimate import Estimate


class _Aim(NamedTuple):
    """The order for refining, the relative error sought, and the nodes that a few seconds can pay for."""

    order: int
    tolerance: float
    most_nodes: int


# By the number of real coordinates. The answer's order is higher, and gains one or two digits more.
_AIMS = {1: _Aim(10, 1e-10, 60_000), 2: _Aim(6, 1e-5, 12_000)}
# The work of all the grids together: about ten seconds' worth.
_MOST_WORK = 1e8
# A grid that cannot be solved has all its boxes halved, but only so often.
_MOST_FAILURES = 6
# A wider bar than this share of the answer is no better than simulation's.
_WIDEST = 1e-2
# True paths: how many, and how long. The first window holds their first steps.
_PATHS, _STEPS, _FIRST_STEPS = 64, 1024, 8
# The paths are checked at so many times, which are spaced evenly in their logarithm.
_CHECKED_TIMES = 12
# The noise's tails that are dropped at first. They are lost in the rounding of its whole mass.
_FIRST_FLOOR = 1e-18
# A residual's rounding, as a share of the size of its terms: it is a sum of hundreds of them.
_ROUNDING = 4e-15
# A path that leaves the window may land far beyond it, and take longer than any from inside.
_OVERSHOOT = 100
# Up to this horizon, a window is widened until nothing leaves, with no look at the far field.
_SHORT_HORIZON = 256
_UNSOLVED = "no grid within the limits tells where the process can get to"
_NOT_SEEN_TO_RETURN = "the process is not seen to come back from everywhere: the mean time may be infinite"


class _Endless(Exception):
    """The process may never hit, or takes an infinite mean time to."""


@dataclass(frozen=True, eq=False)
class _Attempt:
    grid: StoppedGrid
    # None if the grid could not be solved.
    solution: equations.Solution | None
    # By kept box: the gauge of its error, and the part of it that refining can mend.
    errors: np.ndarray
    roughness: np.ndarray
    # By kept box and stage, the largest residual.
    foreseen: np.ndarray
    # What may be lost through each side of the window, and by each unit of the noise's mass that is dropped.
    leaks: dict[Side, float]
    at_stake: float
    # Whether the target can be reached without leaving the window.
    has_target: bool = True

    @property
    def value(self) -> float:
        return self.solution.value if self.solution else math.nan


class _OnBoxes(Refinement[Window, _Attempt]):
    def __init__(self, form: DescribedForm, question: Passage) -> None:
        self._question, self._aim = question, _AIMS[min(len(form.space.real), 2)]
        self._process = process = Stopped(form.description, question)
        uniforms = np.random.default_rng(SEED).random((_PATHS, min(question.within or _STEPS, _STEPS), 2))
        self._paths = process.paths(np.tile(process.start, (_PATHS, 1)), uniforms)
        self._visited = going(self._paths[:, :_FIRST_STEPS])
        self.windows = Windows(process.steps, self._visited, process.start)
        self._far = FarFields(form, process, self.windows, self._visited)
        self._work, self._failures, self._last_news = 0.0, 0, math.inf
        # The boxes and the roughness of each grid, since the window last grew.
        self._progress: list[tuple[int, float]] = []
        # Whether the last attempt left it open that the mean time is infinite.
        self._may_be_endless = False

    @cached_property
    def _possible(self) -> np.ndarray:
        return np.r_[going(self._paths), self._process.possible_states()]

    def _gets_beyond(self, side: Side, place: float) -> bool:
        return bool((side.sign * self._possible[:, side.column] > place).any())

    def _gets_far(self, side: Side, start: float = -math.inf) -> bool:
        """Well beyond the start of a far field, a Lyapunov function exceeds all its values before that."""
        column = side.column
        return self._gets_beyond(
            side, max(start, side.sign * self.windows.centre[column]) + self.windows.unit[column]
        )

    def attempt(self, resolution: Window, extra_order: int = 0) -> _Attempt:
        grid = StoppedGrid(self._process, resolution, self.windows.sides, self._aim.order + extra_order)
        self._work += grid.work
        links, endings = grid.links()
        reached = np.isin(np.arange(len(endings)), breadth_first_order(links, len(grid.kept))[0])
        ways, reached = np.logical_or.reduce(endings[reached]), reached[:-1]
        trapped = ~can_reach(links, endings.sum(axis=1) > 0)[:-1] & (self._question.within is None)
        if trapped.any() and resolution.floor > LEAST_FLOOR:
            # The noise's far tails may be the only way into a trap, or out of one.
            return self.attempt(replace(resolution, floor=LEAST_FLOOR), extra_order)
        exits = [
            side
            for side, is_used in zip(self.windows.sides, ways[FIRST_SIDE:], strict=True)
            if is_used or self._gets_beyond(side, side.sign * resolution.end(side))
        ]
        may_hit = can_reach(links, endings[:, HIT])[:-1]
        if (traps := trapped & reached).any():
            self._require_true_traps(grid, traps, may_hit)
        if not self._question.is_time or self._may_have_mean(grid, trapped, reached, exits):
            with suppress(equations.Singular), np.errstate(all="ignore"):
                solution = self._solved(grid, reached & ~trapped, exits, bool(may_hit[reached].all()))
                found = replace(self._gauged(grid, solution, exits), has_target=bool(ways[HIT]))
                if np.isfinite([found.value, found.errors.sum()]).all():
                    return found
        # A box that straddles a barrier joins what the process cannot, and finer ones may part it.
        self._failures += 1
        if self._failures > _MOST_FAILURES:
            raise AccuracyError(_UNSOLVED)
        return _Attempt(grid, None, 1.0 * reached, 1.0 * reached, 1.0 * reached, {}, 0.0)

    def _require_true_traps(self, grid: StoppedGrid, traps: np.ndarray, may_hit: np.ndarray) -> None:
        after = self._process.after_far_draws(np.concatenate(grid.by_kept(grid.nodes)[traps, ::3]))
        if np.isnan(after).any() or np.r_[may_hit, False][grid.boxes_of(after)].any():
            raise MayBeInfinite("the process leaves some states only by steps that are too rare for floats")

    def _may_have_mean(
        self, grid: StoppedGrid, trapped: np.ndarray, reached: np.ndarray, exits: list[Side]
    ) -> bool:
        """Whether this grid, with a window that is wide enough, could show the mean time to be finite."""
        self._may_be_endless = True
        boxes = grid.boxes_of(self._possible)
        if trapped[boxes[boxes >= 0]].any():
            self._require_true_traps(
                grid, trapped & np.isin(np.arange(len(trapped)), boxes), ~trapped & reached
            )
            raise _Endless
        far_fields = {side: self._far.of(side) for side in exits}
        for side, (fate, start) in far_fields.items():
            if fate in (Fate.DEPARTS, Fate.NULL) and self._gets_far(side, start):
                raise _Endless
        if (trapped & reached).any() or any(fate is not Fate.RETURNS for fate, _ in far_fields.values()):
            return False
        self._may_be_endless = any(self._far.fate(grid.window, side) is not Fate.RETURNS for side in exits)
        return True

    def require_return(self) -> None:
        """Refuse a mean time unless the process is seen to come back from wherever it can get to."""
        sides = filter(self._gets_far, self.windows.sides)
        if self._may_be_endless or any(self._far.of(side).fate is not Fate.RETURNS for side in sides):
            raise MayBeInfinite(_NOT_SEEN_TO_RETURN)

    def _solved(
        self, grid: StoppedGrid, live: np.ndarray, exits: list[Side], may_always_hit: bool
    ) -> equations.Solution:
        if self._question.within is not None:
            return equations.within(grid, self._question.within)
        if self._question.is_time:
            return equations.for_ever(grid, live, None)
        pays = 1.0 * (np.arange(FIRST_SIDE + len(self.windows.sides)) == HIT)
        if may_always_hit and live.any() and self._question.avoiding == 0:
            # If all that leaves the window comes back, it does so again and again, until it hits.
            back = (Fate.RETURNS, Fate.RECURRENT, Fate.NULL)
            pays[FIRST_SIDE:] = all(self._far.fate(grid.window, side) in back for side in exits)
        return equations.for_ever(grid, live, pays)

    def _gauged(self, grid: StoppedGrid, solution: equations.Solution, exits: list[Side]) -> _Attempt:
        residuals, sizes = solution.residuals(grid.probed, grid.interpolation(grid.probes))
        values = solution.constants[0] + solution.before[:, 0]
        height = np.abs(values).max(initial=1.0) if self._question.is_time else 1.0
        residuals[grid.probed.endings[:, UNDEFINED] > 0] = height
        foreseen, sizes = (grid.by_kept(np.abs(x)).max(axis=1) for x in (residuals, sizes))
        foreseen[grid.by_kept(grid.step.endings[:, UNDEFINED]).any(axis=1)] = height
        if not self._question.is_time and self._question.within is None:
            # A time whose residual is under 1 is a Lyapunov function: it shows that no trap is hidden.
            # Refining asks for more, so that the higher order is likely to pass.
            foreseen[:, 1] *= foreseen[:, 1] > (0.25 if grid.order == self._aim.order else 0.75)
            sizes[:, 1] *= foreseen[:, 1] > 0
        visits = grid.by_kept(np.abs(solution.visits)).sum(axis=1)
        errors = (visits * (foreseen + _ROUNDING / 10 * sizes)).sum(axis=1)
        roughness = (visits * np.maximum(foreseen - _ROUNDING * sizes, 0)).sum(axis=1)
        leaks = {side: self._leak(grid, solution, side, values) for side in exits}
        return _Attempt(
            grid, solution, errors, roughness, foreseen, leaks, float((1 + visits.sum()) * height)
        )

    def _leak(self, grid: StoppedGrid, solution: equations.Solution, side: Side, values: np.ndarray) -> float:
        """What the paths that leave through a side might still have paid."""
        way, window = FIRST_SIDE + self.windows.sides.index(side), grid.window
        chance, is_short = abs(solution.chances[way]), (self._question.within or math.inf) <= _SHORT_HORIZON
        if self._question.is_time:
            is_known = self._far.fate(window, side) is Fate.RETURNS
            return chance * _OVERSHOOT * np.abs(values).max(initial=1.0) if is_known else math.inf
        if solution.ending_pays[way, 0]:
            return 0.0
        if not chance or is_short or self._far.fate(window, side) is not Fate.DEPARTS:
            return chance
        # If the chance of a hit falls by a factor of 1.6 or more as the distance doubles, then at the end it
        # is under twice what the grid has half-way there. The grid's values then fall by a factor of 2.6.
        centre = self.windows.centre[side.column]
        shares = (grid.nodes[:, side.column] - centre) / (window.end(side) - centre)
        edges = (shares[shares <= share].max(initial=-np.inf) for share in (0.25, 0.5))
        inner, outer = (np.abs(values[shares >= edge]).max() for edge in edges)
        return chance * min(2 * outer, 1) if outer <= max(inner / 2.6, 1e-14 * solution.value) else chance

    def finer(self, resolution: Window, attempt: _Attempt) -> Window | None:
        if self._work > _MOST_WORK:
            return None
        if not attempt.solution:
            return self._halved(attempt, attempt.roughness, 0.0)
        size, floor = abs(attempt.value), attempt.grid.window.floor
        allowed, roughness = self._aim.tolerance * size, attempt.roughness * attempt.has_target
        if roughness.sum() > size / 10 > 0:
            # A grid that is so wrong says nothing about the window or the floor.
            finer = self._halved(attempt, roughness, allowed)
            return finer if finer.trees != resolution.trees else None
        leaking = [side for side, leak in attempt.leaks.items() if leak > allowed / 100]
        leaking *= self._headroom(attempt) > 1
        # No box is halved for the sake of an error that the window's outweighs.
        allowed = max(allowed, min(sum(attempt.leaks.values()), size) / 100)
        finer = self._halved(attempt, roughness, math.inf if self._has_stalled(attempt) else allowed)
        enough = self._aim.tolerance * size / attempt.at_stake / 100
        if not leaking and finer.trees == resolution.trees and floor <= max(enough, LEAST_FLOOR):
            return None
        finer = replace(
            finer, floor=floor if enough / 1e8 <= floor <= enough else max(enough / 1e3, LEAST_FLOOR)
        )
        if leaking:
            self._progress.clear()
        for _ in range(self._doublings(attempt, leaking)):
            finer = self.windows.widened(finer, leaking)
        return finer

    def _doublings(self, attempt: _Attempt, leaking: list[Side]) -> int:
        """A heavy tail needs dozens, and each costs a real coordinate only a few boxes."""
        if not leaking or attempt.grid.axes > 1 or any(side.column == LEVEL for side in leaking):
            return int(bool(leaking))
        distance = max(abs(attempt.grid.window.end(x) - self.windows.centre[x.column]) for x in leaking)
        return 4 if distance > 50 * self.windows.unit[REALS] else 1

    def _has_stalled(self, attempt: _Attempt) -> bool:
        """Whether thrice the boxes have gained next to nothing, as when the residual is the quadrature's."""
        boxes, roughness = len(attempt.grid.kept), attempt.roughness.sum()
        self._progress.append((boxes, roughness))
        return any(3 * fewer <= boxes and 0.7 * before < roughness for fewer, before in self._progress)

    def _headroom(self, attempt: _Attempt) -> float:
        """The factor by which the boxes may grow in number. The entries grow as up to its square."""
        grid = attempt.grid
        entries = grid.entries * (1 + EXTRA_ORDER / grid.order) ** (2 * grid.axes)
        return min(math.sqrt(MOST_ENTRIES / 2 / max(entries, 1)), self._aim.most_nodes / len(grid.nodes))

    def _halved(self, attempt: _Attempt, gauges: np.ndarray, allowed: float) -> Window:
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

    def _unexplained(self, attempt: _Attempt, solution: equations.Solution) -> np.ndarray:
        """By kept box, the error that true paths show and the gauges did not."""
        grid, end = attempt.grid, self._paths.shape[1] - 1
        some = np.unique(np.geomspace(1, max(end - 1, 1), _CHECKED_TIMES).round().astype(int))
        states, times = np.concatenate(self._paths[:, some]), np.tile(some, _PATHS)
        boxes, spans = grid.boxes_of(states), np.tile(np.diff(some, append=end), _PATHS) / _PATHS
        states, spans, times, boxes = (x[boxes >= 0] for x in (states, spans, times, boxes))
        if not len(states):
            return np.zeros(len(grid.kept))
        stages = np.searchsorted(solution.times, times) - 1 if self._question.within else 0 * times
        # The last states stand for the steps that come after the paths' end.
        steps = solution.visits.sum() if self._question.within else solution.visits[:, 0].sum()
        if (is_last := times == end - 1).sum() > _PATHS / 4:
            spans[is_last] += max(steps - spans.sum(), 0) / is_last.sum()
        step = grid.step_from(states, np.random.default_rng(SEED + 1))
        found = solution.residuals(step, grid.interpolation(states))
        residuals, sizes = (x[np.arange(len(states)), stages] for x in found)
        foreseen = FORESEEN_MARGIN * (attempt.foreseen[boxes, stages] + _ROUNDING * sizes)
        return np.bincount(boxes, unexplained(residuals, spans, foreseen), len(grid.kept))

    def checked(self, resolution: Window, coarse: _Attempt, fine: _Attempt) -> Answer[Window]:
        if self._may_be_endless or not (fine.solution and coarse.solution):
            raise AccuracyError(_UNSOLVED)
        steps, size = self._process.steps, abs(fine.value)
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


def passage(form: DescribedForm, question: Passage) -> Estimate:
    """The answer with a ``numerical`` bar. Raises AccuracyError if no grid passes.

    That is a MayBeInfinite if simulation could not be trusted either.
    """
    form, question = simplified(form, question)
    search = _OnBoxes(form, question)
    try:
        if len(form.space.real) not in _AIMS:
            raise AccuracyError("no grid is made for more than two real coordinates")
        return search.estimate(search.windows.first(_FIRST_FLOOR))
    except _Endless:
        return Estimate(math.inf, math.inf, math.inf, "numerical")
    except AccuracyError as failure:
        if question.is_time and not isinstance(failure, MayBeInfinite):
            search.require_return()
        raise
