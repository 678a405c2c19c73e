"""Which of the numbers that a machine carries are whole multiples of a step, and between what bounds.

Both are found by induction from the start, so they hold whatever symbols the machine is fed.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce

import sympy as sp
from flint import arb

from markovdecon.errors import AnalysisError
from markovdecon.intervals.balls import float_above, float_below
from markovdecon.intervals.ranges import Ranges, between
from markovdecon.markov.description.space import IntegerCoordinate, RealCoordinate
from markovdecon.symbolic.functions import denominator

Coordinate = RealCoordinate | IntegerCoordinate
Bounds = tuple[float, float]

# A step that still shrinks after so many rounds is that of a leak, and has no end.
_ROUNDS = 8
# Levels that lie more steps apart than this are better held by a grid on the reals.
_MOST_STEPS = 128
# The counts are carried in floats, so a finer step would leave them no room.
_FINEST_STEP = sp.Rational(1, 10**6)


class Fed:
    """Any one of some levels, as a formula ``value`` in one ``symbol``, which is whole if it can be."""

    def __init__(self, levels: Sequence[sp.Expr]) -> None:
        least, are_rational = min(levels), all(level.is_Rational for level in levels)
        step = reduce(sp.gcd, (x - least for x in levels)) if are_rational else sp.S.One
        is_whole = are_rational and max(levels) - least <= _MOST_STEPS * step
        self.symbol = sp.Dummy(integer=True) if is_whole else sp.Dummy(real=True)
        self.value, self.bounds = least + step * self.symbol, (0.0, float((max(levels) - least) / step))


class Registers:
    """Numbers with a ``start``, and ``updates`` that are formulas in their symbols and in what is ``fed``.

    One that stays a multiple of its ``steps[symbol]`` has a whole coordinate of the same name, which counts
    those steps. ``values`` gives each number in terms of its coordinate.
    """

    def __init__(
        self, start: Mapping[sp.Symbol, sp.Expr], updates: Mapping[sp.Symbol, sp.Expr], fed: Sequence[Fed]
    ) -> None:
        self._counts = {x: sp.Symbol(x.name, integer=True) for x in start}
        self.steps = self._found_steps(start, updates)
        self.values = {x: x for x in start} | self._in_counts(self.steps)
        self.start = self.counted(start.values())
        after = self.counted(sp.S(updates[x].xreplace(self.values)) for x in start)
        moving = {
            self._counts[x]: (first, then)
            for x, first, then in zip(start, self.start, after, strict=True)
            if x in self.steps
        }
        bounds = _invariant_bounds(moving, {source.symbol: source.bounds for source in fed})
        self.coordinates: tuple[Coordinate, ...] = tuple(
            _whole(self._counts[x], bounds[self._counts[x]]) if x in self.steps else RealCoordinate(x)
            for x in start
        )

    def counted(self, numbers: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
        """The coordinates that stand for some values of the numbers."""
        return tuple(x / self.steps.get(symbol, 1) for symbol, x in zip(self.values, numbers, strict=True))

    def _in_counts(self, steps: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        return {x: step * self._counts[x] for x, step in steps.items()}

    def _found_steps(
        self, start: Mapping[sp.Symbol, sp.Expr], updates: Mapping[sp.Symbol, sp.Expr]
    ) -> dict[sp.Symbol, sp.Expr]:
        steps = {x: abs(value) for x, value in start.items() if value.is_Rational}
        known, rounds, has_changed = self._in_counts(steps), 0, True
        while has_changed:
            rounds, has_changed = rounds + 1, False
            for x, step in list(steps.items()):
                found = _step_of(sp.S(updates[x].xreplace(known)))
                if found is not None and (found := sp.gcd(step, found)) == step:
                    continue
                has_changed = True
                if found is None or found < _FINEST_STEP or (step and rounds > _ROUNDS):
                    del steps[x], known[x]
                else:
                    steps[x], known[x] = found, found * self._counts[x]
        # A number that is always 0 counts in ones, and must then be whole from any count.
        if not all(steps.values()):
            return self._found_steps(
                {x: value if steps.get(x, 1) else sp.S.One for x, value in start.items()}, updates
            )
        return steps


def _step_of(formula: sp.Expr) -> sp.Expr | None:
    """A rational number of which the formula is always a whole multiple, if one is known."""
    if formula.is_Rational:
        return abs(formula)
    content, rest = formula.as_content_primitive()
    return content / scale if (scale := denominator(rest)) else None


def _invariant_bounds(
    moving: Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]], fed: Mapping[sp.Symbol, Bounds]
) -> dict[sp.Symbol, Bounds]:
    """From no bounds at all, each round takes the hull of the start and of what can follow."""
    everything = -math.inf, math.inf
    bounds = dict.fromkeys(moving, everything) | dict(fed)
    for _ in range(_ROUNDS):
        before = dict(bounds)
        for x, (first, then) in moving.items():
            symbols = tuple(then.free_symbols)
            with suppress(AnalysisError):
                box = tuple(between(*map(arb, bounds.get(symbol, everything))) for symbol in symbols)
                low, high = Ranges().function(then, symbols)(box)
                found = min(float(first), float_below(low[0])), max(float(first), float_above(high[0]))
                bounds[x] = max(bounds[x][0], found[0]), min(bounds[x][1], found[1])
        if bounds == before:
            break
    return bounds


def _whole(symbol: sp.Symbol, bounds: Bounds) -> IntegerCoordinate:
    low, high = bounds
    return IntegerCoordinate(
        symbol,
        math.ceil(low) if math.isfinite(low) else None,
        math.floor(high) if math.isfinite(high) else None,
    )
