"""First passage for any description with one or two real coordinates, on the boxes of a growing window."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from markovdecon.errors import AccuracyError
from markovdecon.markov.collocation.boxes.windows import equations
from markovdecon.markov.collocation.boxes.windows.far_field import Fate
from markovdecon.markov.collocation.boxes.windows.grid import (
    FIRST_SIDE,
    HIT,
    WindowGrid,
)
from markovdecon.markov.collocation.boxes.windows.process import StoppedProcess, going
from markovdecon.markov.collocation.boxes.windows.search import (
    Aim,
    CheckedStates,
    WindowAttempt,
    WindowSearch,
)
from markovdecon.markov.collocation.boxes.windows.window import Side, Window
from markovdecon.markov.collocation.passage.simplifying import simplified
from markovdecon.markov.collocation.refinement import (
    LEAST_FLOOR,
    Answer,
    MayBeInfinite,
)
from markovdecon.markov.description.process import Description
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.monte_carlo.statistical import SEED
from markovdecon.markov.passage import Passage
from markovdecon.markov.stepping.coordinates import LEVEL
from markovdecon.results.estimate import Estimate

# By the number of real coordinates. The answer's order is higher, and gains one or two digits more.
_AIMS = {1: Aim(10, 1e-10, 60_000), 2: Aim(6, 1e-5, 12_000)}
# True paths: how many, and how long. The first window holds their first steps.
_PATHS, _STEPS, _FIRST_STEPS = 64, 1024, 8
# The paths are checked at so many times, which are spaced evenly in their logarithm.
_CHECKED_TIMES = 12
# A path that leaves the window may land far beyond it, and take longer than any from inside.
_OVERSHOOT = 100
# Up to this horizon, a window is widened until nothing leaves, with no look at the far field.
_SHORT_HORIZON = 256
_NOT_SEEN_TO_RETURN = "the process is not seen to come back from everywhere: the mean time may be infinite"


class _Endless(Exception):
    """The process may never hit, or takes an infinite mean time to."""


class _OnBoxes(WindowSearch):
    def __init__(self, description: Description, question: Passage) -> None:
        process = StoppedProcess.on_sets(description, question.start, question.target, question.avoiding)
        uniforms = np.random.default_rng(SEED).random((_PATHS, min(question.within or _STEPS, _STEPS), 2))
        self._paths, self._question = process.paths(np.tile(process.start, (_PATHS, 1)), uniforms), question
        super().__init__(
            process, going(self._paths[:, :_FIRST_STEPS]), _AIMS[min(len(description.space.real), 2)]
        )
        # Whether the last attempt left it open that the mean time is infinite.
        self._may_be_endless = False

    def attempt(self, resolution: Window, extra_order: int = 0) -> WindowAttempt:
        grid = self._grid(resolution, extra_order)
        links, endings = grid.links()
        reached = np.isin(np.arange(len(endings)), breadth_first_order(links, len(grid.kept))[0])
        ways, reached = np.logical_or.reduce(endings[reached]), reached[:-1]
        trapped = ~can_reach(links, endings.sum(axis=1) > 0)[:-1] & (self._question.within is None)
        if trapped.any() and resolution.floor > LEAST_FLOOR:
            # The noise's far tails may be the only way into a trap, or out of one.
            return self.attempt(replace(resolution, floor=LEAST_FLOOR), extra_order)
        exits, may_hit = self._exits(resolution, ways), can_reach(links, endings[:, HIT])[:-1]
        if (traps := trapped & reached).any():
            self._require_true_traps(grid, traps, may_hit)
        if not self._question.is_time or self._may_have_mean(grid, trapped, reached, exits):
            with suppress(equations.Singular), np.errstate(all="ignore"):
                solution = self._solved(grid, reached & ~trapped, exits, bool(may_hit[reached].all()))
                return replace(self._with_leaks(grid, solution, exits), is_worth_refining=bool(ways[HIT]))
        return self._failed(grid, reached)

    def _require_true_traps(self, grid: WindowGrid, traps: np.ndarray, may_hit: np.ndarray) -> None:
        after = self._process.after_far_draws(np.concatenate(grid.by_kept(grid.nodes)[traps, ::3]))
        if np.isnan(after).any() or np.r_[may_hit, False][grid.boxes_of(after)].any():
            raise MayBeInfinite("the process leaves some states only by steps that are too rare for floats")

    def _may_have_mean(
        self, grid: WindowGrid, trapped: np.ndarray, reached: np.ndarray, exits: list[Side]
    ) -> bool:
        """Whether this grid, with a window that is wide enough, could show the mean time to be finite."""
        self._may_be_endless = True
        boxes = grid.boxes_of(np.r_[going(self._paths), self._far.possible])
        if trapped[boxes[boxes >= 0]].any():
            self._require_true_traps(
                grid, trapped & np.isin(np.arange(len(trapped)), boxes), ~trapped & reached
            )
            raise _Endless
        if self._far.way_out(exits):
            raise _Endless
        if (trapped & reached).any() or any(self._far.of(side).fate is not Fate.RETURNS for side in exits):
            return False
        self._may_be_endless = any(self._far.fate(grid.window, side) is not Fate.RETURNS for side in exits)
        return True

    def require_return(self) -> None:
        """Refuse a mean time unless the process is seen to come back from wherever it can get to."""
        sides = filter(self._far.is_reached, self.windows.sides)
        if self._may_be_endless or any(self._far.of(side).fate is not Fate.RETURNS for side in sides):
            raise MayBeInfinite(_NOT_SEEN_TO_RETURN)

    def _solved(
        self, grid: WindowGrid, live: np.ndarray, exits: list[Side], may_always_hit: bool
    ) -> equations.GridSolution:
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

    def _with_leaks(
        self, grid: WindowGrid, solution: equations.GridSolution, exits: list[Side]
    ) -> WindowAttempt:
        values, harmless = solution.constants[0] + solution.before[:, 0], [0.0]
        if not self._question.is_time and self._question.within is None:
            # A time whose residual is under 1 is a Lyapunov function: it shows that no trap is hidden.
            # Refining asks for more, so that the higher order is likely to pass.
            harmless.append(0.25 if grid.order == self._aim.order else 0.75)
        height = np.abs(values).max(initial=1.0) if self._question.is_time else 1.0
        leaks = {side: self._leak(grid, solution, side, values) for side in exits}
        return replace(self._gauged(grid, solution, height, harmless), leaks=leaks)

    def _leak(
        self, grid: WindowGrid, solution: equations.GridSolution, side: Side, values: np.ndarray
    ) -> float:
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

    def _sample(self, solution: equations.GridSolution) -> CheckedStates:
        end = self._paths.shape[1] - 1
        some = np.unique(np.geomspace(1, max(end - 1, 1), _CHECKED_TIMES).round().astype(int))
        states, times = np.concatenate(self._paths[:, some]), np.tile(some, _PATHS)
        spans = np.tile(np.diff(some, append=end), _PATHS) / _PATHS * ~np.isnan(states[:, LEVEL])
        # The last states stand for the steps that come after the paths' end.
        steps = solution.visits.sum() if self._question.within else solution.visits[:, 0].sum()
        if (is_last := (times == end - 1) & (spans > 0)).sum() > _PATHS / 4:
            spans[is_last] += max(steps - spans.sum(), 0) / is_last.sum()
        return CheckedStates(
            states, spans, np.searchsorted(solution.times, times) - 1 if self._question.within else 0 * times
        )

    def checked(self, resolution: Window, coarse: WindowAttempt, fine: WindowAttempt) -> Answer[Window]:
        if self._may_be_endless:
            raise MayBeInfinite(_NOT_SEEN_TO_RETURN)
        return super().checked(resolution, coarse, fine)


def passage(form: DescribedForm, question: Passage) -> Estimate:
    """The answer with a ``numerical`` bar. Raises AccuracyError if no grid passes.

    That is a MayBeInfinite if simulation could not be trusted either.
    """
    description, question = simplified(form.description, question)
    search = _OnBoxes(description, question)
    try:
        if len(description.space.real) not in _AIMS:
            raise AccuracyError("no grid is made for more than two real coordinates")
        return search.answer()
    except _Endless:
        return Estimate(math.inf, math.inf, math.inf, "numerical")
    except AccuracyError as failure:
        if question.is_time and not isinstance(failure, MayBeInfinite):
            search.require_return()
        raise
