"""First passage for a bounded memory and a level, as plans on panels.

The window of levels turns paths back at its ends. So a Lyapunov function must first tell what becomes of far
paths, unless there is a horizon.
"""

import math
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import sympy as sp
from flint import arb
from scipy import sparse
from sympy.core.relational import Relational

from markovdecon.errors import AccuracyError, AnalysisError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.collocation.panels.collocation import Collocation
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.gauges import has_moving_atoms
from markovdecon.markov.collocation.panels.increments import HybridIncrements
from markovdecon.markov.collocation.panels.refinement import PanelRefinement, core_levels
from markovdecon.markov.collocation.passage import on_boxes
from markovdecon.markov.collocation.refinement import MayBeInfinite
from markovdecon.markov.drift import escape_by, tails_below
from markovdecon.markov.graphs import can_reach
from markovdecon.markov.grids import Grid
from markovdecon.markov.on_spans import on_span
from markovdecon.markov.passage import Passage
from markovdecon.markov.plans import NO_STEPS, Plan, Reading, repeated
from markovdecon.markov.recurrence import departures, returning
from markovdecon.markov.spans import FAR, PROOF_BITS, Block, Tail
from markovdecon.markov.stages import FEW_STEPS, Stage
from markovdecon.results.estimate import Estimate, around
from markovdecon.symbolic.cells import polynomial_roots
from markovdecon.symbolic.conditions import with_conditions
from markovdecon.symbolic.exact import indicator

# A longer horizon is left to the boxes, which square their matrix.
_LONGEST_HORIZON = 2000
# The share of its value up to which a bar has nine digits.
_NINE_DIGITS = 1e-9


