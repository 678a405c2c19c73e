"""Where a hybrid kernel has positive density, from every state of a box.

As the noise runs over an interval on which its density is positive, a next memory that is Lipschitz
in it takes every value between two that it takes, and every set of those that has positive length
has positive probability.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, pairwise

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.checks.reachability.skeleton import Edge, LevelSteps, Place
from markovdecon.intervals.balls import Evaluator, constant_ball
from markovdecon.intervals.ranges import EVERYTHING, INFINITY, Range, Ranges, between, negated
from markovdecon.intervals.signs import is_positive
from markovdecon.markov.collocation.panels.bounds import (
    Box,
    StepBounds,
    branches_on,
    coordinate_ball,
    in_chart,
    whole_boxes,
)
from markovdecon.markov.collocation.panels.form import Branch, HybridForm
from markovdecon.markov.collocation.panels.limit_ends import limit_ends, require_continuous_at_limits
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.space import Phase, State
from markovdecon.markov.limits import tends_to, vanishes
from markovdecon.markov.on_spans import in_class, pattern_length
from markovdecon.markov.spans import Block, Span, Tail
from markovdecon.symbolic.cells import Cell
from markovdecon.symbolic.charts import COORDINATE
from markovdecon.symbolic.conditions import known_sign
from markovdecon.symbolic.exponentials import Held, factored
from markovdecon.symbolic.functions import Shape, shape_in
from markovdecon.symbolic.regions import partition
from markovdecon.symbolic.slopes import clauses_on, constant_slope
from markovdecon.symbolic.time_limits import remembered
from markovdecon.symbolic.unknowns import Unknown


@dataclass(frozen=True)
class Spread:
    """From every state of the node, the coordinate has positive density from ``low`` to ``high``.

    ``least(a, b)`` bounds that density from below on a part. On ``extent`` it is positive a.e., with no
    bound.
    """

    node: int
    jump: int
    phase: Phase
    low: arb
    high: arb
    least: Callable[[arb, arb], arb]
    extent: tuple[arb, arb]


@remembered(64)
def support(noise: Noise) -> list[tuple[sp.Expr, sp.Expr]]:
    """Intervals on which the density is proved positive, except at single points."""
    found: list[tuple[sp.Expr, sp.Expr]] = []
    for region in partition((noise.density,), noise.symbol):
        (value,), ends = region.values, (region.lower, region.upper)
        inside = ((noise.symbol, *ends),) if all(end.is_finite for end in ends) else ()
        known = {noise.symbol: between(*map(constant_ball, ends))}
        if not region.guards and (is_positive(value, known, Ranges()) or known_sign(value, inside) == 1):
            found.append((found.pop()[0], ends[1]) if found and found[-1][1] == ends[0] else ends)
    return found


def _has_unknowns(branch: Branch) -> bool:
    return bool(sp.Tuple(branch.lower, branch.upper, branch.memory).has(Unknown))


class HybridSteps(LevelSteps):
    """The nodes are boxes of the memory, in each phase; ``fineness`` says how many."""

    process: HybridForm
    most_levels = 40

    def __init__(self, kernel: HybridForm, fineness: int, boxes: list[Box] | None = None) -> None:
        require_continuous_at_limits(kernel)
        self.process = self._kernel = kernel
        self.boxes = boxes or list(self._boxes(fineness))
        self.nodes, self.length = len(self.boxes), pattern_length(kernel.formulas, kernel.level)
        self._bounds = cache(lambda span: StepBounds(kernel, span, (1e-3,)))
        self._found = cache(
            lambda span, residue: [x for node in range(self.nodes) for x in self._from(node, span, residue)]
        )

    def _boxes(self, fineness: int) -> Iterator[Box]:
        chart = self._kernel.chart
        marks = (
            np.sinh(np.linspace(-3, 3, fineness + 1))
            if chart.log_odds
            else np.linspace(float(chart.lower), float(chart.upper), fineness + 1)[1:-1]
        )
        for whole in whole_boxes(self._kernel):
            inside = (mark for mark in marks if whole.low + 1e-9 < mark < whole.high - 1e-9)
            cuts = [] if whole.cell.is_point else list(map(arb, inside))
            yield from (
                replace(whole, low=low, high=high) for low, high in pairwise([whole.low, *cuts, whole.high])
            )

    def state(self, place: Place) -> State:
        node, level = place
        box = self.boxes[node]
        value = box.cell.lower if box.cell.is_point else self._kernel.chart.value_at(float(box.middle()))
        return State(box.phase, (float(value),), level)

    def describe(self, place: Place) -> str:
        state = self.state(place)
        short = replace(state, reals=tuple(float(f"{x:.4g}") for x in state.reals))
        return self._kernel.notation.describe_state(short)

    def _in_phase(self, phase: Phase) -> Iterator[tuple[int, Box]]:
        return ((node, box) for node, box in enumerate(self.boxes) if box.phase == phase)

    def counts(self, node: int) -> bool:
        return not self.boxes[node].cell.is_point

    def is_uniform(self) -> bool:
        """Whether each sure step's probability is bounded away from 0 over its node."""
        kernel, memory = self._kernel, self._kernel.memory
        if any(map(_has_unknowns, kernel.branches)) or not all(
            m.shift.is_polynomial(memory) for m in kernel.moves
        ):
            return False
        anywhere = self._bounds(Block(0, 0))
        return all(
            not (weight := box.cell.resolve(move.probability)).has(memory)
            or anywhere.evaluator(weight)((box.range(), EVERYTHING)).low[0] > 0
            for box in self.boxes
            for move in kernel.moves_from(box.phase)
        )

    def spreads(self, span: Span, residue: int) -> list[Spread]:
        return [found for found in self._found(span, residue) if isinstance(found, Spread)]

    def sure(self, span: Span, residue: int) -> frozenset[Edge]:
        edges = {found for found in self._found(span, residue) if not isinstance(found, Spread)}
        for spread in self.spreads(span, residue):
            overlaps = (
                (k, max(spread.low, box.low), min(spread.high, box.high))
                for k, box in self._in_phase(spread.phase)
            )
            edges |= {
                (spread.node, k, spread.jump)
                for k, low, high in overlaps
                if self.counts(k) and low + 2.0**-100 < high
            }
        return frozenset(edges)

    def possible(self, span: Span, residue: int) -> frozenset[Edge]:
        arithmetic, edges = span.arithmetic(), set()
        for node, box in enumerate(self.boxes):
            for move in self._bounds(span).of(box, box.range()):
                for jump, phase, reached in (
                    landing for cell in move.noise_cells for landing in cell.landings
                ):
                    low, high = arithmetic.infimum(reached), arithmetic.supremum(reached)
                    edges |= {
                        (node, k, jump)
                        for k, to in self._in_phase(phase)
                        if low <= to.high and high >= to.low
                    }
        return frozenset(edges)

    def _from(self, node: int, span: Span, residue: int) -> Iterator[Spread | Edge]:
        kernel, box, bounds = self._kernel, self.boxes[node], self._bounds(span)
        state = box.range(), span.range()
        for move in kernel.moves_from(box.phase):
            weight = box.cell.resolve(in_class(move.probability, kernel.level, residue, self.length))
            known = {kernel.memory: bounds.evaluator(kernel.memory)(state), kernel.level: span.range()}
            if not self._is_positive_on(box, weight, known, span.arithmetic()):
                continue
            least = max(span.arithmetic().infimum(bounds.evaluator(weight)(state)), arb(0))
            shift = bounds.evaluator(box.cell.resolve(move.shift))(state)
            for branch in branches_on(move, box.cell):
                if all(bounds.evaluator(guard)(state) is True for guard in branch.guards):
                    for ends in support(kernel.noise):
                        yield from self._along(node, span, branch, shift, least, ends)
                        if ends == (-sp.oo, sp.oo) and _has_unknowns(branch):
                            yield from self._along_line(node, span, branch)

    def _is_positive_on(
        self, box: Box, weight: sp.Expr, known: dict[sp.Symbol, Range], arithmetic: Ranges
    ) -> bool:
        kernel, cell = self._kernel, box.cell
        if not (
            is_positive(weight, known, arithmetic)
            or (not cell.is_point and known_sign(weight, ((kernel.memory, cell.lower, cell.upper),)) == 1)
        ):
            return False
        # Those tests leave out the cell's ends, but an end that is only a limit has no box of its own.
        balls = {end: coordinate_ball(end, kernel.chart) for end in limit_ends(kernel)}
        held = (end for end, ball in balls.items() if not (ball < box.low or ball > box.high))
        return all(
            is_positive(Cell(kernel.memory, end, end).resolve(weight), known, arithmetic) for end in held
        )

    def _along_line(self, node: int, span: Span, branch: Branch) -> Iterator[Spread]:
        """A coordinate that is affine in the signal takes all values between those at the branch's limits.

        These are formed symbolically, so that an unknown scale of the noise cancels from them.
        """
        kernel, arithmetic, x = self._kernel, span.arithmetic(), self._kernel.noise.symbol
        target = in_chart(branch.memory, kernel.chart, True)
        slope, symbols = constant_slope(target, x), (COORDINATE, kernel.level)
        state = self.boxes[node].range(), span.range()
        if limit_ends(kernel) or slope is None or (slope := sp.expand(slope)).has(COORDINATE):
            return

        def image(limit: sp.Expr) -> Range:
            value = target.subs(x, in_chart(limit, kernel.chart)).replace(Held, lambda inner: inner)
            return arithmetic.function(sp.expand(value), symbols)(state)

        for sign in (1, -1):
            if is_positive(sign * slope, {kernel.level: span.range()}, arithmetic):
                bottom, top = (branch.lower, branch.upper)[::sign]
                low = -INFINITY if bottom == -sign * sp.oo else arithmetic.supremum(image(bottom))
                high = INFINITY if top == sign * sp.oo else arithmetic.infimum(image(top))
                if low < high:
                    yield Spread(node, branch.jump, branch.phase, low, high, lambda *_: arb(0), (low, high))

    def _along(
        self, node: int, span: Span, branch: Branch, shift: Range, weight: arb, ends: tuple[sp.Expr, sp.Expr]
    ) -> Iterator[Spread | Edge]:
        """One branch, as the noise runs over one interval of its support."""
        kernel, arithmetic, bounds = self._kernel, span.arithmetic(), self._bounds(span)
        state, memory = (self.boxes[node].range(), span.range()), branch.memory
        # Where the noise can be anything, so can the signal, whatever the shift.
        offset = between(0, 0) if ends == (-sp.oo, sp.oo) else shift
        lower, upper = (
            arithmetic.add(bounds.evaluator(x)(state), negated(offset)) for x in (branch.lower, branch.upper)
        )
        first = max(
            -INFINITY if branch.lower == -sp.oo else arithmetic.supremum(lower),
            constant_ball(ends[0]).upper(),
        )
        last = min(
            INFINITY if branch.upper == sp.oo else arithmetic.infimum(upper), constant_ball(ends[1]).lower()
        )
        if not first < last:
            return
        size = max([arb(2) ** 10, *(4 * abs(end) for end in (first, last) if end.is_finite())]).upper().ceil()
        marks = (
            {float(x) for x in kernel.noise.quantiles()(np.array([0.02, 0.3, 0.7, 0.98]))}
            if ends != (-sp.oo, sp.oo)
            else {0.0}
        )
        points = sorted(
            [
                max(first, -size),
                *(arb(x) for x in marks if max(first, -size) < x < min(last, size)),
                min(last, size),
            ]
        )
        target, slope = bounds.evaluator(memory, True), self._slope(memory, arithmetic)

        def at(low: arb, high: arb) -> tuple[Range, ...]:
            return *state, arithmetic.add(offset, between(low, high))

        def least(bottom: arb, top: arb) -> arb:
            """Bound the density on the least interval of noise whose image holds that part."""

            def holds(*pair: arb) -> bool:
                images = [target(at(x, x)) for x in pair]
                return (
                    min(map(arithmetic.supremum, images)) <= bottom
                    and max(map(arithmetic.infimum, images)) >= top
                )

            pair = next(list(pair) for pair in combinations(points, 2) if holds(*pair))
            for moving in (0, 1):
                inner = pair[1 - moving]
                for _ in range(24):
                    middle = ((pair[moving] + inner) / 2).mid()
                    pair[moving], inner = (
                        (middle, inner) if holds(middle, pair[1 - moving]) else (pair[moving], middle)
                    )
            noise = arithmetic.add(at(*pair)[2], negated(shift)) if offset is not shift else between(*pair)
            density = arithmetic.function(kernel.noise.density, (kernel.noise.symbol,))((noise,))
            return (
                arithmetic.infimum(density)
                * weight
                / arithmetic.supremum(arithmetic.absolute(slope(at(*pair))))
            ).lower()

        steepest = arithmetic.supremum(arithmetic.absolute(slope(at(points[0], points[-1]))))
        values = [target(at(x, x)) for x in points]
        low, high = min(map(arithmetic.supremum, values)), max(map(arithmetic.infimum, values))
        if steepest.is_finite() and low < high:
            open_ends = [
                side
                for side, end in ((-1, first), (1, last))
                if not end.is_finite() and offset.low[0].is_zero() and offset.high[0].is_zero()
            ]
            beyond = [self._limit(memory, node, Tail(side, int(size.unique_fmpz()))) for side in open_ends]
            limits = [end for end in beyond if end is not None]
            extent = min([low, *limits]), max([high, *limits])
            yield Spread(node, branch.jump, branch.phase, low, high, least, extent)
        # A memory that the noise hardly moves may still be sure to land in one box.
        for left, right in pairwise(points):
            reached = target(at(left, right))
            low, high = arithmetic.infimum(reached), arithmetic.supremum(reached)
            for k, box in self._in_phase(branch.phase):
                if (box.cell.is_point and memory == box.cell.lower) or (
                    not box.cell.is_point and box.low + 2.0**-100 < low and high < box.high - 2.0**-100
                ):
                    yield node, k, branch.jump

    def _slope(self, memory: sp.Expr, arithmetic: Ranges) -> Evaluator:
        """The next coordinate's slope in the signal. It has no bound where there may be a jump or a pole."""
        x = self._kernel.noise.symbol
        target, symbols = in_chart(memory, self._kernel.chart, True), (COORDINATE, self._kernel.level, x)
        if shape_in(target, [x]) > Shape.KINKED:
            return lambda values: EVERYTHING
        slope = arithmetic.function(target.diff(x), symbols)
        clauses = [[arithmetic.function(c, symbols) for c in clause] for clause in clauses_on(target, x)]
        return lambda values: (
            slope(values) if all(any(test(values) is True for test in c) for c in clauses) else EVERYTHING
        )

    def _limit(self, memory: sp.Expr, node: int, tail: Tail) -> arb | None:
        """The end of its range that the coordinate approaches as the signal runs along a tail, or None."""
        kernel, arithmetic, chart = self._kernel, tail.arithmetic(), self._kernel.chart
        if memory.has(kernel.level):
            return None
        values = self.boxes[node].range(), EVERYTHING, tail.range()
        if not arithmetic.absolute(self._slope(memory, arithmetic)(values)).high[0].is_finite():
            return None
        if not chart.log_odds:
            return next(
                (constant_ball(end) for end in kernel.interval if self._tends_to(end, memory, values, tail)),
                None,
            )
        low, high = arithmetic.function(
            in_chart(memory, chart, True), (COORDINATE, kernel.level, kernel.noise.symbol)
        )(values)
        return INFINITY if low[0] > 0 and low[1] > 0 else -INFINITY if high[0] < 0 < high[1] else None

    def _tends_to(self, end: sp.Expr, memory: sp.Expr, values: tuple[Range, ...], tail: Tail) -> bool:
        kernel = self._kernel
        if not constant_ball(end).is_exact():
            return False
        if memory.free_symbols == {kernel.noise.symbol} and tends_to(memory, end, kernel.noise.symbol, tail):
            return True
        gap = factored(memory - end)
        found = tail.arithmetic().function(gap, (kernel.memory, kernel.level, kernel.noise.symbol))(values)
        return vanishes(found)
