"""sympy expressions evaluated in Arb, whose real and complex balls contain the true value."""

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache, reduce
from typing import Protocol, TypeAlias

import sympy as sp
from flint import acb, arb, fmpq
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError, InputError
from markovdecon.intervals.precision import current_bits, working_precision
from markovdecon.results.estimate import Estimate
from markovdecon.symbolic.arrays import require_only
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.functions import (
    STEPS,
    accepted_signs,
    definition,
    requirements,
    step_values,
    switches,
)
from markovdecon.symbolic.identities import is_zero
from markovdecon.symbolic.substitution import UNDEFINED, substituted
from markovdecon.symbolic.time_limits import within
from markovdecon.symbolic.unknowns import Unknown

# A ball. Another arithmetic puts its own kind of enclosure in this place.
Enclosure: TypeAlias = arb | acb
# A condition is True, False, or None where the arithmetic cannot tell or the condition may be undefined.
Truth = bool | None
Evaluator = Callable[[tuple[Enclosure, ...]], Enclosure]

# A whole number with more bits would fill the memory if it were written out.
_MOST_EXACT_BITS = 10**7
# Multiples of the working precision, tried in turn. The last tells 1 - erf(x) from 0 up to x = 60 or so.
_EFFORTS = (1, 4, 32)
_BITS_FOR_A_SIGN, _SECONDS_FOR_AN_IDENTITY = 192, 5


class Arithmetic(Protocol):
    """A kind of enclosure in which expressions can be evaluated."""

    def constant(self, ball: arb) -> Enclosure: ...
    def operation(self, node: sp.Expr) -> Callable[..., Enclosure]: ...
    def signs(self, value: Enclosure) -> set[int]: ...
    def hull(self, first: Enclosure, second: Enclosure) -> Enclosure: ...
    def partly_defined(self, value: Enclosure) -> Enclosure: ...


def evaluator(node: sp.Basic, symbols: tuple[sp.Symbol, ...], arithmetic: Arithmetic) -> Evaluator:
    """Turn an expression or a condition into a function of one tuple: the values of ``symbols``."""
    if node in symbols:
        return operator.itemgetter(symbols.index(node))
    if node in (sp.true, sp.false):
        truth = bool(node)
        return lambda values: truth
    if isinstance(node, sp.Expr) and node.is_number and not node.has(sp.Piecewise, Unknown, *STEPS):
        fixed = arithmetic.constant(constant_ball(node))
        return lambda values: fixed
    if isinstance(node, Held):
        return evaluator(node.args[0], symbols, arithmetic)
    if isinstance(node, Relational):
        return _comparison(node, symbols, arithmetic)
    if isinstance(node, STEPS):
        return _step(node, symbols, arithmetic)
    if isinstance(node, sp.Piecewise):
        return _piecewise(node, symbols, arithmetic)
    if node.is_Symbol:
        require_only(node, symbols)
    combine = _LOGIC.get(node.func) or arithmetic.operation(node)
    parts = [evaluator(argument, symbols, arithmetic) for argument in node.args]
    return lambda values: combine(*[part(values) for part in parts])


_LOGIC: dict[type, Callable[..., Truth]] = {
    sp.And: lambda *truths: False if False in truths else None if None in truths else True,
    sp.Or: lambda *truths: True if True in truths else None if None in truths else False,
    sp.Not: lambda *truths: None if None in truths else not truths[0],
    sp.ITE: lambda *truths: None if truths[0] is None else truths[1 if truths[0] else 2],
    sp.Xor: lambda *truths: None if None in truths else sum(truths) % 2 == 1,
    sp.Equivalent: lambda *truths: None if None in truths else len(set(truths)) == 1,
    sp.Implies: lambda *truths: None if None in truths else truths[1] or not truths[0],
}


def _definedness(node: sp.Basic, symbols: tuple[sp.Symbol, ...], arithmetic: Arithmetic) -> Evaluator:
    """Whether a formula is shown to have a value everywhere on the enclosures."""
    clauses = [[evaluator(x, symbols, arithmetic) for x in clause] for clause in requirements(node)]
    return lambda values: all(any(condition(values) for condition in clause) for clause in clauses)


