"""Formulas with cases, cut into stretches of one variable on which they are analytic.

A *switch* is an expression whose sign chooses a case. Its zeros are closed in by bisection. Where its sign
stays unknown, the stretch is listed once for each sign. So at each point at least one of the stretches that
hold it has the true formulas, and a bound that covers them all is a true bound.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from markovdecon.errors import AccuracyError
from markovdecon.intervals.balls import proved_sign, tight_ball
from markovdecon.intervals.chebyshev import Intervals
from markovdecon.intervals.discs import Discs, on_discs
from markovdecon.intervals.precision import working_precision
from markovdecon.symbolic.functions import STAIRS, STEPS, SWITCHED, step_values, switches
from markovdecon.symbolic.substitution import substituted

# Relative to its ends, the least width of an interval on which Chebyshev points are still well apart.
NARROWEST = 2.0**-44
# A switch that is 0 on a whole interval would be bisected for ever, and cases multiply.
_MOST_UNKNOWN, _MOST_STRETCHES = 512, 2000

Formulas = TypeVar("Formulas")


class _SignNeeded(Exception):
    """The sign of the switch ``args[0]`` is needed."""


class Choice:
    """The signs of some switches, where the symbols in ``fixed`` have those values."""

    def __init__(self, fixed: Mapping[sp.Symbol, int], signs: Mapping[sp.Expr, int]) -> None:
        self._fixed, self._signs = fixed, signs

    def sign(self, expression: sp.Expr) -> int:
        switch, side = _as_switch(self.plain(expression), tuple(self._fixed.items()))
        if switch is not None and switch not in self._signs:
            raise _SignNeeded(switch)
        return side if switch is None else side * self._signs[switch]

    def holds(self, condition: sp.Basic) -> bool:
        if isinstance(condition, Relational):
            return bool(condition.func(self.sign(condition.lhs - condition.rhs), 0))
        if isinstance(condition, sp.And | sp.Or):
            return (all if isinstance(condition, sp.And) else any)(map(self.holds, condition.args))
        return bool(condition.func(*map(self.holds, condition.args)) if condition.args else condition)

    def plain(self, node: sp.Expr) -> sp.Expr:
        """The expression without its cases."""
        if not _has_cases(node):
            return node
        if isinstance(node, sp.Piecewise):
            return next((self.plain(value) for value, when in node.args if self.holds(when)), sp.nan)
        if isinstance(node, STEPS):
            return self.plain(step_values(node)[self.sign(switches(node)[0])])
        parts = [self.plain(argument) for argument in node.args]
        if isinstance(node, sp.Abs):
            return -parts[0] if self.sign(parts[0]) < 0 else parts[0]
        if isinstance(node, sp.Max | sp.Min):
            return self.extreme(parts, 1 if isinstance(node, sp.Max) else -1)
        if isinstance(node, STAIRS):
            return _at(node.func(*parts), tuple(self._fixed.items()))
        return node.func(*parts)

    def extreme(self, values: list[sp.Expr], side: int) -> sp.Expr:
        """The greatest of some plain values, or for ``side`` -1 the least."""
        best = values[0]
        for value in values[1:]:
            best = value if value != best and side * self.sign(value - best) > 0 else best
        return best


@lru_cache(maxsize=4096)
def _has_cases(node: sp.Expr) -> bool:
    return bool(node.has(sp.Piecewise, *SWITCHED, *STAIRS))


@lru_cache(maxsize=4096)
def _at(expression: sp.Expr, fixed: tuple[tuple[sp.Symbol, int], ...]) -> sp.Expr:
    return substituted(expression, {symbol: sp.S(value) for symbol, value in fixed}, proved_sign)


@lru_cache(maxsize=4096)
def _as_switch(expression: sp.Expr, fixed: tuple[tuple[sp.Symbol, int], ...]) -> tuple[sp.Expr | None, int]:
    """A switch and a sign whose product has the expression's sign. Without a switch, the sign is known."""
    for side in (1, -1):
        if side * sp.oo in sp.Add.make_args(expression):
            return None, side
    expression = _at(expression, fixed)
    if any(expression.has(symbol) for symbol, _ in fixed):
        raise AccuracyError(f"the sign of {expression} cannot be told exactly")
    if expression.is_number:
        with working_precision(128):
            ball = tight_ball(expression, sp.Dummy(), 0)
        return None, (ball > 0) - (ball < 0)
    switch = expression.as_content_primitive()[1]
    return (-switch, -1) if switch.could_extract_minus_sign() else (switch, 1)


class _Signed(NamedTuple):
    low: float
    high: float
    sign: int


def can_be_split(intervals: Intervals) -> np.ndarray:
    """Whether floats leave room to go on bisecting."""
    return intervals.high - intervals.low > 16 * NARROWEST * (np.abs(intervals.high) + 1e-6)


def _known_signs(switch: sp.Expr, slope: sp.Expr, variable: sp.Symbol, where: Discs) -> np.ndarray:
    """1, -1, or 0 for unknown. Where a switch only touches 0, the mean value theorem sees much further."""
    direct, steepest = on_discs(switch, {variable: where}), on_discs(slope, {variable: where}).size()
    centred = on_discs(switch, {variable: Discs(where.centre)}).widened(steepest * where.radius)
    lower, upper = np.maximum(direct.lower(), centred.lower()), np.minimum(direct.upper(), centred.upper())
    return 1 * (lower > 0) - (upper < 0)


@lru_cache(maxsize=4096)
def _signs(switch: sp.Expr, variable: sp.Symbol, low: float, high: float) -> list[_Signed]:
    """Intervals that cover [low, high], each with a sign that the switch may have on it."""
    pending = Intervals(np.array([low]), np.array([high]))
    found: list[_Signed] = []
    slope = switch.diff(variable)
    while len(pending.low):
        signs = _known_signs(switch, slope, variable, pending.whole())
        going = (signs == 0) & can_be_split(pending) & ((signs == 0).sum() < _MOST_UNKNOWN)
        found += map(_Signed, *(array[~going].tolist() for array in (*pending, signs)))
        pending = pending.part(going).split(8)[0]
    runs: list[_Signed] = []
    for part in sorted(found):
        if runs and runs[-1].sign == part.sign:
            runs[-1] = runs[-1]._replace(high=part.high)
        else:
            runs.append(part)
    return [run._replace(sign=sign) for run in runs for sign in ([run.sign] if run.sign else [-1, 0, 1])]


def stretches(
    formulas: Callable[[Choice], Formulas],
    variable: sp.Symbol,
    low: float,
    high: float,
    fixed: Mapping[sp.Symbol, int],
) -> Iterator[tuple[float, float, Formulas]]:
    """Intervals that cover [low, high], each with what ``formulas`` makes of the choice on it."""
    pending: list[tuple[float, float, dict[sp.Expr, int]]] = [(low, high, {})]
    for _ in range(_MOST_STRETCHES):
        if not pending:
            return
        left, right, signs = pending.pop()
        try:
            yield left, right, formulas(Choice(fixed, signs))
        except _SignNeeded as needed:
            (switch,) = needed.args
            for run in _signs(switch, variable, low, high):
                if run.low < right and run.high > left:
                    pending.append((max(left, run.low), min(right, run.high), signs | {switch: run.sign}))
    raise AccuracyError("the formulas have too many cases for an enclosure")
