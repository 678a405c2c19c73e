"""A state space: named coordinates, each finite, integer or real."""

from dataclasses import dataclass

import sympy as sp

# The values of the finite coordinates, in their order.
Phase = tuple[sp.Expr, ...]


@dataclass(frozen=True)
class FiniteCoordinate:
    """One of some exact numbers."""

    symbol: sp.Symbol
    values: tuple[sp.Expr, ...]


@dataclass(frozen=True)
class RealCoordinate:
    """A real number from ``lower`` to ``upper``, which may be infinite."""

    symbol: sp.Symbol
    lower: sp.Expr = -sp.oo
    upper: sp.Expr = sp.oo

    @property
    def is_bounded(self) -> bool:
        return bool(self.lower.is_finite and self.upper.is_finite)


@dataclass(frozen=True)
class IntegerCoordinate:
    """A whole number from ``lower`` to ``upper``; None means no end."""

    symbol: sp.Symbol
    lower: int | None = None
    upper: int | None = None


@dataclass(frozen=True)
class State:
    """A point of a state space. Without an integer coordinate, the ``level`` is 0."""

    phase: Phase = ()
    reals: tuple[float, ...] = ()
    level: int = 0


@dataclass(frozen=True)
class StateSpace:
    """The product of some coordinates.

    The values of the finite ones together are the *phase*, and the value of the integer one is the *level*.
    """

    finite: tuple[FiniteCoordinate, ...] = ()
    real: tuple[RealCoordinate, ...] = ()
    integer: IntegerCoordinate | None = None

    @property
    def phase_symbols(self) -> tuple[sp.Symbol, ...]:
        return tuple(coordinate.symbol for coordinate in self.finite)

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols of the finite, the real and the integer coordinates, in that order."""
        level = () if self.integer is None else (self.integer.symbol,)
        return *self.phase_symbols, *(coordinate.symbol for coordinate in self.real), *level

    def in_phase(self, function: sp.Expr, phase: Phase) -> sp.Expr:
        """A function of the state, as one of the other coordinates in a given phase."""
        if not function.has(*self.phase_symbols):
            return function
        return function.subs(dict(zip(self.phase_symbols, phase, strict=True)))

    def is_in(self, phase: Phase) -> sp.Basic:
        """The condition that the state is in a given phase."""
        return sp.And(*map(sp.Eq, self.phase_symbols, phase))

    def by_phase(self, formulas: dict[Phase, sp.Expr]) -> sp.Expr:
        """One function of the state, from a formula for each phase that occurs."""
        *others, (_, last) = formulas.items()
        cases = [(formula, self.is_in(phase)) for phase, formula in others if formula != last]
        return sp.Piecewise(*cases, (last, True), evaluate=False) if cases else last
