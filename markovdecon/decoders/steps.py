"""What a rule returns, and what it may remember."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp

from markovdecon.errors import RuleError
from markovdecon.model.arrays import listed
from markovdecon.symbolic.exact import real_number

MOST_MEMORY_VALUES = 256
# What a rule is given as its memory. Each subclass narrows it to None, an expression or a tuple of them.
Remembered: TypeAlias = Any


@dataclass(frozen=True)
class Step:
    """One step of a rule, as sympy expressions in the residual and the memory.

    ``decision`` is the symbol put out, and ``advance`` the symbol fed to the tracked encoder state.
    ``memory`` is the next memory: a tuple, if a tuple was declared. ``posterior`` is P(u = 1), or a list with
    one probability per level. With a delay, the decision and the posterior are about an earlier input.
    """

    decision: sp.Expr | float
    advance: sp.Expr | float
    memory: sp.Expr | float | tuple[sp.Expr | float, ...] | None = None
    posterior: sp.Expr | Sequence[sp.Expr] | None = None


@dataclass(frozen=True)
class Finite:
    """A memory that is one of some numbers. By default it starts at the first."""

    values: tuple[sp.Expr, ...]
    start: sp.Expr = None

    def __post_init__(self) -> None:
        given = listed(self.values, "values of a finite memory", MOST_MEMORY_VALUES, RuleError)
        values = tuple(real_number(value, "a value of the memory") for value in given)
        if not 1 <= len(set(values)) == len(values) <= MOST_MEMORY_VALUES:
            raise RuleError(f"a finite memory has from 1 to {MOST_MEMORY_VALUES} values, all different")
        start = values[0] if self.start is None else real_number(self.start, "the memory's start")
        if start not in values:
            raise RuleError(f"the memory's start must be one of {list(values)}, not {start}")
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "start", start)


@dataclass(frozen=True)
class Interval:
    """A memory that is any number from ``lower`` to ``upper``, either of which may be infinite.

    By default it starts in the middle, or as near to 0 as it can if it is unbounded.
    """

    lower: sp.Expr
    upper: sp.Expr
    start: sp.Expr = None

    def __post_init__(self) -> None:
        lower = _extended_real(self.lower, "an end of the memory's interval")
        upper = _extended_real(self.upper, "an end of the memory's interval")
        if self.start is not None:
            start = _extended_real(self.start, "the memory's start")
        elif lower.is_finite and upper.is_finite:
            start = (lower + upper) / 2
        else:
            start = min(max(sp.S.Zero, lower), upper)
        if not (lower < upper and lower <= start <= upper):
            raise RuleError(f"an interval memory needs lower < upper and a start between, not {self}")
        for name, value in (("lower", lower), ("upper", upper), ("start", start)):
            object.__setattr__(self, name, value)


Variable = Finite | Interval
Memory = Variable | tuple[Variable, ...] | None


def is_bounded(interval: Interval) -> bool:
    return bool(interval.lower.is_finite and interval.upper.is_finite)


def _extended_real(value: object, name: str) -> sp.Expr:
    if isinstance(value, float | sp.Expr) and value in (math.inf, -math.inf):
        return sp.oo if value == math.inf else -sp.oo
    return real_number(value, name)