@dataclass(frozen=True)
class _UntilStopped(Plan):
    """The functions are indicators: of the nodes that pay, and of those at which the process stops.

    With ``pays_at_stop`` the value is the chance of stopping on one that pays, and else the time on them.
    """

    pays_at_stop: bool = False
    # Whether the noise has far tails, which no grid holds and which may lead anywhere.
    has_tails: bool = False

    def _solved(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean visits before the stop, the law at the stop, and what is still to come from each node."""
        (matrix,), (pays, stops) = grid.matrices, (np.round(grid.values(x)) for x in self.functions)
        is_inside = can_reach(matrix, stops > 0) & (stops == 0)
        inside, start = np.flatnonzero(is_inside), grid.weights(self.origin)
        traps = ~is_inside & (stops == 0) & (not self.pays_at_stop)
        if traps.any() and (self.has_tails or start[can_reach(matrix, traps, stops > 0)].any()):
            raise AccuracyError("on this grid, some paths never arrive")
        ahead, visits = pays * self.pays_at_stop, np.zeros(len(start))
        ahead[inside] = grid.solve(matrix, inside, (matrix @ ahead if self.pays_at_stop else pays)[inside])
        if len(inside):
            free = sparse.eye_array(len(inside)) - matrix[inside][:, inside]
            visits[inside] = sparse.linalg.spsolve(sparse.csc_array(free.T), start[inside], "NATURAL")
        stopped = (start + visits @ matrix) * ~is_inside
        return visits, stopped, ahead

    def read(self, grid: Grid) -> Reading:
        visits, stopped, ahead = self._solved(grid)
        weights, value = stopped if self.pays_at_stop else visits, grid.weights(self.origin) @ ahead
        # A path that is turned back at the window's end changes the value by no more than its spread.
        seen = ahead[np.abs(visits) + np.abs(stopped) > 0]
        spread = np.ptp(seen) + 1e-16 if self.pays_at_stop else np.abs(ahead).max()
        depth = 100 + np.abs(visits).sum()
        return Reading(float(value), [weights, 0 * weights], [np.abs(visits) * spread], depth)

    def stages(self, grid: Grid, reading: Reading) -> list[Stage]:
        visits, _, ahead = self._solved(grid)
        return [Stage(0, self.counted, visits, ahead)]

    def schedule(self, most: int) -> np.ndarray:
        return repeated(min(most, 4 * FEW_STEPS))

    @property
    def steps(self) -> float:
        return math.inf

    @property
    def counted(self) -> range:
        return range(4 * FEW_STEPS)


@dataclass(frozen=True)
class _Within(Plan):
    """The chance of stopping on a node that pays, within the word. The functions are as above."""

    def _stopped(self, grid: Grid) -> tuple[Grid, np.ndarray]:
        """The grid with its stopping nodes made absorbing, and a mask of the others."""
        going, stopped = np.round(grid.values(self.functions[1])) == 0, copy(grid)
        matrix = sparse.diags_array(1.0 * going) @ grid.matrices[0] + sparse.diags_array(1.0 * ~going)
        cast("Collocation", stopped).matrices = [sparse.csr_array(matrix)]
        return stopped, going

    def read(self, grid: Grid) -> Reading:
        stopped, going = self._stopped(grid)
        found = Plan(self.origin, self.word, self.functions[:1]).read(stopped)
        return replace(
            found, weights=[found.weights[0] * ~going, 0.0 * going], visits=[found.visits[0] * going]
        )

    def stages(self, grid: Grid, reading: Reading) -> list[Stage]:
        stopped, going = self._stopped(grid)
        stages = Plan(self.origin, self.word, self.functions[:1]).stages(stopped, reading)
        return [stage._replace(weights=stage.weights * going) for stage in stages]


class _OnPanels:
    def __init__(self, kernel: HybridForm, question: Passage) -> None:
        start, stops = question.start, question.target + question.avoiding
        self._kernel, self._target, self._stops, self._start = kernel, question.target, stops, start
        relations = with_conditions(stops, kernel.level).atoms(Relational)
        marks = [int(sp.floor(x)) for node in relations for x in polynomial_roots(node, kernel.level) or []]
        levels = [start.level, *marks]
        self._window = kernel.levels.clipped(
            min(levels) - 2 * kernel.reach, max(levels) + 2 * kernel.reach + 1
        )
        with working_precision(PROOF_BITS):
            far = {side: on_span(stops, kernel.level, Tail(side, FAR)) for side in kernel.levels.sides}
        self._core = core_levels(kernel)
        # The sides from which a path has to come back, if it is to arrive, and is not seen to.
        self._doubtful = [] if self._core else [side for side, value in far.items() if value not in (1, 2)]
        self._free = [side for side in self._doubtful if far[side] == 0]

    def _solve(self, pays: sp.Expr, stops: sp.Expr, pays_at_stop: bool, window: Block) -> Estimate:
        has_tails = not self._kernel.noise.is_bounded()
        plan = _UntilStopped({self._start: 1.0}, NO_STEPS, (pays, stops), None, pays_at_stop, has_tails)
        return PanelRefinement(plan, [self._kernel]).answer(window.joined(self._core or window))

    def _race(self, tails: list[Tail], for_target: bool) -> Estimate:
        """The chance that the target comes before some tails, or that they come first."""
        kernel, window = self._kernel, self._window
        far = indicator(sp.Or(*(tail.side * kernel.level >= tail.start for tail in tails)))
        for tail in tails:
            window = window.joined(Block(*[tail.side * (tail.start + kernel.reach)] * 2))
        return self._solve(self._target if for_target else far, self._stops + far, True, window)

    def _beyond(self, tail: Tail, margin: int) -> Tail:
        end = self._window.upper if tail.side > 0 else -self._window.lower
        return Tail(tail.side, max(tail.start, end) + margin)

    def is_infinite(self) -> bool:
        """Whether the target may be missed, or the process may first get to where it is slow to return."""
        for side in self._free:
            if found := escape_by(HybridIncrements, self._kernel, (side,)):
                with suppress(AccuracyError):
                    # That margin outweighs the share of V that the memory carries.
                    if self._race([self._beyond(found.tail, 17 + self._kernel.reach)], False).lower > 0:
                        return True
        with suppress(AccuracyError):
            return not self._doubtful and self.probability().upper < 1 - 1e-6
        return False

    def _returns_from(self, side: int) -> bool:
        """Whether the drift points back on one side, or no path gets there."""
        for function in HybridIncrements.linear_templates(self._kernel):
            with working_precision(PROOF_BITS), suppress(AnalysisError):
                if tails := tails_below(HybridIncrements(self._kernel, function), -(arb(2) ** -20), [side]):
                    self._window = self._window.joined(Block(*[side * next(iter(tails)).start] * 2))
                    return True
        return self._race([self._beyond(Tail(side, 1), 1)], False).value == 0

    def mean_time(self) -> Estimate:
        if not all(map(self._returns_from, self._doubtful)):
            raise MayBeInfinite("no drift inequality shows the mean time to be finite, nor to be infinite")
        return self._solve(1 - self._target, self._target, False, self._window)

    def probability(self) -> Estimate:
        proofs = departures(HybridIncrements, self._kernel) if self._free else []
        leaving = [tail for proof in proofs for tail in proof.tails if tail.side in self._free]
        others = [side for side in self._doubtful if side not in {tail.side for tail in leaving}]
        if (
            others
            and not returning(HybridIncrements, self._kernel)
            and not all(map(self._returns_from, others))
        ):
            raise AccuracyError("no Lyapunov function shows whether the process comes back from far levels")
        if not leaving:
            return self._solve(self._target, self._stops, True, self._window)
        # The chance of coming back from a level falls geometrically, so this converges as fast.
        before = None
        for margin in (2**k * self._kernel.reach for k in range(3, 10)):
            found = self._race([self._beyond(tail, margin) for tail in leaving], True)
            if before is not None and (change := abs(found.value - before)) <= max(
                found.width, 1e-7 * found.value
            ):
                return around(found.value, found.width / 2 + change)
            before = found.value
        raise AccuracyError("the chance of coming back from far levels falls too slowly")


def _answer(kernel: HybridForm, question: Passage) -> Estimate:
    if question.within is not None:
        if question.within > _LONGEST_HORIZON:
            raise AccuracyError("the horizon is too long for panels")
        functions = question.target, question.target + question.avoiding
        return PanelRefinement(
            _Within({question.start: 1.0}, repeated(question.within), functions), [kernel]
        ).answer()
    search = _OnPanels(kernel, question)
    if not question.is_time:
        return search.probability()
    return Estimate(math.inf, math.inf, math.inf, "numerical") if search.is_infinite() else search.mean_time()


def passage(kernel: HybridForm, question: Passage) -> Estimate:
    """The answer with a ``numerical`` bar. Raises AccuracyError if no grid passes.

    Panels follow the jumps that a memory without noise leaves, and see narrow features of the formulas. But
    they lose digits to long times, which boxes keep.
    """
    try:
        found = _answer(kernel, question)
    except AccuracyError:
        return on_boxes.passage(kernel, question)
    if found.width > _NINE_DIGITS * found.value > 0 and not has_moving_atoms([kernel]):
        with suppress(AccuracyError):
            other = on_boxes.passage(kernel, question)
            if other.width < found.width and other.value in found:
                return other
    return found
