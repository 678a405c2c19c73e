"""Bounds on ΔV for hybrid kernels, over every value of the memory."""

import heapq
from collections.abc import Iterator
from functools import cache, reduce
from itertools import count, product
from typing import cast

import sympy as sp
from flint import arb
from sympy.core.relational import Relational

from markovdecon.intervals.balls import Evaluator, Truth, constant_ball
from markovdecon.intervals.ranges import EVERYTHING, Range, between, negated
from markovdecon.intervals.resolving import resolved
from markovdecon.markov.collocation.panels.bounds import Box, Landing, StepBounds, whole_boxes
from markovdecon.markov.collocation.panels.far_field import balancing_offset
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.limit_ends import require_continuous_at_limits
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.drift import Increments, fails
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.spans import Span, Tail
from markovdecon.symbolic.cells import Cell
from markovdecon.symbolic.exact import indicator
from markovdecon.symbolic.exponentials import factored
from markovdecon.symbolic.regions import Region, partition

# For each phase. A bound that is still too weak after so many bisections seldom gets there.
_MOST_BOXES = 300
_NEXT = sp.Dummy("next", real=True)


class OnSpan:
    """ΔV on one span. V is split into its cases, so that its increments cancel symbolically."""

    def __init__(self, kernel: HybridForm, function: sp.Expr, span: Span) -> None:
        self._kernel, self._function, self._span = kernel, function, span
        self._bounds, self._arithmetic = StepBounds(kernel, span), span.arithmetic()
        self._cases, self._difference = cache(self._find_cases), cache(self._find_difference)
        self._threshold = cache(self._find_threshold)
        self._memory = self._bounds.evaluator(kernel.memory)

    def _find_cases(self, cell: Cell | None, jump: int, phase: Phase) -> tuple[Region, ...]:
        level = self._kernel.level
        moved = self._kernel.space.in_phase(self._function, phase).subs(level, level + jump)
        plain = resolved(
            cell.resolve(moved) if cell else moved, {level: self._span.range()}, self._arithmetic
        )
        return partition((plain,), _NEXT)

    def _find_difference(self, after: sp.Expr, before: sp.Expr) -> Evaluator:
        difference = after.subs(self._kernel.memory, _NEXT) - before
        difference = sp.factor_terms(sp.expand(difference))
        return self._arithmetic.function(difference, (*self._kernel.symbols, _NEXT))

    def _find_threshold(self, guard: sp.Basic) -> tuple[Range, int] | None:
        """For a guard linear in the memory: the coordinate where it switches, and the slope's sign."""
        (memory, level), chart = self._kernel.symbols, self._kernel.chart
        line = (
            (guard.lhs - guard.rhs).as_poly(memory)
            if isinstance(guard, Relational) and guard.has(level)
            else None
        )
        if line is None or line.degree() != 1 or not line.nth(1).is_number:
            return None
        root = -line.nth(0) / line.nth(1)
        odds = factored((root - chart.lower) / (chart.upper - root))
        value = self._arithmetic.function(odds if chart.log_odds else root, (level,))((self._span.range(),))
        if chart.log_odds and not value.low[0] > 0:
            return None
        return self._arithmetic.log(value) if chart.log_odds else value, int(sp.sign(line.nth(1)))

    def _holds(self, guard: sp.Basic, coordinate: Range) -> Truth:
        if (threshold := self._threshold(guard)) is None:
            return self._bounds.evaluator(guard)((coordinate, self._span.range()))
        signs = self._arithmetic.signs(self._arithmetic.add(coordinate, negated(threshold[0])))
        truths = {bool(guard.func(sign * threshold[1], 0)) for sign in signs}
        return truths.pop() if len(truths) == 1 else None

    def _narrowed(self, coordinate: Range, guard: sp.Basic) -> Range:
        if (threshold := self._threshold(guard)) is None:
            return coordinate
        point, slope = threshold
        if not guard.func(-slope, 0):
            return Range(self._arithmetic.maximum(coordinate, point).low, coordinate.high)
        if not guard.func(slope, 0):
            return Range(coordinate.low, self._arithmetic.minimum(coordinate, point).high)
        return coordinate

    def _possible(self, cases: tuple[Region, ...], coordinate: Range) -> Iterator[Region]:
        return (case for case in cases if all(self._holds(g, coordinate) is not False for g in case.guards))

    def _step(
        self, before: sp.Expr, memory: Range, landings: list[Landing], known: dict[sp.Expr, Range]
    ) -> Range:
        """``known`` keeps the increments that are the same for every next memory."""
        increments, state = [], (memory, self._span.range())
        for jump, phase, coordinate in landings:
            for case in self._possible(self._cases(None, jump, phase), coordinate):
                after = case.values[0]
                if (increment := known.get(after)) is None:
                    increment = self._difference(after, before)((*state, self._memory((coordinate,))))
                    if not after.has(_NEXT, self._kernel.memory):
                        known[after] = increment
                increments.append(increment)
        return reduce(self._arithmetic.hull, increments) if increments else EVERYTHING

    def change(self, box: Box) -> Range:
        """A range that contains ΔV on the box."""
        arithmetic, totals = self._arithmetic, []
        for case in self._possible(self._cases(box.cell, 0, box.phase), box.range()):
            coordinate = (
                box.range() if box.cell.is_point else reduce(self._narrowed, case.guards, box.range())
            )
            memory, total = self._memory((coordinate,)), between(0, 0)
            known: dict[sp.Expr, Range] = {}
            for move in self._bounds.of(box, coordinate):
                steps = [
                    (cell.mass, self._step(case.values[0], memory, cell.landings, known))
                    for cell in move.noise_cells
                ]
                mean = reduce(
                    arithmetic.add, (arithmetic.multiply(between(mass, mass), step) for mass, step in steps)
                )
                # The masses add up to 1 exactly, so the mean is also within the steps' own range.
                overall = reduce(arithmetic.hull, (step for _, step in steps))
                mean = overall if overall.low == overall.high else mean
                total = arithmetic.add(total, arithmetic.multiply(move.weight, mean))
            totals.append(total)
        return reduce(arithmetic.hull, totals) if totals else EVERYTHING

    def values(self, box: Box) -> list[Range]:
        """A range of V for each of its cases that can hold on the box."""
        state = (self._memory((box.range(),)), self._span.range(), EVERYTHING)
        cases = self._possible(self._cases(box.cell, 0, box.phase), box.range())
        return [self._difference(sp.S.Zero, -case.values[0])(state) for case in cases]


