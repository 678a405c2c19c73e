"""What a plan's functions can be worth to a path that has left the window.

A window sees neither a function that is large only far away, nor one that has no mean. These bounds look at
all the levels that a path can reach, so they share nothing with the window.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.balls import float_above
from markovdecon.markov.lattice.form import LatticeForm
from markovdecon.markov.lattice.returns import ReturnCost, increments_for, ladder, largest_on, return_cost
from markovdecon.markov.lattice.windows import WindowRows
from markovdecon.markov.on_spans import is_defined_on_levels
from markovdecon.markov.plans import AsymptoticVariance, Plan, PoissonSolution
from markovdecon.markov.spans import Block, Span, Tail

# A greater bound on a function would ask for probabilities that floats cannot hold.
_GREATEST_HEIGHT = 1e200
# A bound below this costs a window few levels, so no better one is sought in more pieces.
_MODEST, _MOST_PIECES = 1e6, 200


def steps_of(plan: Plan) -> int | None:
    """How many steps a plan takes from its origin, or None if it is about the long run."""
    return int(plan.steps) if math.isfinite(plan.steps) else None


def within_reach(plan: Plan, kernels: Sequence[LatticeForm]) -> Block | None:
    """All the levels that a plan can visit, if they are finitely many."""
    if (steps := steps_of(plan)) is None or not all(kernel.has_bounded_jumps for kernel in kernels):
        return None
    return kernels[0].around(list(plan.origin), steps * max(kernel.reach for kernel in kernels))


@dataclass(frozen=True)
class Beyond:
    """Outside a window the functions are at most ``height``, or else add up to at most the ``costs``.

    With ``steps``, the costs only bound the functions themselves, and may grow for so many steps.
    """

    height: float = 0.0
    costs: tuple[ReturnCost, ...] = ()
    steps: int | None = None

    def worth(self, rows: WindowRows, states: np.ndarray) -> np.ndarray:
        """For some states, given by their indices: the mean cost of their steps out of the window."""
        worth = np.zeros(len(rows.states))
        for cost in self.costs:
            factor = 1.0 if self.steps is None else _growth(rows, cost.function, self.steps)
            for k in states:
                state = rows.states[k]
                worth[k] += factor * float_above(rows.cost_of_leaving(state, rows.exits(state), cost))
        return worth


def _growth(rows: WindowRows, function: sp.Expr, steps: int) -> float:
    """By how much the mean of V can grow in so many steps, by its drift outside the window."""
    chain, rate = rows.chain, arb(0)
    for side in chain.levels.sides:
        tail = Tail(side, max(rows.window.upper if side > 0 else -rows.window.lower, 1))
        arithmetic = tail.arithmetic()
        inverse = arithmetic.function(1 / function, (chain.level,))((tail.range(),))
        for _, _, changes in increments_for(chain, function).classes(tail):
            rate = max(rate, min(arithmetic.supremum(arithmetic.multiply(x, inverse)) for x in changes))
    return float_above((1 + steps) * (1 + rate) ** steps)


def beyond(plan: Plan, kernels: Sequence[LatticeForm]) -> Beyond | None:
    """The first bound that can be had, or None."""
    chain, functions = kernels[0], [sp.S(function) for function in plan.functions]
    sides, reached = tuple(chain.levels.sides), within_reach(plan, kernels)
    tails = [chain.levels.tails(side)[0] for side in sides]
    spans: list[Span] = [reached] if reached else [chain.levels.between(tails), *tails]
    if (height := _height(chain, functions, spans)) <= _GREATEST_HEIGHT:
        return Beyond(height)
    costs = [return_cost(kernel, function, sides) for kernel in kernels for function in functions]
    if isinstance(plan, PoissonSolution | AsymptoticVariance) and costs[0] is not None:
        # Poisson's solution is of the size of the first cost, and it must have a mean in its turn.
        factor = functions[0] if isinstance(plan, AsymptoticVariance) else 1
        costs.append(return_cost(chain, factor * costs[0].function, sides))
    if all(costs):
        return Beyond(costs=tuple(filter(None, costs)))
    for power in range(1, 9) if steps_of(plan) is not None and not reached else ():
        unit = (1 + abs(chain.level)) ** power
        if math.isfinite(weight := _height(chain, [function / unit for function in functions], spans)):
            return Beyond(costs=(ReturnCost(unit, arb(weight), ()),), steps=steps_of(plan))
    return None


def _plain_height(chain: LatticeForm, function: sp.Expr, span: Span) -> float:
    arithmetic, formulas = span.arithmetic(), {chain.in_phase(function, phase) for phase in chain.phases}
    if not all(is_defined_on_levels(formula, chain.level, span.range(), arithmetic) for formula in formulas):
        return math.inf
    ranges = (arithmetic.function(formula, (chain.level,))((span.range(),)) for formula in formulas)
    return float_above(max(arithmetic.supremum(arithmetic.absolute(found)) for found in ranges))


def _modest_height(chain: LatticeForm, function: sp.Expr, span: Span) -> float | None:
    """A small bound, if one is quickly had. Blocks are halved: a case may be huge where it is unused."""
    pending, height = [span], 0.0
    for _ in range(_MOST_PIECES):
        if (found := _plain_height(chain, function, piece := pending.pop())) < _MODEST:
            height = max(height, found)
        elif isinstance(piece, Block) and piece.size > 1:
            pending += piece.halves()
        else:
            return None
        if not pending:
            return height
    return None


def _height(chain: LatticeForm, functions: list[sp.Expr], spans: list[Span]) -> float:
    def largest(function: sp.Expr, span: Span) -> float:
        # Only the order of magnitude matters, so the plainest bound is tried first.
        modest = _modest_height(chain, function, span)
        return float_above(largest_on(chain, function, span)) if modest is None else modest

    with suppress(AnalysisError, InputError):
        return max(largest(function, span) for function in functions for span in spans)
    return math.inf


def is_alike_beyond(plan: Plan, kernels: Sequence[LatticeForm], window: Block) -> bool:
    """Whether the probabilities and the functions are the same on far levels as at the window's ends."""
    chain, functions = kernels[0], [sp.S(function) for function in plan.functions]
    formulas = [*functions, *(formula for kernel in kernels for formula in kernel.formulas)]
    for side in chain.levels.sides:
        end = window.upper if side > 0 else window.lower
        # Whole multiples of 60 keep the residues that a formula may tell apart.
        offsets = [60 * ((rung - side * end) // 60 + 1) for rung in ladder(chain, side, *formulas)[::4]]
        offsets += [
            60 * ((side * (level - end)) // 60 + k) for level in chain.switches(*formulas) for k in (0, 1)
        ]
        for formula, phase in ((formula, phase) for formula in formulas for phase in chain.phases):
            here = chain.value_at(formula, (phase, end))
            far = (chain.value_at(formula, (phase, end + side * offset)) for offset in offsets if offset > 0)
            if not all(abs(value - here) < 1e-15 for value in far):
                return False
    return True
