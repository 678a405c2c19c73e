"""Formulas on discrete states, made NaN wherever floats cannot be trusted; and their exact values.

Machine code evaluates the guarded formula. The few states at which it gives NaN are then evaluated exactly,
so that a tie in a condition, or a probability that cancels, is never left to rounding.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import sympy as sp

from markovdecon.intervals.balls import tight_ball_at
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.description.space import FiniteCoordinate, StateSpace
from markovdecon.markov.stepping.form import cases
from markovdecon.symbolic.cancellation import has_only_positive_terms, loses_digits
from markovdecon.symbolic.exponentials import Held, with_accurate_tails
from markovdecon.symbolic.floats import UnlessNaN
from markovdecon.symbolic.functions import STAIRS, SWITCHED, denominator, stairs, switches

# Two floats that are nearer than this share of their size may be roundings of one number.
_TIE = sp.Rational(1, 2**36)
# With a smaller denominator, rounding moves a sum by far less than the gap between its possible values.
_LARGEST_DENOMINATOR = 2**24
# Folding doubles the cases with each Piecewise.
_MOST_FOLDED = 6
# A sum keeps enough digits if its terms are at most so many times as large.
_MOST_CANCELLED = 256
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


def _unless(ties: list[sp.Basic], value: sp.Expr) -> sp.Expr:
    doubtful = [(sp.nan, doubt) for doubt in ties if doubt != sp.false]
    return sp.Piecewise(*doubtful, (value, True), evaluate=False) if doubtful else value


def _unless_above(size: sp.Expr, most: sp.Expr, value: sp.Expr) -> sp.Expr:
    """The root turns NaN. In a condition, sympy would multiply out all the cases of a Piecewise."""
    return UnlessNaN(value, sp.Pow(Held(most) - Held(size), sp.S.Half, evaluate=False))


def _summed_exactly(total: sp.Add) -> sp.Expr:
    """A sum of a few choices among rational functions, added up case by case. It may well be 0 throughout."""
    if total.is_number or has_only_positive_terms(total):
        return total
    choices = total.atoms(sp.Piecewise)
    terms = [total.xreplace(dict.fromkeys(choices, sp.pi)), *(case for x in choices for case in cases(x))]
    if len(choices) > _MOST_FOLDED or not all(term.is_rational_function() for term in terms):
        return total

    def cancelled(formula: sp.Expr) -> sp.Expr:
        if isinstance(formula, sp.Piecewise):
            return sp.Piecewise(*((cancelled(value), when) for value, when in formula.args))
        return formula if formula.is_polynomial() else sp.cancel(formula)

    return cancelled(sp.piecewise_fold(total))


def _by_cases(formula: sp.Expr) -> sp.Expr:
    if isinstance(formula, sp.Piecewise):
        return sp.Piecewise(*((_by_cases(value), when) for value, when in formula.args), evaluate=False)
    if formula.is_number or (scale := denominator(formula)) == 1:
        return formula
    if scale is not None and scale <= _LARGEST_DENOMINATOR:
        return sp.floor(Held(scale * formula + sp.S.Half) + sp.pi / 100, evaluate=False) / scale
    if (formula.is_Add or formula.is_Mul) and formula.has(sp.Piecewise):
        whole = formula.func(*(parts := [Held(_by_cases(part)) for part in formula.args]))
        size = sp.Add(*(sp.Abs(part, evaluate=False) for part in parts))
        most = _MOST_CANCELLED * sp.Abs(whole, evaluate=False)
        return _unless_above(size, most, whole) if formula.is_Add else whole
    if not has_only_positive_terms(formula):
        doubt = loses_digits(formula := with_accurate_tails(formula))
        return formula if doubt == sp.false else _unless_above(doubt.gts, doubt.lts, formula)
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
    point = dict(zip(_symbols(formula), map(sp.S, values), strict=True))
    with working_precision(128):
        ball = tight_ball_at(_with_tails(formula), point)
    return max(float(ball), float(_LEAST_FLOAT)) if ball > 0 else float(ball)