def _comparison(node: Relational, symbols: tuple[sp.Symbol, ...], arithmetic: Arithmetic) -> Evaluator:
    accepted, difference = accepted_signs(node.func), node.lhs - node.rhs
    if difference.is_polynomial() and not difference.has(sp.oo, -sp.oo):
        # Without denominators, a comparison of whole numbers is decided exactly.
        difference = sp.expand(difference).as_content_primitive()[1]
    value = evaluator(difference, symbols, arithmetic)

    def truth(values: tuple[Enclosure, ...]) -> Truth:
        signs = arithmetic.signs(value(values))
        return True if signs <= accepted else None if signs & accepted else False

    if not requirements(node):
        return truth
    is_defined = _definedness(node, symbols, arithmetic)
    return lambda values: found if (found := truth(values)) is not None and is_defined(values) else None


def _step(node: sp.Expr, symbols: tuple[sp.Symbol, ...], arithmetic: Arithmetic) -> Evaluator:
    switch = evaluator(switches(node)[0].as_content_primitive()[1], symbols, arithmetic)
    results = {sign: evaluator(value, symbols, arithmetic) for sign, value in step_values(node).items()}
    is_defined = _definedness(node, symbols, arithmetic)

    def value(values: tuple[Enclosure, ...]) -> Enclosure:
        found = reduce(arithmetic.hull, [results[sign](values) for sign in arithmetic.signs(switch(values))])
        return found if is_defined(values) else arithmetic.partly_defined(found)

    return value


def _piecewise(node: sp.Piecewise, symbols: tuple[sp.Symbol, ...], arithmetic: Arithmetic) -> Evaluator:
    cases = [
        (
            *(evaluator(part, symbols, arithmetic) for part in case),
            _definedness(case.cond, symbols, arithmetic),
        )
        for case in node.args
    ]

    def value(values: tuple[Enclosure, ...]) -> Enclosure:
        candidates = []
        for result, condition, is_defined in cases:
            if (truth := condition(values)) is False:
                continue
            found = result(values)
            candidates.append(found if truth or is_defined(values) else arithmetic.partly_defined(found))
            if truth:
                break
        else:
            candidates.append(arithmetic.constant(arb.nan()))
        return reduce(arithmetic.hull, candidates)

    return value


def unsupported(node: sp.Basic) -> AnalysisError:
    """The error for a function that has no enclosure."""
    return AnalysisError(f"interval arithmetic has no rule for {node.func.__name__}")


_METHODS = {
    sp.exp: "exp", sp.erfc: "erfc", sp.erf: "erf", sp.sin: "sin", sp.cos: "cos", sp.sinh: "sinh",
    sp.cosh: "cosh", sp.tanh: "tanh", sp.tan: "tan",
}  # fmt: skip
_REAL_METHODS = {
    sp.log: "log", sp.atan: "atan", sp.atanh: "atanh", sp.asinh: "asinh", sp.acosh: "acosh",
    sp.asin: "asin", sp.acos: "acos",
    sp.floor: "floor", sp.ceiling: "ceil", sp.gamma: "gamma", sp.Abs: "__abs__", sp.loggamma: "lgamma",
}  # fmt: skip
_ARGUMENT = sp.Dummy(real=True)


class RealBalls:
    """Arb's real balls. A finite result shows that the expression is defined on the whole of its balls."""

    def constant(self, ball: arb) -> Enclosure:
        return ball

    def operation(self, node: sp.Expr) -> Callable[..., Enclosure]:
        if node.is_Add or node.is_Mul:
            combine = operator.add if node.is_Add else operator.mul
            return lambda *balls: reduce(combine, balls)
        if node.is_Pow and node.exp.is_Integer:
            return lambda base, _: _whole_power(base, int(node.exp))
        if node.func in _METHODS:
            return operator.methodcaller(_METHODS[node.func])
        if definition(node) is not None:
            # The argument is a bare symbol, so that sympy rewrites nothing.
            inner = evaluator(definition(node.func(_ARGUMENT)), (_ARGUMENT,), self)
            return lambda ball: inner((ball,))
        return self._branched(node)

    def _branched(self, node: sp.Expr) -> Callable[..., Enclosure]:
        """Operations with a kink or a branch cut."""
        if hasattr(node, "falling"):
            return node.falling
        if isinstance(node, Unknown):
            whole_range = constant_ball(node.lower).union(constant_ball(node.upper))
            return lambda: whole_range
        if node.func in _REAL_METHODS:
            return operator.methodcaller(_REAL_METHODS[node.func])
        others: dict[str, Callable[..., arb]] = {
            "Pow": lambda base, exponent: base if base.is_nan() else base**exponent,
            "erfinv": lambda x: x.erfinv() if abs(x) < 1 else arb.nan(),
            "Max": lambda *balls: reduce(arb.max, balls),
            "Peak": lambda *balls: reduce(arb.max, balls),
            "Min": lambda *balls: reduce(arb.min, balls),
            "Mod": _remainder,
            "zeta": lambda s, shift=1: s.zeta(shift) if shift > 0 else arb.nan(),
            "binomial": _binomial,
            "beta": lambda x, y: x.gamma() * y.gamma() * (x + y).rgamma(),
            "harmonic": _harmonic,
            "LogAddExp": lambda x, y: (x.exp() + y.exp()).log(),
        }
        if node.func.__name__ not in others:
            raise unsupported(node)
        return others[node.func.__name__]

    def signs(self, value: Enclosure) -> set[int]:
        return {-1, 0, 1} - {s for s, no in ((1, value <= 0), (0, value != 0), (-1, value >= 0)) if no}

    def hull(self, first: Enclosure, second: Enclosure) -> Enclosure:
        return first.union(second)

    def partly_defined(self, value: Enclosure) -> Enclosure:
        return self.constant(arb.nan())


