"""A state space: named coordinates, each finite, integer or real."""

import math
from dataclasses import dataclass

import sympy as sp

# The values of the finite coordinates, in their order.
Phase = tuple[sp.Expr, ...]


@dataclass(frozen=True)
class FiniteCoordinate:
    """One of some exact numbers."""

    symbol: sp.Symbol
    values: tuple[sp.Expr, ...]

    @property
    def size(self) -> float:
        return len(self.values)

    @property
    def ends(self) -> tuple[sp.Expr, sp.Expr]:
        return min(self.values), max(self.values)

    def holds(self, value: float) -> bool:
        return any(math.isclose(value, float(known), rel_tol=1e-13) for known in self.values)

    def describe(self) -> str:
        return f"in {{{', '.join(map(str, self.values))}}}"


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

    @property
    def size(self) -> float:
        """How many values it has, which may be ∞."""
        return math.inf if self.lower is None or self.upper is None else self.upper - self.lower + 1

    @property
    def ends(self) -> tuple[sp.Expr, sp.Expr]:
        lower, upper = self.lower, self.upper
        return sp.S(-math.inf if lower is None else lower), sp.S(math.inf if upper is None else upper)

    def holds(self, value: float) -> bool:
        lower, upper = self.ends
        return value % 1 == 0 and float(lower) <= value <= float(upper)

    def describe(self) -> str:
        return f"whole, in {list(self.ends)}"


DiscreteCoordinate = FiniteCoordinate | IntegerCoordinate


@dataclass(frozen=True)
class State:
    """A point of a state space. Without an integer coordinate, the ``level`` is 0."""

    phase: Phase = ()
    reals: tuple[float, ...] = ()
    level: int = 0
    free: tuple[sp.Expr, ...] = ()


@dataclass(frozen=True)
class StateSpace:
    """The product of some coordinates.

    The values of the ``finite`` ones together are the *phase*, and each phase has moves of its own. The value
    of the ``integer`` one is the *level*. The ``free`` ones are discrete too, but stay variables in the
    formulas, so they may be of any number and size.
    """

    finite: tuple[FiniteCoordinate, ...] = ()
    real: tuple[RealCoordinate, ...] = ()
    integer: IntegerCoordinate | None = None
    free: tuple[DiscreteCoordinate, ...] = ()

    @property
    def phase_symbols(self) -> tuple[sp.Symbol, ...]:
        return tuple(coordinate.symbol for coordinate in self.finite)

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        """The symbols of the finite, the real, the free and the integer coordinates, in that order."""
        level = () if self.integer is None else (self.integer.symbol,)
        return *self.phase_symbols, *(x.symbol for x in self.real), *(x.symbol for x in self.free), *level

    @property
    def discrete(self) -> tuple[DiscreteCoordinate, ...]:
        """All the coordinates but the real ones, in the order of ``symbols``."""
        return *self.finite, *self.free, *([self.integer] if self.integer else [])

    def point(self, state: State) -> dict[sp.Symbol, sp.Expr | float]:
        """The value of each symbol at a state."""
        return dict(zip(self.symbols, (*state.phase, *state.reals, *state.free, state.level), strict=False))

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