class HybridIncrements(Increments):
    """The memory's interval is bisected where the bound is worst."""

    budget, margin = 24, 0.25

    def __init__(self, kernel: HybridForm, function: sp.Expr) -> None:
        super().__init__(kernel, function)
        require_continuous_at_limits(kernel, function)
        self._chart = kernel.chart
        self._boxes = whole_boxes(kernel, function)
        self._on = cache(lambda span: OnSpan(kernel, function, span))
        # Single values of the memory at which a bound has failed: the first place to seek a witness.
        self._suspects: list[Box] = []
        self._known: dict[Span, tuple[arb, arb]] = {}

    @classmethod
    def linear_templates(cls, process: DescribedForm) -> Iterator[sp.Expr]:
        process = cast("HybridForm", process)
        (bottom, top), half, level = process.interval, sp.S.Half, process.level
        share = (process.memory - bottom) / (top - bottom)
        distance = 4 * abs(level) + 4 * balancing_offset(process)
        yield distance
        # A memory may hold the level back for a step; it then has to carry a share of V.
        for low in (share, 1 - share):
            yield distance + 8 * indicator(((low < half) & (level >= 0)) | ((low > half) & (level < 0)))
        for height, above, below in product((4, 16, 64), (share, 1 - share), (share, 1 - share)):
            yield distance + height * sp.Piecewise((above, level >= 0), (below, True))

    def most(self, span: Span, goal: arb) -> arb:
        known = self._known.get(span)
        # A bound stands if it meets this goal, or if an easier goal was already missed.
        if known is None or not (known[0] <= goal or (not known[0] <= known[1] and goal <= known[1])):
            known = self._known[span] = self._most(span, goal), goal
        return known[0]

    def _most(self, span: Span, goal: arb) -> arb:
        on_span, tie_break = self._on(span), count()

        def bounded(box: Box) -> tuple[arb, int, Box]:
            return span.arithmetic().infimum(negated(on_span.change(box))), next(tie_break), box

        heap = sorted(map(bounded, self._boxes))
        if hopeless := [box for bound, _, box in heap if box.cell.is_point and not -bound <= goal]:
            self._suspects = [*hopeless, *self._suspects[:3]]
            return heap[0][0].neg(exact=True)
        while not -heap[0][0] <= goal and next(tie_break) < _MOST_BOXES * len(self.process.phases):
            worst = heap[0][2]
            if not -bounded(worst.centre())[0] <= goal:
                self._suspects = [worst.centre(), *self._suspects[:3]]
                break
            first, second = map(bounded, worst.halves())
            heapq.heapreplace(heap, first)
            heapq.heappush(heap, second)
        return heap[0][0].neg(exact=True)

    def least_value(self, span: Span) -> arb:
        return min(
            span.arithmetic().infimum(value) for box in self._boxes for value in self._on(span).values(box)
        )

    def sinks(self, tail: Tail) -> bool:
        found = (self._on(tail).values(box.centre()) for box in self._boxes)
        return any(all(value.high[0] < 0 < value.high[1] for value in values) for values in found)

    def failing_state(self, tail: Tail, epsilon: arb) -> State | None:
        if not self._suspects:
            self.most(tail, -epsilon.upper())
        for box in [*self._suspects, *(box.centre() for box in self._boxes)]:
            if fails(self._on(tail).change(box), tail, epsilon):
                value = (
                    constant_ball(box.cell.lower)
                    if box.cell.is_point
                    else self._chart.value_at(float(box.low))
                )
                return State(box.phase, (float(value),), tail.side * tail.start)
        return None
