"""Where a hybrid kernel can go from a box of states, in interval arithmetic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.intervals.balls import Evaluator, ball_function, constant_ball
from markovdecon.intervals.ranges import INFINITY, Range, between, negated
from markovdecon.markov.collocation.panels.form import Branch, HybridForm, SolvedMove
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.space import Phase
from markovdecon.markov.spans import Span
from markovdecon.symbolic.cells import Cell, cells
from markovdecon.symbolic.charts import COORDINATE, Chart
from markovdecon.symbolic.exponentials import LogAddExp


@dataclass(frozen=True, eq=False)
class Box:
    """In one phase, the part of a cell of the memory whose coordinate lies between ``low`` and ``high``."""

    cell: Cell
    low: arb
    high: arb
    phase: Phase = ()

    @classmethod
    def whole(cls, cell: Cell, chart: Chart) -> "Box":
        return cls(
            cell, coordinate_ball(cell.lower, chart).lower(), coordinate_ball(cell.upper, chart).upper()
        )

    @property
    def is_bounded(self) -> bool:
        return self.cell.is_point or bool(self.low.is_finite() and self.high.is_finite())

    def middle(self) -> arb:
        if self.low.is_finite() == self.high.is_finite():
            return ((self.low + self.high) / 2).mid() if self.low.is_finite() else arb(0)
        end, side = (self.low, 1) if self.low.is_finite() else (self.high, -1)
        return (end + side * (1 + abs(end))).mid()

    def centre(self) -> "Box":
        return self if self.cell.is_point else replace(self, low=self.middle(), high=self.middle())

    def halves(self) -> list["Box"]:
        return [replace(self, high=self.middle()), replace(self, low=self.middle())]

    def range(self) -> Range:
        return between(self.low, self.high)


def coordinate_ball(value: sp.Expr, chart: Chart) -> arb:
    """The coordinate of an exact value of the memory."""
    if not chart.log_odds:
        return constant_ball(value)
    if value in (chart.lower, chart.upper):
        return -INFINITY if value == chart.lower else INFINITY
    return constant_ball((value - chart.lower) / (chart.upper - value)).log()


def memory_cells(kernel: HybridForm, *others: sp.Basic) -> list[Cell]:
    """Cells of the memory on which no polynomial condition of the kernel, or of the others, changes."""
    formulas = [*others, *(x for move in kernel.moves for x in (move.probability, move.shift))]
    formulas += [guard for branch in kernel.branches for guard in branch.guards]
    limits = [end for end in kernel.interval if any(end not in move.solved.ends for move in kernel.moves)]
    # An end at which the kernel is only a limit is covered by the closed box next to it.
    return [
        c for c in cells(formulas, kernel.memory, *kernel.interval) if not (c.is_point and c.lower in limits)
    ]


def whole_boxes(kernel: HybridForm, *others: sp.Basic) -> list[Box]:
    """Each of those cells, in each phase."""
    boxes = [Box.whole(cell, kernel.chart) for cell in memory_cells(kernel, *others)]
    return [replace(box, phase=phase) for phase in kernel.phases for box in boxes]


@lru_cache(maxsize=512)
def branches_on(move: SolvedMove, cell: Cell) -> list[Branch]:
    """The branches of a move that can apply on a cell, with the conditions that it decides resolved."""
    return [found for branch in move.branches if (found := branch.resolved(cell.resolve))]


@lru_cache(maxsize=4096)
def in_chart(expression: sp.Basic, chart: Chart, target: bool = False) -> sp.Basic:
    """``chart.function`` or ``chart.target``, remembered."""
    return chart.target(expression) if target else chart.function(expression)


@lru_cache(maxsize=1024)
def next_coordinate(memory: sp.Expr, chart: Chart, signal: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The coordinate of a next memory, and its derivative in the signal."""

    def with_common_slope(x: sp.Expr, y: sp.Expr) -> sp.Expr:
        """log(exp(x) + exp(y)), with the signal taken out if it is in both alike."""
        slope = sp.expand(x.diff(signal))
        if not slope.is_number or sp.expand(y.diff(signal)) != slope:
            return LogAddExp(x, y)
        return slope * signal + LogAddExp(x.subs(signal, 0), y.subs(signal, 0))

    def is_logistic(node: sp.Basic) -> bool:
        return bool(node.is_Pow and node.exp == -1 and isinstance(node.base - 1, sp.exp))

    target = in_chart(memory, chart, True).replace(LogAddExp, with_common_slope)
    slope = target.diff(signal) if target.has(signal) else sp.S.Zero
    return target, slope.replace(is_logistic, lambda x: sp.exp(-LogAddExp(0, (x.base - 1).args[0])))


class Landing(NamedTuple):
    """Where a step may end: its jump, the next phase, and the range of the next coordinate."""

    jump: int
    phase: Phase
    coordinate: Range


class _Option(NamedTuple):
    """A branch that may apply while the noise is between ``first`` and ``last``."""

    first: arb
    last: arb
    branch: Branch


