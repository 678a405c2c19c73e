"""Random variables that a move draws afresh. Their parameters may depend on the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import sympy as sp
from flint import arb
from sympy.functions.combinatorial.numbers import stirling

from markovdecon.errors import AnalysisError
from markovdecon.symbolic.time_limits import remembered

_Z = sp.Dummy("z", positive=True)


class NoMomentError(AnalysisError):
    """A mean is infinite, or has no closed form."""


@dataclass(frozen=True)
class Draw(ABC):
    """The random variable ``symbol``, which lies from ``lower`` to ``upper``."""

    symbol: sp.Symbol
    parameters: tuple[sp.Expr, ...]

    @property
    def lower(self) -> sp.Expr:
        return sp.S.Zero

    @property
    def upper(self) -> sp.Expr:
        return sp.oo

    @abstractmethod
    def moment(self, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
        """The mean of Xʳ · base^X. It is ∞ or NaN wherever it diverges."""

    def rewritten(self, rewrite: Callable[[sp.Expr], sp.Expr]) -> Self:
        return replace(self, parameters=tuple(map(rewrite, self.parameters)))


class Count(Draw):
    """A random whole number. Its parameters are never negative, and the first ``whole`` are whole numbers.

    While they are all positive, so is the probability of each value between the ends.
    """

    whole: ClassVar[int] = 0

    @property
    def signed(self) -> tuple[sp.Expr, ...]:
        """The formulas that must not be negative."""
        return self.parameters

    @abstractmethod
    def mass(self, value: sp.Expr) -> sp.Expr:
        """The probability of a value that is no less than ``lower``."""

    @abstractmethod
    def mass_ball(self, value: int, given: Sequence[arb]) -> arb:
        """The same between the ends, where ``given`` has balls around the formulas in ``inputs``."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, given: Sequence[arb]) -> int: ...

    def inputs(self, level: sp.Symbol) -> tuple[sp.Expr, ...]:
        return self.parameters

    def factorial_moment(self, order: int) -> sp.Expr:
        """The mean of X (X - 1) … (X - r + 1)."""
        return self.generating(_Z).diff(_Z, order).subs(_Z, 1)

    def generating(self, z: sp.Expr) -> sp.Expr:
        """The mean of z^X, wherever it converges."""
        raise NoMomentError(f"the generating function of {self.symbol.name} has no closed form")

    def converges_at(self, z: sp.Expr) -> sp.Basic:
        return sp.true

    def moment(self, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
        if base == 1:
            terms = (stirling(order, r) * self.factorial_moment(r) for r in range(1, order + 1))
            return sp.Add(*terms) if order else sp.S.One
        function = self.generating(_Z)
        for _ in range(order):
            function = _Z * function.diff(_Z)
        return sp.Piecewise((function.subs(_Z, base), self.converges_at(base)), (sp.nan, True))


@dataclass(frozen=True)
class AtLeast(Draw):
    """A count on the event that it is at least ``least``: its moments are means over that event alone."""

    count: Count
    least: sp.Integer

    @property
    def lower(self) -> sp.Expr:
        return self.least

    @property
    def upper(self) -> sp.Expr:
        return self.count.upper

    def moment(self, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
        skipped = map(sp.Integer, range(self.count.lower, self.least))
        return self.count.moment(order, base) - sp.Add(
            *(value**order * base**value * self.count.mass(value) for value in skipped)
        )


class Monomial(NamedTuple):
    """A coefficient times Xʳ · base^X for each of some variables X, given by their pairs (r, base)."""

    coefficient: sp.Expr
    factors: tuple[tuple[int, sp.Expr], ...]


def monomials(expression: sp.Expr, draws: Sequence[Draw]) -> list[Monomial] | None:
    """The expression as a sum of such terms in the draws, if it is one."""
    symbols = [draw.symbol for draw in draws]
    # Whatever is free of the draws is kept whole while the rest is multiplied out.
    held: dict[sp.Basic, sp.Symbol] = {}

    def holding(node: sp.Expr) -> sp.Expr:
        if not node.has(*symbols):
            return node if node.is_Atom else held.setdefault(node, sp.Dummy())
        if node.is_Add or node.is_Mul or node.is_Pow or isinstance(node, sp.exp):
            return node.func(*map(holding, node.args))
        return node

    found, hidden = [], holding(expression)
    released = {symbol: node for node, symbol in held.items()}
    for term in sp.Add.make_args(sp.expand(hidden, power_base=False, log=False, func=False)):
        coefficient, varying = term.as_independent(*symbols, as_Add=False)
        orders, bases = dict.fromkeys(symbols, 0), dict.fromkeys(symbols, sp.S.One)
        for base, exponent in (f.as_base_exp() for f in sp.Mul.make_args(varying) if f != 1):
            rate, variable = exponent.as_independent(*symbols, as_Add=False)
            if base in orders and exponent.is_Integer and exponent > 0:
                orders[base] += int(exponent)
            elif variable in bases and not base.has(*symbols) and base.xreplace(released).is_positive:
                bases[variable] *= (base**rate).xreplace(released)
            else:
                return None
        found.append(Monomial(coefficient.xreplace(released), tuple((orders[s], bases[s]) for s in symbols)))
    return found


@remembered(1024)
def finite_moment(draw: Draw, order: int, base: sp.Expr = sp.S.One) -> sp.Expr:
    moment = draw.moment(order, base)
    if moment.is_number and moment.has(sp.oo, sp.nan, sp.zoo):
        raise NoMomentError(f"a moment of {draw.symbol.name} that is needed is infinite")
    return moment


def exact_mean(expression: sp.Expr, draws: Sequence[Draw]) -> sp.Expr:
    """The mean over independent draws, in closed form."""
    if not draws:
        return expression
    if (terms := monomials(expression, draws)) is None:
        raise NoMomentError(f"the mean of {expression} has no closed form")
    return sp.Add(
        *(
            coefficient * sp.Mul(*(finite_moment(draw, *f) for draw, f in zip(draws, factors, strict=True)))
            for coefficient, factors in terms
        )
    )
