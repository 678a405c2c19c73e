"""The sums of geometric series, and whether others converge, by comparison with a power or by Gauss's test.

sympy's own test is a heuristic, and its sums continue divergent series analytically.
"""

import itertools
import math
from contextlib import suppress
from functools import cache, reduce

import sympy as sp

from markovdecon.errors import AnalysisError
from markovdecon.intervals.precision import working_precision
from markovdecon.markov.on_spans import ranges_on
from markovdecon.markov.spans import FAR, PROOF_BITS, Tail
from markovdecon.symbolic.functions import STAIRS, Shape, shape_in, stairs
from markovdecon.symbolic.slopes import constant_slope

# Each residue class of the index is summed apart, and gives formulas that every later step must carry.
_LONGEST_PERIOD = 6
_RATIO = sp.Dummy("ratio")
# The term coefficient · m^order · ratio^m, as its coefficient, order and ratio.
_Part = tuple[sp.Expr, int, sp.Expr]


def series_sum(term: sp.Expr, index: sp.Symbol, first: sp.Integer, last: sp.Expr) -> sp.Expr | None:
    """A closed form, which is NaN where it is not proved to converge; or ∞ if it is proved to diverge.

    A series that is not geometric is left to sympy, unless it has cases, which sympy may get wrong.
    """
    if last == sp.oo and (total := geometric_sum(term, index, first)) not in (None, sp.nan):
        return total
    converges = convergence(term, index) if last == sp.oo else sp.true
    if converges == sp.false:
        return sp.oo
    if converges is None or shape_in(term, [index]) != Shape.ANALYTIC:
        return None
    total = sp.expand_func(sp.summation(term, (index, first, last)))
    total = total.replace(lambda node: isinstance(node, sp.Sum), lambda _: sp.nan)
    if total.has(sp.hyper, sp.oo, sp.zoo) or total == sp.nan:
        return None
    return sp.Piecewise((total, converges), (sp.nan, True))


def geometric_sum(term: sp.Expr, index: sp.Symbol, first: sp.Integer) -> sp.Expr | None:
    """The sum from ``first`` on, if in each residue class the terms are polynomials times powers of a ratio.

    It is NaN where a ratio is not within 1.

    >>> k = sp.Symbol("k", integer=True)
    >>> geometric_sum(k * sp.S.Half ** sp.ceiling(k / 2), k, sp.S.One)
    7
    """
    steps = [constant_slope(x, index) for node in term.atoms(*STAIRS) for x in stairs(node) if x.has(index)]
    if not all(step is not None and step.is_Rational for step in steps):
        return None
    if (period := math.lcm(*(step.q for step in filter(None, steps)))) > _LONGEST_PERIOD:
        return None
    m, totals = sp.Dummy(integer=True, nonnegative=True), dict[sp.Expr, sp.Expr]()
    for residue in range(period):
        in_class = term.subs(index, period * m + first + residue)
        if (parts := _geometric_parts(in_class.replace(lambda x: x.func in STAIRS, sp.expand), m)) is None:
            return None
        for coefficient, order, ratio in parts:
            totals[ratio] = totals.get(ratio, 0) + coefficient * _power_sum(order).subs(_RATIO, ratio)
    return sp.Piecewise((sp.Add(*totals.values()), sp.And(*(abs(x) < 1 for x in totals))), (sp.nan, True))


def _geometric_parts(term: sp.Expr, m: sp.Symbol) -> list[_Part] | None:
    if not term.has(m):
        return [(term, 0, sp.S.One)] if term != 0 else []
    if term == m:
        return [(sp.S.One, 1, sp.S.One)]
    base, exponent = term.as_base_exp()
    if not base.has(m):
        slope = constant_slope(exponent, m)
        is_real = slope is not None and (slope.is_Integer or base.is_positive)
        return [(base ** exponent.subs(m, 0), 0, base**slope)] if is_real else None
    is_power = term.is_Pow and exponent.is_Integer and exponent > 0
    if not (is_power or term.is_Add or term.is_Mul):
        return None
    found = [_geometric_parts(x, m) for x in ([base] * int(exponent) if is_power else term.args)]
    if len(parts := [x for x in found if x is not None]) < len(found):
        return None
    if term.is_Add:
        return [part for addend in parts for part in addend]
    return reduce(_product, parts)


