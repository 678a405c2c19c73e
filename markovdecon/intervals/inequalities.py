"""Proofs that a formula is never negative on a box, though it may touch 0."""

from contextlib import suppress
from itertools import product

import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball
from markovdecon.intervals.ranges import Range, Ranges, between
from markovdecon.intervals.resolving import resolved
from markovdecon.intervals.signs import is_positive
from markovdecon.symbolic.cells import cells
from markovdecon.symbolic.conditions import Ranges as Intervals
from markovdecon.symbolic.conditions import known_sign
from markovdecon.symbolic.exponentials import exponential_terms, factored, fraction
from markovdecon.symbolic.functions import declared_signs
from markovdecon.symbolic.time_limits import sympy_may_fail

# Bisection never ends where a formula touches 0, so it is given up early.
_MOST_BOXES = 64


def is_never_negative(
    formula: sp.Expr, intervals: Intervals, known: dict[sp.Symbol, Range], arithmetic: Ranges
) -> bool:
    """Whether it is proved ≥ 0 where defined, for symbols in closed ``intervals`` or ``known`` ranges."""
    with suppress(AnalysisError, OverflowError, MemoryError), sympy_may_fail():
        whole = known | {x: between(constant_ball(low), constant_ball(high)) for x, low, high in intervals}
        plain = resolved(formula, whole, arithmetic)
        if _by_ranges(plain, whole, arithmetic):
            return True
        used = [interval for interval in intervals if plain.has(interval[0])]
        for parts in product(*(cells([plain], *interval) for interval in used)):
            case = plain
            for cell in parts:
                case = cell.resolve(case)
            inside = tuple((cell.symbol, cell.lower, cell.upper) for cell in parts if not cell.is_point)
            box = known | {x: between(constant_ball(low), constant_ball(high)) for x, low, high in inside}
            if not (_is_nowhere_defined(case) or _on_cell(case, inside, box, arithmetic)):
                return False
        return True
    return False


def _is_nowhere_defined(formula: sp.Basic) -> bool:
    if isinstance(formula, sp.Piecewise):
        return all(_is_nowhere_defined(value) for value, _ in formula.args)
    return formula in (sp.nan, sp.zoo) or any(map(_is_nowhere_defined, formula.args))


def _by_ranges(formula: sp.Expr, box: dict[sp.Symbol, Range], arithmetic: Ranges) -> bool:
    if not formula.free_symbols <= box.keys():
        return -1 not in declared_signs(formula)
    return -1 not in arithmetic.signs(arithmetic.function(formula, tuple(box))(tuple(box.values())))


def _on_cell(formula: sp.Expr, inside: Intervals, box: dict[sp.Symbol, Range], arithmetic: Ranges) -> bool:
    def holds(part: sp.Expr) -> bool:
        return (
            _by_ranges(part, box, arithmetic)
            or is_positive(part, box, arithmetic)
            or known_sign(part, inside) in (0, 1)
            or _by_ranges(factored(part), box, arithmetic)
        )

    def by_weights() -> bool:
        return all(holds(weight) for side in fraction(formula) for weight in exponential_terms(side).values())

    if formula.has(sp.Piecewise):
        folded = sp.piecewise_fold(formula) if len(formula.atoms(sp.Piecewise)) <= 4 else None
        by_form = isinstance(folded, sp.Piecewise) and all(
            _is_nowhere_defined(case)
            or (not case.has(sp.Piecewise) and _on_cell(case, inside, box, arithmetic))
            for case, _ in folded.args
        )
    elif formula.has(sp.exp):
        # A ratio of likelihoods is shown far sooner by its weights.
        by_form = by_weights() or holds(formula)
    else:
        by_form = holds(formula) or by_weights()
    return by_form or _by_bisection(formula, [x for x, _, _ in inside], box, arithmetic)


def _by_bisection(
    formula: sp.Expr, cut: list[sp.Symbol], box: dict[sp.Symbol, Range], arithmetic: Ranges
) -> bool:
    def width(x: Range) -> arb:
        return (x.high[0] - x.low[0]).mid()

    pending = [box]
    for _ in range(_MOST_BOXES if cut else 0):
        if not _by_ranges(formula, piece := pending.pop(), arithmetic):
            symbol = max(cut, key=lambda x: width(piece[x]))
            (low, _), (high, _) = piece[symbol]
            middle = ((low + high) / 2).mid()
            pending += [piece | {symbol: between(low, middle)}, piece | {symbol: between(middle, high)}]
        if not pending:
            return True
    return False
