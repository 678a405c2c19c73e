"""A process on discrete states, with its continuous noise integrated out of the moves."""

import math
from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from markovdecon.intervals.ranges import Ranges
from markovdecon.markov.description.noise import Noise
from markovdecon.markov.description.noise_validity import support_hull
from markovdecon.markov.description.process import Description, Transition
from markovdecon.markov.on_spans import shown_on
from markovdecon.symbolic.functions import by_assumptions, requirements
from markovdecon.symbolic.regions import Region, Unsolved, partition

# Each stair becomes a move of its own.
_MOST_STAIRS = 64


def without_noise(description: Description) -> Description:
    """The same process, with a move for each case that the noise chooses. It may raise Unsolved."""
    if any(move.noises for move in description.moves):
        raise Unsolved("a move has several continuous noises")
    if description.noise is None:
        return description

    def integrated(reading: Description) -> Description:
        assert reading.noise is not None
        return replace(reading, moves=tuple(x for move in reading.moves for x in _cases(move, reading.noise)))

    return description.transformed(integrated)


def _has_value(formula: sp.Expr, noise: Noise) -> bool:
    """Whether the noise leaves it defined, but for single values. A solved condition no longer shows that."""
    clauses = [clause for clause in requirements(formula) if sp.Tuple(*clause).has(noise.symbol)]
    holds = shown_on(noise.symbol, support_hull(noise), Ranges()) if clauses else by_assumptions

    def nearly_holds(condition: sp.Basic) -> bool:
        is_strict = isinstance(condition, sp.Gt) and condition.lhs.is_polynomial()
        weaker = sp.Ge(*condition.args, evaluate=False) if is_strict else condition
        return (isinstance(condition, sp.Ne) and condition.has(noise.symbol)) or holds(weaker)

    return all(any(map(nearly_holds, clause)) for clause in clauses)


def _without_stairs(formula: sp.Expr, noise: Noise) -> sp.Expr:
    """With cases for each floor or ceiling of a bounded noise, as in floor(6·u)."""

    def by_cases(stair: sp.Expr) -> sp.Expr:
        (argument,), ranges = stair.args, Ranges()
        found = ranges.function(argument, (noise.symbol,))((support_hull(noise),))
        least, most = float(ranges.infimum(found)), float(ranges.supremum(found))
        if not most - least < _MOST_STAIRS:
            return stair
        # The noise has a density, so it does not matter which case gets a whole number itself.
        *lower, top = range(math.floor(least), math.floor(most) + 1)
        above = int(isinstance(stair, sp.ceiling))
        return sp.Piecewise(*((k + above, argument < k + 1) for k in lower), (top + above, True))

    def is_stair(node: sp.Basic) -> bool:
        if not isinstance(node, sp.floor | sp.ceiling) or node.free_symbols != {noise.symbol}:
            return False
        return bool(node.args[0].is_polynomial())

    return formula if noise.density.free_symbols - {noise.symbol} else formula.replace(is_stair, by_cases)


def _cases(move: Transition, noise: Noise) -> Iterator[Transition]:
    if not (noisy := tuple(formula for formula in move.outcomes if formula.has(noise.symbol))):
        yield move
        return
    if any(formula.has(draw.symbol) for formula in noisy for draw in move.draws):
        raise Unsolved("a move has both a continuous noise and a random count")
    if not all(_has_value(formula, noise) for formula in noisy):
        raise Unsolved("a condition may be undefined for some values of the noise")
    regions: dict[tuple[sp.Basic, ...], list[Region]] = {}
    for region in partition(tuple(_without_stairs(x, noise) for x in noisy), noise.symbol):
        regions.setdefault(region.values, []).append(region)
    for values, found in regions.items():
        if sp.Tuple(*values).has(noise.symbol):
            raise Unsolved("the noise chooses among infinitely many next states")
        if (chance := noise.chance(found, move.shift)) != 0:
            case = dict(zip(noisy, values, strict=True))
            made = replace(move, probability=move.probability * chance, shift=sp.S.Zero)
            yield made.with_outcomes([case.get(formula, formula) for formula in move.outcomes])
