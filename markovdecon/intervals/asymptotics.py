"""Expansions in powers of 1/n, with a remainder that holds for all n ≥ start.

Plain intervals cannot see what is left of √(n + 1) - √n, or of (1 - 1/n)ⁿ - 1/e. Here coefficients are exact,
so leading terms cancel. Each function is replaced by its Taylor polynomial, and Lagrange's remainder is
bounded over the whole range of its argument: these are Taylor models (Makino and Berz, 2003) at infinity.
"""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, reduce

import sympy as sp
from flint import arb

from markovdecon.intervals.balls import ball_function, constant_ball
from markovdecon.intervals.ranges import LEVEL, ONE, Range, Ranges, between
from markovdecon.symbolic.functions import facts_of, is_smooth
from markovdecon.symbolic.time_limits import sympy_may_fail

# How many powers of n below the highest are kept, and how many terms may be carried at all.
_ORDER, _MOST_TERMS = 4, 60
_N, _X = sp.Dummy("n", positive=True), sp.Dummy("x", real=True)

# A factor that has no expansion, such as log n or exp(-n), and a power of n.
_Scale = tuple[sp.Expr, sp.Rational]


class _NoExpansionError(Exception):
    """The expression is to be bounded as it stands."""


@dataclass(frozen=True)
class _Expansion:
    """The sum of coefficient · factor · nᵏ over the ``terms``, and of factor · range over the ``rests``."""

    terms: dict[_Scale, sp.Expr]
    rests: dict[sp.Expr, Range] = field(default_factory=dict)


@sympy_may_fail()
def expanded_range(expression: sp.Expr, symbol: sp.Symbol, side: int, arithmetic: Ranges) -> Range:
    """A range that contains the expression at ``symbol`` = side · n, wherever it is defined."""
    expander = _Expander(arithmetic)
    return expander.factored_range(expander.of(expression.xreplace({symbol: side * _N})))


def _term(expression: sp.Expr) -> _Expansion:
    """An expression as a single term."""
    coefficient, varying = expression.as_independent(_N, as_Add=False)
    powers = [f for f in sp.Mul.make_args(varying) if f == _N or (f.is_Pow and f.base == _N)]
    power = sp.Add(*(exponent for f in powers if (exponent := f.as_base_exp()[1]).is_Rational))
    return _Expansion({(varying / _N**power, power): coefficient} if coefficient != 0 else {})


@lru_cache(maxsize=1024)
def _times(first: sp.Expr, second: sp.Expr) -> sp.Expr:
    product = first * second
    return sp.powsimp(product, combine="exp") if first.has(sp.exp) and second.has(sp.exp) else product


@lru_cache(maxsize=256)
def _derivatives(function: sp.Expr) -> list[sp.Expr]:
    """Each derivative up to the remainder's, over its factorial."""
    return [function.diff(_X, k) / math.factorial(k) for k in range(_ORDER + 1)]


