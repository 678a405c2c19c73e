"""Interval arithmetic on unbounded sets.

Arb's balls cannot hold [0, ∞), and plain intervals lose a tail to ∞ - ∞ or 0 · ∞. Here each end of
an interval is c · nᵏ, with c an exact Arb number, and the interval holds for all n ≥ ``start`` at
once. With k = 0 throughout this is ordinary interval arithmetic with outward rounding.
The values enclosed are finite: an infinite end only says that there is no bound. A range holds a formula
wherever that is defined, and does not show that it is. A condition that may be undefined is undecided.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import sympy as sp
from flint import arb

from markovdecon.intervals.balls import Evaluator, constant_ball, evaluator, unsupported, whole_value
from markovdecon.symbolic.functions import is_whole
from markovdecon.symbolic.unknowns import Unknown

INFINITY, ZERO, ONE = arb.pos_inf(), arb(0), arb(1)

# Exponentials are compared with powers up to this one.
_STEEPEST = 24
# Γ is above 0.885 for positive arguments. An unknown constant is bounded by this small power of n.
_LEAST_GAMMA, _SLOW = 0.875, 1 / 16

# c and k. Powers are multiples of 1/1024, so that floats hold their sums exactly.
Bound = tuple[arb, float]


class Range(NamedTuple):
    """The values between two bounds."""

    low: Bound
    high: Bound


def _above(ball: arb, power: float = 0.0) -> Bound:
    if not ball.is_finite():
        return (-INFINITY if ball == -INFINITY else INFINITY), 0.0
    end = ball.upper()
    return end, (0.0 if end.is_zero() else power)


def _minus(bound: Bound) -> Bound:
    return bound[0].neg(exact=True), bound[1]


def _below(ball: arb, power: float = 0.0) -> Bound:
    if not ball.is_finite():
        return (INFINITY if ball == INFINITY else -INFINITY), 0.0
    end = ball.lower()
    return end, (0.0 if end.is_zero() else power)


def between(low: arb | float, high: arb | float) -> Range:
    """The plain interval that contains two balls and all between them."""
    return Range(_below(arb(low)), _above(arb(high)))


def negated(x: Range) -> Range:
    """The range of -x."""
    return Range(_minus(x.high), _minus(x.low))


EVERYTHING = between(-INFINITY, INFINITY)
# The variable n itself.
LEVEL = Range((ONE, 1.0), (ONE, 1.0))


class Ranges:
    """The arithmetic of ranges that hold for all n ≥ ``start``."""

    def __init__(self, start: int = 1) -> None:
        self.start = arb(start)

    def function(self, expression: sp.Basic, symbols: tuple[sp.Symbol, ...]) -> Evaluator:
        """The expression as a function of a tuple of ranges."""
        return evaluator(expression, symbols, self)

    def supremum(self, x: Range) -> arb:
        """One number above the range for all n."""
        c, k = x.high
        if k == 0:
            return c
        if (c > 0) == (k > 0):
            return INFINITY if k > 0 else ZERO
        return (c * self.start**k).upper()

    def infimum(self, x: Range) -> arb:
        """One number below the range for all n."""
        return self.supremum(negated(x)).neg(exact=True)

    def constant(self, ball: arb) -> Range:
        return between(ball, ball)

    def unknown(self, constant: Unknown) -> Range:
        return between(constant_ball(constant.lower), constant_ball(constant.upper))

    def signs(self, value: Range) -> set[int]:
        low, high = value.low[0], value.high[0]
        return {sign for sign, can in ((-1, low < 0), (0, low <= 0 <= high), (1, high > 0)) if can}

    def hull(self, first: Range, second: Range) -> Range:
        return Range(self._least(first.low, second.low), self._greatest(first.high, second.high))

    def partly_defined(self, value: Range) -> Range:
        return value

    def add(self, x: Range, y: Range) -> Range:
        (a, k), (b, m) = x.low, y.low
        low = _below(a + b, k) if k == m else _minus(self._sum(_minus(x.low), _minus(y.low)))
        return Range(low, self._sum(x.high, y.high))

    def multiply(self, x: Range, y: Range) -> Range:
        if x.low == x.high:
            x = Range(x.low, x.low)
        corners = [_product(a, b) for a in (x[:1] if x.low is x.high else x) for b in y]
        lows, highs = [_below(*corner) for corner in corners], [_above(*corner) for corner in corners]
        return Range(reduce(self._least, lows), reduce(self._greatest, highs))

    def maximum(self, x: Range, y: Range) -> Range:
        # Either lower bound would do; this takes the one that is better far out.
        low = max(x.low, y.low, key=lambda b: (b[0] > -INFINITY, _sign(b[0]), _sign(b[0]) * b[1], b[0]))
        return Range(low, self._greatest(x.high, y.high))

    def minimum(self, x: Range, y: Range) -> Range:
        return negated(self.maximum(negated(x), negated(y)))

    def absolute(self, x: Range) -> Range:
        return self.maximum(self.maximum(x, negated(x)), between(0, 0))

    def _sum(self, first: Bound, second: Bound) -> Bound:
        """A bound above the sum."""
        (a, k), (b, m) = (first, second) if first[1] >= second[1] else (second, first)
        if k == m or not (a.is_finite() and b.is_finite()):
            return _above(a + b, k)
        if a.is_zero() or b.is_zero():
            return (b, m) if a.is_zero() else (a, k)
        return _above(a + b * self.start ** (m - k), k) if b > 0 else (a, k)

    def _greatest(self, first: Bound, second: Bound) -> Bound:
        """A bound above both."""
        (a, k), (b, m) = (first, second) if first[1] >= second[1] else (second, first)
        if k == m or _sign(a) != _sign(b) or not (a.is_finite() and b.is_finite()):
            return (a, k) if a >= b else (b, m)
        if a > 0:
            return max(a, (b * self.start ** (m - k)).upper()), k
        return max(b, (a * self.start ** (k - m)).upper()), m

    def _least(self, first: Bound, second: Bound) -> Bound:
        if first[1] == second[1]:
            return first if first[0] <= second[0] else second
        return _minus(self._greatest(_minus(first), _minus(second)))

    def power(self, x: Range, exponent: sp.Expr, value: Range) -> Range:
        """``x ** exponent``, where ``value`` is the range of the exponent."""
        if not (exponent.is_Rational and 1024 % exponent.q == 0 and abs(exponent.p) < 2**40):
            if x.low[0] > 0 or (x.low[0] >= 0 and value.low[0] > 0):
                return self.exp(self.multiply(self.log(x), value))
            return between(-1, 1) if x == between(-1, -1) else EVERYTHING
        if exponent < 0:
            return self._reciprocal(self.power(x, -exponent, value))
        if exponent.is_even:
            x = self.absolute(x)
        elif not exponent.is_Integer and x.low[0] < 0:
            if x.high[0] < 0:
                return EVERYTHING
            x = Range((ZERO, 0.0), x.high)
        p = float(exponent)
        ends = [(_sign(c) * abs(c) ** p if c.is_finite() and c != 0 else c, k * p) for c, k in x]
        if any(k * 1024 % 1 for _, k in ends):
            return self.power(between(self.infimum(x), self.supremum(x)), exponent, value)
        return Range(_below(*ends[0]), _above(*ends[1]))

    def _reciprocal(self, x: Range) -> Range:
        (a, k), (b, m) = x
        if a < 0:
            return negated(self._reciprocal(negated(x))) if b <= 0 else EVERYTHING
        low = _below(1 / b, -m) if b.is_finite() and b > 0 else (ZERO, 0.0)
        return Range(low, _above(1 / a, -k) if a > 0 and a.is_finite() else (INFINITY, 0.0))

    def _increasing(self, x: Range, function: Callable[[arb], arb], least: arb, most: arb) -> Range:
        """Apply an increasing function that tends to ``least`` and ``most``."""
        low, high = (
            function(end) if end.is_finite() else least if end < 0 else most
            for end in (self.infimum(x), self.supremum(x))
        )
        floor, ceiling = between(least, most)
        return Range(max(_below(low), floor), min(_above(high), ceiling))

    def _as_power(self, at_start: Bound, slope: arb) -> Bound:
        """The power through ``at_start`` whose logarithmic slope is no steeper than ``slope``."""
        k = (int(min(abs(slope).lower(), arb(_STEEPEST)).floor().unique_fmpz())) * _sign(slope)
        return (_below if k > 0 else _above)(at_start[0] * self.start**-k, float(k))

    def exp(self, x: Range) -> Range:
        low, high = self._increasing(x, arb.exp, ZERO, INFINITY)
        if x.high[0] < 0 and x.high[1] > 0:
            high = self._as_power(high, self.supremum(x) * x.high[1])
        if x.low[0] > 0 and x.low[1] > 0 and self.infimum(x) * x.low[1] > 1:
            low = self._as_power(low, self.infimum(x) * x.low[1])
        return Range(low, high)

    def erfc(self, x: Range) -> Range:
        low, high = self._increasing(negated(x), lambda y: (-y).erfc(), ZERO, arb(2))
        if x.low[0] > 0 and x.low[1] > 0:
            # erfc(x) · exp(x²) decreases.
            high = self._as_power(high, -2 * x.low[1] * self.infimum(x) ** 2)
        return Range(low, high)

    def log(self, x: Range) -> Range:
        low, high = self._increasing(x, lambda y: y.log() if y > 0 else -INFINITY, -INFINITY, INFINITY)
        if x.high[0] > 0 and x.high[1] > 0:
            high = self._log_above(x.high)
        if x.low[0] > 0 and x.low[1] < 0:
            low = _minus(self._log_above(_above(1 / x.low[0], -x.low[1])))
        return Range(low, high if x.high[0] > 0 else (INFINITY, 0.0))

    def _log_above(self, bound: Bound) -> Bound:
        # log(y) ≤ 4 (y^¼ - 1), at y = n / start.
        c, k = bound
        return self._sum(_above(4 * k * self.start**-0.25, 0.25), _above((c * self.start**k).log() - 4 * k))

    def log_add_exp(self, x: Range, y: Range) -> Range:
        larger = self.maximum(x, y)
        low, high = self.add(larger, between(0, arb(2).log()))
        if low[1] == 0 and low[0].is_finite():
            low = max(low, _below(_log_add_exp(self.infimum(x), self.infimum(y))))
        if high[1] <= 0 and high[0].is_finite():
            high = _above(_log_add_exp(self.supremum(x), self.supremum(y)))
        return Range(low, high)

    def gamma(self, x: Range) -> Range:
        least, most = self.infimum(x), self.supremum(x)
        if not least >= 1:
            return EVERYTHING if not least > 0 else between(_LEAST_GAMMA, INFINITY)
        # Γ is at most 1 from 1 to 2, and rises from there on.
        low = _below(least.gamma()) if least >= 2 else (arb(_LEAST_GAMMA), 0.0)
        if least >= 2 and x.low[1] > 0:
            # Along x = c·nᵏ the logarithmic slope of Γ is k·x·ψ(x), which rises too.
            slope = x.low[1] * least * least.digamma()
            low = self._as_power(low, slope) if slope > 1 else low
        return Range(low, _above(max(most, arb(2)).gamma() if most.is_finite() else INFINITY))

    def _oscillating(self, x: Range, function: Callable[[arb], arb]) -> Range:
        ball = function(self.infimum(x).union(self.supremum(x)))
        return between(ball, ball) if abs(ball) <= 1 else between(-1, 1)

    def _rounded(self, x: Range, function: Callable[[arb], arb]) -> Range:
        if x.low[1] == x.high[1] == 0:
            return self._increasing(x, function, -INFINITY, INFINITY)
        return self.add(x, between(-1, 1))

    def _remainder(self, x: Range, modulus: Range, whole: bool) -> Range:
        if not modulus.low[0] > 0:
            return EVERYTHING
        if x.low == x.high and modulus.low == modulus.high and x.low[1] == modulus.low[1] == 0:
            dividend, divisor = whole_value(x.low[0]), whole_value(modulus.low[0])
            if dividend is not None and divisor:
                return self.constant(arb(dividend % divisor))
        return Range((ZERO, 0.0), self.add(modulus, between(-whole, -whole)).high)

    def operation(self, node: sp.Expr) -> Callable[..., Range]:
        if node.is_Pow:
            return lambda base, value: self.power(base, node.exp, value)
        if isinstance(node, Unknown):
            whole_range = self.unknown(node)
            return lambda: whole_range
        if hasattr(node, "falling"):
            return lambda x: self._increasing(negated(x), lambda y: node.falling(-y), ZERO, ONE)
        folds = {"Add": self.add, "Mul": self.multiply, "Min": self.minimum, "LogAddExp": self.log_add_exp}
        folds |= {"Max": self.maximum, "Peak": self.maximum}
        others: dict[str, Callable[..., Range]] = {
            "exp": self.exp,
            "log": self.log,
            "erfc": self.erfc,
            "Abs": self.absolute,
            "gamma": self.gamma,
            "factorial": lambda x: self.gamma(self.add(x, between(1, 1))),
            "erf": lambda x: self._increasing(x, arb.erf, -ONE, ONE),
            "tanh": lambda x: self._increasing(x, arb.tanh, -ONE, ONE),
            "atan": lambda x: self._increasing(x, arb.atan, -arb.pi() / 2, arb.pi() / 2),
            "sinh": lambda x: self._increasing(x, arb.sinh, -INFINITY, INFINITY),
            "asinh": lambda x: self._increasing(x, arb.asinh, -INFINITY, INFINITY),
            "cosh": lambda x: self._increasing(self.absolute(x), arb.cosh, ONE, INFINITY),
            "sin": lambda x: self._oscillating(x, arb.sin),
            "cos": lambda x: self._oscillating(x, arb.cos),
            "floor": lambda x: self._rounded(x, arb.floor),
            "ceiling": lambda x: self._rounded(x, arb.ceil),
            "Mod": lambda x, m: self._remainder(x, m, all(map(is_whole, node.args))),
        }
        name = node.func.__name__
        if name in folds:
            return lambda *ranges: reduce(folds[name], ranges)
        if name not in others:
            raise unsupported(node)
        return others[name]


class EventualRanges(Ranges):
    """Ranges that hold for each value of the unknown constants from some n on, which depends on the value.

    Whatever a constant is, it lies below n^(1/16) in the end, and if it is positive, above n^(-1/16).
    """

    def unknown(self, constant: Unknown) -> Range:
        low, high = super().unknown(constant)
        if not low[0].is_finite() or (low[0].is_zero() and constant.is_positive):
            low = (ONE, -_SLOW) if constant.is_positive else (-ONE, _SLOW)
        if not high[0].is_finite() or (high[0].is_zero() and constant.is_negative):
            high = (-ONE, -_SLOW) if constant.is_negative else (ONE, _SLOW)
        return Range(low, high)


def _sign(x: arb) -> int:
    return (x > 0) - (x < 0)


def _product(first: Bound, second: Bound) -> Bound:
    (a, k), (b, m) = first, second
    if a.is_zero() or b.is_zero():
        return ZERO, 0.0
    return (a * b, k + m) if a.is_finite() and b.is_finite() else (INFINITY * (_sign(a) * _sign(b)), 0.0)


def _log_add_exp(x: arb, y: arb) -> arb:
    high, low = max(x, y), min(x, y)
    return high + (low - high).exp().log1p() if low.is_finite() else high
