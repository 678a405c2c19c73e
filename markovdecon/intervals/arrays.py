"""Interval arithmetic on arrays of floats, for proofs that need far more boxes than Arb has time for.

Each result is widened by more than its rounding error. That trusts IEEE arithmetic, and trusts numpy's and
scipy's elementary functions to 12 digits. An end may be infinite.

Bounds hold a formula wherever it is defined, and do not show that it is. A condition
that may be undefined is never sure, and always possible.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import special
from sympy.core.relational import Relational

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import constant_ball, float_above, float_below, unsupported
from markovdecon.intervals.precision import working_precision
from markovdecon.symbolic.exponentials import Held, LogAddExp, Peak
from markovdecon.symbolic.functions import STEPS, accepted_signs, requirements, step_values, switches
from markovdecon.symbolic.time_limits import sympy_may_fail

_ROUNDING, _FUNCTION_ERROR = 2.0**-51, 1e-12
# What is smaller may have underflowed, and what is larger may have overflowed.
_TINY, _HUGE = 1e-300, 1e300
# Floats hold every whole number up to here.
_MOST_WHOLE = 2.0**53


class Bounds(NamedTuple):
    """Intervals, as arrays of their ends."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, low: object, high: object = None) -> "Bounds":
        return cls(np.asarray(low, dtype=float), np.asarray(low if high is None else high, dtype=float))

    @property
    def size(self) -> np.ndarray:
        """The greatest absolute value."""
        return np.maximum(-self.low, self.high)


class Truths(NamedTuple):
    """Where a condition holds on the whole box, and where it may hold on some of it."""

    sure: np.ndarray
    possible: np.ndarray


def _widened(low: np.ndarray, high: np.ndarray, error: np.ndarray | float, floor: float = _TINY) -> Bounds:
    low, high = np.minimum(low, _HUGE), np.maximum(high, -_HUGE)
    # fmax and fmin turn NaN into the infinite end.
    return Bounds(
        np.fmax(low - error * np.abs(low) - floor, -np.inf),
        np.fmin(high + error * np.abs(high) + floor, np.inf),
    )


def _add(x: Bounds, y: Bounds) -> Bounds:
    low, high = x.low + y.low, x.high + y.high
    # Exact sums stay exact, so that comparisons of whole numbers are decided.
    exact = (x.low == x.high) & (y.low == y.high) & (low - x.low == y.low) & (low - y.low == x.low)
    return _widened(low, high, np.where(exact, 0.0, _ROUNDING), 0.0)


def _negated(x: Bounds) -> Bounds:
    return Bounds(-x.high, -x.low)


def _multiply(x: Bounds, y: Bounds) -> Bounds:
    corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in x for b in y]
    low, high = _widened(reduce(np.minimum, corners), reduce(np.maximum, corners), _ROUNDING)
    # Rounding must not cost a product its sign, or its root would seem to be undefined.
    return Bounds(np.where((x.low >= 0) & (y.low >= 0), np.maximum(low, 0.0), low), high)


def _absolute(x: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(x.low, -x.high), 0.0), x.size)


def _rising(function: Callable[[np.ndarray], np.ndarray], least: float, most: float) -> Callable[..., Bounds]:
    def bounded(x: Bounds) -> Bounds:
        low, high = _widened(function(x.low), function(x.high), _FUNCTION_ERROR)
        return Bounds(np.maximum(low, least), np.minimum(high, most))

    return bounded


_exp = _rising(np.exp, 0.0, np.inf)
_log_of_positive = _rising(lambda x: np.log(np.maximum(x, 0.0)), -np.inf, np.inf)


def _anything_where(undefined: np.ndarray, x: Bounds) -> Bounds:
    return Bounds(np.where(undefined, -np.inf, x.low), np.where(undefined, np.inf, x.high))


def _log(x: Bounds) -> Bounds:
    return _anything_where(x.high < 0, _log_of_positive(x))


def _reciprocal(x: Bounds) -> Bounds:
    positive, negative = (x.low >= 0) & (x.high > 0), (x.high <= 0) & (x.low < 0)
    low = np.where(positive | (x.high < 0), 1 / x.high, -np.inf)
    return _widened(low, np.where(negative | (x.low > 0), 1 / x.low, np.inf), _ROUNDING)


def _whole_power(x: Bounds, exponent: int) -> Bounds:
    if exponent < 0:
        return _reciprocal(x if exponent == -1 else _whole_power(x, -exponent))
    if exponent % 2:
        return _rising(lambda end: np.copysign(abs(end) ** float(exponent), end), -np.inf, np.inf)(x)
    return _rising(lambda end: end ** float(exponent), 0.0, np.inf)(_absolute(x))


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    """A negative base counts wherever the exponent may be whole, and may then give either sign."""
    plain = _anything_where(base.high < 0, _exp(_multiply(_log_of_positive(base), exponent)))
    if not (may_alternate := (base.low < 0) & (np.ceil(exponent.low) <= exponent.high)).any():
        return plain
    size = _exp(_multiply(_log_of_positive(_absolute(base)), exponent)).high
    return Bounds(np.where(may_alternate, -size, plain.low), np.where(may_alternate, size, plain.high))


