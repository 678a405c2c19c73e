"""Conditions on the noise, solved inside the memory's interval and at each of its ends."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import sympy as sp
from sympy.core.relational import Relational

from markovdecon.compiled.stored_formulas import stored_formulas
from markovdecon.markov.description.noise import Noise
from markovdecon.symbolic.regions import Region, partition


@dataclass(frozen=True)
class Solved:
    """Regions of the noise for a memory inside its interval, and for each end where they make sense.

    An end where the formulas are undefined, as log(α) is at 0, is taken as the limit from inside.
    """

    memory: sp.Symbol
    inside: tuple[Region, ...]
    ends: dict[sp.Expr, tuple[Region, ...]]

    def guarded(self) -> list[Region]:
        """All the regions, each with guards that say where it applies."""
        within = tuple(sp.Ne(self.memory, end) for end in self.ends)
        cases = [(within, self.inside), *(((sp.Eq(self.memory, end),), at) for end, at in self.ends.items())]
        return [replace(r, guards=(*guards, *r.guards)) for guards, regions in cases for r in regions]

    def chance(self, noise: Noise, shift: sp.Expr, accepts: Callable[..., bool]) -> sp.Expr:
        """The probability of the regions whose values are accepted, as an expression in the memory."""

        def of(regions: tuple[Region, ...], shift: sp.Expr) -> sp.Expr:
            return noise.chance([region for region in regions if accepts(*region.values)], shift)

        ends = [
            (of(at, shift.subs(self.memory, end)), sp.Eq(self.memory, end)) for end, at in self.ends.items()
        ]
        return sp.Piecewise(*ends, (of(self.inside, shift), True))

    def subs(self, values: dict[sp.Symbol, sp.Expr]) -> "Solved":
        """The regions at the given values of the parameters."""

        def placed(regions: tuple[Region, ...]) -> tuple[Region, ...]:
            return tuple(filter(None, (region.subs(values) for region in regions)))

        return Solved(self.memory, placed(self.inside), {end: placed(at) for end, at in self.ends.items()})


@dataclass(frozen=True)
class MemoryInterval:
    """The variable ``memory`` on [lower, upper]."""

    memory: sp.Symbol
    lower: sp.Expr
    upper: sp.Expr

    def solve(self, expressions: tuple[sp.Basic, ...], variable: sp.Symbol, *alike: sp.Symbol) -> Solved:
        """Cut the axis of ``variable``. The symbols ``alike`` lie inside the interval too."""
        solving = partial(self._solve, expressions, variable, alike)
        if not sp.Tuple(*expressions).has(Relational):
            return solving()
        return stored_formulas(
            ["regions", self.memory, self.lower, self.upper, expressions, variable, alike], solving
        )

    def _solve(
        self, expressions: tuple[sp.Basic, ...], variable: sp.Symbol, alike: tuple[sp.Symbol, ...]
    ) -> Solved:
        ranges = tuple((symbol, self.lower, self.upper) for symbol in (self.memory, *alike))
        inside, ends = partition(expressions, variable, ranges), {}
        for end in (self.lower, self.upper):
            try:
                at_end = tuple(expression.subs(self.memory, end) for expression in expressions)
            except (TypeError, ValueError):
                continue
            if not any(expression.has(sp.nan, sp.zoo) for expression in at_end):
                ends[end] = partition(at_end, variable, ranges)
        return Solved(self.memory, inside, ends)
