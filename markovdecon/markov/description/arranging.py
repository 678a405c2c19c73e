"""Which discrete coordinate is the level, and which are listed as phases.

That follows from the coordinates' values alone, and not from how a user declared them. The methods that prove
the most need a level and phases, so free coordinates become those wherever they are few enough.
"""

import math
from dataclasses import replace
from itertools import product

import sympy as sp

from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.description.space import (
    DiscreteCoordinate,
    FiniteCoordinate,
    IntegerCoordinate,
    Phase,
    RealCoordinate,
    StateSpace,
)

# Each phase has formulas of its own, and a proof in sympy takes some tenths of a second for each.
MOST_LISTED = 64
# Beside a real coordinate nothing but simulation takes a free one, so finite ones are listed at more cost.
_MOST_LISTED_WITH_REALS = 2000


def arranged(description: Description) -> Description:
    """The same process, with no free coordinate if that can be had."""
    if not description.space.free:
        return description
    space = arranged_space(description.space)
    return description if space == description.space else description.transformed(lambda x: _on(space, x))


def arranged_space(space: StateSpace) -> StateSpace:
    free = list(space.free if space.real else map(_whole_if_consecutive, space.free))
    wholes = [x for x in free if isinstance(x, IntegerCoordinate)]
    level = space.integer or max(wholes, key=lambda x: x.size, default=None)
    others = [x for x in free if x != level]
    is_finite = space.real and all(isinstance(x, FiniteCoordinate) for x in others)
    most = _MOST_LISTED_WITH_REALS if is_finite else MOST_LISTED
    if math.prod(x.size for x in (*space.finite, *others)) > most:
        return replace(space, free=tuple(free))
    return StateSpace((*space.finite, *map(_as_finite, others)), space.real, level)


def _whole_if_consecutive(x: DiscreteCoordinate) -> DiscreteCoordinate:
    if isinstance(x, IntegerCoordinate) or not all(value.is_Integer for value in x.values):
        return x
    whole = IntegerCoordinate(sp.Symbol(x.symbol.name, integer=True), *map(int, x.ends))
    return whole if whole.size == x.size else x


def _as_finite(x: DiscreteCoordinate) -> FiniteCoordinate:
    if isinstance(x, FiniteCoordinate):
        return x
    lower, upper = x.ends
    return FiniteCoordinate(x.symbol, tuple(map(sp.Integer, range(lower, upper + 1))))


def _on(space: StateSpace, description: Description) -> Description:
    """The moves, written for a space with the same coordinates in other places."""
    old, named = description.space, {symbol.name: symbol for symbol in space.symbols}
    renamed = {symbol: named[symbol.name] for symbol in old.symbols}
    listed = space.finite[len(old.finite) :]

    def moved(move: Transition, more: Phase) -> Transition:
        values = dict(zip((x.symbol for x in listed), more, strict=True))
        known = {
            before: values.get(now, now) for before, now in renamed.items() if values.get(now, now) != before
        }
        move = move.rewritten(lambda formula: formula.subs(known))
        after = {renamed[symbol]: value for symbol, value in move.next_state(old).items()}
        level = space.integer and space.integer.symbol
        return replace(
            move,
            phase=(*move.phase, *more),
            next_phase=tuple(after[symbol] for symbol in space.phase_symbols),
            next_free=tuple(after[x.symbol] for x in space.free),
            jump=_jump(after[level], level) if level and not old.integer else move.jump,
        )

    cases = product(product(*(x.values for x in listed)), description.moves)
    return replace(description, space=space, moves=tuple(moved(move, more) for more, move in cases))


def relaxed(description: Description) -> Description:
    """The same formulas, with real coordinates in place of the free ones: a process on more states."""
    old = description.space
    space = replace(old, real=(*old.real, *(RealCoordinate(x.symbol, *x.ends) for x in old.free)), free=())

    def on_reals(reading: Description) -> Description:
        moves = (replace(x, next_reals=x.next_reals + x.next_free, next_free=()) for x in reading.moves)
        return replace(reading, space=space, moves=tuple(moves))

    return description.transformed(on_reals)


def _jump(after: sp.Expr, level: sp.Symbol) -> sp.Expr:
    if isinstance(after, sp.Piecewise):
        return sp.Piecewise(*((_jump(value, level), when) for value, when in after.args))
    return after - level