class NoiseCell(NamedTuple):
    """An interval of the noise, the signal on it, and the branches that may apply with their landings."""

    mass: arb
    noise: Range
    signal: Range
    branches: list[Branch]
    landings: list[Landing]


@dataclass(frozen=True)
class MoveBounds:
    """One move from a box: its probability, and what follows in each cell of the noise."""

    weight: Range
    noise_cells: list[NoiseCell]


class StepBounds:
    """Bounds on one kernel's steps from one span of levels."""

    def __init__(
        self, kernel: HybridForm, span: Span, tail_masses: tuple[float, ...] = (1e-2, 1e-4, 1e-9)
    ) -> None:
        self.kernel, self.span, self.arithmetic = kernel, span, span.arithmetic()
        self._symbols = (COORDINATE, kernel.level, kernel.noise.symbol)
        self._tail = ball_function(kernel.noise.above(kernel.noise.symbol), (kernel.noise.symbol,))
        self._marks = [(mark, self._above(mark)) for mark in _noise_marks(kernel.noise, tail_masses)]
        self.evaluator, self._terms = cache(self._evaluator), cache(self._split_terms)

    def _evaluator(self, expression: sp.Basic, target: bool = False) -> Evaluator:
        return self.arithmetic.function(in_chart(expression, self.kernel.chart, target), self._symbols)

    def _above(self, level: arb) -> arb:
        return self._tail((level,)) if level.is_finite() else arb(int(level < 0))

    def of(self, box: Box, coordinate: Range) -> Iterator[MoveBounds]:
        """Each move from the states of a box whose coordinate is in a range."""
        state = coordinate, self.span.range()
        for move in self.kernel.moves_from(box.phase):
            weight, shift = (
                self.evaluator(box.cell.resolve(x))(state) for x in (move.probability, move.shift)
            )
            if not weight.high[0] <= 0:
                options = list(self._options(branches_on(move, box.cell), state, shift))
                cells = list(self._noise_cells(options, state, shift))
                yield MoveBounds(Range(max(weight.low, (arb(0), 0.0)), weight.high), cells)

    def _options(self, branches: list[Branch], state: tuple[Range, Range], shift: Range) -> Iterator[_Option]:
        arithmetic = self.arithmetic

        def less_shift(limit: sp.Expr) -> Range:
            return arithmetic.add(self.evaluator(limit)(state), negated(shift))

        for branch in branches:
            if all(self.evaluator(guard)(state) is not False for guard in branch.guards):
                first = -INFINITY if branch.lower == -sp.oo else arithmetic.infimum(less_shift(branch.lower))
                last = INFINITY if branch.upper == sp.oo else arithmetic.supremum(less_shift(branch.upper))
                yield _Option(first, last, branch)

    def _target(self, memory: sp.Expr, state: tuple[Range, Range]) -> Callable[[Range], Range]:
        """The next coordinate as a function of the signal. Its terms in the state alone are added up once."""
        fixed, moving = self._terms(memory)
        offset = fixed(state)
        return lambda signal: self.arithmetic.add(offset, moving((*state, signal)))

    def _split_terms(self, memory: sp.Expr) -> list[Evaluator]:
        signal = self.kernel.noise.symbol
        target, _ = next_coordinate(memory, self.kernel.chart, signal)
        moving, fixed = sp.sift(sp.Add.make_args(target), lambda term: term.has(signal), binary=True)
        return [self.arithmetic.function(sp.Add(*terms), self._symbols) for terms in (fixed, moving)]

    def _noise_cells(
        self, options: list[_Option], state: tuple[Range, Range], shift: Range
    ) -> Iterator[NoiseCell]:
        fixed = self._marks
        ends = (end for option in options for end in (option.first, option.last))
        limits = [(end, self._above(end)) for end in ends if fixed[1][0] < end < fixed[-2][0]]
        targets = [self._target(option.branch.memory, state) for option in options]
        for (left, over_left), (right, over_right) in pairwise(sorted(fixed + limits, key=itemgetter(0))):
            if left < right and not (mass := over_left - over_right).is_zero():
                noise = between(left, right)
                signal = self.arithmetic.add(shift, noise)
                possible = [k for k, (first, last, _) in enumerate(options) if first < right and last > left]
                branches = [options[k].branch for k in possible]
                landings = [
                    Landing(branch.jump, branch.phase, targets[k](signal))
                    for k, branch in zip(possible, branches, strict=True)
                ]
                yield NoiseCell(mass, noise, signal, branches, landings)


@lru_cache(maxsize=64)
def _noise_marks(noise: Noise, tail_masses: tuple[float, ...]) -> list[arb]:
    """Quantiles of the noise, in order: its twelfths, and those that leave the given masses in each tail."""
    usual = np.array([mass for mass in tail_masses if mass >= 1e-15])
    marks = noise.quantiles()(np.r_[usual, np.arange(1, 12) / 12, 1 - usual, 0, 1])
    far = [end for mass in tail_masses if mass < 1e-15 for end in noise.cells(mass)[[0, -1]]]
    return [-INFINITY, *map(arb, np.unique(np.r_[marks, far]).tolist()), INFINITY]