def _log_add_exp(x: Bounds, y: Bounds) -> Bounds:
    # The sum inside may cancel, so the error is not relative to the result.
    ends = np.logaddexp(x.low, y.low), np.logaddexp(x.high, y.high)
    return _widened(*ends, _FUNCTION_ERROR, _FUNCTION_ERROR)


def _wave(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Bounds], Bounds]:
    def bounded(x: Bounds) -> Bounds:
        value, slack = function(x.low), (x.high - x.low) * (1 + _FUNCTION_ERROR) + _FUNCTION_ERROR
        return Bounds(np.fmax(value - slack, -1.0), np.fmin(value + slack, 1.0))

    return bounded


def _remainder(x: Bounds, modulus: Bounds) -> Bounds:
    exact = (x.low == x.high) & (modulus.low == modulus.high) & (x.low % 1 == 0) & (modulus.low % 1 == 0)
    exact = exact & (modulus.low != 0) & (modulus.size <= _MOST_WHOLE)
    low, high = np.minimum(modulus.low, 0.0), np.maximum(modulus.high, 0.0)
    return Bounds(np.where(exact, x.low % modulus.low, low), np.where(exact, x.low % modulus.low, high))


_FOLDS: dict[type, Callable[[Bounds, Bounds], Bounds]] = {
    sp.Add: _add,
    sp.Mul: _multiply,
    sp.Max: lambda x, y: Bounds(np.maximum(x.low, y.low), np.maximum(x.high, y.high)),
    sp.Min: lambda x, y: Bounds(np.minimum(x.low, y.low), np.minimum(x.high, y.high)),
    sp.Mod: _remainder,
    LogAddExp: _log_add_exp,
}
_FUNCTIONS: dict[type, Callable[[Bounds], Bounds]] = {
    Held: lambda x: x,
    sp.exp: _exp,
    sp.log: _log,
    sp.Abs: _absolute,
    sp.erf: _rising(special.erf, -1.0, 1.0),
    sp.erfc: lambda x: _rising(lambda end: special.erfc(-end), 0.0, 2.0)(_negated(x)),
    sp.tanh: _rising(np.tanh, -1.0, 1.0),
    sp.atan: _rising(np.arctan, -np.inf, np.inf),
    sp.sinh: _rising(np.sinh, -np.inf, np.inf),
    sp.asinh: _rising(np.arcsinh, -np.inf, np.inf),
    sp.cosh: lambda x: _rising(np.cosh, 1.0, np.inf)(_absolute(x)),
    sp.sin: _wave(np.sin),
    sp.cos: _wave(np.cos),
    sp.floor: lambda x: Bounds(np.floor(x.low), np.floor(x.high)),
    sp.ceiling: lambda x: Bounds(np.ceil(x.low), np.ceil(x.high)),
}


@lru_cache(maxsize=4096)
def constant_bounds(number: sp.Expr) -> Bounds:
    """Floats on both sides of an exact number."""
    if number in (sp.oo, -sp.oo):
        return Bounds.of(_HUGE, np.inf) if number == sp.oo else Bounds.of(-np.inf, -_HUGE)
    with working_precision(128):
        ball = constant_ball(number)
        return Bounds.of(float_below(ball), float_above(ball))


@lru_cache(maxsize=4096)
@sympy_may_fail()
def distributed(node: sp.Basic) -> sp.Basic:
    """An equal expression with constant factors multiplied into sums, so that like terms cancel."""
    if not node.args or (isinstance(node, sp.Expr) and node.is_number):
        return node
    parts = [distributed(argument) for argument in node.args]
    if isinstance(node, Relational):
        return node.func(distributed(parts[0] - parts[1]), 0, evaluate=False)
    rebuilt = (
        parts[0] if isinstance(node, Held) else (sp.Max if isinstance(node, Peak) else node.func)(*parts)
    )
    if rebuilt.is_Mul:
        factor, rest = rebuilt.as_independent(*rebuilt.free_symbols, as_Add=False)
        if rest.is_Add:
            return sp.Add(*(factor * term for term in rest.args))
    return rebuilt


@lru_cache(maxsize=4096)
def _absorbed(total: sp.Expr) -> sp.Expr | None:
    """A sum such as x - LogAddExp(x, 0) with its other terms moved inside, where they cancel."""
    for term in total.args:
        factor, call = term.as_independent(*term.free_symbols, as_Add=False)
        kind, parts = (
            (sp.Max, (call.args[0], -call.args[0])) if call.func is sp.Abs else (call.func, call.args)
        )
        if (
            kind in (LogAddExp, sp.Max, sp.Min)
            and factor.is_nonzero
            and call.free_symbols & (total - term).free_symbols
        ):
            rest = (total - term) / factor
            return factor * kind(*(distributed(x + rest) for x in parts), evaluate=False)
    return None