def _whole_power(base: Enclosure, power: int) -> Enclosure:
    # Arb's own power gives NaN for a ball around zero.
    result = reduce(operator.mul, [base] * abs(power)) if 0 < abs(power) <= 4 else base ** abs(power)
    return result if power > 0 else 1 / result


def _binomial(n: arb, k: arb) -> arb:
    if n.is_finite() and (count := whole_value(k)) is not None and count < 2**20:
        return n.bin(count) if count >= 0 else arb(0)
    return (n + 1).gamma() * (k + 1).rgamma() * (n - k + 1).rgamma()


def _harmonic(n: arb, order: arb | None = None) -> arb:
    if order is None or order == 1:
        return (n + 1).digamma() + arb.const_euler()
    return order.zeta() - order.zeta(n + 1) if n > -1 else arb.nan()


def whole_value(ball: arb) -> int | None:
    """The whole number that a ball is exactly, unless that is too long to write out."""
    is_short = ball.is_finite() and ball.is_exact() and ball.man_exp()[1] <= _MOST_EXACT_BITS
    return int(ball.unique_fmpz()) if is_short and ball.is_integer() else None


def _remainder(x: arb, modulus: arb) -> arb:
    whole, divisor = whole_value(x), whole_value(modulus)
    if whole is not None and divisor:
        return arb(whole % divisor)
    return x - modulus * (x / modulus).floor()


class ComplexBalls(RealBalls):
    """Complex balls. The result is finite only if the expression is analytic on them."""

    def constant(self, ball: arb) -> Enclosure:
        return acb(ball)

    def _branched(self, node: sp.Expr) -> Callable[..., Enclosure]:
        if node.is_Pow:
            return lambda base, power: base.pow(power, analytic=True)
        if isinstance(node, sp.log):
            return lambda x: x.log(analytic=True)
        if node.func.__name__ == "LogAddExp":
            return _complex_log_add_exp
        return lambda *_: acb(arb.nan())

    def signs(self, value: Enclosure) -> set[int]:
        return {-1, 0, 1}

    def hull(self, first: Enclosure, second: Enclosure) -> Enclosure:
        return acb(arb.nan())


def _complex_log_add_exp(x: acb, y: acb) -> acb:
    high, low = (x, y) if x.real.mid() >= y.real.mid() else (y, x)
    return high + (1 + (low - high).exp()).log(analytic=True)


def constant_ball(number: sp.Expr) -> arb:
    """A ball around an exact number, at the working precision."""
    if number.is_Rational:
        return arb(fmpq(number.p, number.q))
    named = {
        sp.pi: arb.pi, sp.E: arb.const_e, sp.oo: arb.pos_inf, -sp.oo: arb.neg_inf,
        sp.EulerGamma: arb.const_euler, sp.nan: arb.nan, sp.zoo: arb.nan, sp.I: arb.nan,
    }  # fmt: skip
    if number in named:
        return named[number]()
    if isinstance(number, sp.Float):
        return constant_ball(sp.Rational(number))
    if isinstance(number, sp.CRootOf):
        step = sp.Rational(1, 2 ** current_bits())
        return constant_ball(number.eval_rational(step)) + arb(0, 2) * constant_ball(step)
    if isinstance(number, Held):
        return constant_ball(number.args[0])
    if isinstance(number, (sp.Piecewise, *STEPS)):
        return evaluator(number, (), RealBalls())(())
    return RealBalls().operation(number)(*map(constant_ball, number.args))


@lru_cache(maxsize=2048)
def _real_evaluator(expression: sp.Basic, symbols: tuple[sp.Symbol, ...], bits: int) -> Evaluator:
    return evaluator(expression, symbols, RealBalls())


