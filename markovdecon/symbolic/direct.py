"""Formulas evaluated as they are written, in mpmath.

Nothing is rewritten or simplified, and no prover uses this code, so it can check what they claim. Where so
many digits still leave a case in doubt, it is settled in exact numbers, or else the formula gets no value.
"""

import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import lru_cache, reduce
from typing import TypeAlias

import mpmath
import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanAtom, BooleanFunction

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.exponentials import Held
from markovdecon.symbolic.functions import KINKS, STAIRS, STEPS, accepted_signs, own_requirements, step_values
from markovdecon.symbolic.substitution import substituted
from markovdecon.symbolic.unknowns import Unknown, at_typical_values

# A context of its own, whose precision nothing changes.
MP = mpmath.MPContext()
MP.prec = 320
Real: TypeAlias = mpmath.mpf

# A sum that is smaller than its terms by this many bits is only their rounding.
_NOISE_BITS = MP.prec - 16
# A result that has lost this many bits chooses no case. Two losses just short of it still leave 64.
_DOUBTFUL_BITS = 128
# mpmath would work out as many digits of π or log 2 as an argument has.
_LONGEST_ARGUMENT_BITS = 2**14


def _binomial(n: Real, k: Real) -> Real:
    if max(MP.mag(n), MP.mag(k)) > MP.prec // 2:
        raise AnalysisError("a binomial's indices are too large to tell whether they are whole, or differ")
    if MP.isint(k):
        return MP.binomial(n, k) if k >= 0 else MP.zero
    return MP.gamma(n + 1) * MP.rgamma(k + 1) * MP.rgamma(n - k + 1)


_OPERATIONS: dict[str, Callable[..., Real]] = {
    "Pow": MP.power,
    "Abs": abs,
    "Min": min,
    "Max": max,
    "Peak": max,
    "LogAddExp": lambda x, y: max(x, y) + MP.log1p(MP.exp(-abs(x - y))),
    "harmonic": lambda n, order=1: MP.harmonic(n) if order == 1 else MP.zeta(order) - MP.zeta(order, n + 1),
    "beta": lambda x, y=None: MP.gamma(x) * MP.gamma(y := x if y is None else y) * MP.rgamma(x + y),
    "binomial": _binomial,
    "Pi": lambda: +MP.pi,
    "Exp1": lambda: +MP.e,
    "EulerGamma": lambda: +MP.euler,
    "Infinity": lambda: MP.inf,
    "NegativeInfinity": lambda: -MP.inf,
}
# These keep their relative accuracy even where they are tiny.
_WITHOUT_ROOTS = (sp.Pow, sp.exp, sp.erfc, sp.sech, sp.csch, sp.beta)
_CASES = (Relational, *STEPS, *STAIRS)
_PERIODIC = (sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc)


class _NoValue(ArithmeticError):
    """The formula is undefined."""


class _InDoubt(Exception):
    """Rounding may have chosen the case of the formula at hand."""


class _Undecided(Exception):
    """Exact numbers did not settle a case either."""


