"""Formulas on discrete states, made NaN wherever floats cannot be trusted; and their exact values.

Machine code evaluates the guarded formula. The few states at which it gives NaN are then evaluated exactly,
so that a tie in a condition, or a probability that cancels, is never left to rounding.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import sympy as sp

from markovdecon.intervals.balls import tight_ball
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.description.space import FiniteCoordinate, StateSpace
from markovdecon.symbolic.cancellation import has_only_positive_terms, loses_digits
from markovdecon.symbolic.exponentials import Held, with_accurate_tails
from markovdecon.symbolic.functions import STAIRS, SWITCHED, denominator, stairs, switches

# Two floats that are nearer than this share of their size may be roundings of one number.
_TIE = sp.Rational(1, 2**36)
# With a smaller denominator, rounding moves a sum by far less than the gap between its possible values.
_LARGEST_DENOMINATOR = 2**24
# Folding doubles the cases with each Piecewise.
_MOST_FOLDED = 6
_LEAST_FLOAT = sp.Rational(1, 2**1022)


def guarded_choice(formula: sp.Expr, space: StateSpace) -> sp.Expr:
    """The formula, or NaN where rounding may have chosen its case."""
    return _unless(list(_ties(formula, space)), formula)


def guarded_number(formula: sp.Expr, space: StateSpace) -> sp.Expr:
    """The formula, or NaN where rounding may have chosen its case or has cost it digits."""
    formula = _with_tails(formula)
    value = _by_cases(formula.replace(lambda node: node.is_Add, _summed_exactly))
    return _unless(list(_ties(formula, space)), value)


@lru_cache(maxsize=4096)
def _with_tails(formula: sp.Expr) -> sp.Expr:
    """In 1 - erf(x) the constants then cancel exactly."""
    return formula.replace(sp.erf, lambda x: 1 - sp.erfc(x))


def _unless(doubts: list[sp.Basic], value: sp.Expr) -> sp.Expr:
    cases = [(sp.nan, doubt) for doubt in doubts if doubt != sp.false]
    return sp.Piecewise(*cases, (value, True), evaluate=False) if cases else value


def _summed_exactly(total: sp.Add) -> sp.Expr:
    """A sum that may cancel, written so that it cannot, if it has only so many possible values."""
    if total.is_number or has_only_positive_terms(total) or not total.has(sp.Piecewise):
        return total
    parts = total.atoms(sp.Piecewise)
    is_constant = all(value.is_number for part in parts for value, _ in part.args)
    is_constant &= total.xreplace(dict.fromkeys(parts, sp.pi)).is_number
    return sp.piecewise_fold(total) if is_constant and len(parts) <= _MOST_FOLDED else total


def _by_cases(formula: sp.Expr) -> sp.Expr:
    if isinstance(formula, sp.Piecewise):
        return sp.Piecewise(*((_by_cases(value), when) for value, when in formula.args), evaluate=False)
    if formula.is_number or (scale := denominator(formula)) == 1:
        return formula
    if scale is not None and scale <= _LARGEST_DENOMINATOR:
        return sp.floor(Held(scale * formula + sp.S.Half) + sp.pi / 100, evaluate=False) / scale
    if not has_only_positive_terms(formula):
        formula = with_accurate_tails(formula)
        return _unless([loses_digits(formula)], formula)
    # A step that is possible stays so, even if its probability is below the range of floats.
    is_positive = formula.xreplace({x: sp.Dummy(positive=True) for x in formula.atoms(sp.erfc)}).is_positive
    return with_accurate_tails(formula) + (_LEAST_FLOAT if is_positive else 0)


def _ties(formula: sp.Expr, space: StateSpace) -> Iterator[sp.Basic]:
    """The conditions under which a comparison or a whole part that floats round is too close to call."""
    dyadic = {
        x.symbol: sp.Dummy(integer=True)
        for x in space.discrete
        if isinstance(x, FiniteCoordinate) and all((2**20 * value).is_Integer for value in x.values)
    }

    def is_rounded(quantity: sp.Expr) -> bool:
        scale = denominator(quantity.xreplace(dyadic))
        return scale is None or (quantity.has(*dyadic) and scale.bit_count() > 1)

    for node in sorted(formula.atoms(*SWITCHED, *STAIRS), key=sp.default_sort_key):
        if isinstance(node, sp.Abs | sp.Min | sp.Max):
            continue
        for quantity in filter(is_rounded, switches(node)):
            size = sp.Add(*(abs(Held(term)) for term in sp.Add.make_args(quantity)), 1)
            yield sp.Le(abs(Held(quantity)), _TIE * size, evaluate=False)
        for quantity in filter(is_rounded, stairs(node)):
            gap = abs(sp.sin(Held(sp.pi * quantity)))
            yield sp.Le(gap, _TIE * (1 + abs(Held(quantity))), evaluate=False)


def exact_value(formula: sp.Expr, point: Mapping[sp.Symbol, sp.Expr]) -> float:
    """The nearest float, which is 0 only if the value is. Raises InputError where there is no value."""
    return _exact_value(formula, tuple(point[symbol] for symbol in _symbols(formula)))


@lru_cache(maxsize=4096)
def _symbols(formula: sp.Expr) -> tuple[sp.Symbol, ...]:
    return tuple(formula.free_symbols)


@lru_cache(maxsize=2**17)
def _exact_value(formula: sp.Expr, values: tuple[sp.Expr, ...]) -> float:
    number = sp.S(_with_tails(formula).xreplace(dict(zip(_symbols(formula), values, strict=True))))
    with working_precision(128):
        ball = tight_ball(number, sp.Symbol("_state"), 0)
    return max(float(ball), float(_LEAST_FLOAT)) if ball > 0 else float(ball)
