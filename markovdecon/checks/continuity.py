"""Proofs that Pf is continuous for every bounded, continuous f, and witnesses that it is not."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import product

import sympy as sp
from flint import arb
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanFunction

from markovdecon.checks.claims import (
    FELLER,
)
from markovdecon.checks.verdict import Verdict
from markovdecon.errors import AnalysisError
from markovdecon.markov.collocation.panels.bounds import Box, whole_boxes
from markovdecon.markov.collocation.panels.form import HybridForm
from markovdecon.markov.collocation.panels.increments import OnSpan
from markovdecon.markov.description.space import State
from markovdecon.markov.form import DescribedForm
from markovdecon.markov.spans import Block
from markovdecon.symbolic.cells import cells
from markovdecon.symbolic.exponentials import fraction
from markovdecon.symbolic.functions import STAIRS, STEPS, Shape, by_assumptions, facts_of, own_requirements
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.time_limits import sympy_may_fail

_DOMINATED = (
    "At each state, for almost every value of the noise, the moves are continuous in the memory; "
    "dominated convergence does the rest."
)


def feller_by_formulas(kernel: DescribedForm) -> Verdict:
    """With any real coordinates: formulas that are built of continuous functions, with no case or pole."""
    moving = tuple(x.symbol for x in kernel.space.real)
    # What holds only the signal may jump: that has a density, and so moves continuously in total variation.
    calls = (node for x in kernel.formulas for node in sp.preorder_traversal(x) if node.has(*moving))
    if all(_keeps_continuity(node, lambda _: False) for node in calls):
        return Verdict(FELLER, "proved", _DOMINATED)
    return Verdict(FELLER, "undecided", "A move was not shown to be continuous in the state.")


def _keeps_continuity(node: sp.Basic, is_rarely_zero: Callable[[sp.Expr], bool]) -> bool:
    """Whether the outermost function is continuous, on a domain that is closed or lacks only rare points."""
    if node.is_Atom or isinstance(node, sp.Piecewise | sp.Tuple | BooleanFunction):
        return True

    def is_harmless(condition: Relational) -> bool:
        if node.is_Pow and condition.lhs == node.exp:
            return False
        is_open = isinstance(condition, sp.StrictGreaterThan | sp.Ne)
        return isinstance(condition, sp.GreaterThan) or (is_open and is_rarely_zero(condition.lhs))

    facts = facts_of(node)
    if facts is None or facts.shape > Shape.KINKED:
        return False
    clauses = own_requirements(node)
    return all(any(map(by_assumptions, c)) or any(map(is_harmless, c)) for c in clauses)


def feller_by_cells(kernel: HybridForm) -> Verdict:
    """With one bounded memory, whose interval is cut where a condition switches."""
    # What is solved with the parameters as symbols is kept on disk, and holds for all their values.
    generic = [formula for move in kernel.description.moves for formula in move.formulas]
    with suppress(AnalysisError), sympy_may_fail():
        if kernel.values and all(_continuous_by_cells(formula, kernel) for formula in generic):
            return Verdict(FELLER, "proved", _DOMINATED)
    if all(_continuous_by_cells(formula, kernel) for formula in kernel.formulas):
        return Verdict(FELLER, "proved", _DOMINATED)
    if found := _jump(kernel):
        state, function = found
        mean = f"The mean of {kernel.notation.written_function(function)} after one step"
        reason = f"{mean} is discontinuous at {kernel.notation.describe_state(state)}."
        return Verdict(FELLER, "refuted", reason, witness=kernel.notation.written_state(state))
    return Verdict(
        FELLER, "undecided", "A move was not shown to be continuous in the memory, and no jump was found."
    )


def _continuous_by_cells(formula: sp.Expr, kernel: HybridForm) -> bool:
    """Conditions on the memory alone are allowed where the cases agree at the switch."""
    found = cells([formula], kernel.memory, *kernel.interval)
    for before, cell, after in zip(found[::2], found[1::2], found[2::2], strict=False):
        inside = cell.resolve(formula)
        if not _continuous(inside, kernel):
            return False
        for end in (before, after):
            limit, value = end.resolve(inside), end.resolve(formula)
            if limit != value and (limit.has(sp.Piecewise) or not is_zero(limit - value)):
                return False
    return True


def _continuous(node: sp.Basic, kernel: HybridForm) -> bool:
    """Continuity in the memory and the signal, at every memory and almost every signal."""
    if node.is_Atom or not node.has(kernel.memory, kernel.noise.symbol):
        return True
    if not node.has(kernel.memory) and isinstance(node, (Relational, *STEPS, *STAIRS)):
        # The signal has a density, and so moves continuously in total variation.
        return True
    if not all(_continuous(argument, kernel) for argument in node.args):
        return False
    if isinstance(node, Relational):
        return _rarely_zero(fraction(node.lhs - node.rhs)[0], kernel)
    return _keeps_continuity(node, lambda x: _rarely_zero(x, kernel))


def _rarely_zero(expression: sp.Expr, kernel: HybridForm) -> bool:
    """Whether, at each memory, the expression vanishes at single values of the signal only."""
    solved = kernel.domain.solve((sp.Eq(expression, 0, evaluate=False),), kernel.noise.symbol)
    return len(solved.ends) == 2 and all(
        region.values[0] is sp.false and region.is_exact for region in solved.guarded()
    )


def _jump(kernel: HybridForm) -> tuple[State, sp.Expr] | None:
    """A state at which Pf, for a continuous f, is apart from all its values just to one side."""
    boxes = whole_boxes(kernel)
    neighbours = [
        (point, _sliver(box, point.cell.lower == box.cell.lower))
        for point, box in product(boxes, boxes)
        if point.cell.is_point and not box.cell.is_point and point.phase == box.phase
        if point.cell.lower in (box.cell.lower, box.cell.upper)
    ]
    levels = dict.fromkeys(map(kernel.levels.nearest, (0, 1, -1, 2, -2, 2**40, -(2**40))))
    level = kernel.as_function(kernel.level)
    for function, height in product((level, kernel.memory, level**2), levels):
        on_level = OnSpan(kernel, function, Block(height, height))
        for point, beside in neighbours:
            here, near = on_level.change(point), on_level.change(beside)
            if here.high[0] < near.low[0] or near.high[0] < here.low[0]:
                return State(point.phase, (float(point.cell.lower),), height), function
    return None


def _sliver(box: Box, at_bottom: bool) -> Box:
    end, side = (box.low, 1) if at_bottom else (box.high, -1)
    other = (end + side * arb(2) ** -80).mid() if end.is_finite() else arb(-side * 2**80)
    return replace(box, low=min(end, other), high=max(end, other))