def ball_function(expression: sp.Basic, symbols: tuple[sp.Symbol, ...]) -> Evaluator:
    """The expression as a function of a tuple of real balls, at the working precision."""
    return _real_evaluator(expression, symbols, current_bits())


def tight_ball(expression: sp.Expr, symbol: sp.Symbol, point: int) -> arb:
    """As ``tight_ball_at``, at a whole number."""
    ball = ball_function(expression, (symbol,))((arb(point),))
    return ball if _is_tight(ball, expression) else tight_ball_at(expression, {symbol: sp.Integer(point)})


def tight_ball_at(expression: sp.Expr, point: Mapping[sp.Symbol, sp.Expr]) -> arb:
    """The value at exact numbers, to nearly the working precision in relative terms.

    The result is exactly zero or excludes zero, so its sign is never an accident of rounding. With an unknown
    constant in the expression, it is only as tight as that allows.
    """

    def enclosed(formula: sp.Expr) -> arb:
        return ball_function(formula, tuple(point))(tuple(map(constant_ball, point.values())))

    if _is_tight(ball := enclosed(expression), expression):
        return ball
    # sympy cancels constants exactly, as in 1 - erfc(-1000)/2, where no precision would do.
    number = substituted(expression, point, proved_sign)
    if number in (UNDEFINED, sp.oo, -sp.oo):
        raise InputError(f"{expression} is not a finite real number at {_written(point)}")
    longest = max((x.p.bit_length() for x in point.values() if x.is_Rational), default=0)
    for factor in _EFFORTS:
        with working_precision(current_bits() * factor + longest):
            ball = enclosed(number)
        if _is_tight(ball, expression):
            return ball
    if not number.free_symbols and proved_sign(number) == 0:
        return arb(0)
    raise AnalysisError(f"cannot tell whether {expression} is zero at {_written(point)}")


def _is_tight(ball: arb, expression: sp.Expr) -> bool:
    is_accurate = ball.is_zero() or ball.rel_accuracy_bits() >= current_bits() - 32
    return ball.is_finite() and (is_accurate or (ball != 0 and expression.has(Unknown)))


def _written(point: Mapping[sp.Symbol, sp.Expr]) -> str:
    return ", ".join(f"{symbol} = {value}" for symbol, value in point.items())


@lru_cache(maxsize=4096)
def proved_sign(number: sp.Expr) -> int | None:
    """The sign of a real number, by Arb or by an identity. None if it has none, or neither shows it."""
    with suppress(AnalysisError):
        for factor in _EFFORTS:
            with working_precision(_BITS_FOR_A_SIGN * factor):
                ball = constant_ball(number)
            if len(signs := RealBalls().signs(ball)) == 1:
                return signs.pop()
        if ball.is_finite() and within(_SECONDS_FOR_AN_IDENTITY, lambda: is_zero(number)):
            return 0
    return None


def exact_value(ball: arb) -> sp.Rational:
    """The midpoint of a ball as a fraction."""
    mantissa, exponent = ball.mid().man_exp()
    if abs(exponent) > _MOST_EXACT_BITS:
        raise AnalysisError(f"a number near {ball.mid().str(3, radius=False)} is too long to write exactly")
    return sp.Integer(int(mantissa)) * sp.Integer(2) ** int(exponent)


def float_above(ball: arb) -> float:
    """The least float that is surely no less than the ball."""
    guess = float(ball.upper()) if ball.is_finite() or ball == arb.neg_inf() else math.inf
    return guess if math.isinf(guess) or arb(guess) >= ball else math.nextafter(guess, math.inf)


def float_below(ball: arb) -> float:
    """The greatest float that is surely no more than the ball."""
    return 0.0 - float_above(-ball)


def enclosure(ball: arb, digits: int | None = None) -> Estimate:
    """A ball as an Estimate: floats rounded outward, or longer numbers if ``digits`` exceeds 15."""
    if digits is None or digits <= 15:
        return Estimate(float(ball.mid()), float_below(ball), float_above(ball), "enclosure")
    # Widened so that the ends still enclose after they are rounded to binary and printed in decimal.
    wide = ball + ball * arb(0, 1) * arb(10) ** -(digits + 3)
    ends = [end.mid().man_exp() for end in (ball, wide.lower(), wide.upper())]
    value, lower, upper = (sp.Float(int(m), digits + 6) * sp.Float(2, digits + 6) ** int(e) for m, e in ends)
    return Estimate(value, lower, upper, "enclosure", digits)