class Point:
    """Values of some symbols. An unknown constant takes its typical value.

    A value that fills the precision, as 1/3 does, stands for the number that it is a rounding of: what is
    within rounding of a tie there is a tie.

    >>> x = sp.Symbol("x")
    >>> float(Point({x: 3}).value(1 / (x - 1))), Point({x: 1}).value(1 / (x - 1))
    (0.5, None)
    """

    def __init__(self, values: Mapping[sp.Symbol, Real | int]) -> None:
        self._known: dict[sp.Basic, Real] = {symbol: MP.mpf(value) for symbol, value in values.items()}
        self._doubtful = set[sp.Basic]()

    def value(self, formula: sp.Basic) -> Real | None:
        """The value, or None if it is no finite real number or a case cannot be told."""
        try:
            found = self._value(formula)
        except (ArithmeticError, ValueError, TypeError, _Undecided):
            return None
        return found if isinstance(found, MP.mpf) and MP.isfinite(found) else None

    def sign(self, formula: sp.Expr) -> int | None:
        """1 or -1 if the value is well clear of its rounding, and otherwise None."""
        return (
            None if not (found := self.value(formula)) or formula in self._doubtful else int(MP.sign(found))
        )

    def _value(self, node: sp.Basic) -> Real:
        if (found := self._known.get(node)) is None:
            try:
                found = self._computed(node)
            except _InDoubt:
                found = self._exactly(node)
            self._known[node] = found
        return found

    def _computed(self, node: sp.Basic) -> Real:
        if node.is_Rational:
            return _rational(node.p, node.q)
        if not (node.is_Add or node.is_Mul or node.is_Pow):
            if isinstance(node, sp.Piecewise):
                return self._same(node, next((case for case, when in node.args if self._value(when)), sp.nan))
            if isinstance(node, _CASES):
                return self._by_case(node, [self._value(argument) for argument in node.args])
            if isinstance(node, BooleanAtom | BooleanFunction):
                return self._truth(node)
            if isinstance(node, Unknown | Held):
                return self._same(node, node.typical if isinstance(node, Unknown) else node.args[0])
            if isinstance(node, sp.CRootOf | sp.Float):
                return MP.mpf(str(node.evalf(100)))
            if node.is_Atom and own_requirements(node):
                raise _NoValue
        arguments = [self._value(argument) for argument in node.args]
        if self._doubtful and not self._doubtful.isdisjoint(node.args):
            self._doubtful.add(node)
        if node.is_Mul:
            # Only 0·∞ is NaN, and whatever takes that up refuses it.
            return reduce(operator.mul, arguments)
        return self._sum(node, arguments) if node.is_Add else self._call(node, arguments)

    def _same(self, node: sp.Basic, other: sp.Basic) -> Real:
        found = self._value(other)
        if other in self._doubtful:
            self._doubtful.add(node)
        return found

    def _sum(self, node: sp.Basic, terms: list[Real]) -> Real:
        total = reduce(operator.add, terms)
        if MP.isfinite(total) and (lost := max(map(MP.mag, terms)) - MP.mag(total)) > _DOUBTFUL_BITS:
            if (exact := self._fraction(node)) is not None:
                return _rational(exact.numerator, exact.denominator)
            self._doubtful.add(node)
            return MP.zero if lost > _NOISE_BITS else total
        return total

    def _fraction(self, node: sp.Basic) -> Fraction | None:
        """The exact value of sums and products of rationals and unrounded inputs, such as 1 - α at 1."""
        if node.is_Rational:
            return Fraction(node.p, node.q)
        if node.is_Symbol:
            x = self._known[node]
            is_short = MP.isfinite(x) and abs(x.exp) < MP.prec and not self._has_rounded_input(node)
            return int(MP.sign(x)) * int(x.man) * Fraction(2) ** int(x.exp) if is_short else None
        if not (node.is_Add or node.is_Mul):
            return None
        parts = [part for argument in node.args if (part := self._fraction(argument)) is not None]
        combine = operator.add if node.is_Add else operator.mul
        return reduce(combine, parts) if len(parts) == len(node.args) else None

    def _call(self, node: sp.Basic, arguments: list[Real]) -> Real:
        name = type(node).__name__
        if not callable(operation := _OPERATIONS.get(name) or getattr(MP, name, None)):
            raise AnalysisError(f"{name} cannot be evaluated directly")
        if any(map(MP.isnan, arguments)):
            raise _NoValue
        if isinstance(node, KINKS) or not arguments:
            return operation(*arguments)
        if node.is_Pow and arguments[0] <= 0 and not node.exp.is_Rational:
            whole, rest = self._whole_part(node, arguments[1])
            arguments = [arguments[0], arguments[1] if rest else whole]
        bits = max(MP.mag(x) if MP.isfinite(x) else 0 for x in arguments[node.is_Pow :])
        if bits > (_DOUBTFUL_BITS if isinstance(node, _PERIODIC) else _LONGEST_ARGUMENT_BITS):
            raise _Undecided
        found = operation(*arguments)
        if not isinstance(found, MP.mpf) or not (MP.isfinite(found) or any(map(MP.isinf, arguments))):
            raise _NoValue
        # An argument near a root or a pole leaves only its rounding: so it is in sin(π·d).
        is_extreme = -MP.mag(found) > _DOUBTFUL_BITS or (
            isinstance(node, _PERIODIC) and MP.mag(found) > _DOUBTFUL_BITS
        )
        if is_extreme and bits > -_DOUBTFUL_BITS and not isinstance(node, _WITHOUT_ROOTS):
            self._doubtful.add(node)
        return found

    def _truth(self, node: sp.Basic) -> bool:
        if isinstance(node, sp.ITE):
            return self._value(node.args[1 if self._value(node.args[0]) else 2])
        if not isinstance(node, sp.And | sp.Or):
            return bool(node.func(*map(self._value, node.args)) if node.args else node)
        overruling, failure = isinstance(node, sp.Or), None
        for part in node.args:
            try:
                if self._value(part) == overruling:
                    return overruling
            except (ArithmeticError, ValueError, _Undecided) as error:
                failure = error
        if failure:
            raise failure
        return not overruling

    def _by_case(self, node: sp.Basic, arguments: list[Real]) -> Real:
        if isinstance(node, STAIRS):
            modulus = arguments[1] if isinstance(node, sp.Mod) else 1
            whole, rest = self._whole_part(node, arguments[0] / modulus)
            if isinstance(node, sp.floor | sp.ceiling):
                return whole + (rest > 0 if isinstance(node, sp.ceiling) else 0)
            return arguments[0] - whole * modulus if rest else MP.zero
        right = arguments[1] if isinstance(node, Relational | sp.KroneckerDelta) else MP.zero
        sign = self._compared(node, arguments[0], right)
        if isinstance(node, Relational):
            return sign in accepted_signs(node.func)
        return self._value(step_values(node)[sign])

    def _compared(self, node: sp.Basic, left: Real, right: Real) -> int:
        if not (MP.isfinite(left) and MP.isfinite(right)):
            if MP.isnan(left) or MP.isnan(right):
                raise _NoValue
            return (left > right) - (left < right)
        gap = left - right
        lost = max(MP.mag(left), MP.mag(right)) - MP.mag(gap) if gap else MP.inf
        is_doubtful = lost > _DOUBTFUL_BITS or (self._doubtful and not self._doubtful.isdisjoint(node.args))
        if is_doubtful and not self._has_rounded_input(node):
            raise _InDoubt
        return 0 if lost > _NOISE_BITS else 1 if gap > 0 else -1

    def _whole_part(self, node: sp.Basic, x: Real) -> tuple[Real, Real]:
        """The floor of a quantity that chooses the case of a formula, and what is left."""
        if not MP.isfinite(x):
            raise _NoValue
        side = self._compared(node, x, nearest := MP.nint(x))
        if MP.mag(x) > _DOUBTFUL_BITS and not isinstance(node, sp.floor | sp.ceiling):
            raise _Undecided
        return (nearest, MP.zero) if side == 0 else (MP.floor(x), MP.frac(x))

    def _has_rounded_input(self, node: sp.Basic) -> bool:
        return any(self._known[x].bc > _NOISE_BITS - _DOUBTFUL_BITS for x in node.free_symbols)

    def _exactly(self, node: sp.Basic) -> Real:
        exact = _substituted(node, frozenset((x, self._known[x]) for x in node.free_symbols))
        if exact == node or exact.free_symbols or exact.has(*_CASES):
            raise _Undecided
        return self._same(node, exact)


@lru_cache(maxsize=4096)
def _rational(top: int, bottom: int) -> Real:
    return MP.mpf(top) / bottom


@lru_cache(maxsize=4096)
def _substituted(node: sp.Basic, values: frozenset[tuple[sp.Symbol, Real]]) -> sp.Basic:
    if not all(MP.isfinite(x) and abs(x.exp) < _LONGEST_ARGUMENT_BITS for _, x in values):
        return node
    exact = {symbol: int(MP.sign(x)) * int(x.man) * sp.Integer(2) ** int(x.exp) for symbol, x in values}
    return substituted(at_typical_values(node), exact, lambda number: Point({}).sign(number))


def constant(number: sp.Expr) -> Real:
    """The value of an exact number, which may be infinite."""
    found = Point({}).value(number)
    return MP.mpf(float(number)) if found is None else found