class OnBoxes:
    """Expressions and conditions, on boxes given by bounds on each symbol. The arrays broadcast."""

    def __init__(self, known: Mapping[sp.Symbol, Bounds]) -> None:
        self._values: dict[sp.Basic, Bounds] = dict(known)

    def bounds(self, node: sp.Expr) -> Bounds:
        if node not in self._values:
            with np.errstate(all="ignore"):
                self._values[node] = self._evaluated(node)
        return self._values[node]

    def _evaluated(self, node: sp.Expr) -> Bounds:
        if node.is_number and not node.has(sp.Piecewise):
            return constant_bounds(node)
        if isinstance(node, STEPS):
            return self._step(node)
        if isinstance(node, sp.Piecewise):
            return self._piecewise(node)
        if node.is_Pow and node.exp.is_Integer:
            return _whole_power(self.bounds(node.base), int(node.exp))
        if node.is_Pow:
            return _power(self.bounds(node.base), self.bounds(node.exp))
        if node.is_Mul and node.args[0] == -1:
            return _negated(self.bounds(-node))
        if node.func in _FUNCTIONS:
            return _FUNCTIONS[node.func](self.bounds(node.args[0]))
        if node.func not in _FOLDS:
            raise unsupported(node)
        plain = reduce(_FOLDS[node.func], map(self.bounds, node.args))
        if not node.is_Add or (other := _absorbed(node)) is None:
            return plain
        low, high = self.bounds(other)
        return Bounds(np.maximum(plain.low, low), np.minimum(plain.high, high))

    def _signs(self, quantity: sp.Expr) -> dict[int, np.ndarray]:
        """Where it may have each sign."""
        low, high = self.bounds(_without_content(quantity))
        return {-1: low < 0, 0: (low <= 0) & (high >= 0), 1: high > 0}

    def _step(self, node: sp.Expr) -> Bounds:
        signs = self._signs(switches(node)[0])
        cases = [(signs[sign], self.bounds(value)) for sign, value in step_values(node).items()]
        return Bounds(
            reduce(np.minimum, (np.where(possible, x.low, np.inf) for possible, x in cases)),
            reduce(np.maximum, (np.where(possible, x.high, -np.inf) for possible, x in cases)),
        )

    def _piecewise(self, node: sp.Piecewise) -> Bounds:
        low, high, reached = np.array(np.inf), np.array(-np.inf), np.array(True)
        for value, condition in node.args:
            truths, bounds = self.truths(condition), self.bounds(value)
            low = np.where(reached & truths.possible, np.minimum(low, bounds.low), low)
            high = np.where(reached & truths.possible, np.maximum(high, bounds.high), high)
            reached = reached & ~truths.sure
        return _anything_where(reached, Bounds(low, high))

    def holds(self, condition: sp.Basic) -> bool:
        """Whether a condition is shown to hold on all the boxes. ``is_smooth`` and its kin take this test."""
        with suppress(AnalysisError):
            return bool(np.all(self.truths(condition).sure))
        return False

    def truths(self, condition: sp.Basic) -> Truths:
        if condition in (sp.true, sp.false):
            return Truths(np.array(bool(condition)), np.array(bool(condition)))
        if isinstance(condition, Relational):
            signs, accepted = self._signs(switches(condition)[0]), accepted_signs(condition.func)
            holds, fails = ([signs[k] for k in signs if (k in accepted) == x] for x in (True, False))
            return self._if_defined(
                condition, Truths(~reduce(np.logical_or, fails), reduce(np.logical_or, holds))
            )
        if isinstance(condition, sp.Not):
            sure, possible = self.truths(condition.args[0])
            return Truths(~possible, ~sure)
        if isinstance(condition, sp.ITE | sp.Xor | sp.Implies | sp.Equivalent):
            return self._if_defined(condition, self.truths(condition.to_nnf(simplify=False)))
        if not isinstance(condition, sp.And | sp.Or):
            raise unsupported(condition)
        combine = np.logical_and if isinstance(condition, sp.And) else np.logical_or
        parts = [self.truths(part) for part in condition.args]
        return Truths(reduce(combine, (x.sure for x in parts)), reduce(combine, (x.possible for x in parts)))

    def _if_defined(self, condition: sp.Basic, truths: Truths) -> Truths:
        for clause in requirements(condition):
            met = reduce(np.logical_or, (self.truths(option).sure for option in clause), np.array(False))
            truths = Truths(truths.sure & met, truths.possible | ~met)
        return truths


@lru_cache(maxsize=4096)
def _without_content(quantity: sp.Expr) -> sp.Expr:
    """A positive multiple. Without denominators, a comparison of whole numbers is decided exactly."""
    return quantity.as_content_primitive()[1] if quantity.is_polynomial() else quantity