class _Expander:
    def __init__(self, arithmetic: Ranges) -> None:
        self._arithmetic = arithmetic
        self.of, self._factor_range = cache(self._of), cache(self._plain_range)

    def _plain_range(self, factor: sp.Expr) -> Range:
        return self._arithmetic.function(factor, (_N,))((LEVEL,))

    def _term_range(self, power: sp.Rational, coefficient: sp.Expr) -> Range:
        # A range's powers are multiples of 1/1024.
        low, high = (int(rounding(1024 * power)) / 1024 for rounding in (math.floor, math.ceil))
        size = self._arithmetic.constant(constant_ball(coefficient))
        return self._arithmetic.multiply(size, Range((ONE, low), (ONE, high)))

    def _by_factor(self, x: _Expansion) -> dict[sp.Expr, Range]:
        parts = [(factor, self._term_range(power, c)) for (factor, power), c in x.terms.items()]
        return self._gathered([*parts, *x.rests.items()])

    def _gathered(self, parts: list[tuple[sp.Expr, Range]]) -> dict[sp.Expr, Range]:
        sums: dict[sp.Expr, Range] = {}
        for factor, part in parts:
            sums[factor] = self._arithmetic.add(sums[factor], part) if factor in sums else part
        return sums

    def range(self, x: _Expansion) -> Range:
        parts = (self._arithmetic.multiply(self._factor_range(f), r) for f, r in self._by_factor(x).items())
        return reduce(self._arithmetic.add, parts, between(0, 0))

    def factored_range(self, x: _Expansion) -> Range:
        """Exponentials are measured against the largest, since ranges cannot compare them."""
        factors = {factor for factor, _ in x.terms}
        if len(factors) < 2 or not all(factor.has(sp.exp) for factor in factors):
            return self.range(x)
        largest = max(factors, key=lambda factor: _size((factor, sp.S.Zero)))
        with suppress(_NoExpansionError):
            ratio = self._product(x, _Expansion({(1 / largest, sp.S.Zero): sp.S.One}))
            return self._arithmetic.multiply(self._factor_range(largest), self.range(ratio))
        return self.range(x)

    def _sum(self, *parts: _Expansion) -> _Expansion:
        terms: dict[_Scale, sp.Expr] = defaultdict(lambda: sp.S.Zero)
        for part in parts:
            for scale, coefficient in part.terms.items():
                terms[scale] += coefficient
        rests = self._gathered([rest for part in parts for rest in part.rests.items()])
        return _Expansion({scale: c for scale, c in terms.items() if c != 0}, rests)

    def _product(self, x: _Expansion, y: _Expansion) -> _Expansion:
        if len(x.terms) * len(y.terms) > _MOST_TERMS**2 // 4:
            raise _NoExpansionError
        exact = self._sum(
            *(
                _Expansion({(_times(f, g), k + m): a * b if a.is_Rational else sp.expand_mul(a * b)})
                for (f, k), a in x.terms.items()
                for (g, m), b in y.terms.items()
            )
        )
        highest = dict(sorted(exact.terms, key=lambda scale: scale[1]))
        kept = {(f, k): c for (f, k), c in exact.terms.items() if k > highest[f] - _ORDER}
        rests = [(f, self._term_range(k, c)) for (f, k), c in exact.terms.items() if (f, k) not in kept]
        for first, second in ((x.rests, y), (y.rests, _Expansion(x.terms))):
            for g, other in self._by_factor(second).items() if first else ():
                rests += [(_times(f, g), self._arithmetic.multiply(rest, other)) for f, rest in first.items()]
        return _Expansion(kept, self._gathered(rests))

    def _of(self, node: sp.Expr) -> _Expansion:
        if node == _N or not node.has(_N):
            return _term(node)
        if node.is_Add:
            return self._sum(*map(self.of, node.args))
        try:
            return self._of_call(node)
        except _NoExpansionError:
            return _term(node)

    def _of_call(self, node: sp.Expr) -> _Expansion:
        if node.is_Mul:
            return reduce(self._product, map(self.of, node.args))
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp <= 16:
            return reduce(self._product, [self.of(node.base)] * int(node.exp))
        if node.is_Pow and node.exp.is_Rational:
            return self._power(self.of(node.base), node.exp)
        if node.is_Pow:
            return self._exp(self._product(self.of(node.exp), self._log(self.of(node.base))))
        if isinstance(node, sp.exp | sp.log):
            return (self._exp if isinstance(node, sp.exp) else self._log)(self.of(node.args[0]))
        if facts_of(node) and len(node.args) == 1 and is_smooth(node.func(_X), [_X]):
            limit, small = self._split(self.of(node.args[0]))
            if not limit.has(_N):
                return self._taylor(node.func(limit + _X), small)
        raise _NoExpansionError

    def _split(self, x: _Expansion) -> tuple[sp.Expr, _Expansion]:
        """The terms that are not known to tend to 0, and all else."""

        def vanishes(scale: _Scale) -> bool:
            return self._arithmetic.absolute(self.range(_Expansion({scale: sp.S.One}))).high[1] < 0

        small = {scale: c for scale, c in x.terms.items() if vanishes(scale)}
        large = sp.Add(*(c * f * _N**k for (f, k), c in x.terms.items() if (f, k) not in small))
        return large, _Expansion(small, x.rests)

    def _exp(self, x: _Expansion) -> _Expansion:
        large, small = self._split(x)
        constant, growing = large.as_independent(_N, as_Add=True)
        factor = self._product(_term(sp.exp(constant)), _term(sp.exp(growing)))
        return self._product(factor, self._taylor(sp.exp(_X), small))

    def _relative(self, x: _Expansion) -> tuple[sp.Expr, _Expansion]:
        """The term that is largest far out, and the u > -1 for which x is that term times 1 + u."""
        if not x.terms:
            raise _NoExpansionError
        factor, power = scale = max(x.terms, key=_size)
        leading = x.terms[scale] * factor * _N**power
        others = _Expansion({other: c for other, c in x.terms.items() if other != scale}, x.rests)
        ratio = self._product(others, _Expansion({(1 / factor, -power): 1 / x.terms[scale]}))
        is_positive = factor.is_positive or self._factor_range(factor).low[0] > 0
        if not (is_positive and self._arithmetic.infimum(self.range(ratio)) > -1):
            raise _NoExpansionError
        return leading, ratio

    def _power(self, x: _Expansion, exponent: sp.Rational) -> _Expansion:
        leading, ratio = self._relative(x)
        signs = self._arithmetic.signs(self._arithmetic.constant(constant_ball(_coefficient(leading))))
        if not (signs == {1} or (signs == {-1} and exponent.is_Integer)):
            raise _NoExpansionError
        factors = sp.Mul.make_args(leading / _coefficient(leading))
        # Two negative factors have a root together, but not each.
        if not (
            exponent.is_Integer or all(f.is_positive or self._factor_range(f).low[0] > 0 for f in factors)
        ):
            raise _NoExpansionError
        powers = sp.Mul(*(factor**exponent for factor in factors))
        factor = self._product(_term(_coefficient(leading) ** exponent), _term(powers))
        return self._product(factor, self._taylor((1 + _X) ** exponent, ratio))

    def _log(self, x: _Expansion) -> _Expansion:
        leading, ratio = self._relative(x)
        if not constant_ball(_coefficient(leading)) > 0:
            raise _NoExpansionError
        logarithms = sp.Add.make_args(sp.expand_log(sp.log(leading)))
        return self._sum(*map(_term, logarithms), self._taylor(sp.log(1 + _X), ratio))

    def _taylor(self, function: sp.Expr, u: _Expansion) -> _Expansion:
        """A function that is smooth between 0 and u, at u."""
        arithmetic, (*coefficients, last) = self._arithmetic, _derivatives(function)
        size = self.range(u)
        low, high = arithmetic.infimum(size), arithmetic.supremum(size)
        if not (low.is_finite() and high.is_finite()):
            raise _NoExpansionError
        slope = arithmetic.function(last, (_X,))((between(min(low, arb(0)), max(high, arb(0))),))
        remainder = arithmetic.multiply(slope, arithmetic.function(_X**_ORDER, (_X,))((size,)))
        total = _Expansion({})
        for coefficient in reversed(coefficients):
            total = self._sum(self._product(total, u), _term(coefficient.subs(_X, 0)))
        return self._sum(total, _Expansion({}, {sp.S.One: remainder})) if u.terms or u.rests else total


def _size(scale: _Scale) -> arb:
    """Far out. This only chooses a leading term, and any choice is sound."""
    return abs(ball_function(scale[0] * _N ** scale[1], (_N,))((arb(2**64),))).mid()


def _coefficient(term: sp.Expr) -> sp.Expr:
    return term.as_independent(_N, as_Add=False)[0]