def _product(first: list[_Part], second: list[_Part]) -> list[_Part]:
    coefficients: dict[tuple[int, sp.Expr], sp.Expr] = {}
    for (a, i, q), (b, j, r) in itertools.product(first, second):
        coefficients[i + j, q * r] = coefficients.get((i + j, q * r), 0) + a * b
    return [(coefficient, *key) for key, coefficient in coefficients.items()]


@cache
def _power_sum(order: int) -> sp.Expr:
    """The sum of m^order · ratio^m over m ≥ 0."""
    return sp.factor(_RATIO * _power_sum(order - 1).diff(_RATIO)) if order else 1 / (1 - _RATIO)


def convergence(term: sp.Expr, index: sp.Symbol) -> sp.Basic | None:
    """A condition on the other symbols under which the sum over all large indices converges absolutely.

    It is false only if the sum is proved to diverge, and None if nothing is known.

    >>> k, s = sp.Symbol("k", integer=True), sp.Symbol("s", real=True)
    >>> convergence(k**s, k), convergence(1 / sp.sqrt(k), k), convergence(sp.S.Half ** sp.ceiling(k / 2), k)
    (s < -1, False, True)
    """
    in_gammas = term.rewrite(sp.factorial, sp.binomial, sp.rf, sp.ff, sp.beta, sp.gamma)
    for product in (in_gammas, sp.together(in_gammas)):
        if (found := _by_gauss(product, index)) is not None:
            return found
    parts = [_by_gauss(part, index) for part in sp.Add.make_args(sp.expand_mul(in_gammas))]
    # Divergent parts may cancel.
    if None not in parts and (found := sp.And(*parts)) != sp.false:
        return found
    return _by_comparison(term, index) if term.free_symbols == {index} else None


def _by_gauss(product: sp.Expr, index: sp.Symbol) -> sp.Basic | None:
    """For a product that behaves as k!^factorials · ratioᵏ · k^power, by Stirling's formula."""
    factorials, ratio, power, provisos = sp.S.Zero, sp.S.One, sp.S.Zero, []
    for base, exponent in (factor.as_base_exp() for factor in sp.Mul.make_args(product) if factor.has(index)):
        if not base.has(index) and (slope := constant_slope(exponent, index)) is not None:
            ratio *= abs(base) ** slope
        elif exponent.has(index):
            return None
        elif isinstance(base, sp.gamma):
            slope = constant_slope(base.args[0], index)
            if slope is None or not (slope.is_Rational and slope > 0 and exponent.is_Rational):
                return None
            factorials, ratio = factorials + slope * exponent, ratio * slope ** (slope * exponent)
            power += (base.args[0].subs(index, 0) - sp.S.Half) * exponent
        elif (polynomial := base.as_poly(index)) is not None:
            power += polynomial.degree() * exponent
            provisos.append(sp.Ne(polynomial.LC(), 0))
        else:
            return None
    if factorials != 0:
        found = factorials < 0
    else:
        found = sp.expand(power) < -1 if ratio == 1 else ratio < 1
        if found == sp.false and ratio != 1 and (ratio > 1) != sp.true:
            return None
    return None if found == sp.false and sp.And(*provisos) != sp.true else sp.And(found, *provisos)


def _by_comparison(term: sp.Expr, index: sp.Symbol) -> sp.Basic | None:
    tail = Tail(1, FAR)
    with suppress(AnalysisError), working_precision(PROOF_BITS):
        for size in map(tail.arithmetic().absolute, ranges_on(term, index, tail)):
            if size.high[0].is_zero() or (size.high[0].is_finite() and size.high[1] < -1):
                return sp.true
            if size.low[0] > 0 and size.low[1] >= -1:
                return sp.false
    return None
